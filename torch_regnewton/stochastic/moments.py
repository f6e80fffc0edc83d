"""Gradients averaged over batches: their mean m, and the metric B they define.

B is a root of the gradients' second moment, as in Shampoo (Gupta, Koren and Singer 2018), in a form
whose size is linear in the layer's width. For a gradient shaped as a matrix,

    B⁻¹M = D ∘ (L (D ∘ M) R),

where D evens out the entries' sizes, and L and R shrink the few directions among the rows and
the columns that then still dominate. Each tensor here is a stack of such matrices.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.operator import random_normal
from ..linalg.portable import qr

# In steps. Chosen, like the constants of `step.py`, on the runs of benchmarks/minibatch.py.
MEAN_MEMORY, SQUARE_MEMORY = 25, 20
_FACTOR_MEMORY = 12  # refreshes
_RANK = 16  # a few directions dominate a layer's gradients, and each costs a vector
_MAX_SPARE_ENTRIES = 2**20  # a basis may outgrow its own tensor only up to 4 MB
_EARLY_STEPS, _REFRESH_PERIOD = 16, 4  # the factors settle early, and each refresh costs two QRs
# D² is this power of the second moment. Adam's ½ would even out what L and R then even out again.
_ROOT = 1 / 3
# Floors under the second moment: of an entry, relative to its tensor's mean and to that of all
# tensors; and of a direction, relative to the factor's trace.
# Without them, what is rarely seen would get huge steps.
_TENSOR_FLOOR, _MODEL_FLOOR, _FACTOR_FLOOR = 0.01, 1e-8, 0.002


def newest_weight(count: int, memory: int) -> float:
    """For a plain mean of the first `memory` values, and a moving average from then on."""
    return 1 / min(count, memory)


@dataclass(frozen=True)
class Factor:
    """The leading eigenpairs of the average of hᵀh, for matrices h of unit norm."""

    basis: Tensor
    values: Tensor
    count: int
    shrinkage: Tensor
    gain: Tensor

    @staticmethod
    def empty(h: Tensor) -> "Factor":
        size, _, width = h.shape
        rank = min(_RANK, width, max(h[0].numel(), _MAX_SPARE_ENTRIES) // width)
        basis = qr(random_normal((width, rank), h, seed=0)).Q.expand(size, -1, -1)
        zeros = h.new_zeros(size, 1, rank)
        return Factor(basis, zeros, 0, zeros, h.new_ones(size, 1, 1))

    def updated(self, h: Tensor) -> "Factor":
        """One step of subspace iteration."""
        weight = newest_weight(self.count + 1, _FACTOR_MEMORY)
        image = self.basis * self.values
        basis, triangle = qr(image.baddbmm_(h.mT, h.bmm(self.basis), beta=1 - weight, alpha=weight))
        values = triangle.diagonal(dim1=1, dim2=2).abs().unsqueeze(1)
        kept = (_FACTOR_FLOOR + values).rsqrt_().mul_(_FACTOR_FLOOR**0.5)
        shrinkage = 1 - kept
        # The gain keeps gᵀB⁻¹g as it was, so that no layer falls behind the others.
        gain = (1 - shrinkage.bmm(values.mT)).reciprocal_()
        return Factor(basis, values, self.count + 1, shrinkage, gain)

    def solve_in_place(self, matrices: Tensor, from_left: bool) -> None:
        if from_left:
            matrices.baddbmm_(self.basis * self.shrinkage, self.basis.mT.bmm(matrices), alpha=-1)
        else:
            matrices.baddbmm_(
                matrices.bmm(self.basis).mul_(self.shrinkage), self.basis.mT, alpha=-1
            )
        matrices.mul_(self.gain)

    def member(self, index: int) -> "Factor":
        rank = self.basis.shape[-1]
        basis, values, shrinkage, gain = (
            part.reshape(-1, *shape)[index, None]
            for part, shape in (
                (self.basis, self.basis.shape[-2:]),
                (self.values, (1, rank)),
                (self.shrinkage, (1, rank)),
                (self.gain, (1, 1)),
            )
        )
        return Factor(basis, values, self.count, shrinkage, gain)


@dataclass(frozen=True)
class Moments:
    """In units of the typical entry of the whole gradient, so float32 suits any scale of loss."""

    mean: Tensor
    """m. It starts at zero, which keeps the first steps short."""
    square: Tensor
    unit: float
    count: int = 0
    left: Factor | None = None
    right: Factor | None = None

    @staticmethod
    def empty(like: Tensor) -> "Moments":
        return Moments(torch.zeros_like(like), torch.zeros_like(like), unit=0.0)

    def updated(self, gradient: Tensor, unit: float, factored: bool) -> tuple["Moments", Tensor]:
        """The moments with a gradient that is given in the new `unit`, and D."""
        count, ratio = self.count + 1, self.unit / unit
        weight = newest_weight(count, SQUARE_MEMORY)
        mean = (self.mean * ((1 - 1 / MEAN_MEMORY) * ratio)).add_(gradient, alpha=1 / MEAN_MEMORY)
        square = (self.square * ((1 - weight) * ratio * ratio)).addcmul_(
            gradient, gradient, value=weight
        )
        scale = _scale_of(square)
        left, right = (self.left, self.right) if factored else (None, None)
        # Factors of a single gradient would shrink nothing but that gradient.
        if factored and count > 1 and (count < _EARLY_STEPS or count % _REFRESH_PERIOD == 0):
            h = gradient * scale
            sizes = torch.linalg.vector_norm(h, dim=(1, 2), keepdim=True)
            h /= sizes.clamp_min_(torch.finfo(h.dtype).tiny)
            left, right = _refreshed(left, h.mT), _refreshed(right, h)
        return Moments(mean, square, unit, count, left, right), scale

    def solve(self, slope: Tensor, out: Tensor, scale: Tensor | None = None) -> None:
        """B⁻¹ times `slope`. Give D as `scale` if it is at hand."""
        scale = _scale_of(self.square) if scale is None else scale
        torch.mul(slope, scale, out=out)
        if self.left is not None:
            self.left.solve_in_place(out, from_left=True)
        if self.right is not None:
            self.right.solve_in_place(out, from_left=False)
        out.mul_(scale)

    def member(self, index: int) -> "Moments":
        """One matrix as a stack of its own. Format 1 has single matrices, which this stacks."""
        mean, square = (
            part.reshape(-1, *part.shape[-2:])[index, None] for part in (self.mean, self.square)
        )
        left, right = (factor and factor.member(index) for factor in (self.left, self.right))
        return replace(self, mean=mean, square=square, left=left, right=right)


def _scale_of(square: Tensor) -> Tensor:
    floor = square.mean((1, 2), keepdim=True).add_(_MODEL_FLOOR / _TENSOR_FLOOR)
    return torch.add(square, floor, alpha=_TENSOR_FLOOR).log_().mul_(-_ROOT / 2).exp_()


def _refreshed(factor: Factor | None, h: Tensor) -> Factor | None:
    return (factor or Factor.empty(h)).updated(h) if h.shape[2] > 1 else None
