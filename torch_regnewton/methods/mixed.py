"""A step of several cheap iterations, and an exact Newton step where that pays."""

from dataclasses import dataclass, field, replace

from ..curvature.scales import stiffened
from ..curvature.secant.estimate import Estimate, SecantCurvature, SecantMemory
from ..iteration.adaptive import AdaptiveMethod, SearchState, adaptive_step, model_at
from ..iteration.context import Outcome, StepContext
from ..iteration.learning_rate import has_lr
from ..iteration.model import MAX_AUTO_DENSE_SIZE
from ..iteration.precision import negligible_change
from ..objective.objective import Objective
from ..objective.point import Point
from ..search import auto
from .cubic import is_saddle
from .secant import H_for_share, pair_of
from .stretch import ITERATIONS, Pace, Stretch
from .turns import Turns

_TINY_WORK = 8e5  # under a millisecond, so that even a whole Hessian is no expense
_FIRST_SHARES = 0.99, 0.5  # of Newton's step, were B exact
_LAST_TOLERANCE = 0.5  # of a solve whose gradient may be all rounding error
_PRODUCT_COST = 2  # closure calls


@dataclass(frozen=True)
class MixedState:
    memory: SecantMemory = field(default_factory=SecantMemory)
    turns: Turns = field(default_factory=Turns)
    pace: Pace = field(default_factory=Pace)


def suits_own_norm(method: AdaptiveMethod, geometry: object, solver: str) -> bool:
    """The user has left H, the norm and the solver to us."""
    return method.search is auto and method.given_H is None and geometry == solver == "auto"


def prefers_secant(objective: Objective) -> bool:
    """A tiny fit gets Newton's sturdier path. A ψ that ties entries needs a solve anyway."""
    tiny = objective.traits.frozen_work + objective.traits.trained_work <= _TINY_WORK
    return not (tiny and objective.layout.size <= MAX_AUTO_DENSE_SIZE) and _is_separable(objective)


def _is_separable(objective: Objective) -> bool:
    return objective.penalty is None or objective.penalty.is_separable


def mixed_step(
    method: AdaptiveMethod,
    context: StepContext,
    point: Point,
    search: SearchState,
    state: MixedState,
) -> tuple[SearchState, MixedState, Outcome]:
    objective, request = context.objective, context.curvatures.request
    estimate = Estimate(objective, point, state.memory, request.structured)
    turns = state.turns if context.continued else Turns(min(state.turns.lead, 0))
    pace, outcome, exact = state.pace, Outcome(point), request.name != SecantCurvature.name
    own_norm = suits_own_norm(method, context.geometry, context.solver) and _is_separable(objective)
    if own_norm and not turns.newton_steps:
        stretch = Stretch(context, estimate, point, pace, method.rule.cubic)
        stretch.run()
        outcome, pace = stretch.outcome, stretch.pace
        turns = turns.after_stretch(stretch.iterations, stretch.rate, stretch.halted, len(point.x))
        if not (exact or stretch.halted):
            turns = Turns()

    # With lr, a step is one move that can be scaled.
    postponed = outcome.point is not point and (context.brief or has_lr(objective))
    if not exact and (turns.newton_steps or not own_norm):
        search, outcome = _solver_iterations(method, context, estimate, outcome.point, search)
        turns = Turns()
    elif turns.newton_steps and not postponed:
        start, spent = outcome.point, cost_so_far(objective)
        if turns.is_starting and turns.rate * ITERATIONS <= negligible_change(start):
            search = replace(search, tolerance=_LAST_TOLERANCE)
        search, outcome = _exact_step(method, context, estimate, start, search, turns.is_starting)
        turns = turns.after_newton(start.loss - outcome.point.loss, cost_so_far(objective) - spent)
    return search, MixedState(estimate.finish(), turns, pace), outcome


def _exact_step(
    method: AdaptiveMethod,
    context: StepContext,
    estimate: Estimate,
    point: Point,
    search: SearchState,
    first: bool,
) -> tuple[SearchState, Outcome]:
    """B is its norm, and so the preconditioner of its Krylov solver."""
    krylov = context.objective.penalty is None and len(point.x) > MAX_AUTO_DENSE_SIZE
    norm = estimate.metric(point.gradient) if krylov else None
    curvature = context.curvatures.at(point)
    if norm is not None and context.history.has_small_gradient(point):
        norm = stiffened(norm, context.curvatures.cancelling(curvature, dense=False))
    if norm is not None and (first or search.H is None):
        # An old H may stifle the step, or let rounding error move x along flat directions.
        slope = norm.dual_norm(point.gradient) or 1.0
        least, most = (H_for_share(share, slope, method.rule.cubic) for share in _FIRST_SHARES)
        search = replace(search, H=min(most, max(search.H or 0.0, least)))
    search, outcome = adaptive_step(method, context, point, search, curvature, norm)
    if point.loss - outcome.point.loss > negligible_change(point):  # or else y may be all rounding
        _learn(context.objective, estimate, point, outcome.point)
    return search, outcome


def _solver_iterations(
    method: AdaptiveMethod,
    context: StepContext,
    estimate: Estimate,
    point: Point,
    search: SearchState,
) -> tuple[SearchState, Outcome]:
    """Newton's own iteration on B, for any prox, geometry or search, and below rounding."""
    for _ in range(ITERATIONS):
        curvature = SecantCurvature(context.objective, point, estimate.metric(point.gradient))
        search, outcome = adaptive_step(method, context, point, search, curvature)
        if outcome.halt or not outcome.point.gradient_size:
            break
        _learn(context.objective, estimate, point, outcome.point)
        point = outcome.point
    ended = outcome.halt or not outcome.point.gradient_size
    if ended and method.rule.cubic:  # B is positive definite, also at a saddle
        model = model_at(method, context, outcome.point, search)
        if is_saddle(model, search.H):
            return adaptive_step(method, context, outcome.point, SearchState(), model.curvature)
    return search, replace(outcome, curvature=SecantCurvature.name)


def _learn(objective: Objective, estimate: Estimate, start: Point, end: Point) -> None:
    estimate.learn(*pair_of(objective, start, end), end)


def cost_so_far(objective: Objective) -> int:
    return objective.evaluations + _PRODUCT_COST * objective.hvps
