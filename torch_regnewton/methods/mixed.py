"""A step of several cheap iterations, and an exact Newton step where that pays."""

from dataclasses import dataclass, field, replace

from ..curvature.base import ClosureCurvature
from ..curvature.hessian import HessianCurvature
from ..curvature.secant.estimate import Estimate, SecantCurvature, SecantMemory
from ..objective.objective import Objective
from ..objective.point import Point
from ..search import auto
from .adaptive import AdaptiveMethod, SearchState, adaptive_step
from .context import Outcome, StepContext
from .learning_rate import has_lr, scale_by_lr
from .model import MAX_AUTO_DENSE_SIZE
from .precision import negligible_change
from .secant import H_for_share, pair_of, secant_iteration
from .turns import Turns

ITERATIONS = 20  # in a step, as in one of torch's LBFGS
_MOST_ITERATIONS = 400  # as many as a Newton step may take products
_TINY_WORK = 8e5  # under a millisecond, so that even a whole Hessian is no expense
_BRIEF_SHARE = 6  # a brief step has a sixth as many iterations as all before it
_BRIEF_WORK, _BRIEF_RANGE = 1e7, (2, 5)  # or as many as make a step's fixed cost small
_TAPED_ITERATIONS, _TAPED_NEWTON_STEPS = 60, 6  # these are almost free beside a closure call
_NEWTON_GAIN = 0.1  # of the gradient: what a Newton step leaves where its model holds
_STEADY = 0.02  # asymmetry of the pairs, below which the loss is as good as quadratic
_FIRST_SHARE = 0.99  # of Newton's step, were B exact
_EXTENT_PERIOD = 5  # iterations: ‖x‖ is only a rough bound on steps
_PRODUCT_COST = 2  # closure calls


@dataclass(frozen=True)
class MixedState:
    memory: SecantMemory = field(default_factory=SecantMemory)
    turns: Turns = field(default_factory=Turns)
    H: float | None = None
    """For secant iterations, whose norm is their own."""
    owed: int = 0
    """Iterations that a careful step has left to this one."""


def suits_own_norm(method: AdaptiveMethod, geometry: object, solver: str) -> bool:
    """The user has left H, the norm and the solver to us."""
    return method.search is auto and method.given_H is None and geometry == solver == "auto"


def prefers_secant(objective: Objective) -> bool:
    """A tiny fit gets Newton's sturdier path. A ψ that ties entries needs a solve anyway."""
    tiny_fit = (
        objective.work <= _TINY_WORK
        and not objective.can_tape
        and objective.layout.size <= MAX_AUTO_DENSE_SIZE
    )
    return not tiny_fit and _is_separable(objective)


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
    if objective.traits.custom_functions and not estimate.seen:
        HessianCurvature(objective, point).audit_gradient()
    turns = state.turns if context.continued else Turns(min(state.turns.lead, 0))
    H, outcome, exact = state.H, Outcome(point), request.name != SecantCurvature.name
    own_norm = suits_own_norm(method, context.geometry, context.solver) and _is_separable(objective)
    if own_norm and not turns.newton_steps:
        with objective.on_tape():
            stretch = _Stretch(method, context, estimate, point, H)
            stretch.run(state.owed)
            outcome, H = (
                replace(stretch.outcome, point=objective.confirmed(stretch.point)),
                stretch.H,
            )
        turns = turns.after_stretch(stretch.iterations, stretch.rate, stretch.halted, len(point.x))
        if not (exact or stretch.halted):
            turns = Turns()

    if not exact and (turns.newton_steps or not own_norm):
        search, outcome = _solver_iterations(method, context, estimate, outcome.point, search)
        turns = Turns()
    elif turns.newton_steps and (
        outcome.point is point or not (context.brief or has_lr(objective))
    ):
        start, spent = outcome.point, _cost(objective)
        search, outcome = _exact_step(method, context, estimate, start, search, not turns.judged)
        turns = turns.after_newton((start.loss - outcome.point.loss) / (_cost(objective) - spent))
    return search, MixedState(estimate.finish(), turns, H), outcome


