"""Assemble curvature, geometry and solver into the model at one point."""

from collections.abc import Callable
from typing import Any, TypeVar

from ..geometry import EUCLIDEAN, Geometry, Metric
from ..linalg.operator import MAX_BASIS_VECTORS, Curvature, NonFiniteCurvature, basis_limit
from ..objective.curvature import ClosureCurvature
from ..objective.point import Point
from ..objective.select import curvature_at
from ..prox import Penalty
from ..subproblem.composite import composite_model
from ..subproblem.smooth import SMOOTH_MODELS
from ..subproblem.step import Model, Step
from .run import Run
from .scaling import diagonal_metric

T = TypeVar("T")

_MAX_AUTO_DENSE_SIZE = 32


class Local:
    """A `Model` of the objective at one point, which survives non-finite curvature.

    `geometry` is a geometry object, "euclidean", or "auto" for a norm fitted to the problem.
    `rescale` lets that norm follow the Hessian's diagonal, for a method whose H can keep up.
    """

    def __init__(
        self,
        run: Run,
        point: Point,
        geometry: Any,
        solver: str,
        tolerance: float,
        *,
        rescale: bool = False,
    ) -> None:
        self._point, self._penalty, self._tolerance = point, run.objective.penalty, tolerance
        self._groups, self._parameters = run.objective.groups, run.objective.layout.parameters
        self.curvature: ClosureCurvature = curvature_at(run.objective, point, run.step_number)
        self.geometry: Geometry = EUCLIDEAN if isinstance(geometry, str) else geometry
        self._solver = self._choose_solver(geometry) if solver == "auto" else solver
        if geometry == "auto":
            small = self._solver == "dense" and len(point.x) <= _MAX_AUTO_DENSE_SIZE
            if rescale and small and self._penalty is None:
                self.geometry = diagonal_metric(run.state, self.curvature, point) or EUCLIDEAN
            else:
                self.geometry = self.curvature.metric() or EUCLIDEAN
        self._model = self._build()

    def regularized(self, damping: float) -> Step:
        return self._guarded(lambda: self._model.regularized(damping))

    def cubic(self, H: float) -> Step:
        return self._guarded(lambda: self._model.cubic(H))

    def finds_negative_curvature(self) -> bool:
        return self._guarded(lambda: self._model.finds_negative_curvature(self.curvature.noise))

    def _choose_solver(self, geometry: Any) -> str:
        x = self._point.x
        if isinstance(geometry, str) and (suited := self.curvature.solver):
            return suited
        if len(x) <= _MAX_AUTO_DENSE_SIZE:
            return "dense"
        # Where memory would cut a Lanczos basis short, CG can go on without one.
        return "lanczos" if basis_limit(x) >= min(len(x), MAX_BASIS_VECTORS) else "cg"

    def _build(self) -> Model:
        return self._model_of(self._point, self.curvature)

    def _model_of(self, point: Point, curvature: Curvature) -> Model:
        x, gradient, geometry = point.x, point.gradient, self.geometry
        if self._penalty is None and isinstance(geometry, Metric):
            return SMOOTH_MODELS[self._solver](x, gradient, curvature, geometry, self._tolerance)
        penalty = self._penalty or Penalty([(None, p) for p in self._parameters])
        return composite_model(
            x, gradient, curvature, geometry, penalty, self._solver, self._tolerance
        )

    def _guarded(self, solve: Callable[[], T]) -> T:
        while True:
            try:
                return solve()
            except NonFiniteCurvature:
                if not self.curvature.degrade():
                    raise
                self._model = self._build()
