"""Guess, from how the objective changes between steps, whether it is a stream of mini-batches."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..methods.precision import loss_noise
from ..objective.point import Point

_PATIENCE = 8  # steps: scripts that reuse a batch do so only a few times
_HARMLESS = 0.01  # of the gradient: what the most exact Newton solve leaves anyway
_STEADY_COSINE = 0.9  # noise in more than a few dimensions almost never lines up so well


@dataclass(frozen=True)
class BatchEvidence:
    """The evidence so far. A jump is the gradient that a step finds, less the one left to it.

    A schedule makes successive jumps point the same way. New batches make them erratic: with
    independent noise their cosine is about −½.
    """

    gradient: Tensor | None = None
    """The one that the last step left."""
    jump: Tensor | None = None
    """The last one that mattered."""
    fallback: Tensor | None = None
    """The parameters at a lone erratic jump, in case the steps after it are fitting one batch."""
    largest_gradient: float = 0.0
    erratic: int = 0
    """Erratic jumps since the objective was last calm for `_PATIENCE` steps or jumps."""
    steady: int = 0
    """Steady jumps in a row."""
    unchanged: int = 0
    """Steps in a row without a jump."""

    @property
    def just_jumped(self) -> bool:
        """The latest step found an erratic jump, which calls for one careful step."""
        return self.steady == self.unchanged == 0

    @property
    def is_a_pattern(self) -> bool:
        """Batches are changing, also if the next few steps reuse the same one."""
        return self.erratic >= 2

    def after(self, point: Point, loss_jump: float | None) -> "BatchEvidence":
        """Add what a step finds at its start. The first step counts as an erratic jump."""
        largest = max(self.largest_gradient, point.gradient_size)
        jump = None
        if self.gradient is not None and self.gradient.shape == point.gradient.shape:
            jump = point.gradient - self.gradient
        if jump is not None and _is_negligible(jump, point, loss_jump, largest):
            seen = replace(self, unchanged=self.unchanged + 1)
        elif _are_aligned(jump, self.jump):
            seen = replace(self, jump=jump, steady=self.steady + 1, unchanged=0)
        else:
            seen = BatchEvidence(jump=jump, erratic=self.erratic + 1)
        calm = seen.unchanged >= _PATIENCE or seen.steady >= _PATIENCE
        erratic, fallback = 0 if calm else seen.erratic, None
        if erratic == 1 and self.erratic == 0:
            fallback = point.x
        elif erratic and self.erratic == 1 and loss_jump is not None:  # None: the user moved x
            fallback = self.fallback
        return replace(seen, fallback=fallback, largest_gradient=largest, erratic=erratic)


def _is_negligible(jump: Tensor, point: Point, loss_jump: float | None, largest: float) -> bool:
    """Too small to mislead a Newton step, or no more than rounding error."""
    size = float(jump.norm())
    if size <= _HARMLESS * point.gradient_size:
        return True
    same_loss = loss_jump is not None and abs(loss_jump) <= 4 * loss_noise(point)
    return same_loss and size <= point.eps**0.5 * largest


def _are_aligned(a: Tensor | None, b: Tensor | None) -> bool:
    if a is None or b is None or a.shape != b.shape:
        return False
    return bool(a @ b.to(a) > _STEADY_COSINE * a.norm() * b.norm())
