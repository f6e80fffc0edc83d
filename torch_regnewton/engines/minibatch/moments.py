"""Gradients averaged over batches: their mean m, and the metric B they define.

B is a root of the gradients' second moment, as in Shampoo (Gupta, Koren and Singer 2018), in a form
whose size is linear in the layer's width. For a gradient shaped as a matrix,

    B⁻¹M = D ∘ (L (D ∘ M) R),

where D evens out the entries' sizes, and L and R shrink the few directions among the rows and
the columns that then still dominate. Each tensor here is a stack of such matrices.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...linalg.operator import random_normal
from ...linalg.portable import qr

# In steps. Chosen, like the constants of `step.py`, on the runs of benchmarks/minibatch.py.
_FIRST_MEMORY, _MEMORY_GROWTH, _MEAN_MEMORY = 5, 0.15, 20
_SQUARE_MEMORY, _FACTOR_MEMORY = 4, 8  # refreshes
_RANK = 16  # a few directions dominate a layer's gradients, and each costs a vector
_MAX_SPARE_ENTRIES = 2**20  # a basis may outgrow its own tensor only up to 4 MB
_EARLY_STEPS, _REFRESH_PERIOD = 16, 8  # B settles early, and each refresh costs two QRs
# Floors under the second moment: of an entry, relative to its tensor's mean and to that of all
# tensors; and of a direction, relative to the factor's trace.
# Without them, what is rarely seen would get huge steps.
_TENSOR_FLOOR, _MODEL_FLOOR, _FACTOR_FLOOR = 0.01, 1e-8, 0.002


def newest_weight(count: int, memory: int) -> float:
    """For a plain mean of the first `memory` values, and a moving average from then on."""
    return 1 / min(count, memory)


def mean_weight(count: int) -> float:
    """Of the newest gradient in m. The first gradients are soon out of date."""
    return 1 / min(_FIRST_MEMORY + _MEMORY_GROWTH * count, _MEAN_MEMORY)


def refreshes(count: int) -> bool:
    """Whether B takes in the gradient of this step."""
    return count < _EARLY_STEPS or count % _REFRESH_PERIOD == 0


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
        shrinkage = values.add(_FACTOR_FLOOR).rsqrt_().mul_(-(_FACTOR_FLOOR**0.5)).add_(1)
        # The gain keeps gᵀB⁻¹g as it was, so that no layer falls behind the others.
        gain = torch.rsub(shrinkage.bmm(values.mT), 1).reciprocal_()
        return Factor(basis, values, self.count + 1, shrinkage, gain)

    @cached_property
    def removal(self) -> Tensor:
        """The factor is gain·(I − basis @ removal)."""
        return (self.basis * self.shrinkage).mT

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

    def updated(self, gradient: Tensor, unit: float, refresh: bool, factored: bool) -> "Moments":
        """With a gradient that is given in the new `unit`."""
        count, ratio = self.count + 1, self.unit / unit
        mean = torch.lerp(
            self.mean if ratio == 1 else self.mean * ratio, gradient, mean_weight(count)
        )
        left, right = (self.left, self.right) if factored else (None, None)
        if ratio == 1 and not refresh and (factored or self.left is self.right is None):
            moments = Moments(mean, self.square, unit, count, left, right)
            vars(moments)["scale"] = self.scale
            return moments
        weight = newest_weight(count, _SQUARE_MEMORY)
        square = self.square * ((1 - weight) * ratio * ratio)
        scale = _scale_of(square.addcmul_(gradient, gradient, value=weight))
        # Factors of a single gradient would shrink nothing but that gradient.
        if factored and count > 1 and gradient.shape[1] > 1:
            h = gradient * scale
            sizes = torch.linalg.vector_norm(h, dim=(1, 2), keepdim=True)
            h /= sizes.clamp_min_(torch.finfo(h.dtype).tiny)
            left, right = _refreshed(left, h.mT), _refreshed(right, h)
        moments = Moments(mean, square, unit, count, left, right)
        vars(moments)["scale"] = moments._with_gains(scale)
        return moments

    @cached_property
    def scale(self) -> Tensor:
        """D, with the factors' gains. It is kept from step to step, but not saved."""
        return self._with_gains(_scale_of(self.square))

    def solve(self, slope: Tensor, out: Tensor) -> None:
        """B⁻¹ times `slope`."""
        torch.mul(slope, self.scale, out=out)
        if self.left is not None:
            out.baddbmm_(self.left.basis, self.left.removal.bmm(out), alpha=-1)
        if self.right is not None:
            out.baddbmm_(out.bmm(self.right.basis), self.right.removal, alpha=-1)
        out.mul_(self.scale)

    def _with_gains(self, scale: Tensor) -> Tensor:
        gains = [factor.gain for factor in (self.left, self.right) if factor is not None]
        return scale.mul_(math.prod(gains[1:], start=gains[0]).sqrt()) if gains else scale

    def member(self, index: int) -> "Moments":
        """One matrix as a stack of its own. Format 1 has single matrices, which this stacks."""
        mean, square = (
            part.reshape(-1, *part.shape[-2:])[index, None] for part in (self.mean, self.square)
        )
        left, right = (factor and factor.member(index) for factor in (self.left, self.right))
        return replace(self, mean=mean, square=square, left=left, right=right)


def _scale_of(square: Tensor) -> Tensor:
    """D² is a fourth root. Adam's square root would even out what L and R then even out again."""
    floor = square.mean((1, 2), keepdim=True).add_(_MODEL_FLOOR / _TENSOR_FLOOR)
    return torch.add(square, floor, alpha=_TENSOR_FLOOR).rsqrt_().sqrt_().sqrt_()


def _refreshed(factor: Factor | None, h: Tensor) -> Factor | None:
    return (factor or Factor.empty(h)).updated(h) if h.shape[2] > 1 else None
