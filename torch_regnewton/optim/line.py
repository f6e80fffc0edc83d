"""Correct the length of an accepted step, when the slope at its end shows it to be far off."""

import math

from torch import Tensor

from ..objective.objective import Objective
from ..objective.point import Point
from .precision import loss_noise

_TOO_SHORT = 0.25
_TOO_LONG = -0.3


def better_length(objective: Objective, start: Point, end: Point, step: Tensor) -> float | None:
    """A multiple of the step that is worth one more closure call, which is far less than a step."""
    first, last = float(start.gradient @ step), float(end.gradient @ step)
    change = end.loss - start.loss
    # Another length would leave the feasible set, or lose exact zeros.
    if objective.penalty is not None or first >= 0 or change > -100 * loss_noise(start):
        return None
    if _TOO_SHORT < last / first < 1:
        return 2.3  # an exponential tail, on which Newton's step gains only a factor of e
    if last / first < _TOO_LONG:
        # The minimum of the cubic through both ends, a little short since such walls are steep.
        cubic, square = first + last - 2 * change, 3 * change - 2 * first - last
        return -0.9 * first / (square + math.sqrt(max(0.0, square * square - 3 * cubic * first)))
    return None
