"""Choose among RegNewton's and CubicNewton's steps: full-batch, careful or mini-batch."""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial

from ..curvature.base import ClosureCurvature
from ..curvature.hessian import HessianCurvature
from ..curvature.linear.curvature import LinearCurvature
from ..curvature.secant.estimate import SecantCurvature
from ..iteration.adaptive import AdaptiveMethod, H_for_length, SearchState, adaptive_step, model_at
from ..iteration.context import Outcome, StepContext
from ..iteration.descent import descend
from ..iteration.learning_rate import has_lr, scale_by_lr
from ..iteration.precision import negligible_change
from ..methods.closure_free import Forecast, closure_free_step, has_changed, is_cornered
from ..methods.logistic.closure import LogisticState, logistic_step
from ..methods.mixed import MixedState, cost_so_far, mixed_step, prefers_secant, suits_own_norm
from ..methods.squares import SquaresState, squares_step
from ..methods.stretch import ITERATIONS, Pace
from ..methods.tuned import tuned_step
from ..objective.objective import Objective
from ..objective.point import Point
from .evidence import BatchEvidence
from .step import MinibatchState

_CAREFUL_GAIN = 0.02  # of the loss and of ‖x‖: too little to undo any pretraining
_FEW_PARAMETERS = 32  # a model this small is a fit, and nobody pretrains it


@dataclass(frozen=True)
class AdaptiveState:
    search: SearchState = field(default_factory=SearchState)
    forecast: Forecast | None = None
    evidence: BatchEvidence = field(default_factory=BatchEvidence)
    minibatch: MinibatchState | None = None
    mixed: MixedState | None = None
    squares: SquaresState = field(default_factory=SquaresState)
    logistic: LogisticState = field(default_factory=LogisticState)
    cornered: bool = False
    """Inside `watch()`, Newton steps have been given up at corners of the loss."""


class BatchesBegin(Exception):
    """A Newton step has found that it is on a batch, and leaves it to a mini-batch step."""

    def __init__(self, state: AdaptiveState, objective: Objective, start: Point) -> None:
        self.state, self.objective, self.start = state, objective, start


def expects_minibatch(told: bool | None, state: AdaptiveState, minimizing: bool) -> bool:
    """Whether the coming step is a mini-batch step whatever the closure returns."""
    return not minimizing and state.evidence.is_a_pattern if told is None else told


def switching_step(
    method: AdaptiveMethod,
    told: bool | None,
    context: StepContext,
    point: Point,
    state: AdaptiveState,
) -> tuple[AdaptiveState, Outcome]:
    """`told` is the user's `minibatch` argument."""
    objective, search = context.objective, state.search
    if objective.closure is None:
        cornered = is_cornered(state.forecast)  # momentum carries a step along a corner
        if told is None and (cornered or has_changed(point, state.forecast)):
            raise BatchesBegin(replace(state, forecast=None, cornered=cornered), objective, point)
        search, forecast, outcome = closure_free_step(
            method, context, point, search, state.forecast
        )
        return replace(state, search=search, forecast=forecast), outcome

    evidence, careful, certain = BatchEvidence(), False, told is not None or context.minimizing
    if told:
        objective.check_repeatable(point)
    elif not certain:
        unknown = state.evidence.fallback is None
        careful = unknown and not context.continued and _may_be_pretrained(method, point)
        evidence = state.evidence.at_step(context.curvatures.step_number)
        evidence, point = evidence.after(objective, point, context.loss_jump)
    if told or evidence.is_a_pattern:
        raise BatchesBegin(replace(state, evidence=evidence, mixed=None), objective, point)
    state, outcome = _full_batch_step(method, context, point, state, careful, certain)
    if told is None:
        evidence = evidence.leaving(outcome.point, careful)
    return replace(state, evidence=evidence, minibatch=None), outcome


