"""Choose among RegNewton's and CubicNewton's steps: full-batch, careful or mini-batch."""

from dataclasses import dataclass, field, replace
from functools import partial

from ..methods.adaptive import AdaptiveMethod, H_for_length, SearchState, adaptive_step, model_at
from ..methods.closure_free import Forecast, closure_free_step
from ..methods.context import Outcome, StepContext
from ..methods.descent import descend
from ..methods.learning_rate import scale_by_lr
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
    if told is None and not context.minimizing:
        unknown = state.evidence.fallback is None and not state.evidence.is_a_pattern
        careful = unknown and not context.continued and _may_be_pretrained(method, point)
        evidence, point = state.evidence.after(context.objective, point, context.loss_jump)
        # Without its graph, this point allows no Newton step, even if the batches have stopped.
        minibatch = evidence.is_a_pattern or state.evidence.is_a_pattern
    if minibatch:
        averages = state.minibatch or MinibatchState()
        averages, outcome = minibatch_step(context.objective, point, averages)
    elif careful:
        outcome = _careful_step(method, context, point, search)
    else:
        search, outcome = adaptive_step(method, context, point, search)
    if told is None:
        evidence = evidence.leaving(outcome.point, careful)
    return AdaptiveState(search, state.forecast, evidence, averages), outcome


def _may_be_pretrained(method: AdaptiveMethod, point: Point) -> bool:
    """Whether a full step on what may be one small batch could destroy anything."""
    unset = not point.x.any() or point.gradient_size == 0  # the second is a saddle
    return method.given_H is None and len(point.x) > _FEW_PARAMETERS and not unset


def _careful_step(
    method: AdaptiveMethod, context: StepContext, point: Point, state: SearchState
) -> Outcome:
    """A step with so large an H that it gains only a small part of the loss."""
    model = model_at(method, context, point, state)
    geometry, rule = model.geometry, method.rule
    grad_norm = model.grad_norm
    reach = min((abs(point.loss) or grad_norm) / grad_norm, geometry.norm(point.x))
    H = H_for_length(_CAREFUL_GAIN * reach, grad_norm)
    propose = partial(rule.propose, model, grad_norm)
    descent = descend(context, point, propose, method.search, H, geometry, cubic=rule.cubic)
    end = scale_by_lr(context.objective, point, descent.point)
    return replace(descent.outcome(end, descent.trial.H), halt=None)
