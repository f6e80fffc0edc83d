"""Accelerated cubic Newton (Nesterov 2006, 4.12)."""

from dataclasses import dataclass, replace

from ..geometry import Metric
from ..objective.point import Point
from ..search import Trial, auto, fixed
from ..subproblem.smooth import EXACT_TOLERANCE
from .context import Halt, Outcome, StepContext
from .descent import Descent, descend
from .estimate import Estimate
from .learning_rate import scale_by_lr
from .model import Norm, QuadraticModel
from .restarts import first_constant, is_worse, judge_constant, mix
from .schedule import Schedule, ScheduleState

_LOOSE_TOLERANCE = 0.01  # enough where a restart catches what an inexact step spoils
# With restarts, one is cheaper than a tiny weight. Without, halve through a double's precision.
_WATCHFUL_HALVINGS, _MAX_HALVINGS = 5, 50


@dataclass(frozen=True)
class AcceleratedCubic:
    given_L: float | None
    restart: bool
    schedule: Schedule | None

    @property
    def watchful(self) -> bool:
        """It restarts when the loss would rise."""
        return self.restart and self.schedule is None


@dataclass(frozen=True)
class CubicStage:
    """The sequences that a restart forgets."""

    k: int
    estimate: Estimate
    weight: float
    """The a that is planned for the next step."""


@dataclass(frozen=True)
class AcceleratedCubicState:
    L: float | None = None
    stage: CubicStage | None = None
    schedule: ScheduleState | None = None


def accelerated_cubic_step(
    method: AcceleratedCubic, context: StepContext, point: Point, state: AcceleratedCubicState
) -> tuple[AcceleratedCubicState, Outcome | None]:
    """sₖ = sₖ₋₁ − ½k(k+1)∇f(xₖ),  vₖ = π_27L(sₖ),  xₖ₊₁ = T_5L((k·xₖ + 3vₖ)/(k + 3))."""
    objective, stage, watchful = context.objective, state.stage, method.watchful
    k, estimate = (stage.k, stage.estimate) if stage else (0, Estimate(point.x, point.x))
    textbook_L = None if watchful else method.given_L

    a = (k + 1) * (k + 2) / 2 / textbook_L if textbook_L else stage.weight if stage else 0.0
    y = point
    if stage:  # with the paper's weights a/(A + a) = 3/(k + 3)
        y = objective.evaluate(mix(objective, point.x, estimate.v, a / (estimate.A + a)))
        if not y.finite or (watchful and is_worse(objective, y, point)):
            return state, None
        # x may stand still for many steps while v travels, which is no sign of convergence.
        context = replace(context, history=replace(context.history, idle_steps=0))
    descent, metric = _cubic_step(method, context, y, method.given_L or state.L, bool(stage))
    state = replace(state, L=descent.next_H / 5, stage=None)
    T = descent.point
    rose = is_worse(objective, T, point) and not descent.halt
    if stage and (descent.halt is Halt.STUCK or (watchful and rose)):
        return state, None
    end = point if stage and rose and not textbook_L else scale_by_lr(objective, point, T)

    L, over = method.given_L or descent.trial.H / 5, False
    if method.schedule:
        schedule, over = method.schedule.after(state.schedule, point.loss, k + 1)
        state = replace(state, schedule=schedule)
    if not descent.halt and T.gradient_size > 0 and not over:
        for weight in [a] if textbook_L else _bold_weights(a, descent, metric, watchful):
            new = estimate.adding(weight, T, metric, objective.penalty)  # sₖ and vₖ
            if textbook_L or new.certifies(end.loss):
                stage = CubicStage(k + 1, new, max(weight, new.safe_weight(L)))
                return replace(state, stage=stage), descent.outcome(end, L)
    return state, descent.outcome(end, L)


def _cubic_step(
    method: AcceleratedCubic, context: StepContext, y: Point, L: float | None, in_stage: bool
) -> tuple[Descent, Metric]:
    """T_5L(y). Where no restart watches over the momentum, it must be exact and obey (3.4)."""
    tolerance = _LOOSE_TOLERANCE if method.watchful else EXACT_TOLERANCE
    model = QuadraticModel(context, y, tolerance, Norm.KEPT if in_stage else Norm.IF_NEEDED)
    metric = model.geometry
    assert isinstance(metric, Metric)
    M = 5 * (L or first_constant(y, metric))
    search = fixed(M) if method.given_L else auto if method.watchful else _lipschitz_search
    refine_with = model.curvature if search is auto else None
    descent = descend(
        context, y, model.cubic, search, M, metric, cubic=True, refine_with=refine_with
    )
    if not descent.halt:
        context.curvatures.accept(model.curvature, descent.step.vector, descent.step.product)
    return descent, metric


def _bold_weights(planned: float, descent: Descent, metric: Metric, watchful: bool) -> list[float]:
    """Weights to try, largest first. The paper's leave v behind x for dozens of steps."""
    # In a stage's first step, this one puts v a third of the step beyond T.
    first = 48 * descent.step.norm**2 / (metric.dual_norm(descent.point.subgradient) or 1.0)
    count = _WATCHFUL_HALVINGS if watchful else _MAX_HALVINGS
    return [(4 * planned or first) / 2**halvings for halvings in range(count)]


def _lipschitz_search(trial: Trial) -> tuple[bool, float]:
    holds, L = judge_constant(trial.H / 5, trial.gradient_error, trial.step_norm)
    return holds, 5 * L
