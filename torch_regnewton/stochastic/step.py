"""A gradient-regularized Newton step on averages over batches.

With the mean gradient m, the metric B, and the Hessian modelled as κB,

    λ = √(H‖m‖*/3),    s = −(κB + λB)⁻¹m.

A search for H on the batch itself would fit that batch. Instead H is set so that, for a gradient
of the usual size, λ = 3κ√(1 + t/200) at step t: a quarter of Newton's step at first, and less as
the noise comes to matter.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..methods.context import Outcome
from ..methods.descent import bounded
from ..methods.learning_rate import has_lr, lr_scaler
from ..objective.objective import Objective
from ..objective.point import Point
from .moments import MEAN_MEMORY, SQUARE_MEMORY, Moments, newest_weight

_RESTRAINT, _RESTRAINT_STEPS = 3.0, 200  # chosen on the training runs of benchmarks/minibatch.py
# Of the loss and of ‖x‖: little enough to spare a pretrained model.
_FIRST_GAIN, _FIRST_MOVE = 0.01, 0.04
_MAX_TRIALS = 12  # each at least halves the step; a batch that needs more is skipped
_MAX_SURPRISE = 10.0  # one odd batch may move κ or the step by a decade, and no more


@dataclass(frozen=True)
class Averages:
    """The numbers that are averaged over steps."""

    count: int = 0
    mean_square: float = 0.0
    """Of the gradient's entries."""
    grad_norm: float = 0.0
    curvature: float = 0.0
    """κ."""
    weight: float = 0.0
    """Of the measurements behind κ, each of which counts as ‖B⁻¹m‖²."""

    def blend(self, old: float, new: float, memory: int) -> float:
        return old + newest_weight(self.count, memory) * (new - old)

    def with_curvature(self, measured: float, weight: float) -> "Averages":
        total = self.blend(self.weight, weight, MEAN_MEMORY)
        share = newest_weight(self.count, MEAN_MEMORY) * weight / total
        # A batch on which the loss is flat must not let the step leap.
        change = max(share * (measured - self.curvature), -self.curvature / 2)
        return replace(self, curvature=bounded(self.curvature + change), weight=total)


@dataclass(frozen=True)
class MinibatchState:
    averages: Averages = field(default_factory=Averages)
    moments: dict[str, Moments] = field(default_factory=dict)
    """By the tensor's position among the optimizer's parameters."""


@dataclass(frozen=True)
class _Model:
    mean: Tensor
    direction: Tensor
    """B⁻¹m."""
    steps: Tensor | None
    """With a penalty: B⁻¹, which is diagonal on the tensors that have one."""


@dataclass(frozen=True)
class _Trial:
    point: Point
    curvature: float
    """Along the step and relative to B; infinite if the point is not finite."""
    weight: float
    overshoot: float
    """The step's length over the distance to the model's minimum, at this batch's curvature."""


def minibatch_step(
    objective: Objective, point: Point, state: MinibatchState
) -> tuple[MinibatchState, Outcome]:
    averages = replace(state.averages, count=state.averages.count + 1)
    mean_square = float(point.gradient @ point.gradient) / len(point.x)
    mean_square = averages.blend(averages.mean_square, mean_square, SQUARE_MEMORY)
    moments = dict(state.moments)
    model = _update_model(objective, point, moments, unit=math.sqrt(mean_square) or 1.0)
    grad_norm = math.sqrt(abs(float(model.mean @ model.direction)))
    if not 0 < grad_norm < math.inf:
        return state, Outcome(point)
    usual_norm = averages.blend(averages.grad_norm, grad_norm, MEAN_MEMORY)
    averages = replace(averages, mean_square=mean_square, grad_norm=usual_norm)
    if averages.count == 1:
        averages = replace(averages, curvature=_first_curvature(point, model, grad_norm))

    curvature = averages.curvature
    restraint = _RESTRAINT * math.sqrt(1 + averages.count / _RESTRAINT_STEPS)
    first = curvature * (1 + restraint * math.sqrt(grad_norm / averages.grad_norm))
    trial, stiffness, trials = _shorten_until_safe(objective, point, model, first)
    if trials > 1:
        objective.check_repeatable(point)
    if trial.weight > 0:
        # At a kink, the shorter the step the larger the curvature seems.
        measured = min(abs(trial.curvature), _MAX_SURPRISE * first)
        averages = averages.with_curvature(measured, trial.weight)

    damping = stiffness - curvature
    outcome = Outcome(point, H=3 * damping / grad_norm * damping, damping=damping, trials=trials)
    if trial.overshoot <= 1:
        outcome = replace(outcome, point=trial.point, min_curvature=trial.curvature)
    return MinibatchState(averages, moments), outcome


