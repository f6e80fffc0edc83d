"""Choose the curvature that suits a closure, and keep what each kind has learned."""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..geometry import Metric
from ..objective.objective import Objective
from ..objective.point import Point
from .base import ClosureCurvature, NoMemory, Request
from .differences import DifferencedCurvature, ZeroCurvature
from .gauss_newton.curvature import GaussNewtonCurvature
from .hessian import HessianCurvature
from .linear.curvature import LinearCurvature
from .linear.layer import is_one_layer
from .linear.obstacles import why_not_one_layer
from .linear.rows import LinearMemory
from .scales import diagonal_metric, find_cancelling, is_badly_scaled, measure_scales, within_reach
from .secant.matrix import SecantMatrix, SecantMemory

_SLOW_RUN = 8  # steps: a well-scaled fit is about done by then, and needs no second look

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
    """Recent sizes of G's diagonal, whichever kind gave them; None while no norm follows it."""
    cancels: Tensor | None = None
    """Which entries of x cancel out of the loss."""
    exact_steps: int = 0
    """Steps that have asked for one of the `KINDS`."""
    secant: SecantMemory | None = None

    def after_change(self) -> "CurvatureState":
        kinds = (kind for kind in KINDS if kind.name in self.memories)
        memories = {kind.name: kind.after_change(self.memories[kind.name]) for kind in kinds}
        return replace(self, memories=memories)

    @property
    def has_met_linear(self) -> bool:
        return LinearCurvature.name in self.memories

    def wants_layers(self, request: Request) -> bool:
        """Whether closure calls should be watched for linear layers."""
        memory = self.memories.get(LinearCurvature.name)
        possible = memory is None or not memory.ruled_out
        return possible and request.tuned and request.name in ("auto", HessianCurvature.name)


class Curvatures:
    """Hands out curvature during one step."""

    def __init__(
        self, objective: Objective, request: Request, state: CurvatureState, step_number: int
    ) -> None:
        self._objective, self.request, self.state = objective, request, state
        self.step_number = step_number
        self.latest: ClosureCurvature | None = None
        self._secant: SecantMatrix | None = None
        self._linear: LinearCurvature | None = None
        self.age = state.exact_steps + 1 if request.tries_secant else step_number
        """This step's number among those that take products."""
        # At steps 1, 2, 4, …: much is hidden at the start, but looks cost products.
        self.look_due = self.age & (self.age - 1) == 0

    @property
    def latest_name(self) -> str | None:
        if self.latest is None:
            return None
        return DifferencedCurvature.name if self._objective.traits.differenced else self.latest.name

    @property
    def has_secant(self) -> bool:
        return self._secant is not None or self.state.secant is not None

    def secant(self, point: Point) -> SecantMatrix:
        """The BFGS matrix, which learns from every step that is shown to it."""
        if self._secant is None:
            memory = self.state.secant or SecantMemory()
            self._secant = SecantMatrix(self._objective, point, memory, self.request.structured)
        return self._secant

    def finish(self) -> CurvatureState:
        """What the next step should start from."""
        if self._secant is None:
            return self.state
        return replace(self.state, secant=self._secant.finish())

    @property
    def may_be_coupled(self) -> bool:
        """The closure is one layer, and only its rows' curvature has kept it off the tuned path."""
        memory = self.state.memories.get(LinearCurvature.name)
        return memory is not None and memory.ruled_out and memory.coupled

    @property
    def why_not_linear(self) -> str | None:
        return self.state.memories.get(LinearCurvature.name, LinearMemory()).cause

    def admit_coupled(self, point: Point) -> Point:
        """Let the tuned path take any matrix for a row. Returns the same point, watched again."""
        objective = self._objective
        self._remember(LinearCurvature.name, LinearMemory(coupled=True))
        objective.recording = replace(objective.recording, watch_layers=True)
        return objective.evaluate(point.x)

    def linear_at(self, point: Point) -> LinearCurvature | None:
        """The tuned path, if it serves. Finding that it does not costs no graph."""
        objective = self._objective
        if not self.state.wants_layers(self.request):
            return None
        if self._linear is not None and self._linear.point.x is point.x:
            return self._linear
        one_layer = is_one_layer(point.backward.live_layers, objective.used)
        if objective.ranks.all(one_layer, point.x) and isinstance(
            curvature := self.at(point), LinearCurvature
        ):
            self._linear, self.state = curvature, replace(self.state, secant=None)
            return curvature
        cause = self.why_not_linear or why_not_one_layer(objective, point)
        memory = LinearMemory(True, coupled=self.may_be_coupled, cause=cause)
        self._remember(LinearCurvature.name, memory)
        self.state, self.latest = replace(self.state, exact_steps=0), None
        objective.recording = replace(objective.recording, watch_layers=False)
        return None

    def at(self, point: Point) -> ClosureCurvature:
        objective, self.latest, self._linear = self._objective, None, None  # free its graph
        point, traits = objective.with_graph(point), objective.traits
        if self.state.exact_steps != self.age:
            self.state = replace(self.state, exact_steps=self.age)
        if traits.custom_functions and self.look_due and not traits.differenced:
            HessianCurvature(objective, point).audit()
        for kind in KINDS:
            memory = self.state.memories.get(kind.name) or kind.Memory()
            curvature, memory = kind.at(objective, point, self.request, memory)
            self._remember(kind.name, memory)
            if curvature is not None:
                break
        if not self.state.wants_layers(self.request):
            objective.recording = replace(objective.recording, watch_layers=False)
        assert curvature is not None
        self.latest = curvature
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

    def scaled_metric(
        self, curvature: ClosureCurvature, dense: bool, always: bool, update: bool
    ) -> Metric | None:
        """A norm that follows G's diagonal, `always` or once the scales have called for it."""
        point, scales = curvature.point, self.state.diagonal
        if scales is not None and scales.shape != point.x.shape:
            scales = None
        if update and scales is None and not always:
            due = self.age == 1 or (self.look_due and self.age >= _SLOW_RUN)
            update = due and is_badly_scaled(curvature, dense)
        if update:
            cancels = self.cancelling(curvature, dense)
            scales = within_reach(measure_scales(curvature, dense, cancels, scales), point)
            self.state = replace(self.state, diagonal=scales)
        return diagonal_metric(scales)

    def cancelling(self, curvature: ClosureCurvature, dense: bool) -> Tensor:
        cancels = self.state.cancels
        if cancels is None or cancels.shape != curvature.point.x.shape or self.look_due:
            cancels = find_cancelling(curvature, dense)
            self.state = replace(self.state, cancels=cancels)
        return cancels

    def measured_metric(self, curvature: ClosureCurvature, dense: bool) -> Metric | None:
        """The same from this point alone. Later steps go on from it."""
        cancels = find_cancelling(curvature, dense)
        scales = measure_scales(curvature, dense, cancels, None)
        self.state = replace(self.state, diagonal=scales, cancels=cancels)
        return diagonal_metric(scales)

    def _remember(self, name: str, memory: Any) -> None:
        if not isinstance(memory, NoMemory):
            self.state = replace(self.state, memories={**self.state.memories, name: memory})
