"""Tell progress from rounding error, with no absolute threshold."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..objective.point import Point
from ..subproblem.step import Step

_PATIENCE = 10
_VANISHED = 1e-39


def loss_noise(point: Point) -> float:
    """How much the loss may change from rounding it, or from rounding the parameters."""
    return 4 * point.eps * (abs(point.loss) + float((point.gradient * point.x).norm(1)))


@dataclass
class Scales:
    """The sizes that a run has seen on its objective, against which later ones are judged."""

    loss: float = 0.0
    gradient: float = 0.0
    x: float = 0.0
    least_gradient: float = math.inf
    idle_steps: int = 0
    """Steps in a row that improved neither the loss nor the least gradient."""

    def observe(self, point: Point) -> None:
        self.loss = max(self.loss, abs(point.loss))
        self.gradient = max(self.gradient, point.gradient_size)
        self.x = max(self.x, float(point.x.abs().max()))
        self.least_gradient = min(self.least_gradient, point.gradient_size)

    def observe_step(self, old: Point, new: Point) -> None:
        same_loss = abs(new.loss - old.loss) <= 4 * loss_noise(old)
        idle = same_loss and new.gradient_size >= self.least_gradient
        # Towards a singular minimum of zero, relative progress never ends but grows very slow.
        idle |= 0 <= new.loss <= _VANISHED * self.loss and new.loss > old.loss / 2
        self.idle_steps = self.idle_steps + 1 if idle else 0
        self.observe(new)

    @property
    def out_of_patience(self) -> bool:
        return self.idle_steps >= _PATIENCE

    def has_small_gradient(self, point: Point) -> bool:
        return point.gradient_size <= point.eps**0.5 * self.gradient

    def is_within(self, vector: Tensor, point: Point, fraction: float) -> bool:
        """Whether each entry moves by at most `fraction` of its size.

        Entries near zero are measured against the others, or against where the run has been.
        """
        size = point.x.abs()
        least = 1e-3 * max(float(size.max()), point.eps**0.5 * self.x)
        return bool((vector.abs() <= fraction * (size + least)).all())

    def has_run_away(self, point: Point) -> bool:
        """The parameters or the loss are heading for overflow."""
        lowest = -1e130 if point.eps < 1e-10 else -1e34  # squares must still fit the solver's dtype
        far = min(point.eps, 1e-7) ** -2
        return point.loss < lowest or (point.loss < 0 and self.x > far)


@dataclass(frozen=True)
class Comparison:
    """A trial point beside the model that proposed it."""

    change: float
    """F(x + s) − F(x), as well as it can be known."""
    predicted: float
    gradient_error: Tensor
    """g₊ − g − Gs."""
    at_floor: bool
    """Neither the loss nor the gradient can tell this step from rounding error."""


def compare(point: Point, new: Point, step: Step, scales: Scales) -> Comparison:
    # Every minimizer of the model gains at least λr²/2; a difference of penalties may hide that.
    predicted = min(step.change, -step.felt_damping * step.norm * step.norm / 2)
    error = new.gradient - point.gradient - step.product
    if not new.finite:
        return Comparison(math.inf, predicted, error, at_floor=False)
    change, noise = new.loss - point.loss, loss_noise(point)
    surprise = float(error.norm()) / (point.gradient_size or math.inf)

    # A loss that is a small difference of large terms has the rounding error of those terms.
    wide_noise = max(noise, point.eps**0.75 * scales.loss)
    if -predicted > 100 * wide_noise:
        return Comparison(change, predicted, error, at_floor=False)

    at_floor = False
    if surprise >= 0.5 and change >= -noise:
        small_gradient = scales.has_small_gradient(point)
        if -predicted <= noise:
            at_floor = small_gradient or step.vector.norm() <= point.eps**0.25 * point.x.norm()
        else:
            at_floor = small_gradient and scales.is_within(step.vector, point, point.eps**0.5)
    hidden = abs(change) <= noise and -predicted <= 100 * noise
    if hidden or (abs(change - predicted) <= wide_noise and surprise < 0.5):
        # Exact for a cubic, and free of the loss's rounding error.
        excess = float(error @ step.vector) / 3
        # Less is rounding too, and would make the papers' model test raise H without end.
        change = predicted + (excess if abs(excess) > 1e-6 * -predicted else 0.0)
    return Comparison(change, predicted, error, bool(at_floor))
