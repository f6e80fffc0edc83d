"""Assemble curvature, geometry and solver into the model at one point."""

from collections.abc import Callable
from typing import TypeVar

from ..geometry import EUCLIDEAN, Geometry, Metric
from ..linalg.operator import MAX_BASIS_VECTORS, Curvature, NonFiniteCurvature, basis_limit
from ..objective.point import Point
from ..prox import Penalty
from ..subproblem.composite import composite_model
from ..subproblem.smooth import SMOOTH_MODELS
from ..subproblem.step import Model, Step
from .context import StepContext

T = TypeVar("T")

MAX_AUTO_DENSE_SIZE = 32  # one batch of products, which costs about as much as a Krylov solve


class GuardedModel:
    """Holds the curvature at one point, and changes to a cruder kind if that is not finite."""

    def __init__(self, context: StepContext, point: Point) -> None:
        self.context, self.point = context, point
        self.curvature = context.curvatures.at(point)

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


class QuadraticModel(GuardedModel):
    """A `Model` of the objective at one point, solved to a relative `tolerance`.

    `rescale` lets an "auto" norm follow the Hessian's diagonal, for a method whose H can keep up.
    """

    def __init__(
        self, context: StepContext, point: Point, tolerance: float, *, rescale: bool = False
    ) -> None:
        super().__init__(context, point)
        geometry, self._tolerance = context.geometry, tolerance
        self.geometry: Geometry = EUCLIDEAN if isinstance(geometry, str) else geometry
        self._solver = self._choose_solver() if context.solver == "auto" else context.solver
        if geometry == "auto":
            small = self._solver == "dense" and len(point.x) <= MAX_AUTO_DENSE_SIZE
            if rescale and small and context.objective.penalty is None:
                self.geometry = context.curvatures.diagonal_metric(self.curvature) or EUCLIDEAN
            else:
                self.geometry = self.curvature.metric() or EUCLIDEAN
        self._build()

    @property
    def extent(self) -> float:
        """A length that is plausible for a step."""
        return max(1.0, self.geometry.norm(self.point.x))

    def regularized(self, damping: float) -> Step:
        return self._guarded(lambda: self._model.regularized(damping))

    def cubic(self, H: float) -> Step:
        return self._guarded(lambda: self._model.cubic(H))

    def finds_negative_curvature(self) -> bool:
        return self._guarded(lambda: self._model.finds_negative_curvature(self.curvature.noise))

    def _choose_solver(self) -> str:
        x = self.point.x
        if isinstance(self.context.geometry, str) and (suited := self.curvature.solver):
            return suited
        if len(x) <= MAX_AUTO_DENSE_SIZE:
            return "dense"
        # Where memory would cut a Lanczos basis short, CG can go on without one.
        return "lanczos" if basis_limit(x) >= min(len(x), MAX_BASIS_VECTORS) else "cg"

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
