"""An approximate inverse of a sampled Hessian: a block for each output.

Output k's block is totalₖ·(meanₖ, 1)(meanₖ, 1)ᵀ, plus the spread of x around that mean, plus the
ridge. Only the spread is approximated.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot

from ...linalg.operator import Operator
from ...linalg.portable import cholesky_inverse, safe_cholesky
from ..linear.preconditioner import MAX_FULL_WIDTH
from .axes import Axes
from .heavy import sparse_spread_inverse
from .hessian import MAX_BLOCK_WIDTH, SampledHessian
from .problem import Data
from .samples import RowSample
from .sparse import SparseBlocks

_MAX_GRAM_WIDTH = 640  # for one output; a factorization then costs some tens of products
_GRAM_ROWS = 6  # for each column
_SLOW, _VERY_SLOW = 15, 100  # products in one solve
_THOROUGH_WIDTH = 1024
_DEVICE_WIDTH = 512  # on a GPU all axes are worth their eigenproblem: they halve the launches
_WHOLE_COST = 30  # times width³: the dense products' multiplications that all axes are worth
_SPANNING = 2.0  # directions that a row of the curvature stands for


class Preconditioners:
    """Hands one out for each Hessian, and keeps what is costly to make."""

    def __init__(self, data: Data, whole_axes: bool) -> None:
        self._data, blocks = data, data.blocks
        self.whole_axes = whole_axes or (not blocks.like.is_cpu and blocks.width <= _DEVICE_WIDTH)
        limit = _MAX_GRAM_WIDTH if data.outputs == 1 else MAX_BLOCK_WIDTH
        self._by_gram = blocks.width <= limit and not blocks.is_sparse
        self._spread: Operator | None = None
        self._axes: Axes | None = None
        self.thorough = False
        """Reuse no factorization, and find all axes unless the features are very many."""
        self._credit, self.last_products, self._all_products = 0.0, 0, 0

    def spend(self, products: int) -> None:
        """Tell it what the last solve cost."""
        self._credit -= products - 0.75
        self.last_products, self._all_products = products, self._all_products + products

    def of(self, hessian: SampledHessian, diagonal: Tensor) -> Operator:
        """For G with `diagonal`, which is the same for all outputs, in the ridge's place."""
        data, has_common = self._data, self._data.outputs > 1
        ridge, bias_ridge = (part[:1] for part in data.split(diagonal))
        means, totals = hessian.moments
        spread = self._spread_inverse(hessian, ridge)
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
                W -= W.mean(0).addcmul_(common, freedom[0], value=-1)
                b = b - b.mean(0).addcmul_(bias_common, freedom[1], value=-1)
            return data.join(W, b)

        # Without a ridge there is nothing to do in that direction but magnify rounding.
        bare = (part[0] for part in data.split(hessian.problem.ridge))
        freedom = [
            (1 / whole[0]).where(own > 0, 0) for own, whole in zip(bare, (ridge, bias_ridge))
        ]
        return solve

    def _spread_inverse(self, hessian: SampledHessian, ridge: Tensor) -> Operator:
        blocks, (means, totals) = self._data.blocks, hessian.moments
        if isinstance(blocks, SparseBlocks):
            ((sample, _),) = hessian.parts()
            return sparse_spread_inverse(blocks, sample.weights, means, totals, ridge)
        if not self._by_gram:
            # Few rows span few directions, and in all the others there is only the ridge.
            spanned = (hessian.effective_rows * (_SPANNING / blocks.width)).clamp_max_(1)
            return self._axes_for(spanned).inverse(totals * spanned, ridge)
        if self._spread is None or self._credit <= 0 or self.thorough:
            self._spread, self._credit = self._gram_inverse(hessian, ridge), blocks.width / 40
        return self._spread

    def _gram_inverse(self, hessian: SampledHessian, ridge: Tensor) -> Operator:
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
        return _inverse(grams)

    def _axes_for(self, spanned: Tensor) -> Axes:
        """The leading ones, until slow solves have cost as much as finding all of them."""
        data, width = self._data, self._data.blocks.width
        # Where rows are too few to span the features, their correlations are seldom the trouble.
        slow = self.last_products >= _VERY_SLOW or (
            self.last_products >= _SLOW and bool(spanned == 1)
        )
        paid = self._all_products * data.blocks.height * data.outputs >= _WHOLE_COST * width**2
        self.whole_axes |= slow and paid and width <= MAX_FULL_WIDTH
        self.whole_axes |= self.thorough and width <= _THOROUGH_WIDTH
        if self._axes is None or (self.whole_axes and len(self._axes.leftover)):
            self._axes = Axes.of(data, self.whole_axes)
        return self._axes


def _inverse(grams: Tensor) -> Operator:
    factor = safe_cholesky(grams)
    if len(factor) > 1:
        inverse = cholesky_inverse(factor)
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
