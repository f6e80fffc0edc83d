"""Assemble curvature, geometry and solver into the model at one point."""

from collections.abc import Callable
from enum import Enum, auto
from functools import cached_property
from typing import TypeVar

from torch import Tensor

from ..curvature.base import ClosureCurvature
from ..curvature.scales import diagonal_metric
from ..geometry import EUCLIDEAN, Geometry, Metric
from ..linalg.operator import (
    MAX_LANCZOS_SIZE,
    Curvature,
    NonFiniteCurvature,
    random_signs,
    read,
)
from ..objective.objective import Objective
from ..objective.point import Point
from ..prox import Penalty
from ..subproblem.composite import composite_model, shortest_subgradient
from ..subproblem.smooth import SMOOTH_MODELS
from ..subproblem.step import Model, Step
from .context import StepContext

T = TypeVar("T")

MAX_AUTO_DENSE_SIZE = 32  # one batch of products, which costs about as much as a Krylov solve
_ROUNDINGS = 32  # that a gradient at the minimum may amount to, as a long sum


def slope_norm(objective: Objective, geometry: Geometry, point: Point) -> float:
    if objective.penalty is None or geometry is EUCLIDEAN:
        return geometry.dual_norm(point.subgradient)
    slope = shortest_subgradient(objective.penalty, geometry, point.x, point.gradient)
    return geometry.dual_norm(slope)


class GuardedModel:
    """Holds the curvature at one point, and changes to a cruder kind if that is not finite."""

    def __init__(
        self, context: StepContext, point: Point, curvature: ClosureCurvature | None = None
    ) -> None:
        self.context, self.point = context, point
        self.curvature = curvature or context.curvatures.at(point)

    def _build(self) -> None:
        """Make whatever depends on `curvature`."""
        raise NotImplementedError

    def _guarded(self, solve: Callable[[], T]) -> T:
        while True:
            try:
                return solve()
            except NonFiniteCurvature:
                if (cruder := self.context.curvatures.instead_of(self.curvature)) is None:
                    raise
                self.curvature = cruder
                self._build()


class Norm(Enum):
    """How far an "auto" norm may follow G's diagonal, where the curvature offers no norm."""

    KEPT = auto()
    """It stays as it is, since the method's momentum was built up in it."""
    IF_NEEDED = auto()
    ADAPTIVE = auto()
    """Also wherever G is at hand as a small matrix, for a method whose H can keep up."""
    MEASURED = auto()
    """Always, and with no regard for earlier points."""


class QuadraticModel(GuardedModel):
    """A `Model` of the objective at one point, solved to a relative `tolerance`."""

    def __init__(
        self,
        context: StepContext,
        point: Point,
        tolerance: float,
        norm: Norm | Callable[[ClosureCurvature], Metric] = Norm.IF_NEEDED,
        curvature: ClosureCurvature | None = None,
    ) -> None:
        super().__init__(context, point, curvature)
        geometry, self._tolerance = context.geometry, tolerance
        self.geometry: Geometry = EUCLIDEAN if isinstance(geometry, str) else geometry
        self._solver = self._choose_solver() if context.solver == "auto" else context.solver
        if geometry == "auto":
            self.geometry = (
                self._fitted(norm) if isinstance(norm, Norm) else norm(self.curvature)
            ) or EUCLIDEAN
        self._build()

    @cached_property
    def grad_norm(self) -> float:
        """‖F′‖*."""
        return slope_norm(self.context.objective, self.geometry, self.point)

    def tighten(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._build()

    def times(self, v: Tensor) -> Tensor:
        def product() -> Tensor:
            read((result := self.curvature(v)).norm())
            return result

        return self._guarded(product)

    @cached_property
    def extent(self) -> float:
        """A length that is plausible for a step."""
        return max(1.0, self.geometry.norm(self.point.x))

    @cached_property
    def stiffness(self) -> float:
        """The typical size of G relative to B, for one product."""
        x, geometry = self.point.x, self.geometry
        v = random_signs(x.shape, x, seed=9) * geometry.diagonal(x).rsqrt()
        return geometry.dual_norm(self.times(v)) / geometry.norm(v)

    @property
    def gradient_is_rounding(self) -> bool:
        """Whether rounding x would give a gradient of this size.

        The size of the loss has no say, since a constant term may make up all of it.
        """
        blur = self.point.eps * self.geometry.norm(self.point.x)
        return self.grad_norm <= _ROUNDINGS * self.stiffness * blur

    def regularized(self, damping: float) -> Step:
        return self._guarded(lambda: self._model.regularized(damping))

    def cubic(self, H: float) -> Step:
        return self._guarded(lambda: self._model.cubic(H))

    def finds_negative_curvature(self) -> bool:
        return self._guarded(lambda: self._model.finds_negative_curvature(self.curvature.noise))

    def _fitted(self, norm: Norm) -> Metric | None:
        curvatures, dense = self.context.curvatures, self._solver == "dense"
        small = dense and len(self.point.x) <= MAX_AUTO_DENSE_SIZE
        penalty = self.context.objective.penalty
        free = penalty is None
        always = norm is Norm.MEASURED or (
            norm is Norm.ADAPTIVE and small and (penalty is None or penalty.is_box)
        )
        if norm is Norm.MEASURED and not free and (known := self.curvature.diagonal()) is not None:
            return diagonal_metric(known)  # the norm in which the composite solver works
        if not (always and small) and (own := self.curvature.metric()):
            return own
        if norm is Norm.MEASURED:
            return curvatures.measured_metric(self.curvature, dense)
        return curvatures.scaled_metric(self.curvature, dense, always, norm is not Norm.KEPT)

    def _choose_solver(self) -> str:
        x = self.point.x
        if isinstance(self.context.geometry, str) and (suited := self.curvature.solver):
            return suited
        if len(x) <= MAX_AUTO_DENSE_SIZE:
            return "dense"
        is_large = len(x) > MAX_LANCZOS_SIZE
        return "cg" if is_large or self.curvature.guide is not None else "lanczos"

    def _build(self) -> None:
        self._model = self._model_of(self.point, self.curvature)

    def _model_of(self, point: Point, curvature: Curvature) -> Model:
        x, gradient, geometry = point.x, point.gradient, self.geometry
        objective = self.context.objective
        if objective.penalty is None and isinstance(geometry, Metric):
            return SMOOTH_MODELS[self._solver](x, gradient, curvature, geometry, self._tolerance)
        penalty = objective.penalty or Penalty([(None, p) for p in objective.layout.parameters])
        return composite_model(
            x, gradient, curvature, geometry, penalty, self._solver, self._tolerance
        )
