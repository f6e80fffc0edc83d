"""Tell a stream of mini-batches from an objective that changes for other reasons.

That the objective changes proves nothing: alternating minimization, multipliers, folds and a little
dropout all change it. What marks batches is that a Newton step on one does no good on the next.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...curvature.gauss_newton.linearization import has_squares
from ...iteration.precision import loss_noise
from ...monitor import messages
from ...objective.objective import Objective
from ...objective.point import Point

_PATIENCE = 8  # steps: scripts that reuse a batch do so only a few times
_HARMLESS = 0.01  # of the gradient: what the most exact Newton solve leaves anyway
_STEADY_COSINE = 0.9  # noise in more than a few dimensions almost never lines up so well
_STRIKES = 2  # at the noise floor every other step does harm; a schedule may overshoot once
_SAMPLES = 64  # without a new least loss, or twice as many as it took to reach the last
_OVERFIT = 0.2  # of the loss: a small batch is fitted by far more, and a fold by far less
_ALL_ROUNDING = 32  # times its noise: such a loss only squares the residuals' rounding errors
_SIGNAL = 0.5  # of a short step's gain: if less carries over, the gradient is mostly noise


@dataclass(frozen=True)
class BatchEvidence:
    """The evidence so far. A jump is the gradient that a step finds, less the one left to it."""

    gradient: Tensor | None = None
    """The one that the last step left."""
    jump: Tensor | None = None
    """The last one that mattered, while steps are on batches."""
    fallback: Tensor | None = None
    """The parameters from which the Newton steps on the present objective started."""
    largest_gradient: float = 0.0
    erratic: int = 0
    """Jumps that spoke for batches since `_PATIENCE` steps or jumps in a row did not."""
    steady: int = 0
    """Jumps in a row that did not."""
    unchanged: int = 0
    """Steps in a row without a jump."""
    end: Tensor | None = None
    """Where the Newton steps from `fallback` have led."""
    fallback_loss: float = 0.0
    gain: float = 0.0
    """Of those steps, on their own objective."""
    careful: bool = False
    """They were one short step."""
    step: int | None = None
    """The number of the last step that added to all this."""
    samples: int = 0
    """Of a differential equation's points."""
    best_sample: int = 0
    least_loss: float = math.inf
    """Found on that one, before any step on it."""

    @property
    def is_a_pattern(self) -> bool:
        """Batches are changing, also if the next few steps reuse the same one."""
        return self.erratic >= _STRIKES

    def at_step(self, number: int) -> "BatchEvidence":
        """Steps after a run has ended do nothing, but were on the same objective too."""
        idle = 0 if self.step is None else number - self.step - 1
        return replace(self, step=number, unchanged=self.unchanged + idle)

    def after(
        self, objective: Objective, point: Point, loss_jump: float | None, continued: bool
    ) -> tuple["BatchEvidence", Point]:
        """Add what a Newton step finds. The point is an earlier one if steps are to be undone."""
        seen = replace(self, largest_gradient=max(self.largest_gradient, point.gradient_size))
        comparable = self.gradient is not None and self.gradient.shape == point.gradient.shape
        if self.gradient is None or self.fallback is None or not comparable:
            return seen._starting_at(point), point
        jump = point.gradient - self.gradient
        if continued or _is_negligible(jump, point, loss_jump, seen.largest_gradient):
            seen = replace(seen, unchanged=self.unchanged + 1)
        else:
            objective.check_repeatable(point)
            if objective.traits.differentiates and has_squares(objective, point):
                seen = seen._sampling(point)
            # After so many steps on one objective the script wants its minimum, harmful or not.
            is_fit = self.unchanged >= _PATIENCE or seen._gains_on_samples
            strikes, earlier = (0, point) if is_fit else self._harm(objective, point)
            erratic, steady = self.erratic + strikes, 0 if strikes else self.steady + 1
            seen = replace(seen, erratic=erratic, steady=steady, unchanged=0)._starting_at(point)
            if seen.is_a_pattern:
                if self.unchanged:
                    objective.warn_once(messages.MAY_BE_BATCHES)
                undo = loss_jump is not None and earlier.loss < point.loss  # None: the user moved x
                return BatchEvidence(erratic=erratic), earlier if undo else point
        if max(seen.unchanged, seen.steady) >= _PATIENCE and seen.erratic:
            seen = replace(seen, erratic=0, steady=0, jump=None)._starting_at(point)
        return seen, point

    def jump_to(self, gradient: Tensor, unit: float) -> Tensor | None:
        """In a mini-batch step, whose vectors are in `unit`. None unless the last had a trial."""
        if self.gradient is None or self.gradient.shape != gradient.shape:
            return None
        return torch.add(gradient, self.gradient.to(gradient), alpha=-1 / unit)

    def questions(self, jump: Tensor) -> dict[str, Tensor]:
        """What `on_batches` needs to have been read."""
        asked = {"jump": torch.linalg.vector_norm(jump)}
        if self.jump is not None and self.jump.shape == jump.shape:
            last = self.jump.to(jump)
            asked["overlap"] = jump @ last / torch.linalg.vector_norm(last)
        return asked

    def on_batches(
        self, jump: Tensor | None, found: Mapping[str, float], left: Tensor | None
    ) -> "BatchEvidence":
        """Add a mini-batch step, and the gradient that it left if a trial has shown that."""
        unchanged = steady = 0
        if jump is not None and found["jump"] <= _HARMLESS * found["size"]:
            unchanged = self.unchanged + 1
        elif jump is not None and found.get("overlap", 0.0) > _STEADY_COSINE * found["jump"]:
            # A schedule makes successive jumps point the same way; with noise their cosine is −½.
            steady = self.steady + 1
        if max(unchanged, steady) >= _PATIENCE:
            return BatchEvidence()
        jump = None if left is None else jump
        return BatchEvidence(left, jump, erratic=self.erratic, steady=steady, unchanged=unchanged)

    def leaving(self, end: Point, careful: bool) -> "BatchEvidence":
        """Add where a step has ended."""
        if self.fallback is None:
            return replace(self, gradient=end.gradient)
        gain = self.fallback_loss - end.loss
        return replace(self, gradient=end.gradient, end=end.x, gain=gain, careful=careful)

    def _sampling(self, point: Point) -> "BatchEvidence":
        seen = replace(self, samples=self.samples + 1)
        if point.loss < self.least_loss:
            return replace(seen, best_sample=seen.samples, least_loss=point.loss)
        return seen

    @property
    def _gains_on_samples(self) -> bool:
        """An equation has no noise to overfit, so harm to the next sample is mended in time."""
        waited = self.samples - self.best_sample
        return self.samples > 0 and waited < max(_SAMPLES, 2 * self.best_sample)

    def _starting_at(self, point: Point) -> "BatchEvidence":
        return replace(self, fallback=point.x, fallback_loss=point.loss)

    def _harm(self, objective: Objective, point: Point) -> tuple[int, Point]:
        """Strikes against the steps since `fallback`, and the new objective there."""
        start, end = self.fallback, self.end
        # Overfitting makes the new loss large, and its rounding error with it.
        faint = self.gain <= (noise := loss_noise(point))
        if (
            start is None
            or end is None
            or (faint and self.gain <= _OVERFIT * abs(self.fallback_loss))
        ):
            return 0, point
        if torch.dist(point.x, end) > torch.dist(start, end):  # the user has set new parameters
            return 0, point
        earlier = objective.evaluate(objective.feasible(start))
        carried = earlier.loss - point.loss
        is_exact_fit = max(abs(point.loss), abs(carried)) <= _ALL_ROUNDING * noise
        is_exact_fit &= point.gradient_size <= point.eps**0.75 * self.largest_gradient
        if not earlier.finite or is_exact_fit or (faint and abs(carried) <= noise):
            return 0, point
        if self.careful:
            return _STRIKES * (carried < _SIGNAL * self.gain), earlier
        if carried < 0 and self.gain - carried > _OVERFIT * abs(point.loss):
            return _STRIKES, earlier
        # A script that takes several steps on each objective wants its minimum.
        return int(carried < 0 and self.unchanged == 0), earlier


def _is_negligible(jump: Tensor, point: Point, loss_jump: float | None, largest: float) -> bool:
    """Too small to mislead a Newton step, or no more than rounding error."""
    size = float(jump.norm())
    if size <= _HARMLESS * point.gradient_size:
        return True
    same_loss = loss_jump is not None and abs(loss_jump) <= 4 * loss_noise(point)
    return same_loss and size <= point.eps**0.5 * largest
