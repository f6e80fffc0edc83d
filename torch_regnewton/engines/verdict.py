"""The one place that sets a status. It knows no engine, and takes no engine's word."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from ..glm.solver import GlmSolver, Iteration
from ..iteration.context import Halt, Outcome, StepContext
from ..iteration.learning_rate import has_lr
from ..iteration.precision import Fingerprint, RunHistory, negligible_change
from ..monitor import messages
from ..objective.point import Point
from .horizon import around_level_start, follows_its_slope, off_plateau, warn_if_running_off
from .second_opinion import Opinion, has_no_digit_left, promises_less, second_opinion
from .state import RunState
from .step import CurrentStep

_SAFETY = 0.4  # of tol, since gaps are estimates: on an exponential tail Newton's model sees half
_PATIENCE = 25  # iterations; few fits need more unless float32 holds them back
_VANISHED = 1e-10  # a fit's mean loss: without a penalty, separable classes have no minimum
_UNSEEN = 1 / 16  # of a negligible change
_SQUARED_AWAY = 1e-12  # a gap whose square is far below a double's rounding
_DOUBT = 4  # by which an estimated gap must fall, once the model has refuted it


class Ending(NamedTuple):
    status: str
    reason: str | None = None


_RUNNING = Ending("running")
_STATIONARY = Ending("converged", "the gradient is zero")
_SOLVED = Ending("converged", "a fresh Newton model promises no more than rounding error")
_NO_DIGIT = Ending("converged", "the loss is zero but for rounding")
_GTOL = Ending("converged", "the gradient's norm is within gtol")
_LARGEST_SLOPE = Ending("converged", "no entry of the gradient exceeds tolerance_grad")
_TOL = Ending("converged", "a fresh Newton model promises less than tol times the objective")
_ABOVE_GTOL = Ending(
    "stalled",
    "only rounding error is left to gain, but the gradient is above gtol. Raise gtol, or use "
    "float64",
)
_UNDELIVERED = Ending(
    "stalled",
    "a Newton model promises a gain that no trial delivers. The loss has a corner here (ReLU, "
    "abs), changes between calls, or needs float64",
)
_INCONSISTENT = Ending(
    "stalled",
    "the loss does not fall as its gradient says. Compute any detached weights outside the closure",
)
_LEVEL = Ending(
    "stalled",
    "the loss is level all around the start, as behind a saturated sigmoid, clamp or ReLU. Start "
    "where it has a slope",
)
_HELD_BACK = Ending(
    "stalled",
    "a lower point is near, but the given H or search does not reach it. Leave them at their "
    "defaults",
)
_NO_LOSS = Ending(
    "stalled", "the gradient is at its rounding error, and only a closure could confirm a minimum"
)
_BREAKDOWN = Ending("stalled", "a solver's numbers are out of range. Scale the loss or the data")
_UNBOUNDED = Ending(
    "unbounded", "the loss or the parameters head for overflow. Check the sign, or add weight_decay"
)
_MAX_STEPS = Ending("max_steps", "it has used up max_steps or max_iter while it was still gaining")
STOPPED = Ending("stopped", "a logger has raised StopIteration")


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    status: str
    reason: str | None
    """For any status but "running"."""
    rest: str | None
    """The status that holds until the objective or the parameters change."""
    history: RunHistory
    misled: bool = False
    """A better point was found, so what the method had gathered has led it astray."""


@dataclass(frozen=True)
class StoppingRule:
    """What `minimize` adds. With `gtol`, only the limits here mean converged."""

    gtol: float | None = None
    last_step: bool = False
    largest_slope: float | None = None
    """LBFGS's `tolerance_grad`: a gradient with no larger entry is small enough too."""
    tol: float | None = None
    """Of the objective: a gain that is not worth waiting for."""


