"""The linear model of a monotone operator at one point."""

from torch import Tensor

from ..curvature.base import ClosureCurvature
from ..geometry import EUCLIDEAN, Metric
from ..linalg.operator import Curvature
from ..objective.monotone import MinMaxObjective
from ..objective.point import Point
from ..subproblem.variational import Move, VariationalModel
from .context import StepContext
from .model import MAX_AUTO_DENSE_SIZE, GuardedModel, slope_norm

_MAX_AUTO_DENSE_SIZE_WITH_PROX = 512
"""With a prox every face has a system of its own, and all of them share one dense J."""
_ADAPTIVE_TOLERANCE = 1e-2  # what the solve leaves counts as the model's error, so keep it small
_FIXED_TOLERANCE = 1e-10  # the paper's step, as nearly as GMRES comes in float64


class Jacobian(Curvature):
    """J = g′(x), from the products of a curvature that knows nothing of the signs."""

    def __init__(self, curvature: ClosureCurvature) -> None:
        objective = curvature.objective
        assert isinstance(objective, MinMaxObjective)
        self._curvature, self._signs = curvature, objective.signs
        decay = 0.0 if objective.decay is None else objective.decay
        self._unflipped_decay = (1 - self._signs) * decay

    def __call__(self, v: Tensor) -> Tensor:
        return self._signs * self._curvature(v) + self._unflipped_decay * v

    def dense(self, like: Tensor) -> Tensor:
        return self._signs[:, None] * self._curvature.dense(like) + self._unflipped_decay.diag()


class OperatorModel(GuardedModel):
    """The operator's linear model at one point, in a diagonal norm if the scales call for one.

    `fixed` says that L is the user's, and `in_stage` that the norm must stay as it is.
    """

    def __init__(self, context: StepContext, point: Point, fixed: bool, in_stage: bool) -> None:
        super().__init__(context, point)
        free = context.objective.penalty is None
        small = len(point.x) <= (MAX_AUTO_DENSE_SIZE if free else _MAX_AUTO_DENSE_SIZE_WITH_PROX)
        self._dense = context.solver == "dense" or (context.solver == "auto" and small)
        exact = 0.0 if self._dense else _FIXED_TOLERANCE
        self.fixed, self._tolerance = fixed, exact if fixed else _ADAPTIVE_TOLERANCE
        self.metric = EUCLIDEAN
        if context.geometry == "auto":
            scaled = context.curvatures.scaled_metric(self.curvature, False, False, not in_stage)
            if scaled is not None:
                steps, penalty = 1 / scaled.diagonal(point.x), context.objective.penalty
                steps = steps if penalty is None else penalty.admissible(steps)
                # Units that are powers of two keep a bound or a zero exact.
                self.metric = Metric(4 ** -(steps.log2() / 2).round())
        self._build()

    def residual(self, point: Point) -> float:
        return slope_norm(self.context.objective, self.metric, point)

    def cubic(self, H: float) -> Move:
        return self._guarded(lambda: self._model.cubic(H))

    def _build(self) -> None:
        self._model = VariationalModel(
            self.point.x,
            self.point.gradient,
            Jacobian(self.curvature),
            self.context.objective.penalty,
            self._dense,
            self._tolerance,
            self.curvature.noise,
            None if self.metric is EUCLIDEAN else self.metric.diagonal(self.point.x).rsqrt(),
        )
