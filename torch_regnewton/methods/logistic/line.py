"""The least F along a step, from the margins alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ...curvature.logistic.problem import Reading

_MAX_TRIALS = 40
_ENOUGH_TRIALS = 8  # once some length has lowered F
_FLAT = 0.1  # of the first slope: 99% of a parabola's gain
_SUFFICIENT = 0.1  # of the gain that the first slope promises


class Landing(NamedTuple):
    length: float
    reading: Reading
    gain: float
    trials: int


def search_line(
    read: Callable[[float], Reading], start: Reading, slope: float, noise: float, whole: bool
) -> Landing:
    """Newton's method in a bracket. A `whole` step sets weights to zero, so it is kept if it gains.

    Changes of F below `noise` are taken from the slopes, which keep their digits.
    """
    length, low, high = 1.0, 0.0, math.inf
    best = Landing(0.0, start, 0.0, 0)
    for trials in range(1, _MAX_TRIALS + 1):
        seen = read(length)
        gain, flat = start.value - seen.value, abs(seen.slope) <= -_FLAT * slope
        unresolved = abs(gain) <= noise and -slope * length <= 2 * noise
        if unresolved:
            gain = -(slope + seen.slope) * length / 2
        if gain > best.gain:
            best = Landing(length, seen, gain, trials)
            if flat or (whole and trials == 1 and gain >= -_SUFFICIENT * slope):
                break
        if (best.length or unresolved) and trials >= _ENOUGH_TRIALS:
            break
        low, high = (length, high) if seen.slope < 0 and gain > 0 else (low, length)
        length = min(4 * length, length - seen.slope / seen.bend) if seen.bend > 0 else math.nan
        if not low + 0.1 * (min(high, 2 * low) - low) < length < high:
            length = 4 * low if high == math.inf else (low + high) / 2 if low else high / 3
    return best._replace(trials=trials)