def linear_steps(
    method: AdaptiveMethod,
    context: StepContext,
    point: Point,
    search: SearchState,
    curvature: ClosureCurvature,
) -> tuple[SearchState, Outcome]:
    """One Newton step on the tuned path, or several behind a frozen backbone."""
    objective = context.objective
    if not objective.can_tape or has_lr(objective):
        return adaptive_step(method, context, point, search, curvature)
    with objective.on_tape():
        search, outcome = adaptive_step(method, context, point, search, curvature)
        for _ in range(_TAPED_NEWTON_STEPS - 1):
            if outcome.halt or not outcome.point.gradient_size:
                break
            search, outcome = adaptive_step(method, context, outcome.point, search)
        return search, replace(outcome, point=objective.confirmed(outcome.point))


class _Stretch:
    """Secant iterations in a row."""

    def __init__(
        self,
        method: AdaptiveMethod,
        context: StepContext,
        estimate: Estimate,
        point: Point,
        H: float | None,
    ) -> None:
        self.point, self.H, self.outcome = point, H, Outcome(point)
        self.iterations, self.rate, self.halted = 0, 0.0, False
        self._cubic, self._context, self._estimate = method.rule.cubic, context, estimate
        self._first: Point | None = None

    def run(self, owed: int) -> None:
        context, estimate, start = self._context, self._estimate, self.point
        goal = _NEWTON_GAIN * start.gradient_size
        if context.objective.can_tape:
            self._iterate(_TAPED_ITERATIONS)
        elif context.brief:
            fewest, most = _BRIEF_RANGE
            least = min(most, max(fewest, round(_BRIEF_WORK / (context.objective.work or 1.0))))
            self._iterate(min(ITERATIONS, max(least, estimate.seen // _BRIEF_SHARE)))
        else:
            self._iterate(ITERATIONS + owed)
        # On an ill-conditioned quadratic, a Newton step would have gone on solving too.
        while (
            not (self.halted or context.brief)
            and len(self.point.x) > MAX_AUTO_DENSE_SIZE
            and self.iterations < _MOST_ITERATIONS
            and self.point.gradient_size > goal
            and estimate.pairs.asymmetry() < _STEADY
        ):
            self._iterate(ITERATIONS)
        self.point = scale_by_lr(context.objective, start, self.point)
        if self._first and self.point.loss > start.loss:  # the chord of a long path crosses a ridge
            self.point = scale_by_lr(context.objective, start, self._first)

    def _iterate(self, count: int) -> None:
        objective, loss, calls = self._context.objective, self.point.loss, 0
        for _ in range(count):
            if self.iterations % _EXTENT_PERIOD == 0:
                self._extent = max(1.0, self.point.sizes.x_norm)
            done = secant_iteration(
                objective, self._estimate, self.point, self.H, self._cubic, self._extent
            )
            if done is None:
                self.halted, self.H = True, None
                break
            self.point, self.H, calls = done.point, done.next_H, calls + done.trials
            self.iterations, self._first = self.iterations + 1, self._first or done.point
            self.outcome = Outcome(
                done.point, None, done.H, done.damping, done.trials, curvature=SecantCurvature.name
            )
        self.rate = (loss - self.point.loss) / max(calls, 1)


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
    if norm is not None and (first or search.H is None):
        # An H from a larger gradient would let rounding error move x along flat directions.
        least = H_for_share(_FIRST_SHARE, norm.dual_norm(point.gradient) or 1.0, method.rule.cubic)
        search = replace(search, H=max(search.H or 0.0, least))
    search, outcome = adaptive_step(method, context, point, search, norm=norm)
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
    return search, replace(outcome, curvature=SecantCurvature.name)


def _learn(objective: Objective, estimate: Estimate, start: Point, end: Point) -> None:
    estimate.learn(*pair_of(objective, start, end), end)


def _cost(objective: Objective) -> int:
    return objective.evaluations + _PRODUCT_COST * objective.hvps