def before_step(rule: StoppingRule, step: CurrentStep) -> Verdict | None:
    """None unless the run has ended, or all but ended, so that no engine has anything to try."""
    context, point, run = step.context, step.point, step.run
    rest = _rest_of(run) if context.continued else None
    if rest and not _still_holds(step):
        rest, step.context = None, replace(context, history=context.history.afresh(point))
    if not (found := rest or _met_limit(rule, step, point)):
        return _early_look(rule, step)
    if rest is None and not point.gradient_size:  # otherwise a gtol may yet be lowered
        edge = None
        if context.looks_far:
            edge = off_plateau(context, point)
            if edge is None and not context.continued:
                edge = around_level_start(context.objective, point)
        if edge and edge.loss < point.loss:
            ending, history = _unfinished(rule.last_step), context.history.afresh(edge)
            return Verdict(Outcome(edge), *ending, None, history, misled=True)
        if edge:
            context.objective.warn_once(messages.LEVEL_START)
            return Verdict(Outcome(point), *_LEVEL, _LEVEL.status, context.history)
        rest = _STATIONARY
    if rule.tol and found.status == "stalled" and _is_within_tol(rule.tol, step, point):
        found = _TOL
    elif rest is not None:
        found = _ending(rule, step, point, rest)
    return Verdict(Outcome(point), *found, rest and rest.status, context.history)


def after_step(
    rule: StoppingRule, step: CurrentStep, outcome: Outcome, sees_a_way_on: Callable[[Point], bool]
) -> Verdict:
    objective, start = step.objective, step.origin
    failure = objective.failures.last if outcome.point is start else None
    history = step.context.history.after_step(start, outcome.point)
    step.context = replace(step.context, history=history)
    if objective.is_judged and not outcome.halt:
        outcome = replace(outcome, halt=_overdue_halt(rule, step, outcome.point))
    rest: Ending | None
    if _falls_short_of_its_slope(step, outcome):
        rest, better = _INCONSISTENT, None
    else:
        rest, better = _review(step.context, outcome)
    if better is not None:
        outcome, history = replace(outcome, point=better), history.afresh(better)
    elif failure and not (rest and rest.status == "converged"):
        raise failure  # no shorter step has cured it
    elif rest and rest.status == "stalled" and sees_a_way_on(outcome.point):
        rest, history = None, replace(history, stalled_at=outcome.point.loss, idle_steps=0)
    ending = _ending(rule, step, outcome.point, rest)
    if rule.tol and better is None and ending.status not in ("converged", "unbounded"):
        # The model costs as much as a Newton step, so it is asked only when the end seems near.
        gap = _estimated_gap(start, outcome)
        if ending is not _RUNNING or gap <= min(rule.tol, history.misleading_gap / _DOUBT):
            ending = _TOL if _is_within_tol(rule.tol, step, outcome.point) else ending
            history = replace(history, misleading_gap=gap or history.misleading_gap)
    if ending is _RUNNING and history.look_is_due is None and _is_nearly_spent(step, outcome):
        history = replace(history, look_is_due=True)  # in the next step, so that this one reports
    is_whole = step.context.continued or step.task.is_certain  # one small batch often separates
    if ending.status in ("converged", "stalled") and step.context.looks_far and is_whole:
        warn_if_running_off(step.context, outcome.point)
    return Verdict(outcome, *ending, rest and rest.status, history, misled=better is not None)


def after_breakdown(step: CurrentStep) -> Verdict:
    """A solver's own numbers are out of range, even with G = 0."""
    return Verdict(Outcome(step.origin, Halt.STUCK), *_BREAKDOWN, "stalled", step.context.history)


def after_batch(rule: StoppingRule, grad_norm: float) -> Ending:
    if grad_norm <= (rule.gtol or 0.0):
        return _GTOL if grad_norm else _STATIONARY
    return _unfinished(rule.last_step)


@dataclass(frozen=True)
class FitRule:
    """For a fit in `linear_model`, whose solver estimates its relative gap to the least value."""

    tol: float
    max_iter: int
    every_digit: bool
    """Go on for as long as there is a gain, although `tol` is enough."""
    has_minimum: bool
    """For certain, as under a penalty."""

    @property
    def goal(self) -> float:
        return _SAFETY * self.tol