def _full_batch_step(
    method: AdaptiveMethod,
    context: StepContext,
    point: Point,
    state: AdaptiveState,
    careful: bool,
    certain: bool,
) -> tuple[AdaptiveState, Outcome]:
    """It is `certain` that the objective is no batch."""
    objective, name = context.objective, context.curvatures.request.name
    linear = context.curvatures.linear_at(point) if name == "auto" else None
    secant = name == "secant" or (name == "auto" and linear is None and prefers_secant(objective))
    objective.expect_products(not secant)
    if careful and secant:  # so short a step owes nothing to curvature
        flat = SecantCurvature(objective, point, None)
        outcome = _careful_step(method, context, point, state.search, flat)
        mixed = replace(state.mixed or MixedState(), pace=Pace(owed=ITERATIONS))
        return replace(state, mixed=mixed), replace(outcome, curvature=flat.name)
    if careful:
        return state, _careful_step(method, context, point, state.search, linear)
    if linear is not None:
        return _linear_step(method, context, point, replace(state, mixed=None), linear, certain)
    begun = state.squares.first_wait is not None or (state.mixed and state.mixed.memory.seen)
    if secant and objective.traits.custom_functions and not begun:
        HessianCurvature(objective, point).audit_gradient()
    with objective.on_tape() if secant else nullcontext():
        state, outcome = _generic_step(method, context, point, state, secant)
        return state, replace(outcome, point=objective.confirmed(outcome.point))


def _linear_step(
    method: AdaptiveMethod,
    context: StepContext,
    point: Point,
    state: AdaptiveState,
    curvature: LinearCurvature,
    certain: bool,
) -> tuple[AdaptiveState, Outcome]:
    """An objective that may be one batch of many gets no more than one Newton step."""
    settled = (context.continued or certain) and not has_lr(context.objective)
    same_loss = context.loss_jump is not None and abs(context.loss_jump) <= negligible_change(point)
    logistic = state.logistic if same_loss else LogisticState(state.logistic.refuted)
    if settled and suits_own_norm(method, context.geometry, context.solver):
        logistic, outcome = logistic_step(context, point, logistic, curvature)
        if outcome is not None:
            return replace(state, search=SearchState(), logistic=logistic), outcome
    search, outcome = tuned_step(method, context, point, state.search, curvature, settled)
    return replace(state, search=search, logistic=logistic), outcome


def _generic_step(
    method: AdaptiveMethod, context: StepContext, point: Point, state: AdaptiveState, secant: bool
) -> tuple[AdaptiveState, Outcome]:
    objective, squares, mixed = context.objective, state.squares, None
    if _tries_squares(method, context, point):
        squares, outcome = squares_step(context, point, squares, method.rule.cubic)
        if outcome is not None:
            # Near a minimum, a first guess of H would let rounding move x along flat directions.
            return replace(state, search=SearchState(outcome.H), squares=squares), outcome
    spent = cost_so_far(objective)
    if secant:
        mixed = state.mixed or MixedState()
        search, mixed, outcome = mixed_step(method, context, point, state.search, mixed)
    else:
        search, outcome = adaptive_step(method, context, point, state.search)
    squares = squares.after_rival(point, outcome.point, cost_so_far(objective) - spent)
    return replace(state, search=search, mixed=mixed, squares=squares), outcome


def _tries_squares(method: AdaptiveMethod, context: StepContext, point: Point) -> bool:
    name, large = context.curvatures.request.name, len(point.x) > _FEW_PARAMETERS
    own_norm = suits_own_norm(method, context.geometry, context.solver)
    return name == "auto" or (name == "gauss-newton" and large and own_norm)


def _may_be_pretrained(method: AdaptiveMethod, point: Point) -> bool:
    """Whether a full step on what may be one small batch could destroy anything."""
    unset = point.sizes.x_norm <= point.eps or point.gradient_size == 0  # the second is a saddle
    return method.given_H is None and len(point.x) > _FEW_PARAMETERS and not unset


def _careful_step(
    method: AdaptiveMethod,
    context: StepContext,
    point: Point,
    state: SearchState,
    curvature: ClosureCurvature | None,
) -> Outcome:
    """A step with so large an H that it gains only a small part of the loss."""
    model = model_at(method, context, point, state, curvature)
    geometry, rule = model.geometry, method.rule
    grad_norm = model.grad_norm
    reach = min((abs(point.loss) or grad_norm) / (grad_norm or 1.0), geometry.norm(point.x))
    H = H_for_length(_CAREFUL_GAIN * reach, grad_norm)
    propose = partial(rule.propose, model, grad_norm)
    descent = descend(context, point, propose, method.search, H, geometry, cubic=rule.cubic)
    end = scale_by_lr(context.objective, point, descent.point)
    return replace(descent.outcome(end, descent.trial.H), halt=None)