def _update_model(
    objective: Objective, point: Point, saved: dict[str, Moments], unit: float
) -> _Model:
    layout, penalty = objective.layout, objective.penalty
    keys = map(str, objective.positions)
    means, directions, diagonals = [], [], []
    dtype = torch.float32 if layout.eps >= torch.finfo(torch.float32).eps else layout.dtype
    pieces = (point.gradient / unit).to(dtype).split(layout.sizes)
    for key, p, group, piece in zip(keys, layout.parameters, objective.groups, pieces):
        gradient = piece.view(len(p) if p.dim() > 1 else 1, -1)
        moments = saved.get(key)
        if moments is None or moments.mean.dtype != dtype:
            moments = Moments.empty(gradient)
        moments, scale = moments.updated(gradient, unit, factored=group["prox"] is None)
        saved[key] = moments
        means.append(moments.mean.flatten())
        directions.append(moments.direction(scale).flatten())
        diagonals.append(scale.flatten())
    mean, direction = (
        torch.cat(parts).to(layout.dtype).mul_(unit) for parts in (means, directions)
    )
    if penalty is None:
        return _Model(mean, direction, None)
    steps = penalty.admissible(torch.cat(diagonals).to(layout.dtype).square())
    penalized = layout.spread([group["prox"] is not None for group in objective.groups]).bool()
    return _Model(mean, torch.where(penalized, steps * mean, direction), steps)


def _first_curvature(point: Point, model: _Model, grad_norm: float) -> float:
    """A κ for which Newton's step would change both the loss and the parameters a little."""
    by_loss = grad_norm / (_FIRST_GAIN * (abs(point.loss) or point.gradient_size)) * grad_norm
    by_size = float(model.direction.norm()) / (_FIRST_MOVE * float(point.x.norm()) or math.inf)
    return bounded(max(by_loss, by_size))


def _shorten_until_safe(
    objective: Objective, point: Point, model: _Model, stiffness: float
) -> tuple[_Trial, float, int]:
    """The last trial, its κ + λ, and the number of trials."""
    trial, trials = _try(objective, point, model, stiffness), 1
    while trial.overshoot > 1 and trials < _MAX_TRIALS:
        stiffness = bounded(stiffness * 2 * min(trial.overshoot, _MAX_SURPRISE))
        del trial  # free its graph before the next one is recorded
        trial, trials = _try(objective, point, model, stiffness), trials + 1
    return trial, stiffness, trials


def _try(objective: Objective, point: Point, model: _Model, stiffness: float) -> _Trial:
    """Step with κ + λ = `stiffness`; the change of the batch's gradient gives the curvature."""
    target = torch.add(point.x, model.direction, alpha=-1 / stiffness)
    direction, slope = model.direction, model.mean
    if objective.penalty is not None and model.steps is not None:
        free, target = target, objective.penalty.prox(target, model.steps / stiffness)
        pull = (free - target) * stiffness
        direction, slope = direction + pull, slope + pull / model.steps
    gain = weight = float(direction @ slope)
    if has_lr(objective):
        lr = objective.per_parameter("lr")
        target = lr_scaler(objective, point)(target)
        gain, weight = float(lr * direction @ slope), float(lr * direction @ (lr * slope))
    if gain <= 0 or weight <= 0:
        return _Trial(point, math.nan, weight=0.0, overshoot=0.0)
    new = objective.evaluate(target)
    if not new.finite:
        return _Trial(new, math.inf, weight, math.inf)
    bend = float((new.x - point.x) @ (new.gradient - point.gradient)) * stiffness
    return _Trial(new, bend / weight * stiffness, weight, abs(bend) / gain)