def after_fit_iteration(
    rule: FitRule, solver: GlmSolver, done: Iteration, number: int
) -> tuple[str, bool]:
    """Also whether the solver must look again with more care, before any end is believed."""
    eps, is_last = torch.finfo(solver.x.dtype).eps, number >= rule.max_iter
    if (
        not rule.has_minimum
        and solver.reading.value <= _VANISHED * solver.problem.data.blocks.height
    ):
        return "converged", False
    # Gains are known far below the objective's own rounding.
    enough, status = max(eps**1.25, rule.goal), _unfinished(is_last).status
    if done.gap <= (eps**1.5 if rule.every_digit and not is_last else enough):
        status = "converged"
    elif not done.gain > 0:
        status = "converged" if done.gap <= max(enough, 16 * eps) else "stalled"
    due = status != "running" or number >= _PATIENCE
    if due and done.may_have_missed and not solver.is_careful:
        return _unfinished(is_last).status, True
    return status, False


def after_exact_iteration(rule: FitRule, gap: float, number: int) -> str:
    """`gap` is a bound from before a Newton step, which then leaves about its square."""
    is_last = number >= rule.max_iter
    enough = _SQUARED_AWAY if rule.every_digit and not is_last else max(rule.tol, _SQUARED_AWAY)
    return "converged" if gap <= enough else _unfinished(is_last).status


def status_of_all(statuses: Iterable[str]) -> str:
    """Of separate fits that are reported as one."""
    seen = set(statuses)
    return next(s for s in ("running", "max_steps", "stalled", "converged") if s in seen)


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
    # Steps that chase the noise of such a loss can only lead away from its minimum.
    is_idle = rule.gtol is None and descends and history.idle_steps > 0
    if is_idle and has_no_digit_left(context, end, Halt.STUCK) and not step.is_saddle(end):
        return Halt.SOLVED
    return Halt.STUCK if descends and history.idle_beyond_patience and not step.may_idle else None


def _review(context: StepContext, outcome: Outcome) -> tuple[Ending | None, Point | None]:
    """The ending that holds until something changes, if any; or a better point to go on from.

    Every halt gets a second opinion.
    """
    point, halt = outcome.point, outcome.halt
    if halt is Halt.DIVERGED or (halt is not Halt.SOLVED and _has_run_away(context, point)):
        return _UNBOUNDED, None
    if halt is None:
        return None, None
    if context.objective.closure is None and not point.backward.losses:
        return _NO_LOSS, None
    if has_no_digit_left(context, point, halt):
        return _NO_DIGIT, None
    opinion, nearer = _opinion_and_plateau(context, point, insists=True)
    if nearer is not None:
        return None, nearer
    if opinion.solved:
        return _SOLVED, None
    context.objective.check_repeatable(point, context.history.order_noise(point))
    if opinion.better is None:
        return _UNDELIVERED if _is_consistent(context, point) else _INCONSISTENT, None
    return (None, opinion.better) if context.self_tuning else (_HELD_BACK, None)


def _opinion_and_plateau(
    context: StepContext, point: Point, insists: bool
) -> tuple[Opinion, Point | None]:
    """The second opinion, and any lower point beyond a plateau, which no model can see."""
    opinion = second_opinion(context, point, insists)
    may_end = opinion.solved or (insists and opinion.better is None)
    if context.looks_far and may_end and (nearer := off_plateau(context, point)):
        return opinion, nearer
    if opinion.solved and opinion.step and opinion.is_long:
        warn_if_running_off(context, point, opinion.step.vector)
    return opinion, None


def _is_nearly_spent(step: CurrentStep, outcome: Outcome) -> bool:
    """Whether only digits that the loss cannot show are left, on a model where they cost much."""
    gap = _estimated_gap(step.origin, outcome) * abs(outcome.point.loss)
    return step.objective.is_costly and gap <= _UNSEEN * negligible_change(outcome.point)


def _early_look(rule: StoppingRule, step: CurrentStep) -> Verdict | None:
    """The second opinion's own step takes those digits. If it settles nothing, the engines do."""
    context, point = step.context, step.point
    wants_gradient = rule.gtol is not None or rule.largest_slope is not None
    may_look = context.history.look_is_due and context.looks_far and step.is_settled
    # The other classes publish figures of their own last step, such as its decrement.
    if wants_gradient or not (may_look and step.task.method.adaptive) or step.is_saddle(point):
        return None
    opinion, nearer = _opinion_and_plateau(context, point, insists=False)
    if opinion.solved and nearer is None:
        warn_if_running_off(context, point)
        end = opinion.polished(context.objective, point)
        return Verdict(Outcome(end), *_SOLVED, "converged", context.history)
    history = replace(context.history, look_is_due=None if opinion.better else False)
    if opinion.better is not None:
        return Verdict(Outcome(opinion.better), *_unfinished(rule.last_step), None, history)
    step.context = replace(context, history=history)
    return None


