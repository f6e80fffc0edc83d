"""A Newton step without trial points, on the graph that the script's own backward() has left.

If its loss is known, the next loss judges the step. Otherwise the next gradient sets H
(Mishchenko 2021, AdaN+).
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import torch
from torch import Tensor

from ..iteration.adaptive import AdaptiveMethod, H_within_reach, SearchState, model_at
from ..iteration.context import Halt, Outcome, StepContext
from ..iteration.learning_rate import has_lr, lr_scaler
from ..iteration.model import QuadraticModel
from ..iteration.precision import EXPLAINED, loss_noise, negligible_change
from ..linalg.line_search import parabola_fraction
from ..monitor import messages
from ..objective.caller import Recording
from ..objective.point import Point
from ..search import observed_H, refines
from ..subproblem.damping import H_for_length, bounded
from .protocol import Engine, Moved

_MAX_RETREATS = 3  # each at least halves the step; after them it is taken back whole
_POOR = 0.3  # of the promised gain, as in trust regions
_CORNERS = 3  # a run may graze one or two and get clear again
_SHORTEST = 32  # roundings of x: the gradient's change over a shorter step is noise
_SHORT = 0.03  # of ‖x‖: over a longer step, a smooth loss may bend where neither end shows it


@dataclass(frozen=True)
class Forecast:
    """What the next gradient will judge the last step by."""

    gradient: Tensor
    """g + Gs."""
    step_norm: float
    origin: Tensor | None = None
    """Where the step began. This and what follows are known only with the loss."""
    end: Tensor | None = None
    loss: float = math.nan
    slope: float = 0.0
    """The change that the model predicts is slope + bend/2."""
    bend: float = 0.0
    retreats: int = 0
    corners: int = 0
    """Short steps so far that failed at a corner of the loss."""

    def applies_to(self, point: Point) -> bool:
        """The script has left the parameters where the step put them."""
        return self.end is not None and torch.equal(self.end, point.x)


@dataclass(frozen=True)
class ClosureFreeState:
    forecast: Forecast | None = None
    cornered: bool = False
    """Inside `watch()`, Newton steps have been given up at corners of the loss."""


class ClosureFree(Engine[ClosureFreeState]):
    name = "closure-free"
    summary = "Each step is a Newton step without trial points, which the next loss judges."
    State = ClosureFreeState

    def recording(self, usual: Recording) -> Recording | None:
        task = self.step.task
        if task.closure is not None:
            return None
        return usual if task.observed is None else replace(usual, losses=task.observed.losses)

    def obstacle(self) -> str | None:
        step, forecast = self.step, self.state.forecast
        if step.task.closure is not None:
            return "there is a closure, which can judge trial points"
        if not step.has_begun:
            self.state = replace(self.state, forecast=None)
            return "watch() has not seen the same loss in successive steps"
        cornered = _is_cornered(forecast)  # momentum carries a step along a corner
        if step.task.minibatch is None and (cornered or _has_changed(step.point, forecast)):
            self.state = ClosureFreeState(None, cornered)
            return "the loss has corners" if cornered else "the loss has changed between steps"
        return None

    def run(self) -> Moved:
        step = self.step
        step.method, forecast, outcome = _step(
            step.adaptive, step.context, step.point, step.method, self.state.forecast
        )
        self.state = replace(self.state, forecast=forecast)
        return Moved(outcome)


def _is_cornered(forecast: Forecast | None) -> bool:
    """Newton's steps only shrink from here on: they cannot follow a corner without trial points."""
    return forecast is not None and forecast.corners >= _CORNERS


def _has_changed(point: Point, forecast: Forecast | None) -> bool:
    """Whether a step was taken back whole, and the loss there is not what it was."""
    if forecast is None or forecast.retreats <= _MAX_RETREATS or not point.finite:
        return False
    return abs(point.loss - forecast.loss) > 4 * negligible_change(point)


