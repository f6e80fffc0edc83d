"""The least value along a line, from values and slopes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

_MAX_TRIALS = 40
_FLAT = 0.1  # of the first slope: 99% of a parabola's gain
_SUFFICIENT = 0.1  # of the gain that the first slope promises
_NARROWEST = 1e-6  # relative width of a bracket, at which it holds a kink
_GROWTH = 4
_EDGE = 0.02  # of the bracket: a guess any nearer to its end would not shrink it


class Probe(Protocol):
    @property
    def value(self) -> float: ...

    @property
    def slope(self) -> float: ...

    @property
    def bend(self) -> float:
        """The second derivative, or NaN if it is not known."""


Found = TypeVar("Found", bound=Probe)


@dataclass(frozen=True)
class LineMinimum(Generic[Found]):
    length: float
    """Zero if nothing was gained."""
    found: Found
    gain: float
    trials: int


def search_line(
    probe: Callable[[float], Found],
    start: Found,
    slope: float,
    noise: float,
    *,
    enough_trials: int,
    prefers_whole: bool = False,
    longest: float = math.inf,
) -> LineMinimum[Found]:
    """Narrow a bracket, from the length 1, on a function that falls from `start` with `slope`.

    Changes below `noise` are taken from the slopes, which keep their digits. After `enough_trials`
    any gain will do. With `prefers_whole` the length 1 is kept if it gains a fair part.
    """
    length, best, low_gain = 1.0, LineMinimum(0.0, start, 0.0, 0), 0.0
    low, high = (0.0, start.value, slope), (math.inf, math.inf, math.inf)
    for trials in range(1, _MAX_TRIALS + 1):
        seen, span = probe(length), length - low[0]
        gain, flat = start.value - seen.value, abs(seen.slope) <= -_FLAT * slope
        unresolved = abs(low[1] - seen.value) <= noise and -low[2] * span <= 2 * noise
        if unresolved:
            gain = low_gain - (low[2] + seen.slope) * span / 2
        if gain > best.gain or (flat and gain > max(0.0, best.gain - noise)):
            best = LineMinimum(length, seen, gain, trials)
            if flat or (prefers_whole and trials == 1 and gain >= -_SUFFICIENT * slope):
                break
        if (best.length or unresolved) and trials >= enough_trials:
            break
        if seen.slope < 0 and gain > -noise:
            low, low_gain = (length, seen.value, seen.slope), gain
        else:
            high = length, seen.value, seen.slope
        if low[0] >= longest or low[0] >= (1 - _NARROWEST) * high[0]:
            break
        following = _next_length(low, high, length, seen, by_tangents=trials % 2 == 1)
        if not low[0] and seen.bend > 0:  # Newton's guesses only creep down an exponential's wall
            following = min(following, length * parabola_fraction(slope * length, max(0.0, -gain)))
        length = following
    return replace(best, trials=trials)


def parabola_fraction(slope: float, change: float) -> float:
    """Where a step that has failed is least, by the parabola through its slope and its change."""
    return min(0.5, max(0.1, -slope / (2 * (change - slope))))


def _next_length(
    low: Sequence[float], high: Sequence[float], length: float, seen: Probe, by_tangents: bool
) -> float:
    """Newton's guess. Or where the tangents meet, which suits a corner, or the chord is zero."""
    (a, value_a, slope_a), (b, value_b, slope_b) = low, high
    if seen.bend > 0:
        guess = min(_GROWTH * length, length - seen.slope / seen.bend)
        if a + 0.1 * (min(b, 2 * a) - a) < guess < b:
            return guess
    if b == math.inf:
        return _GROWTH * a
    if not (0 < slope_b < math.inf and a < b):
        return a + (b - a) / (2 * _GROWTH)
    share = (slope_b - (value_b - value_a) / (b - a)) / (slope_b - slope_a)
    if not (by_tangents and 0 < share < 1):
        share = -slope_a / (slope_b - slope_a)
    return a + (b - a) * min(max(share, _EDGE), 1 - _EDGE)
