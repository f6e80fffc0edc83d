"""Tell progress from rounding error, with no absolute threshold."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..linalg.operator import floats
from ..objective.point import Point
from ..subproblem.step import Step

EXPLAINED = 0.3  # of a step's curvature, by G: even on an exponential tail it explains over half
_PATIENCE = 10  # noise sets a new least gradient now and then, but seldom in so many steps
_CREEPING = 0.9  # of the least gradient: Newton steps that gain less are not converging
# Of the largest loss: about a double's ε². Float32's would not do, since a random start on raw
# columns is that far above an ordinary minimum.
_VANISHED = 1e-30
_NOISY = 8  # times its noise: such a loss has not one digit


def loss_noise(point: Point) -> float:
    """How much the loss may change from rounding it, or from rounding the parameters."""
    return 4 * point.eps * (abs(point.loss) + point.sizes.leverage)


def negligible_change(point: Point) -> float:
    """The same with a margin, since a loss is a long chain of operations in which terms cancel."""
    return max(loss_noise(point), point.eps**0.75 * abs(point.loss))


@dataclass(frozen=True)
class RunHistory:
    """The sizes that a run has seen on its objective, against which later ones are judged."""

    largest_loss: float = 0.0
    largest_gradient: float = 0.0
    largest_entry: float = 0.0
    """Of the parameters."""
    least_gradient: float = math.inf
    idle_steps: int = 0
    """Steps in a row that improved neither the loss nor the least gradient."""
    stalled_at: float = math.inf
    """The loss at which the run last went on from a stall."""
    vanished_loss: float = 0.0
    """A loss that is as good as zero beside the largest."""
    misleading_gap: float = math.inf
    """The last estimate of the gain to come at which `tol` proved not to be met."""
    look_is_due: bool | None = None
    """Of a verdict before the last digits. False once one has settled nothing."""

    def including(self, point: Point) -> "RunHistory":
        return RunHistory(
            max(self.largest_loss, abs(point.loss)),
            max(self.largest_gradient, point.gradient_size),
            max(self.largest_entry, point.sizes.largest_entry),
            min(self.least_gradient, point.gradient_size),
            self.idle_steps,
            self.stalled_at,
            max(self.vanished_loss, _VANISHED * abs(point.loss)),
            self.misleading_gap,
            self.look_is_due,
        )

    def after_step(self, old: Point, new: Point) -> "RunHistory":
        same_loss = abs(new.loss - old.loss) <= max(4 * loss_noise(old), negligible_change(old))
        # A tiny sum of squares has more noise than its size suggests, but then x stands still.
        idle = new.gradient_size >= _CREEPING * self.least_gradient and (
            same_loss or float((new.x - old.x).norm()) <= old.eps**0.75 * old.sizes.x_norm
        )
        idle |= self.has_vanished(old, new) and new.loss > old.loss / 2
        return replace(self.including(new), idle_steps=self.idle_steps + 1 if idle else 0)

    def afresh(self, point: Point) -> "RunHistory":
        """After a false halt: sizes from a far start make rounding error seem larger than it is."""
        return RunHistory(
            largest_entry=self.largest_entry, vanished_loss=self.vanished_loss
        ).including(point)

    @property
    def out_of_patience(self) -> bool:
        return self.idle_steps >= _PATIENCE

    @property
    def idle_beyond_patience(self) -> bool:
        """Even the steps after patience ran out have gained nothing."""
        return self.idle_steps >= 2 * _PATIENCE

    def has_vanished(self, old: Point, new: Point) -> bool:
        """Towards a singular minimum of zero, relative progress never ends, but x comes to rest.

        The loss alone would not do: from an exponential's wall it falls as far to any minimum.
        """
        if not 0 <= old.loss <= self.vanished_loss:
            return False
        return float((new.x - old.x).abs().max()) <= old.eps**0.25 * self.largest_entry

    def is_spent(self, old: Point, new: Point) -> bool:
        """The loss has stopped or reached zero, and the gradient is rounding beside the largest.

        Towards a minimum at infinity, the gradient would go on falling until it underflows.
        """
        falling = new.gradient_size < old.gradient_size  # on the way off a plateau it grows
        stopped = new.loss == 0 or abs(new.loss - old.loss) <= 2 * old.eps * abs(old.loss)
        return falling and stopped and self.is_at_floor(new)

    def order_noise(self, point: Point) -> float:
        """How much the loss may depend on the order of its sums, as it does on a GPU.

        A small sum of squares has the rounding of the large terms whose differences it squares.
        """
        size = abs(point.loss)
        return 4 * point.eps * max(size, math.sqrt(size) * math.sqrt(self.largest_loss))

    def may_be_rounding(self, point: Point, noise: float) -> bool:
        """Whether a loss with this noise may be all that is left of terms that cancel."""
        return abs(point.loss) <= min(_NOISY * noise, point.eps**0.5 * self.largest_loss)

    def has_small_gradient(self, point: Point) -> bool:
        return point.gradient_size <= point.eps**0.5 * self.largest_gradient

    def is_at_floor(self, point: Point) -> bool:
        """The gradient is a rounding or two of the largest, so its changes teach nothing."""
        return point.gradient_size <= 2 * point.eps * self.largest_gradient

    def is_within(self, vector: Tensor, point: Point, fraction: float) -> bool:
        """Whether each entry moves by at most `fraction` of its size.

        Entries near zero are measured against the others, or against where the run has been.
        """
        least = 1e-3 * max(point.sizes.largest_entry, point.eps**0.5 * self.largest_entry)
        return bool((vector.abs() <= fraction * (point.x.abs() + least)).all())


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


def compare(point: Point, new: Point, step: Step, history: RunHistory) -> Comparison:
    # Every minimizer of the model gains at least λr²/2; a difference of penalties may hide that.
    predicted = min(step.change, -step.felt_damping * step.norm * step.norm / 2)
    error = new.gradient - point.gradient - step.product
    if not new.finite:
        return Comparison(math.inf, predicted, error, at_floor=False)
    change, noise = new.loss - point.loss, loss_noise(point)

    # A loss that is a small difference of large terms has the rounding error of those terms.
    wide_noise = max(noise, point.eps**0.75 * history.largest_loss)
    if -predicted > 100 * wide_noise:
        return Comparison(change, predicted, error, at_floor=False)

    miss, miss_along, length = floats(error.norm(), error @ step.vector, step.vector.norm())
    surprise, at_floor = miss / (point.gradient_size or math.inf), False
    if surprise >= 0.5 and change >= -noise:
        small_gradient = history.has_small_gradient(point)
        if -predicted <= noise:
            at_floor = small_gradient or length <= point.eps**0.25 * point.sizes.x_norm
            # In a flat valley the gradient can also miss its forecast by an honest bend.
            rounding = min(miss, point.gradient_size) <= 100 * point.eps * history.largest_gradient
            at_floor = at_floor and (
                rounding or history.is_within(step.vector, point, point.eps**0.5)
            )
        else:
            at_floor = small_gradient and history.is_within(step.vector, point, point.eps**0.5)
    hidden = abs(change) <= noise and -predicted <= 100 * noise
    if hidden or (abs(change - predicted) <= wide_noise and surprise < 0.5):
        # Exact for a cubic, and free of the loss's rounding error.
        excess = miss_along / 3
        # Less is rounding too, and would make the papers' model test raise H without end.
        change = predicted + (excess if abs(excess) > 1e-6 * -predicted else 0.0)
    return Comparison(change, predicted, error, at_floor)


@dataclass(frozen=True)
class Fingerprint:
    """Shows that parameters or objective changed between steps, without a copy of either."""

    x_norm: float
    x_sum: float
    gradient_norm: float
    subgradient_norm: float
    loss: float
    rates: list[float] | None = None
    """Of the tensors that are trained."""

    @staticmethod
    def of(point: Point, rates: list[float] | None = None) -> "Fingerprint":
        x_norm, x_sum, _, gradient_norm, *_ = point.sizes
        return Fingerprint(x_norm, x_sum, gradient_norm, point.gradient_size, point.loss, rates)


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
    return jump, same_gradient and abs(jump) <= history.order_noise(point)
