"""Cross-entropy as Σᵢ cᵢ·log(1 + Σₖ exp mₖᵢ), where a margin m is a logit less the label's.

In this form a loss of 10⁻⁹ keeps all its digits, and one output is no special case. Matrices
have shape (outputs, rows).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_LOG2_E = 1 / math.log(2)
_LEAST_EXPONENT = -64.0  # products of anything smaller are subnormal, which is slow on a CPU


@dataclass(frozen=True)
class Odds:
    """The other classes' probabilities at some margins, as `rivals / total`."""

    rivals: Tensor
    own: Tensor
    """The label's share of `total`."""
    rest: Tensor
    """The rivals' share."""
    total: Tensor
    top: Tensor
    """The greatest margin, or zero."""

    @classmethod
    def at(cls, margins: Tensor) -> "Odds":
        top = margins.amax(0).clamp_min_(0)
        exponents = torch.add(top * -_LOG2_E, margins, alpha=_LOG2_E)  # exp2 is the faster
        rivals = exponents.clamp_min_(_LEAST_EXPONENT).exp2_()
        own, rest = top.mul(-_LOG2_E).clamp_min_(_LEAST_EXPONENT).exp2_(), rivals.sum(0)
        return cls(rivals, own, rest, own + rest, top)

    @property
    def losses(self) -> Tensor:
        return (self.own - 1).add_(self.rest).log1p_().add_(self.top)


@dataclass(frozen=True)
class Targets:
    """One block's labels, and weights c. With one output a label is 0 or 1."""

    labels: Tensor
    weights: Tensor
    outputs: int

    def relative_(self, logits: Tensor) -> Tensor:
        """The change of the margins for this change of the logits."""
        if self.outputs == 1:
            return logits.mul_(self._signs)
        return logits.sub_(logits.gather(0, self.index))

    def margins_(self, logits: Tensor) -> Tensor:
        """The label is no rival of its own, so its margin is −∞."""
        margins = self.relative_(logits)
        return margins if self.outputs == 1 else margins.scatter_(0, self.index, -math.inf)

    def absolute_(self, slopes: Tensor) -> Tensor:
        """The transpose of `relative_`: from derivatives by margins to those by logits."""
        if self.outputs == 1:
            return slopes.mul_(self._signs)
        return slopes.scatter_add_(0, self.index, slopes.sum(0, keepdim=True).neg_())

    def subset(self, rows: Tensor) -> "Targets":
        return Targets(self.labels[rows], self.weights[rows], self.outputs)

    @cached_property
    def index(self) -> Tensor:
        return self.labels[None]

    @cached_property
    def _signs(self) -> Tensor:
        return (1 - 2 * self.labels).to(self.weights.dtype)
