"""Notice that the loss has stopped falling. What is left is noise, which shorter steps lower."""

from dataclasses import dataclass, replace

_FIRST_SPAN, _GROWTH = 8, 1.4  # each span is longer than the last, as progress slows
_LEVEL, _FALLING = 0.05, 0.15  # of the loss, from one span to the next
_STRIDE, _MOST = 1.5, 3.0  # a slow descent may look level for a long time


@dataclass(frozen=True)
class Plateau:
    factor: float = 1.0
    """On λ."""
    span: int = _FIRST_SPAN
    count: int = 0
    total: float = 0.0
    last: float | None = None
    """The mean loss of the last span."""

    def after(self, loss: float) -> "Plateau":
        count, total, factor = self.count + 1, self.total + loss, self.factor
        if count < self.span:
            return replace(self, count=count, total=total)
        mean = total / count
        if self.last is not None and self.last - mean < _LEVEL * abs(self.last):
            factor = min(_MOST, factor * _STRIDE)
        elif self.last is not None and self.last - mean > _FALLING * abs(self.last):
            factor = max(1.0, factor / _STRIDE)
        return Plateau(factor, round(_GROWTH * self.span), last=mean)