def _falls_short_of_its_slope(step: CurrentStep, outcome: Outcome) -> bool:
    """Steps too short for the loss to judge would follow such a gradient without end."""
    context, end = step.context, outcome.point
    is_suspect = context.looks_far and context.journal.rejections and end.loss > step.origin.loss
    if not is_suspect or outcome.halt or context.history.has_small_gradient(end):
        return False
    return not _is_consistent(context, end)


def _is_consistent(context: StepContext, point: Point) -> bool:
    objective, is_coarse = context.objective, context.history.may_be_rounding(point, math.inf)
    if is_coarse or not objective.is_judged or follows_its_slope(objective, point):
        return True
    objective.warn_once(messages.INCONSISTENT_GRADIENT)
    return False


def _still_holds(step: CurrentStep) -> bool:
    """Of the last verdict. In raw units, a change can hide in the rounding of another slope."""
    context, point, old = step.context, step.point, step.run.fingerprint
    new = Fingerprint.of(point, context.objective.rates)
    if context.objective.ranks.all(old == new, point.x):
        return True
    if old is not None and old.rates not in (None, new.rates):
        return False
    rest, better = _review(context, Outcome(point, Halt.SOLVED))
    if better is None:
        return rest is not None and (rest.status == step.run.rest or rest is _UNDELIVERED)
    # Sums in no fixed order differ from call to call, and then some point is always lower.
    return point.loss - better.loss <= context.history.order_noise(point)


def _rest_of(run: RunState) -> Ending | None:
    if run.rest is None:
        return None
    if run.report is not None and run.report.status == run.rest:
        return Ending(run.rest, run.ending)
    return next(ending for ending in (_SOLVED, _UNDELIVERED, _UNBOUNDED) if ending[0] == run.rest)


def _ending(rule: StoppingRule, step: CurrentStep, end: Point, rest: Ending | None) -> Ending:
    if rule.gtol is not None and rest and rest.status == "converged":
        return (
            _GTOL
            if grad_norm(step.context, end) <= rule.gtol
            else rest
            if rule.tol
            else _ABOVE_GTOL
        )
    has_limit = rule.gtol is not None or rule.largest_slope is not None
    met = _met_limit(rule, step, end) if has_limit else None
    return met or rest or _unfinished(rule.last_step)


def _unfinished(is_last: bool) -> Ending:
    return _MAX_STEPS if is_last else _RUNNING


def _met_limit(rule: StoppingRule, step: CurrentStep, point: Point) -> Ending | None:
    """If the gradient alone ends the run here."""
    slope = rule.largest_slope
    if point.gradient_size == 0:
        met = _STATIONARY
    elif rule.gtol is not None and grad_norm(step.context, point) <= rule.gtol:
        met = _GTOL
    elif slope is not None and float(point.subgradient.abs().max()) <= slope:
        met = _LARGEST_SLOPE
    else:
        return None
    return None if step.is_saddle(point) else met


def _estimated_gap(start: Point, outcome: Outcome) -> float:
    """Relative to the loss. On a quadratic, gaps go with the squares of the gradients."""
    if outcome.gap is not None:
        return outcome.gap
    end = outcome.point
    ratio = min(0.5, end.gradient_size / (start.gradient_size or math.inf))
    return abs(start.loss - end.loss) * ratio * ratio / (abs(end.loss) or math.nan)


def _is_within_tol(tol: float, step: CurrentStep, point: Point) -> bool:
    gain = _SAFETY * tol * abs(point.loss)
    return promises_less(step.context, point, gain) and not step.is_saddle(point)


def _has_run_away(context: StepContext, point: Point) -> bool:
    """The parameters or the loss are heading for overflow."""
    lowest = -1e130 if point.eps < 1e-10 else -1e34  # squares must still fit the solver's dtype
    far = min(point.eps, 1e-7) ** -2
    return point.loss < lowest or (point.loss < 0 and context.history.largest_entry > far)
