"""One parameter's gradients averaged over batches: their mean m, and the metric B they define.

B is the square root of the gradients' second moment, as in Shampoo (Gupta, Koren and Singer
2018), in a form whose size is linear in the layer's width. For a gradient shaped as a matrix,

    B⁻¹M = D ∘ (L (D ∘ M) R),

where D evens out the entries' sizes, and L and R shrink the few directions among the rows and
the columns that then still dominate.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.operator import random_normal

MEAN_MEMORY = 10  # steps: the usual momentum of 0.9
SQUARE_MEMORY = 100  # steps: a decay of 0.99, so that B moves slowly beside m
_FACTOR_MEMORY = 20  # refreshes, which span about as many steps as `SQUARE_MEMORY`
_RANK = 16  # a few directions dominate a layer's gradients, and each costs a vector
_MAX_SPARE_ENTRIES = 2**20  # a basis may outgrow its own tensor only up to 4 MB
_EARLY_STEPS, _REFRESH_PERIOD = 16, 4  # the factors settle early, and each refresh costs two QRs
# Floors under the second moment: of an entry, relative to its tensor's mean and to that of all
# tensors; and of a direction, relative to the factor's trace.
# Without them, what is rarely seen would get huge steps.
_TENSOR_FLOOR, _MODEL_FLOOR, _FACTOR_FLOOR = 0.1, 1e-8, 0.003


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
        width = h.shape[1]
        rank = min(_RANK, width, max(h.numel(), _MAX_SPARE_ENTRIES) // width)
        basis = torch.linalg.qr(random_normal((width, rank), h, seed=0)).Q
        return Factor(basis, h.new_zeros(rank), 0, h.new_zeros(rank), h.new_ones(()))

    def updated(self, h: Tensor) -> "Factor":
        """One step of subspace iteration."""
        weight = newest_weight(self.count + 1, _FACTOR_MEMORY)
        image = torch.lerp(self.basis * self.values, h.T @ (h @ self.basis), weight)
        basis, triangle = torch.linalg.qr(image)
        values = triangle.diagonal().abs()
        shrinkage = 1 - (1 + values / _FACTOR_FLOOR).rsqrt()
        # The gain keeps gᵀB⁻¹g as it was, so that no layer falls behind the others.
        return Factor(basis, values, self.count + 1, shrinkage, 1 / (1 - shrinkage @ values))

    def solve_in_place(self, rows: Tensor) -> None:
        leading = rows @ self.basis * self.shrinkage
        rows.addmm_(leading, self.basis.T, alpha=-1).mul_(self.gain)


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

    def updated(self, gradient: Tensor, unit: float, factored: bool) -> tuple["Moments", Tensor]:
        """The moments with a gradient that is given in the new `unit`, and D."""
        count, ratio = self.count + 1, self.unit / unit
        weight = newest_weight(count, SQUARE_MEMORY)
        mean = (self.mean * ((1 - 1 / MEAN_MEMORY) * ratio)).add_(gradient, alpha=1 / MEAN_MEMORY)
        square = (self.square * ((1 - weight) * ratio**2)).addcmul_(
            gradient, gradient, value=weight
        )
        scale = (square + (_TENSOR_FLOOR * square.mean() + _MODEL_FLOOR)).rsqrt_().sqrt_()
        left, right = (self.left, self.right) if factored else (None, None)
        # Factors of a single gradient would shrink nothing but that gradient.
        if factored and count > 1 and (count < _EARLY_STEPS or count % _REFRESH_PERIOD == 0):
            h = gradient * scale
            h /= h.norm().clamp(min=torch.finfo(h.dtype).tiny)
            left, right = _refreshed(left, h.T), _refreshed(right, h)
        return Moments(mean, square, unit, count, left, right), scale

    def direction(self, scale: Tensor) -> Tensor:
        """B⁻¹m."""
        matrix = self.mean * scale
        if self.left is not None:
            self.left.solve_in_place(matrix.T)
        if self.right is not None:
            self.right.solve_in_place(matrix)
        return matrix.mul_(scale)

    @staticmethod
    def empty(like: Tensor) -> "Moments":
        return Moments(torch.zeros_like(like), torch.zeros_like(like), unit=0.0)


def _refreshed(factor: Factor | None, h: Tensor) -> Factor | None:
    return (factor or Factor.empty(h)).updated(h) if h.shape[1] > 1 else None
