"""The dual Newton method for monotone variational inequalities (Nesterov 2006, 5.5)."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..iteration.context import Halt, Outcome, StepContext
from ..iteration.descent import MAX_TRIALS
from ..iteration.learning_rate import scale_by_lr
from ..iteration.operator_model import OperatorModel
from ..iteration.restarts import first_constant, judge_constant, mix
from ..objective.point import Point
from ..subproblem.damping import bounded
from ..subproblem.support import support_point
from ..subproblem.variational import Move

_FINAL_ALLOWANCE = 3.0
"""Keeps the model's error below the regularizer's pull, λ‖s‖ = 5L‖s‖²/2."""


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


def monotone_step(model: OperatorModel, L: float, goal: float) -> tuple[Outcome, float]:
    """T_5L(v) and the next L. A residual within `goal` ends the stage, so it may break (3.4)."""
    first_L, v, metric = L, model.point, model.metric
    for trials in range(1, MAX_TRIALS + 1):
        model.context.journal.rejections += trials > 1
        move = model.cubic(5 * L)
        new = model.context.objective.evaluate(move.target)
        if not (new.finite and move.solved):
            L = bounded(8 * L)
            continue
        error = metric.dual_norm(new.gradient - v.gradient - move.product) + move.residual
        residual = model.residual(new)
        if halt := _reason_to_halt(model, move, error, trials):
            end = new if residual < model.residual(v) else v
            return Outcome(end, halt, L, move.damping, trials), first_L
        allowance = _FINAL_ALLOWANCE if residual <= goal else 1.0
        holds, next_L = judge_constant(L, error / allowance, metric.norm(move.vector))
        if model.fixed or holds or residual <= goal / 2:
            outcome = Outcome(new, None, L, move.damping, trials)
            return outcome, next_L if holds else bounded(L / 4)
        L = next_L
    return Outcome(v, Halt.STUCK, first_L, trials=MAX_TRIALS), first_L


def _reason_to_halt(model: OperatorModel, move: Move, error: float, trials: int) -> Halt | None:
    """Whether no step can gain anything any more, and if so whether v seems a solution."""
    v, history = model.point, model.context.history
    if float(v.x.abs().max()) > max(v.eps, 1e-16) ** -2:
        return Halt.DIVERGED
    half = model.residual(v) / 2
    undamped = move.damping * model.metric.norm(move.vector) <= half
    # Over so short a step the linear model can miss only by rounding, or at a kink.
    only_noise = error >= half and history.is_within(move.vector, v, math.sqrt(v.eps))
    if only_noise or (undamped and history.is_within(move.vector, v, v.eps)):
        solved = (undamped and trials == 1) or history.has_small_gradient(v)
        return Halt.SOLVED if solved else Halt.STUCK
    return None
