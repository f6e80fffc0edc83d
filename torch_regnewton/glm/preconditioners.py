"""Approximate inverses of XᵀDX + a diagonal, with a block for each output.

Output k's block is totalₖ·(meanₖ, 1)(meanₖ, 1)ᵀ, plus the spread of x around that mean, plus the
diagonal. Only the spread is approximated: by a Gram matrix from some rows, by principal axes, or
for sparse X by a diagonal and its longest rows.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.linalg import vecdot

from ..linalg.operator import Operator
from ..linalg.portable import cholesky_inverse, factored_solve, safe_cholesky
from .axes import Axes
from .design import Design
from .hessian import Hessian
from .long_rows import sparse_spread_inverse
from .sampling import MAX_BLOCK_WIDTH

_MAX_GRAM_WIDTH = 640  # for one output; a factorization then costs some tens of products
_MAX_FULL_WIDTH = 4096  # beyond this many features nothing of size width² is built
_GRAM_ROWS = 6  # for each column
_SLOW, _VERY_SLOW = 15, 100  # products in one solve
_THOROUGH_WIDTH = 1024
_DEVICE_WIDTH = 512  # on a GPU all axes are worth their eigenproblem: they halve the launches
_WHOLE_COST = 30  # times width³: the dense products' multiplications that all axes are worth
_RARE = 0.03  # of a column's variance
_SPANNING = 2.0  # directions that a row of the curvature stands for


class Preconditioners:
    """Hands one out for each Hessian, and keeps what is costly to make."""

    def __init__(self, data: Design, whole_axes: bool, gram_rows: int = 0) -> None:
        """A Gram matrix is made from `gram_rows` rows, if that is more than it needs."""
        self._data, blocks = data, data.blocks
        self.whole_axes = whole_axes or (not blocks.like.is_cpu and blocks.width <= _DEVICE_WIDTH)
        self.whole_axes &= blocks.width <= _MAX_FULL_WIDTH
        limit = _MAX_GRAM_WIDTH if data.outputs == 1 else MAX_BLOCK_WIDTH
        self._by_gram = blocks.width <= limit and not blocks.is_sparse
        self._gram_rows = max(gram_rows, _GRAM_ROWS * max(blocks.width, 64))
        self._spread: Operator | None = None
        self._axes: Axes | None = None
        self.thorough = False
        """Reuse no factorization, and find all axes unless the features are very many."""
        self._credit, self.last_products, self._all_products = 0.0, 0, 0

    def spend(self, products: int) -> None:
        """Tell it what the last solve cost."""
        self._credit -= products - 0.75
        self.last_products, self._all_products = products, self._all_products + products

    def of(self, hessian: Hessian, diagonal: Tensor, even_weight: float = 0.0) -> Operator:
        """For G with `diagonal`, about the same for all outputs, in the ridge's place.

        `even_weight` adds that multiple of (mean, 1)(mean, 1)ᵀ for the features' own mean. The
        dtype is that of `diagonal`.
        """
        data = self._data
        ridge, bias_ridge = (part.mean(0, keepdim=True) for part in data.split(diagonal))
        means, totals = (part.to(diagonal) for part in hessian.moments)
        # A constant column and the bias make a flat direction, which must not magnify rounding.
        constants = data.blocks.mean.square().where(data.blocks.variance == 0, 0).to(ridge)
        floor = torch.finfo(ridge.dtype).eps ** (1 / 3) * totals.mean()
        spread = self._spread_inverse(hessian, torch.addcmul(ridge, floor, constants))
        if even_weight:
            totals = totals + even_weight
            means = torch.lerp(means, data.blocks.mean.to(means), even_weight / totals)
        blocks = block_inverse(spread, means, totals, bias_ridge)
        if hessian.classes is None:
            return lambda residual: data.join(*blocks(*data.split(residual)))

        # Moving all classes alike meets only the ridge, which no block can know. Without a ridge
        # there is nothing to do in that direction but magnify rounding.
        bare = (part[0] for part in data.split(hessian.ridge))
        freedom = [(1 / full[0]).where(own > 0, 0) for own, full in zip(bare, (ridge, bias_ridge))]

        def solve(residual: Tensor) -> Tensor:
            G, g = data.split(residual)
            common, bias_common = G.mean(0), g.mean(0)
            W, b = blocks(G - common, g - bias_common)
            W -= W.mean(0).addcmul_(common, freedom[0], value=-1)
            return data.join(W, b - b.mean(0).addcmul_(bias_common, freedom[1], value=-1))

        return solve

    def _spread_inverse(self, hessian: Hessian, ridge: Tensor) -> Operator:
        blocks = self._data.blocks
        if blocks.is_sparse:
            return sparse_spread_inverse(hessian, ridge)
        if not self._by_gram:
            spanned = spanned_share(hessian)
            totals = (hessian.moments[1] * spanned).to(ridge)
            return self._axes_for(hessian, spanned).to(ridge).inverse(totals, ridge)
        if self._spread is None or self._credit <= 0 or self.thorough:
            grams = spread_grams(hessian, self._gram_rows).to(ridge)
            grams.diagonal(dim1=1, dim2=2).add_(ridge)
            self._spread, self._credit = _inverse(grams), blocks.width / 40
        return self._spread

    def _axes_for(self, hessian: Hessian, spanned: Tensor) -> Axes:
        """The leading ones, until slow solves have cost as much as finding all of them."""
        data, width = self._data, self._data.blocks.width
        # Where rows are too few to span the features, their correlations are seldom the trouble.
        slow = self.last_products >= _VERY_SLOW or (
            self.last_products >= _SLOW and bool(spanned == 1)
        )
        paid = self._all_products * data.blocks.height * data.outputs >= _WHOLE_COST * width**2
        self.whole_axes |= slow and paid and width <= _MAX_FULL_WIDTH
        self.whole_axes |= self.thorough and width <= _THOROUGH_WIDTH
        if self._axes is None or (self.whole_axes and len(self._axes.leftover)):
            self._axes = Axes.of(hessian, self.whole_axes)
        return self._axes


def block_inverse(
    spread: Operator, means: Tensor, totals: Tensor, bias_ridge: Tensor
) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """On weights and biases, by Sherman and Morrison's formula. The bias's ridge may be zero."""
    pull, has_bias = spread(means), bias_ridge.numel() > 0
    give = vecdot(means, pull)[:, None].add_(1 / totals)
    give = give.mul_(bias_ridge).add_(1) if has_bias else give

    def solve(G: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        along = vecdot(G, pull)[:, None]
        along = (torch.addcmul(g, along, bias_ridge) if has_bias else along).div_(give)
        W = spread(G).addcmul_(along, pull, value=-1)
        return W, along.div_(totals).sub_(vecdot(W, means)[:, None]) if has_bias else g

    return solve


def spanned_share(hessian: Hessian) -> Tensor:
    """Few rows span few directions, and in all the others there is only the ridge."""
    return (hessian.effective_rows * (_SPANNING / hessian.data.blocks.width)).clamp_max_(1)


def spread_grams(hessian: Hessian, wanted: int, columns: Tensor | None = None) -> Tensor:
    """Σ weightₖ·(x − meanₖ)(x − meanₖ)ᵀ for each output k, from about `wanted` rows for each."""
    blocks, (means, totals) = hessian.data.blocks, hessian.moments
    variance = blocks.variance
    if columns is not None:
        means, variance = means[:, columns], variance[columns]
    grams = means.new_zeros(len(means), len(variance), len(variance))
    for sample, X in hessian.parts():
        rows, roots = _drawn_rows(X, sample.weights, totals / wanted)
        rows = (rows if columns is None else rows.index_select(2, columns)).to(means)
        rows = rows.sub_(means[:, None]).mul_(roots[..., None])
        grams.baddbmm_(rows.mT, rows)
    grams = blocks.ranks.mean(grams)
    diagonal = grams.diagonal(dim1=1, dim2=2).mul_(1 + 16 * torch.finfo(grams.dtype).eps)
    if wanted < blocks.height:  # rare features may be missing from the sample, and are not flat
        diagonal.clamp_min_(totals * variance * _RARE)
    return grams


def _inverse(grams: Tensor) -> Operator:
    factor = safe_cholesky(grams)
    if len(factor) > 1:
        inverse = cholesky_inverse(factor)
        return lambda G: (G[:, None] @ inverse)[:, 0]
    return partial(factored_solve, factor[0])


def _drawn_rows(X: Tensor, weights: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """For each output, a row for each `unit` of weight, and the roots of their weights."""
    chances = weights / unit
    wanted = chances.sum(1, keepdim=True)
    # What the heaviest rows have beyond certainty goes to the others.
    boost = wanted / chances.clamp_max_(1).sum(1, keepdim=True).clamp_min_(1e-30)
    ticks = chances.mul_(boost).clamp_max_(1).cumsum(1)
    count = min(len(X), int(ticks[:, -1:].sum(1).max()) + 1)
    marks = torch.arange(count, dtype=ticks.dtype, device=ticks.device).add_(0.5)
    index = torch.searchsorted(ticks, marks.repeat(len(ticks), 1))
    drawn, index = index < len(X), index.clamp_max_(len(X) - 1)
    roots = weights.gather(1, index).maximum(unit / boost.clamp_min(1)).mul_(drawn).sqrt_()
    return X.index_select(0, index.view(-1)).view(*index.shape, X.shape[1]), roots