def _step(
    method: AdaptiveMethod,
    context: StepContext,
    point: Point,
    state: SearchState,
    forecast: Forecast | None,
) -> tuple[SearchState, Forecast, Outcome]:
    judged, cornered = bool(point.backward.losses) and not method.fixed, _is_cornered(forecast)
    if judged and forecast is not None and forecast.applies_to(point):
        change = point.loss - forecast.loss if point.finite else math.inf
        noise = negligible_change(point) if point.finite else 0.0
        promised = -forecast.slope - forecast.bend / 2
        if change > noise - _POOR * promised and _met_a_corner(context, point, forecast):
            forecast = replace(forecast, corners=forecast.corners + 1)
        if change > noise and forecast.retreats <= _MAX_RETREATS:
            return _retreat(context, point, state, forecast, change)
        if state.H:  # a step too short for the loss to show has not failed
            agreement = -change / promised if promised > 10 * noise else 1.0
            state = replace(state, H=bounded(state.H * _factor_for(agreement, forecast)))
    if not point.finite:
        raise messages.not_finite(point.loss)
    model = model_at(method, context, point, state)
    grad_norm = model.grad_norm
    if forecast is not None and not method.fixed and _is_spent(model, forecast):
        return state, replace(forecast, end=None), Outcome(point, Halt.SOLVED, state.H or math.nan)
    if point.gradient_size == 0:
        model.finds_negative_curvature()
    # No trial can correct a first step that is too long.
    H = state.H or method.given_H or H_for_length(model.extent, grad_norm)
    if not (method.fixed or judged) and forecast and forecast.gradient.shape == point.x.shape:
        error = model.geometry.dual_norm(point.gradient - forecast.gradient)
        H = bounded(observed_H(error, forecast.step_norm, H))
    propose = lru_cache(1)(partial(method.rule.propose, model, grad_norm))
    if refines(method.search):
        H = H_within_reach(model, propose, H, method.rule.cubic, first=False)
    step = propose(H)
    x, product = step.target, step.product
    if has_lr(context.objective):
        x = lr_scaler(context.objective, point)(x)
        product = model.curvature(x - point.x)
    corners = forecast.corners if forecast else 0
    forecast = Forecast(point.gradient + product, model.geometry.norm(x - point.x), corners=corners)
    if cornered:
        context.objective.warn_once(messages.CORNERED)
        if -step.change <= negligible_change(point):
            return state, forecast, Outcome(point, Halt.STUCK, H)
    if judged:
        objective, s = context.objective, x - point.x
        slope = float(point.gradient @ s)
        if objective.penalty is not None:
            slope += objective.penalty.value(x) - objective.penalty.value(point.x)
        end, bend = objective.rounded(x), float(product @ s)
        forecast = replace(
            forecast, origin=point.x, end=end, loss=point.loss, slope=slope, bend=bend
        )
    outcome = Outcome(replace(point, x=x), None, H, step.damping, 0, step.min_curvature)
    return replace(state, H=H), forecast, outcome


def _is_spent(model: QuadraticModel, forecast: Forecast) -> bool:
    """Whether the last step gained nothing, and the gradient is only rounding error.

    Further steps would follow that error along every direction in which the loss is flat.
    """
    point, geometry = model.point, model.geometry
    if forecast.gradient.shape != point.x.shape or forecast.loss - point.loss > loss_noise(point):
        return False
    if forecast.loss == point.loss == 0 and forecast.slope:
        return True
    moved = forecast.origin is None or not torch.equal(forecast.origin, point.x)
    if moved and 2 * geometry.dual_norm(point.gradient - forecast.gradient) < model.grad_norm:
        return False
    return model.gradient_is_rounding


def _factor_for(agreement: float, forecast: Forecast) -> float:
    """On H, by the share of the promised gain that came true. λ goes with √H."""
    if agreement < _POOR:
        return 4.0
    # A step at the model's own minimum was not held back by H.
    damped = forecast.bend < -0.99 * forecast.slope and not forecast.retreats
    return 1.0 if agreement < 0.7 or not damped else 1 / 4 if agreement < 0.9 else 1 / 16


def _retreat(
    context: StepContext, point: Point, state: SearchState, forecast: Forecast, change: float
) -> tuple[SearchState, Forecast, Outcome]:
    """Go back to where a parabola through the loss's `change` is least."""
    assert forecast.origin is not None
    context.journal.rejections += 1
    slope, fraction, H = min(forecast.slope, 0.0), 0.0, state.H or 1.0
    if forecast.retreats < _MAX_RETREATS:
        fraction = parabola_fraction(slope, change)
        H = bounded(4 * H / fraction**2)
    x = context.objective.rounded(torch.lerp(forecast.origin, point.x, fraction))
    forecast = replace(
        forecast,
        end=x,
        slope=fraction * slope,
        bend=fraction**2 * forecast.bend,
        retreats=forecast.retreats + 1,
    )
    return replace(state, H=H), forecast, Outcome(replace(point, x=x), H=H)


def _met_a_corner(context: StepContext, end: Point, forecast: Forecast) -> bool:
    """Whether G, at both ends of a short step, explains little of the gradient's change."""
    assert forecast.origin is not None
    s = end.x - forecast.origin
    least, most = _SHORTEST * end.eps * end.sizes.x_norm, _SHORT * end.sizes.x_norm
    if forecast.retreats or not (end.finite and least < s.norm() < most):
        return False
    limit = EXPLAINED * (float(s @ (end.gradient - forecast.gradient)) + forecast.bend)
    return abs(forecast.bend) < limit and abs(float(s @ context.curvatures.at(end)(s))) < limit
