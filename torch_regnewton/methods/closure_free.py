"""A step after backward(create_graph=True), which has no trial points (Mishchenko 2021, AdaN+)."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..objective.point import Point
from ..search import observed_H
from .adaptive import AdaptiveMethod, H_for_length, SearchState, model_at
from .context import Outcome, StepContext
from .descent import bounded
from .learning_rate import has_lr, lr_scaler


@dataclass(frozen=True)
class Forecast:
    """What the next gradient will judge the last step by."""

    gradient: Tensor
    """g + Gs."""
    step_norm: float


def closure_free_step(
    method: AdaptiveMethod,
    context: StepContext,
    point: Point,
    state: SearchState,
    forecast: Forecast | None,
) -> tuple[SearchState, Forecast, Outcome]:
    model = model_at(method, context, point, state)
    grad_norm = model.grad_norm
    if point.gradient_size == 0:
        model.finds_negative_curvature()
    # No trial can correct a first step that is too long.
    H = state.H or method.given_H or H_for_length(model.extent, grad_norm)
    if not method.fixed and forecast is not None and forecast.gradient.shape == point.x.shape:
        error = model.geometry.dual_norm(point.gradient - forecast.gradient)
        H = bounded(observed_H(error, forecast.step_norm, H))
    step = method.rule.propose(model, grad_norm, H)
    x, product = step.target, step.product
    if has_lr(context.objective):
        x = lr_scaler(context.objective, point)(x)
        product = model.curvature(x - point.x)
    forecast = Forecast(point.gradient + product, model.geometry.norm(x - point.x))
    outcome = Outcome(replace(point, x=x), None, H, step.damping, 0, step.min_curvature)
    return replace(state, H=H), forecast, outcome
