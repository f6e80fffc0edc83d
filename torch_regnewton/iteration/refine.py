"""Improve a trial point with further closure calls, each far cheaper than a new step."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..curvature.base import ClosureCurvature
from ..linalg.line_search import LineMinimum, search_line
from ..linalg.operator import floats
from ..objective.objective import Objective
from ..objective.point import Point
from ..subproblem.step import Step
from .precision import loss_noise

_MAX_CORRECTIONS = 4  # the factorization is stale, so later rounds gain little
_GOOD_AGREEMENT = 0.9  # where the automatic search already trusts the model fully
_LINE_TRIALS = 24  # room to grow or shrink by decades, and then to close in
_TOO_SHORT = 0.25  # of the first slope: below the 1/e that Newton's step leaves of an exponential
_TOO_LONG = 0.3  # on a parabola, a better length gains a tenth more from here on


def follow_valley(
    objective: Objective, curvature: ClosureCurvature, start: Point, end: Point, step: Step
) -> Point:
    """Bend a step that left a curved valley back into it, with the factorization at hand.

    For least squares the first round is geodesic acceleration (Transtrum and Sethna 2012).
    """
    for _ in range(_MAX_CORRECTIONS):
        good_enough = end.loss - start.loss <= _GOOD_AGREEMENT * step.change
        if step.solve is None or not end.finite or good_enough or _is_hidden(start, step.change):
            break
        # What is left of the optimality condition g + Gs + λBs = 0 at the point reached.
        correction = step.solve(curvature.gradient_at(end), end.x - start.x)
        if not correction.norm() <= step.vector.norm():
            break
        corrected = objective.evaluate(objective.feasible(end.x + correction))
        if not (corrected.finite and corrected.loss < end.loss):
            break
        end = corrected
    return end


def adjust_length(objective: Objective, start: Point, end: Point) -> Point:
    """Try another multiple of an accepted step, if the slope at its end shows it far off."""
    # Another length would lose exact zeros, or a bound that the step has reached.
    if objective.penalty is not None or _is_hidden(start, end.loss - start.loss):
        return end
    if (length := _better_length(start, end)) is None:
        return end
    other = objective.evaluate(torch.lerp(start.x, end.x, length))
    return other if other.finite and other.loss < end.loss else end


def _is_hidden(start: Point, change: float) -> bool:
    return change > -100 * loss_noise(start)


def _better_length(start: Point, end: Point) -> float | None:
    step = end.x - start.x
    drop, last_slope = floats(-(start.gradient @ step), end.gradient @ step)
    if not drop > 0:
        return None
    # In units that make the slope at the start −1.
    slope, change = last_slope / drop, (end.loss - start.loss) / drop
    if -1 < slope < -_TOO_SHORT:
        return 2.3  # an exponential tail, on which Newton's step gains only a factor of e
    if slope > _TOO_LONG:
        # The minimum of the cubic through both ends, a little short since such walls are steep.
        cubic, square = slope - 1 - 2 * change, 3 * change + 2 - slope
        root = math.sqrt(max(0.0, square * square + 3 * cubic))
        return 0.9 * (1 / (square + root) if square > 0 else (root - square) / (3 * cubic))
    return None


class _OnLine(NamedTuple):
    point: Point
    value: float
    slope: float
    bend: float = math.nan


def line_minimum(objective: Objective, start: Point, target: Tensor) -> LineMinimum[_OnLine]:
    """Along a step, on a convex loss that may have corners."""
    step = target - start.x

    def read(at: Point) -> _OnLine:
        if not at.finite:
            return _OnLine(at, math.inf, math.inf)
        return _OnLine(at, at.loss, float(at.subgradient @ step))

    if not (first := read(start)).slope < 0:
        return LineMinimum(0.0, first, 0.0, 0)
    return search_line(
        lambda length: read(objective.evaluate(torch.lerp(start.x, target, length))),
        first,
        first.slope,
        loss_noise(start),
        enough_trials=_LINE_TRIALS,
        longest=math.inf if objective.penalty is None else 1.0,  # a longer one may not be feasible
    )
