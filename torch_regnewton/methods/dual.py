"""The dual Newton method for monotone variational inequalities (Nesterov 2006, 5.5)."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..objective.point import Point
from ..subproblem.support import support_point
from .context import Halt, Outcome, StepContext
from .learning_rate import scale_by_lr
from .monotone_step import OperatorModel, monotone_step
from .restarts import first_constant, mix


@dataclass(frozen=True)
class Dual:
    given_L: float | None
    restart: bool
    players: list[bool]
    """Each parameter group's `maximize`."""


@dataclass(frozen=True)
class DualStage:
    """The sequences that a restart forgets."""

    x0: Tensor
    s: Tensor
    v: Tensor
    total: float
    """Of the weights."""
    average: Tensor
    goal: float
    """The residual at which the stage ends; negative for never."""
    players: list[bool]
    positions: list[int]
    """Which of the optimizer's parameters the vectors hold."""


@dataclass(frozen=True)
class DualState:
    L: float | None = None
    stage: DualStage | None = None


def dual_step(
    method: Dual, context: StepContext, point: Point, state: DualState
) -> tuple[DualState, Outcome | None]:
    """sₖ = sₖ₋₁ − g(xₖ),  vₖ = π_6L(sₖ),  xₖ₊₁ = T_5L(vₖ)."""
    objective, stage = context.objective, state.stage
    if stage and stage.players != method.players:
        return state, None
    v = objective.evaluate(stage.v) if stage else point
    if not v.finite:
        return state, None
    model = OperatorModel(context, v, fixed=bool(method.given_L), in_stage=bool(stage))
    goal = -1.0
    if method.restart:
        goal = stage.goal if stage else (1 + 4 * point.eps) * model.residual(point)
    L = method.given_L or state.L or first_constant(point, model.metric)
    outcome, L = monotone_step(model, L, goal)
    if stage and outcome.halt is Halt.STUCK:
        return DualState(L), None

    # Lemma 5 with the weights 1/L, so that L may change. x₁ counts twice.
    T, weight = outcome.point, (1 if stage else 2) / outcome.H
    x0, s, total, average = point.x, -weight * T.gradient, weight, T.x
    if stage:
        x0, s, total, average = stage.x0, stage.s + s, stage.total + weight, stage.average
    average = mix(objective, average, T.x, weight / total)
    if stage and model.residual(T) > goal >= 0:
        middle = objective.evaluate(average)
        T = middle if middle.finite and model.residual(middle) <= goal else T
    stage = None
    if not outcome.halt and model.residual(T) > goal:
        next_v = support_point(x0, s / total, 6 / total, model.metric, objective.penalty)
        stage = DualStage(x0, s, next_v, total, average, goal, method.players, objective.positions)
    return DualState(L, stage), replace(outcome, point=scale_by_lr(objective, point, T))
