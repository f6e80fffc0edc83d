"""An approximate inverse of a sampled Hessian: a block for each output.

Output k's block is totalₖ·(meanₖ, 1)(meanₖ, 1)ᵀ, plus the spread of x around that mean, plus the
ridge. Only the spread is approximated.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vecdot

from ...linalg.operator import Operator
from ..linear.preconditioner import safe_cholesky
from .axes import Axes
from .blocks import SparseBlocks
from .heavy import sparse_spread_inverse
from .hessian import MAX_BLOCK_WIDTH, SampledHessian
from .problem import Data
from .samples import RowSample

_MAX_GRAM_WIDTH = 640  # for one output; a factorization then costs some tens of products
_GRAM_ROWS = 6  # for each column
_SPANNING = 2.0  # directions that a row of the curvature stands for


class Preconditioners:
    """Hands one out for each Hessian, and keeps what is costly to make."""

    def __init__(self, data: Data) -> None:
        self._data, blocks = data, data.blocks
        limit = _MAX_GRAM_WIDTH if data.outputs == 1 else MAX_BLOCK_WIDTH
        self._by_gram = blocks.width <= limit and not blocks.is_sparse
        self._spread: Operator | None = None
        self._credit = 0.0

    def spend(self, products: int) -> None:
        self._credit -= products - 1

    def of(self, hessian: SampledHessian, shift: Tensor, free: Tensor | None = None) -> Operator:
        """For G + diag(shift) on the `free` entries. All outputs have the same ridge and shift."""
        data, mask = self._data, None if free is None else self._data.split(free)[0]
        has_common = data.outputs > 1 and mask is None
        ridge, bias_ridge = (part[:1] for part in data.split(hessian.problem.ridge + shift))
        means, totals = hessian.moments
        spread = self._spread_inverse(hessian, ridge, mask)
        pull = spread(means)
        # Sherman and Morrison's formula, in a form that lets the bias's ridge be zero.
        give = vecdot(means, pull)[:, None].add_(1 / totals)
        give = give.mul_(bias_ridge).add_(1) if data.has_bias else give

        def solve(residual: Tensor) -> Tensor:
            G, g = data.split(residual)
            if has_common:
                # Moving all classes alike meets only the ridge, which no block can know.
                common, bias_common = G.mean(0), g.mean(0)
                G, g = G - common, g - bias_common
            along = vecdot(G, pull)[:, None]
            along = (torch.addcmul(g, along, bias_ridge) if data.has_bias else along).div_(give)
            W = spread(G).addcmul_(along, pull, value=-1)
            b = along.div_(totals).sub_(vecdot(W, means)[:, None]) if data.has_bias else g
            if has_common:
                W -= W.mean(0).sub_(common * freedom[0])
                b = b - b.mean(0).sub_(bias_common * freedom[1])
            return data.join(W, b)

        # Without a ridge there is nothing to do in that direction but magnify rounding.
        bare = (part[0] for part in data.split(hessian.problem.ridge))
        freedom = [
            (1 / whole[0]).where(own > 0, 0) for own, whole in zip(bare, (ridge, bias_ridge))
        ]
        return solve

    def _spread_inverse(
        self, hessian: SampledHessian, ridge: Tensor, mask: Tensor | None
    ) -> Operator:
        blocks, (means, totals) = self._data.blocks, hessian.moments
        if isinstance(blocks, SparseBlocks):
            ((sample, _),) = hessian.parts()
            return sparse_spread_inverse(blocks, sample.weights, means, totals, ridge, mask)
        if not self._by_gram:
            # Few rows span few directions, and in all the others there is only the ridge.
            spanned = min(1.0, _SPANNING * hessian.effective_rows / blocks.width)
            if mask is None:
                return self._axes.inverse(totals * spanned, ridge)
            return self._axes.restricted_inverse(totals, ridge, mask)
        if self._spread is None or self._credit <= 0 or mask is not None:
            self._spread, self._credit = self._gram_inverse(hessian, ridge, mask), blocks.width / 40
        return self._spread

    def _gram_inverse(
        self, hessian: SampledHessian, ridge: Tensor, mask: Tensor | None
    ) -> Operator:
        blocks, (means, totals) = self._data.blocks, hessian.moments
        width = blocks.width
        grams = means.new_zeros(len(means), width, width)
        share = _GRAM_ROWS * max(width, 64) / blocks.height
        for sample, X in hessian.parts():
            assert isinstance(sample, RowSample)
            rows, roots = _heavy_rows(X, sample.weights, totals / (share * blocks.height))
            rows = rows.sub_(means[:, None]).mul_(roots[..., None])
            grams.baddbmm_(rows.mT, rows)
        grams = blocks.ranks.mean(grams)
        grams.diagonal(dim1=1, dim2=2).add_(ridge)
        if mask is None:
            return _inverse(grams)
        grams.mul_(mask[:, None] & mask[..., None]).diagonal(dim1=1, dim2=2).add_(~mask)
        solve = _inverse(grams)
        return lambda G: solve(G * mask)

    @cached_property
    def _axes(self) -> Axes:
        return Axes.of(self._data)


def _inverse(grams: Tensor) -> Operator:
    factor = safe_cholesky(grams)
    if len(factor) > 1:
        inverse = torch.cholesky_inverse(factor)
        return lambda G: (G[:, None] @ inverse)[:, 0]

    def solve(G: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor[0].mT, G, upper=True, left=False)
        return torch.linalg.solve_triangular(factor[0], half, upper=False, left=False)

    return solve


def _heavy_rows(X: Tensor, weights: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """For each output, a row drawn for each `unit` of weight, and the roots of their weights."""
    chances = (weights / unit).clamp_max_(1)
    ticks = chances.cumsum(1)
    count = min(len(X), int(ticks[:, -1:].sum(1).max()) + 1)
    marks = torch.arange(count, dtype=ticks.dtype, device=ticks.device).add_(0.5)
    index = torch.searchsorted(ticks, marks.repeat(len(ticks), 1))
    drawn, index = index < len(X), index.clamp_max_(len(X) - 1)
    roots = weights.gather(1, index).maximum(unit).mul_(drawn).sqrt_()
    return X.index_select(0, index.view(-1)).view(*index.shape, X.shape[1]), roots
