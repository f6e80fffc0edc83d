"""Find the minimum along a step, on a convex loss that may have corners."""

import math

import torch
from torch import Tensor

from ..iteration.precision import loss_noise
from ..objective.objective import Objective
from ..objective.point import Point

_MAX_CALLS = 24  # room to grow or shrink by decades, and then to close in
_GROWTH = 8  # about a decade in each call
_LEVEL = 0.1  # of the first slope; 0.5 took fewer calls on Huber regressions, but more steps
_EDGE = 0.02  # of the bracket: a guess any nearer to its end would not shrink it

Sample = tuple[float, float, float]
"""A multiple of the step, and the loss and the slope there."""


def line_minimum(objective: Objective, start: Point, target: Tensor) -> tuple[Point, float, int]:
    """The lowest point found, its multiple of the step, and the closure calls that it took."""
    step, ceiling = target - start.x, start.loss + loss_noise(start)
    first_slope = float(start.subgradient @ step)
    low: Sample = 0.0, start.loss, first_slope
    high: Sample | None = None
    best, t, calls = (start, 0.0), 1.0, 0
    while first_slope < 0 and calls < _MAX_CALLS:
        at, calls = objective.evaluate(torch.lerp(start.x, target, t)), calls + 1
        slope = float(at.subgradient @ step) if at.finite else math.inf
        if abs(slope) <= -_LEVEL * first_slope and at.loss <= ceiling:
            return at, t, calls
        if slope < 0 and at.loss <= ceiling:
            low, best = (t, at.loss, slope), (at, t)
        else:
            high = t, at.loss, slope
        if high is None and objective.penalty is not None:  # a longer step may not be feasible
            break
        t = _GROWTH * t if high is None else _between(low, high, by_tangents=calls % 2 == 1)
        if high and torch.equal(
            *(objective.rounded(start.x + u * step) for u in (low[0], high[0]))
        ):
            break
    return *best, calls


def _between(low: Sample, high: Sample, by_tangents: bool) -> float:
    """Where the tangents meet, which suits a corner, or else where the slope's chord is 0."""
    (a, loss_a, slope_a), (b, loss_b, slope_b) = low, high
    if not (0 < slope_b < math.inf and a < b):
        return a + (b - a) / _GROWTH
    share = (slope_b - (loss_b - loss_a) / (b - a)) / (slope_b - slope_a)
    if not (by_tangents and 0 < share < 1):
        share = -slope_a / (slope_b - slope_a)
    return a + (b - a) * min(max(share, _EDGE), 1 - _EDGE)
