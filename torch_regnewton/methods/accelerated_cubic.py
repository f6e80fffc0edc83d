"""Accelerated cubic Newton (Nesterov 2006, 4.12)."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..geometry import Metric
from ..iteration.context import Halt, Outcome, StepContext
from ..iteration.descent import Descent, descend
from ..iteration.learning_rate import scale_by_lr
from ..iteration.model import Norm, QuadraticModel
from ..iteration.restarts import first_constant, is_worse, judge_constant, mix
from ..objective.point import Point
from ..prox import Penalty
from ..search import Trial, auto, fixed
from ..subproblem.smooth import EXACT_TOLERANCE
from ..subproblem.support import support_point

GAMMA = 27.0  # as in π_27L (4.12)
_LOOSE_TOLERANCE = 0.01  # enough where a restart catches what an inexact step spoils
# With restarts, one is cheaper than a tiny weight. Without, halve through a double's precision.
_MONOTONE_HALVINGS, _MAX_HALVINGS = 5, 50


@dataclass(frozen=True)
class Estimate:
    """Σaᵢ[f(xᵢ) + ∇f(xᵢ)ᵀ(v − xᵢ) + ψ(v)] + (γ/3)‖v − x₀‖³, which is least at `v` (Lemma 4).

    As long as A·F(x) is below its least value (4.13), F(x) − F* ≤ γ‖x₀ − x*‖³/(3A).
    The paper's weights are divided by L here, so that L may change.
    """

    x0: Tensor
    v: Tensor
    s: Tensor | float = 0.0
    """−Σaᵢ∇f(xᵢ)."""
    A: float = 0.0
    """Σaᵢ."""
    level: float = 0.0
    """The sum of the linear terms at x₀."""
    least: float = 0.0

    def adding(self, a: float, x: Point, metric: Metric, penalty: Penalty | None) -> "Estimate":
        psi = (lambda _: 0.0) if penalty is None else penalty.value
        s, A = self.s - a * x.gradient, self.A + a
        level = self.level + a * (x.loss - psi(x.x) + float(x.gradient @ (self.x0 - x.x)))
        v = support_point(self.x0, s / A, GAMMA / A, metric, penalty)
        r = metric.norm(v - self.x0)
        least = level - float(s @ (v - self.x0)) + A * psi(v) + GAMMA / 3 * r * r * r
        return Estimate(self.x0, v, s, A, level, least)

    def certifies(self, loss: float) -> bool:
        return self.A * loss <= self.least

    def safe_weight(self, L: float) -> float:
        """The a with a³ = (γ/6L)(A + a)², for which (4.15) carries (4.13) over one more step."""
        a = GAMMA / 6 / L
        for _ in range(20):  # rises to the root, so every iterate is safe
            a = math.cbrt(GAMMA / 6 / L) * (self.A + a) ** (2 / 3)
        return a


@dataclass(frozen=True)
class ScheduleState:
    k_p: int
    """The length of the first stage."""
    stages_done: int = 0


@dataclass(frozen=True)
class Schedule:
    """The multi-stage scheme of Dvurechensky and Nesterov 2018 (5.8).

    Each stage halves F − F*, for a method with the bound 54L‖x₀ − x*‖³/k³.
    """

    M: float
    """L/(2σ^1.5) (5.4)."""
    lower_bound: float

    def after(
        self, state: ScheduleState | None, loss: float, steps: int
    ) -> tuple[ScheduleState, bool]:
        """Also whether a stage ends with its `steps`. `loss` is that before the last of them."""
        if state is None:
            if loss < self.lower_bound:
                raise ValueError(
                    f"lower_bound={self.lower_bound:g} is above the loss, {loss:g}. Lower it."
                )
            gap = loss - self.lower_bound
            state = ScheduleState(math.ceil(math.cbrt(2**3.5 * 54 * self.M * gap**0.5)))  # (5.7)
        over = steps >= state.k_p * 2 ** (-state.stages_done / 6)
        return replace(state, stages_done=state.stages_done + over), over


@dataclass(frozen=True)
class AcceleratedCubic:
    given_L: float | None
    restart: bool
    schedule: Schedule | None

    @property
    def monotone(self) -> bool:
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
    objective, stage, monotone = context.objective, state.stage, method.monotone
    k, estimate = (stage.k, stage.estimate) if stage else (0, Estimate(point.x, point.x))
    textbook_L = None if monotone else method.given_L

    a = (k + 1) * (k + 2) / 2 / textbook_L if textbook_L else stage.weight if stage else 0.0
    y = point
    if stage:  # with the paper's weights a/(A + a) = 3/(k + 3)
        y = objective.evaluate(mix(objective, point.x, estimate.v, a / (estimate.A + a)))
        if not y.finite or (monotone and is_worse(objective, y, point)):
            return state, None
        # x may stand still for many steps while v travels, which is no sign of convergence.
        context = replace(context, history=replace(context.history, idle_steps=0))
    descent, metric = _cubic_step(method, context, y, method.given_L or state.L, bool(stage))
    state = replace(state, L=descent.next_H / 5, stage=None)
    T = descent.point
    rose = is_worse(objective, T, point) and not descent.halt
    if stage and (descent.halt is Halt.STUCK or (monotone and rose)):
        return state, None
    end = point if stage and rose and not textbook_L else scale_by_lr(objective, point, T)

    L, over = method.given_L or descent.trial.H / 5, False
    if method.schedule:
        schedule, over = method.schedule.after(state.schedule, point.loss, k + 1)
        state = replace(state, schedule=schedule)
    if not descent.halt and T.gradient_size > 0 and not over:
        for weight in [a] if textbook_L else _bold_weights(a, descent, metric, monotone):
            new = estimate.adding(weight, T, metric, objective.penalty)  # sₖ and vₖ
            if textbook_L or new.certifies(end.loss):
                stage = CubicStage(k + 1, new, max(weight, new.safe_weight(L)))
                return replace(state, stage=stage), descent.outcome(end, L)
    return state, descent.outcome(end, L)


def _cubic_step(
    method: AcceleratedCubic, context: StepContext, y: Point, L: float | None, in_stage: bool
) -> tuple[Descent, Metric]:
    """T_5L(y). Where no restart watches over the momentum, it must be exact and obey (3.4)."""
    tolerance = _LOOSE_TOLERANCE if method.monotone else EXACT_TOLERANCE
    model = QuadraticModel(context, y, tolerance, Norm.KEPT if in_stage else Norm.IF_NEEDED)
    metric = model.geometry
    assert isinstance(metric, Metric)
    M = 5 * (L or first_constant(y, metric))
    search = fixed(M) if method.given_L else auto if method.monotone else _lipschitz_search
    refine_with = model.curvature if search is auto else None
    descent = descend(
        context, y, model.cubic, search, M, metric, cubic=True, refine_with=refine_with
    )
    if not descent.halt:
        context.curvatures.accept(model.curvature, descent.step.vector, descent.step.product)
    return descent, metric


def _bold_weights(planned: float, descent: Descent, metric: Metric, monotone: bool) -> list[float]:
    """Weights to try, largest first. The paper's leave v behind x for dozens of steps."""
    # In a stage's first step, this one puts v a third of the step beyond T.
    first = 48 * descent.step.norm**2 / (metric.dual_norm(descent.point.subgradient) or 1.0)
    count = _MONOTONE_HALVINGS if monotone else _MAX_HALVINGS
    return [(4 * planned or first) / 2**halvings for halvings in range(count)]


def _lipschitz_search(trial: Trial) -> tuple[bool, float]:
    holds, L = judge_constant(trial.H / 5, trial.gradient_error, trial.step_norm)
    return holds, 5 * L
