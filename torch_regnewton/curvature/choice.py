"""Choose the curvature that suits a closure, and keep what each kind has learned."""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..geometry import Metric
from ..objective.objective import Objective
from ..objective.point import Point
from .base import ClosureCurvature, NoMemory, Request
from .diagonal import diagonal_metric, recent_diagonal
from .differences import DifferencedCurvature, ZeroCurvature
from .gauss_newton.curvature import GaussNewtonCurvature
from .hessian import HessianCurvature
from .linear.curvature import LinearCurvature

KINDS: list[type[ClosureCurvature]] = [
    DifferencedCurvature,
    GaussNewtonCurvature,
    LinearCurvature,
    HessianCurvature,
]
"""The first that serves is used. The last serves every closure."""


@dataclass(frozen=True)
class CurvatureState:
    memories: dict[str, Any] = field(default_factory=dict)
    """Each kind's own, by its name."""
    diagonal: Tensor | None = None
    """Recent sizes of G's diagonal, whichever kind gave them."""

    def after_change(self) -> "CurvatureState":
        kinds = (kind for kind in KINDS if kind.name in self.memories)
        memories = {kind.name: kind.after_change(self.memories[kind.name]) for kind in kinds}
        return replace(self, memories=memories)

    def wants_layers(self, request: Request) -> bool:
        """Whether closure calls should be watched for linear layers."""
        memory = self.memories.get(LinearCurvature.name)
        possible = memory is None or not memory.ruled_out
        return possible and request.tuned and request.name != GaussNewtonCurvature.name


class Curvatures:
    """Hands out curvature during one step. `state` is what the next step should start from."""

    def __init__(
        self, objective: Objective, request: Request, state: CurvatureState, step_number: int
    ) -> None:
        self._objective, self._request, self.state = objective, request, state
        # At steps 1, 2, 4, …: a dropped term may vanish at the start, as at zero weights.
        self._audit_due = step_number & (step_number - 1) == 0

    def at(self, point: Point) -> ClosureCurvature:
        objective = self._objective
        traits = objective.traits
        if traits.custom_functions and self._audit_due and not traits.differenced:
            HessianCurvature(objective, point).audit()
        for kind in KINDS:
            memory = self.state.memories.get(kind.name) or kind.Memory()
            curvature, memory = kind.at(objective, point, self._request, memory)
            self._remember(kind.name, memory)
            if curvature is not None:
                break
        if not self.state.wants_layers(self._request):
            objective.recording = replace(objective.recording, watch_layers=False)
        assert curvature is not None
        return curvature

    def instead_of(self, failed: ClosureCurvature) -> ClosureCurvature | None:
        """After a product that was not finite: differences, and failing those G = 0."""
        if isinstance(failed, ZeroCurvature):
            return None
        spent = isinstance(failed, DifferencedCurvature) or self._objective.closure is None
        return (ZeroCurvature if spent else DifferencedCurvature)(self._objective, failed.point)

    def accept(self, curvature: ClosureCurvature, step: Tensor, product: Tensor) -> None:
        """Tell a curvature that the step s, with Gs = `product`, was taken."""
        self._remember(curvature.name, curvature.learn(step, product))

    def diagonal_metric(self, curvature: ClosureCurvature) -> Metric | None:
        diagonal = recent_diagonal(curvature, self.state.diagonal)
        self.state = replace(self.state, diagonal=diagonal)
        return diagonal_metric(diagonal)

    def _remember(self, name: str, memory: Any) -> None:
        if not isinstance(memory, NoMemory):
            self.state = replace(self.state, memories={**self.state.memories, name: memory})
