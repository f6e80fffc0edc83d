"""What an iteration learns from those before it: its damping, its sample, and the gap left."""

from dataclasses import dataclass

_NEAR = 0.03  # relative gain, below which the sample's error is what limits a step
_GROWTH, _MOST_DETAIL = 1.3, 10.0  # of the sample from then on
_SHORT, _FAR = 0.5, 0.3  # a step length and a relative gain
_REPAIR, _EXACT = 4.0, 1e6  # of the detail
_FAST, _SLOW, _CRAWLING = 0.25, 0.75, 0.9  # ratios of one gain to the last


@dataclass(frozen=True)
class Tuning:
    M: float = 1e-4
    detail: float = 3.0
    """Sampled terms for each direction in which the data outweigh the ridge."""
    doubt: float = 1.0
    """The last gain relative to F."""
    rate: float = 0.0
    """The last gain over the one before; zero if there are no two."""
    draws: int = 0
    whole_axes: bool = False
    """The leading axes of the features have proved too few to precondition."""

    def after(
        self, length: float, stifled: bool, doubt: float, rate: float, eps: float
    ) -> "Tuning":
        """A step is `stifled` if it met more damping than curvature."""
        factor = 4 if length < 0.3 else 1 if length <= 0.9 else 1 / 32 if stifled else 1 / 4
        growth = _GROWTH * (2 if rate > 0.3 else 1) if doubt < _NEAR else 1
        detail = min(self.detail * growth, max(_MOST_DETAIL, self.detail / _GROWTH))
        if length < _SHORT and doubt < _FAR:  # the sample has missed some curvature
            detail = min(_REPAIR * self.detail, _EXACT)
        return Tuning(max(self.M * factor, 8 * eps), detail, doubt, rate, self.draws + 1)


def estimated_gap(before: Tuning, after: Tuning, length: float, stifled: bool) -> float:
    """The gains to come, taken for a geometric series. An odd step length shows a poor model."""
    least = _CRAWLING if stifled else _FAST if 0.8 < length < 1.25 else _SLOW
    rate = min(_CRAWLING, max(after.rate, before.rate, least))
    doubt = max(after.doubt, before.doubt) if length < _SHORT and after.rate else after.doubt
    return doubt * rate / (1 - rate)
