"""Choose among RegNewton's and CubicNewton's steps: full-batch, careful or mini-batch."""

from dataclasses import dataclass, field, replace
from functools import partial

from ..curvature.base import ClosureCurvature
from ..curvature.secant.estimate import SecantCurvature
from ..methods.adaptive import AdaptiveMethod, H_for_length, SearchState, adaptive_step, model_at
from ..methods.closure_free import Forecast, closure_free_step
from ..methods.context import Outcome, StepContext
from ..methods.descent import descend
from ..methods.learning_rate import scale_by_lr
from ..methods.mixed import MixedState, mixed_step, prefers_secant
from ..methods.stretch import ITERATIONS, Pace
from ..methods.tuned import tuned_step
from ..objective.point import Point
from .evidence import BatchEvidence
from .step import MinibatchState, minibatch_step

_CAREFUL_GAIN = 0.02  # of the loss and of ‖x‖: too little to undo any pretraining
_FEW_PARAMETERS = 32  # a model this small is a fit, and nobody pretrains it


@dataclass(frozen=True)
class AdaptiveState:
    search: SearchState = field(default_factory=SearchState)
    forecast: Forecast | None = None
    evidence: BatchEvidence = field(default_factory=BatchEvidence)
    minibatch: MinibatchState | None = None
    mixed: MixedState | None = None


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
    search = state.search
    if context.objective.closure is None:
        search, forecast, outcome = closure_free_step(
            method, context, point, search, state.forecast
        )
        return replace(state, search=search, forecast=forecast), outcome

    evidence, minibatch, careful, averages = BatchEvidence(), bool(told), False, None
    certain = told is not None or context.minimizing
    if not certain:
        unknown = state.evidence.fallback is None and not state.evidence.is_a_pattern
        careful = unknown and not context.continued and _may_be_pretrained(method, point)
        evidence, point = state.evidence.after(context.objective, point, context.loss_jump)
        # Without its graph, this point allows no Newton step, even if the batches have stopped.
        minibatch = evidence.is_a_pattern or state.evidence.is_a_pattern
    mixed = state.mixed
    if minibatch:
        averages, mixed = state.minibatch or MinibatchState(), None
        averages, outcome = minibatch_step(context.objective, point, averages)
        outcome = replace(outcome, curvature="minibatch")
    else:
        search, mixed, outcome = _full_batch_step(method, context, point, state, careful, certain)
    if told is None:
        evidence = evidence.leaving(outcome.point, careful)
    return AdaptiveState(search, state.forecast, evidence, averages, mixed), outcome


def _full_batch_step(
    method: AdaptiveMethod,
    context: StepContext,
    point: Point,
    state: AdaptiveState,
    careful: bool,
    certain: bool,
) -> tuple[SearchState, MixedState | None, Outcome]:
    request, search, mixed = context.curvatures.request, state.search, state.mixed
    linear = context.curvatures.linear_at(point) if request.name == "auto" else None
    secant = request.name == "secant" or (
        request.name == "auto" and linear is None and prefers_secant(context.objective)
    )
    context.objective.expect_products(not secant)
    if careful and secant:  # so short a step owes nothing to curvature
        flat = SecantCurvature(context.objective, point, None)
        outcome = _careful_step(method, context, point, search, flat)
        mixed = replace(mixed or MixedState(), pace=Pace(owed=ITERATIONS))
        return search, mixed, replace(outcome, curvature=flat.name)
    if careful:
        return search, mixed, _careful_step(method, context, point, search, linear)
    if secant:
        return mixed_step(method, context, point, search, mixed or MixedState())
    if linear is None:
        search, outcome = adaptive_step(method, context, point, search)
    else:
        search, outcome = tuned_step(method, context, point, search, linear, certain)
    return search, None, outcome


def _may_be_pretrained(method: AdaptiveMethod, point: Point) -> bool:
    """Whether a full step on what may be one small batch could destroy anything."""
    unset = not point.x.any() or point.gradient_size == 0  # the second is a saddle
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
    reach = min((abs(point.loss) or grad_norm) / grad_norm, geometry.norm(point.x))
    H = H_for_length(_CAREFUL_GAIN * reach, grad_norm)
    propose = partial(rule.propose, model, grad_norm)
    descent = descend(context, point, propose, method.search, H, geometry, cubic=rule.cubic)
    end = scale_by_lr(context.objective, point, descent.point)
    return replace(descent.outcome(end, descent.trial.H), halt=None)
