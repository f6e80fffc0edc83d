"""A step on the tuned path: Newton's, and whatever is cheap beside it."""

from dataclasses import replace

from ..curvature.linear.curvature import LinearCurvature
from ..curvature.secant.reused import ReusedFactor
from ..iteration.adaptive import AdaptiveMethod, SearchState, adaptive_step
from ..iteration.context import Outcome, StepContext
from ..objective.point import Point
from .secant import pair_of, secant_iteration

_TAPED_NEWTON_STEPS = 6  # most fits need no more
_CHEAP_WORK = 2e6  # of a closure call: a third of the fixed cost of a Newton step
_MOST_REUSES = 6  # together they cost about as much as one more Newton step
_WORTHWHILE = 0.5  # of the gradient, for each iteration: Newton's own rate for the same cost


def tuned_step(
    method: AdaptiveMethod,
    context: StepContext,
    point: Point,
    search: SearchState,
    curvature: LinearCurvature,
    settled: bool,
) -> tuple[SearchState, Outcome]:
    """Unless it is `settled` that the objective is no batch, that is one Newton step."""
    objective = context.objective
    if settled and objective.can_tape:
        with objective.on_tape():
            search, outcome = adaptive_step(method, context, point, search, curvature)
            for _ in range(_TAPED_NEWTON_STEPS - 1):
                if outcome.halt or not outcome.point.gradient_size:
                    break
                search, outcome = adaptive_step(method, context, outcome.point, search)
            return search, replace(outcome, point=objective.confirmed(outcome.point))

    cheap = objective.traits.frozen_work + objective.traits.trained_work <= _CHEAP_WORK
    if not (settled and cheap and curvature.convex and objective.penalty is None):
        return adaptive_step(method, context, point, search, curvature)
    with objective.gradients_only():
        search, outcome = adaptive_step(method, context, point, search, curvature)
        if outcome.halt or curvature.last_preconditioner is None:
            return search, outcome
        factor = ReusedFactor(curvature.last_preconditioner, point.x)
        end = _reuse(context, factor, point, outcome.point, method.rule.cubic)
    return search, replace(outcome, point=end)


def _reuse(
    context: StepContext, factor: ReusedFactor, start: Point, point: Point, cubic: bool
) -> Point:
    """Secant iterations from the factorization that Newton's step from `start` has left."""
    objective, history = context.objective, context.history
    factor.learn(*pair_of(objective, start, point), point)
    goal, extent = point.gradient_size / _WORTHWHILE, max(1.0, point.sizes.x_norm)
    for _ in range(_MOST_REUSES):
        if point.gradient_size > goal or not factor.pairs or history.is_at_floor(point):
            break
        if (done := secant_iteration(objective, factor, point, None, cubic, extent, True)) is None:
            break
        point, goal = done.point, goal * _WORTHWHILE
    return point
