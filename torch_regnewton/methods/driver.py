"""One step of any method: its own iteration, a detour where G is no guide, and the verdict."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ..objective.point import Point
from .context import Halt, Outcome, StepContext
from .corners import CornerState, corner_at_stall, corner_behind, corner_step
from .learning_rate import has_lr
from .precision import RunHistory
from .saturation import leave_saturation
from .stopping import StoppingRule, review
from .trend import Trend, follow_trend


@dataclass(frozen=True)
class Method:
    advance: Callable[[StepContext, Point, Any], tuple[Any, Outcome]]
    is_saddle: Callable[[StepContext, Point, Any], bool]
    after_detour: Callable[[Any, Point, bool], Any]
    """(state, the point reached, whether the method was doing well) ↦ what still holds."""


@dataclass(frozen=True)
class Detours:
    """What the detours keep from step to step."""

    corners: CornerState | None = None
    trend: Trend | None = None


@dataclass(frozen=True)
class Progress:
    outcome: Outcome
    status: str
    state: Any
    history: RunHistory
    rest: str | None = None
    """The status that holds until the objective or the parameters change."""
    detours: Detours = field(default_factory=Detours)
    idle: bool = False
    """The run had ended already, so nothing was tried."""


def drive(
    method: Method,
    rule: StoppingRule,
    context: StepContext,
    point: Point,
    state: Any,
    memory: Detours,
    rest: str | None,
) -> Progress:
    """`state`, `memory` and `rest` are what the last step left."""

    def is_saddle(at: Point) -> bool:
        return method.is_saddle(context, at, state)

    memory, rest = (memory, rest) if context.continued else (Detours(), None)
    corners, trend = memory.corners, memory.trend
    if rest or rule.is_met(context, point, is_saddle):
        status = rule.status(context, point, rest or "converged", is_saddle)
        state = state if context.continued else None  # it has not seen the change
        return Progress(Outcome(point), status, state, context.history, rest, idle=True)

    objective, detours = context.objective, _takes_detours(context)
    start, outcome = point, None
    if detours and context.loss_jump is None:  # the user has set these parameters
        start = leave_saturation(objective, point, linear_model=False)
    if start is not point:
        context = replace(context, history=RunHistory().including(start))
    if detours and corners:
        corners, outcome = corner_step(context, start, corners)
    if outcome is not None:
        state = method.after_detour(state, outcome.point, False)
    else:
        state, outcome = method.advance(context, start, state)
        corners = corner_behind(context, outcome) if detours else None
        if detours and not (outcome.halt or corners or outcome.curvature):
            further, trend = follow_trend(objective, outcome.point, trend)
            if further is not outcome.point:
                state, outcome = (
                    method.after_detour(state, further, True),
                    replace(outcome, point=further),
                )

    failure = objective.failures.last if outcome.point is start else None
    context = replace(context, history=context.history.after_step(start, outcome.point))
    if detours and context.history.idle_beyond_patience and not (outcome.halt or corners):
        outcome = replace(outcome, halt=Halt.STUCK)
    rest, better = review(context, outcome)
    if better is not None:  # what the method has gathered led it astray
        state, outcome = method.after_detour(state, better, False), replace(outcome, point=better)
        context = replace(context, history=context.history.afresh(better))
    elif failure and rest != "converged":
        raise failure  # no shorter step has cured it
    elif rest == "stalled" and detours and (corners := corner_at_stall(context, outcome.point)):
        history = replace(context.history, stalled_at=outcome.point.loss, idle_steps=0)
        context, rest = replace(context, history=history), None
    status = rule.status(context, outcome.point, rest, is_saddle)
    return Progress(outcome, status, state, context.history, rest, Detours(corners, trend))


def _takes_detours(context: StepContext) -> bool:
    objective = context.objective
    judged = objective.has_loss and objective.is_minimized and not has_lr(objective)
    return context.self_tuning and context.geometry == "auto" and judged
