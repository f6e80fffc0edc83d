"""The one place that sets a status. It knows no engine, and takes no engine's word."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from ..glm.solver import GlmSolver, Iteration
from ..iteration.context import Halt, Outcome, StepContext
from ..iteration.learning_rate import has_lr
from ..iteration.precision import RunHistory
from ..objective.point import Point
from .second_opinion import has_no_digit_left, second_opinion
from .step import CurrentStep

_SAFETY = 0.4  # of a fit's tol, since its gap is an estimate
_PATIENCE = 25  # iterations; few fits need more unless float32 holds them back
_VANISHED = 1e-10  # a fit's mean loss: without a penalty, separable classes have no minimum


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    status: str
    rest: str | None
    """The status that holds until the objective or the parameters change."""
    history: RunHistory
    misled: bool = False
    """A better point was found, so what the method had gathered has led it astray."""


@dataclass(frozen=True)
class StoppingRule:
    """What `minimize` adds. With `gtol`, that alone means converged."""

    gtol: float | None = None
    last_step: bool = False
    largest_slope: float | None = None
    """LBFGS's `tolerance_grad`: a gradient with no larger entry is small enough too."""


def before_step(rule: StoppingRule, step: CurrentStep) -> Verdict | None:
    """None unless the run has ended already, so that there is nothing to try."""
    context, point = step.context, step.point
    rest = step.run.rest if context.continued else None
    if not (rest or _is_met(rule, step, point)):
        return None
    status = _status(rule, step, point, rest or "converged")
    rest = rest or (None if point.gradient_size else "converged")  # a gtol may yet be lowered
    return Verdict(Outcome(point), status, rest, context.history)


def after_step(
    rule: StoppingRule, step: CurrentStep, outcome: Outcome, sees_a_way_on: Callable[[Point], bool]
) -> Verdict:
    objective, start = step.objective, step.origin
    failure = objective.failures.last if outcome.point is start else None
    history = step.context.history.after_step(start, outcome.point)
    step.context = replace(step.context, history=history)
    if objective.is_judged and not outcome.halt:
        outcome = replace(outcome, halt=_overdue_halt(rule, step, outcome.point))
    rest, better = _review(step.context, outcome)
    if better is not None:
        outcome, history = replace(outcome, point=better), history.afresh(better)
    elif failure and rest != "converged":
        raise failure  # no shorter step has cured it
    elif rest == "stalled" and sees_a_way_on(outcome.point):
        rest, history = None, replace(history, stalled_at=outcome.point.loss, idle_steps=0)
    status = _status(rule, step, outcome.point, rest)
    return Verdict(outcome, status, rest, history, misled=better is not None)


def after_breakdown(step: CurrentStep) -> Verdict:
    """A solver's own numbers are out of range, even with G = 0."""
    return Verdict(Outcome(step.origin, Halt.STUCK), "stalled", "stalled", step.context.history)


def after_batch(rule: StoppingRule, grad_norm: float) -> str:
    return "converged" if grad_norm <= (rule.gtol or 0.0) else _unfinished(rule.last_step)


@dataclass(frozen=True)
class FitRule:
    """For a fit in `linear_model`, whose solver estimates its relative gap to the least value."""

    tol: float
    max_iter: int
    every_digit: bool
    """Go on for as long as there is a gain, although `tol` is enough."""
    is_penalized: bool

    @property
    def goal(self) -> float:
        return _SAFETY * self.tol


def after_fit_iteration(
    rule: FitRule, solver: GlmSolver, done: Iteration, number: int
) -> tuple[str, bool]:
    """Also whether the solver must look again with more care, before any end is believed."""
    eps, is_last = torch.finfo(solver.x.dtype).eps, number >= rule.max_iter
    if (
        not rule.is_penalized
        and solver.reading.value <= _VANISHED * solver.problem.data.blocks.height
    ):
        return "converged", False
    finest = eps**1.25  # gains are known below the objective's own rounding
    enough, status = max(finest, rule.goal), _unfinished(is_last)
    if done.gap <= (finest if rule.every_digit and not is_last else enough):
        status = "converged"
    elif not done.gain > 0:
        status = "converged" if done.gap <= max(enough, 16 * eps) else "stalled"
    due = status != "running" or number >= _PATIENCE
    if due and done.may_have_missed and not solver.is_careful:
        return _unfinished(is_last), True
    return status, False


def grad_norm(context: StepContext, point: Point) -> float:
    """As reported: Euclidean, unless the user gave a geometry."""
    if isinstance(context.geometry, str):
        return point.gradient_size
    return float(context.geometry.dual_norm(point.subgradient))


def _overdue_halt(rule: StoppingRule, step: CurrentStep, end: Point) -> Halt | None:
    """A method that follows the gradient goes on long after the loss has nothing to give."""
    context, start, history = step.context, step.origin, step.context.history
    descends = context.self_tuning and not has_lr(context.objective)
    # Where steps are meant to lower the loss, a rise shows its noise.
    lost = descends and end is not start and history.may_be_rounding(end, end.loss - start.loss)
    if rule.gtol is None and (lost or history.is_spent(start, end)):
        # Where a gradient has failed to move the loss off zero, negative curvature is noise too.
        flat = start.loss == end.loss == 0 and start.gradient_size > 0
        return Halt.SOLVED if flat or not step.is_saddle(end) else None
    return Halt.STUCK if descends and history.idle_beyond_patience and not step.may_idle else None


def _review(context: StepContext, outcome: Outcome) -> tuple[str | None, Point | None]:
    """The status that holds until something changes, if any; or a better point to go on from.

    Every halt gets a second opinion.
    """
    point, halt = outcome.point, outcome.halt
    if halt is Halt.DIVERGED or (halt is not Halt.SOLVED and _has_run_away(context, point)):
        return "unbounded", None
    if halt is None:
        return None, None
    if context.objective.closure is None and not point.backward.losses:
        return "stalled", None  # only the gradient is known, and it cannot show what is left
    if has_no_digit_left(context, point, halt):
        return "converged", None
    opinion = second_opinion(context, point)
    if opinion.solved:
        return "converged", None
    context.objective.check_repeatable(point)
    return (None, opinion.better) if opinion.better and context.self_tuning else ("stalled", None)


def _status(rule: StoppingRule, step: CurrentStep, end: Point, rest: str | None) -> str:
    if rule.gtol is not None and rest == "converged":
        return rest if grad_norm(step.context, end) <= rule.gtol else "stalled"
    has_target = rule.gtol is not None or rule.largest_slope is not None
    if has_target and _is_met(rule, step, end):
        return "converged"
    return rest or _unfinished(rule.last_step)


def _unfinished(is_last: bool) -> str:
    return "max_steps" if is_last else "running"


def _is_met(rule: StoppingRule, step: CurrentStep, point: Point) -> bool:
    """Whether the gradient alone ends the run here."""
    small = point.gradient_size == 0
    if not small and rule.gtol is not None:
        small = grad_norm(step.context, point) <= rule.gtol
    if not small and rule.largest_slope is not None:
        small = float(point.subgradient.abs().max()) <= rule.largest_slope
    return small and not step.is_saddle(point)


def _has_run_away(context: StepContext, point: Point) -> bool:
    """The parameters or the loss are heading for overflow."""
    lowest = -1e130 if point.eps < 1e-10 else -1e34  # squares must still fit the solver's dtype
    far = min(point.eps, 1e-7) ** -2
    return point.loss < lowest or (point.loss < 0 and context.history.largest_entry > far)
