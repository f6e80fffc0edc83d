"""The principal axes of the features within a class, which is where a class's curvature lies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...linalg.operator import Operator, random_normal
from ...linalg.portable import eigh, qr
from .problem import Data

_TOWARDS_MEAN = 0.6  # leaves a sixth of the variance between classes, for the rivals' rows
_FEWEST_AXES, _MOST_AXES = 64, 128


@dataclass(frozen=True)
class Axes:
    """Σ/(scale·scaleᵀ) ≈ Q·diag(variances)·Qᵀ along the columns of Q, and `leftover` elsewhere."""

    scale: Tensor
    directions: Tensor
    variances: Tensor
    leftover: Tensor

    @classmethod
    def of(cls, data: Data, whole: bool) -> "Axes":
        blocks = data.blocks
        ranks, width = blocks.ranks, blocks.width
        count = min(_MOST_AXES, max(_FEWEST_AXES, width // 6))
        count = width if whole or width <= _MOST_AXES else count
        rows, labels = blocks.sample(4 * max(count, 256), [t.labels for t in data.targets])
        # Standardizes wide-ranging columns, but lets no nearly constant one claim an axis.
        scale = (blocks.variance + blocks.scale.median()).sqrt()
        rows = rows.sub_(blocks.mean).div_(scale)
        if data.outputs > 1:
            sums = rows.new_zeros(data.outputs, width).index_add_(0, labels, rows)
            counts = torch.bincount(labels, minlength=data.outputs)[:, None]
            rows.sub_((sums / (counts + 1))[labels], alpha=_TOWARDS_MEAN)
        rows, least = rows.div_(len(rows) ** 0.5), 8 * torch.finfo(rows.dtype).eps
        if count == width:
            variances, directions = eigh(ranks.mean(rows.mT @ rows))
            return cls(scale, directions, variances.clamp_min(least * variances[-1]), scale[:0])
        directions = random_normal((width, count), rows, seed=2)
        for _ in range(2):
            directions = qr(ranks.mean(rows.mT @ (rows @ directions))).Q
        scores = rows @ directions
        variances, turn = eigh(ranks.mean(scores.mT @ scores))
        leftover = ranks.mean(rows.addmm_(scores, directions.mT, alpha=-1).square_().sum(0))
        leftover = leftover * (width / (width - count)) + least * variances[-1]
        return cls(scale, directions @ turn, variances.clamp_min(least * variances[-1]), leftover)

    def inverse(self, totals: Tensor, ridge: Tensor) -> Operator:
        """Of totalₖ·Σ + diag(ridge) for each output k, on matrices with a row for each."""
        ridge, directions = ridge / self.scale.square(), self.directions
        squares = directions.square()
        along = torch.addcmul(ridge @ squares, totals, self.variances)
        if not len(self.leftover):
            turn = directions / self.scale[:, None]
            return lambda G: (G @ turn).div_(along) @ turn.mT
        diagonal = torch.addcmul(ridge, totals, self.leftover)
        cut = torch.addcmul(ridge @ squares, totals, self.leftover @ squares).div_(along).sub_(1)
        root = diagonal.rsqrt_().div_(self.scale)

        def solve(G: Tensor) -> Tensor:
            scaled = G * root
            return scaled.addmm_((scaled @ directions).mul_(cut), directions.mT).mul_(root)

        return solve
