"""One step of any method: its own iteration, a detour where G is no guide, and the verdict."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ..iteration.context import Halt, Outcome, StepContext
from ..iteration.learning_rate import has_lr
from ..iteration.precision import RunHistory
from ..iteration.refine import leave_saturation
from ..linalg.operator import NonFiniteCurvature
from ..objective.objective import Objective
from ..objective.point import Point
from .corners import CornerState, corner_at_stall, corner_behind, corner_step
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
    try:
        return _step(method, rule, context, point, state, memory, rest)
    except NonFiniteCurvature:  # even with G = 0, so a solver's own numbers are out of range
        return Progress(Outcome(point, Halt.STUCK), "stalled", None, context.history, "stalled")


def _step(
    method: Method,
    rule: StoppingRule,
    context: StepContext,
    point: Point,
    state: Any,
    memory: Detours,
    rest: str | None,
) -> Progress:
    def is_saddle(at: Point) -> bool:
        return method.is_saddle(context, at, state)

    memory, rest = (memory, rest) if context.continued else (Detours(), None)
    corners, trend = memory.corners, memory.trend
    if rest or rule.is_met(context, point, is_saddle):
        status = rule.status(context, point, rest or "converged", is_saddle)
        if not context.continued and context.objective.closure is not None:
            state = None  # it has not seen the change
        rest = rest or (None if point.gradient_size else "converged")  # a gtol may yet be lowered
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
    if _is_judged(objective) and not outcome.halt:
        halt = _overdue_halt(context, rule, start, outcome.point, corners is not None)
        # Where a gradient has failed to move the loss off zero, negative curvature is noise too.
        flat = start.loss == outcome.point.loss == 0 and start.gradient_size > 0
        if halt is Halt.STUCK or (halt and (flat or not is_saddle(outcome.point))):
            outcome = replace(outcome, halt=halt)
    if outcome.halt and objective.closure is not None:
        outcome = replace(outcome, point=objective.as_at_a_start(outcome.point))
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


def _overdue_halt(
    context: StepContext, rule: StoppingRule, start: Point, end: Point, in_corners: bool
) -> Halt | None:
    """A method that follows the gradient goes on long after the loss has nothing to give."""
    history, descends = context.history, context.self_tuning and not has_lr(context.objective)
    # Where steps are meant to lower the loss, a rise shows its noise.
    lost = descends and end is not start and history.may_be_rounding(end, end.loss - start.loss)
    if rule.gtol is None and (lost or history.is_spent(start, end)):
        return Halt.SOLVED
    return Halt.STUCK if descends and history.idle_beyond_patience and not in_corners else None


def _takes_detours(context: StepContext) -> bool:
    judged = _is_judged(context.objective) and not has_lr(context.objective)
    return context.self_tuning and context.geometry == "auto" and judged


def _is_judged(objective: Objective) -> bool:
    """A closure tells of any point whether it is a better one."""
    return objective.has_loss and objective.is_minimized
