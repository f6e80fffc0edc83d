"""Notice that parameters or objective changed between steps, without keeping a copy of either."""

from dataclasses import dataclass

from ..objective.point import Point
from .precision import RunHistory


@dataclass(frozen=True)
class Fingerprint:
    x_norm: float
    x_sum: float
    gradient_norm: float
    subgradient_norm: float
    loss: float

    @staticmethod
    def of(point: Point) -> "Fingerprint":
        x_norm, x_sum, _, gradient_norm, *_ = point.sizes
        return Fingerprint(x_norm, x_sum, gradient_norm, point.gradient_size, point.loss)


def changes_since(
    old: Fingerprint | None, point: Point, history: RunHistory
) -> tuple[float | None, bool]:
    """A `StepContext`'s `loss_jump` and `continued`."""
    new = Fingerprint.of(point)
    if old is None or (old.x_norm, old.x_sum) != (new.x_norm, new.x_sum):
        return None, False
    # The slack is for kernels that sum in no fixed order.
    slack = point.eps**0.5 * old.gradient_norm + 4 * point.eps * history.largest_gradient
    same_gradient = (
        abs(new.gradient_norm - old.gradient_norm) <= slack
        and abs(new.subgradient_norm - old.subgradient_norm) <= slack
    )
    jump = new.loss - old.loss
    return jump, same_gradient and abs(jump) <= 4 * point.eps * abs(old.loss)
