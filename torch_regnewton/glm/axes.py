"""The principal axes of the features within a class, which is where a class's curvature lies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.axes import principal_axes
from ..linalg.operator import Operator
from ..linalg.portable import cholesky_inverse, safe_cholesky
from .hessian import Hessian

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
    def of(cls, hessian: Hessian, whole: bool) -> "Axes":
        """They depend on the features and the labels alone, so a fit finds them once."""
        blocks, width = hessian.data.blocks, hessian.data.blocks.width
        count = min(_MOST_AXES, max(_FEWEST_AXES, width // 6))
        count = width if whole or width <= _MOST_AXES else count
        numbers, key = blocks.sample(4 * max(count, 256)), (count, blocks.like.dtype)
        labels = numbers if hessian.classes is None else hessian.classes(numbers)
        known, axes = blocks.axes.get(key, (None, None))
        if not blocks.ranks.all(known is not None and torch.equal(known, labels), blocks.like):
            axes = cls._found(hessian, blocks.centred_rows(numbers), labels, count)
            blocks.axes[key] = labels, axes
        return axes

    @classmethod
    def _found(cls, hessian: Hessian, rows: Tensor, labels: Tensor, count: int) -> "Axes":
        outputs, blocks = hessian.data.outputs, hessian.data.blocks
        ranks, width = blocks.ranks, blocks.width
        # Standardizes wide-ranging columns, but lets no nearly constant one claim an axis.
        scale = (blocks.variance + blocks.scale.median()).sqrt()
        rows = rows.div_(scale)
        if hessian.classes is not None:
            sums = rows.new_zeros(outputs, width).index_add_(0, labels, rows)
            counts = torch.bincount(labels, minlength=outputs)[:, None]
            rows.sub_((sums / (counts + 1))[labels], alpha=_TOWARDS_MEAN)
        rows, leading = rows.div_(len(rows) ** 0.5), None if count == width else count
        variances, directions = principal_axes([rows], ranks.mean, leading, seed=2)
        least, leftover = 8 * torch.finfo(rows.dtype).eps * variances[-1], scale[:0]
        if leading:
            missed = rows.addmm_(rows @ directions, directions.mT, alpha=-1).square_().sum(0)
            leftover = ranks.mean(missed) * (width / (width - count)) + least
        return cls(scale, directions, variances.clamp_min(least), leftover)

    def to(self, like: Tensor) -> "Axes":
        return Axes(*(part.to(like) for part in vars(self).values()))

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

    def woodbury(self, totals: Tensor, ridge: Tensor) -> Operator:
        """The same at more cost, for a ridge that differs by decades from column to column."""
        leftover = self.leftover if len(self.leftover) else self.variances[0]
        precision = 1 / torch.addcmul(ridge, totals, leftover * self.scale.square())
        loadings = self.directions.mT * self.scale * self.variances.sqrt()[:, None]
        inner = (loadings * (precision * totals)[:, None]) @ loadings.mT
        inner.diagonal(dim1=1, dim2=2).add_(1)
        core = cholesky_inverse(safe_cholesky(inner)).mul_(totals[..., None])

        def solve(G: Tensor) -> Tensor:
            scaled = G * precision
            along = (scaled @ loadings.mT)[:, None] @ core
            return scaled.addcmul_(along[:, 0] @ loadings, precision, value=-1)

        return solve
