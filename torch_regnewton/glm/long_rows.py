"""Long rows of a sparse X, which no diagonal can stand in for, by Woodbury's formula."""

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.linalg import vecdot

from ..linalg.operator import Operator
from ..linalg.portable import cholesky_inverse, safe_cholesky
from .design import SparseBlocks, entries_of
from .hessian import Hessian

_MOST_ROWS = 256  # for each output; their factorization then costs about ten products
_MOST_ENTRIES = 2**24  # of all outputs' factors
_HEAVY = 2.0  # leverage: a row that outweighs the diagonal in several columns
_FEWEST_ROWS = 8  # CG deals with fewer by itself
_LIGHT_SHARE = 0.3  # of the other rows' diagonal, which overstates most of their directions
_LEAST_SHARE = 1e-3  # of a column's squares, which rounding leaves of a difference


def sparse_spread_inverse(hessian: Hessian, ridge: Tensor) -> Operator:
    """Of Σᵢ weightₖᵢ·(xᵢ − meanₖ)(xᵢ − meanₖ)ᵀ + diag(ridge) for each output k."""
    ((sample, _),), blocks, (means, totals) = hessian.parts(), hessian.data.blocks, hessian.moments
    assert isinstance(blocks, SparseBlocks)
    solve = _inverse(blocks, sample.weights, means, totals, ridge.to(means))
    return solve if ridge.dtype == means.dtype else lambda G: solve(G.to(means)).to(G)


def _inverse(
    blocks: SparseBlocks, weights: Tensor, means: Tensor, totals: Tensor, ridge: Tensor
) -> Operator:
    squares = blocks.ranks.mean(blocks.combine_squares(weights))
    spread = torch.addcmul(squares, totals * means, means, value=-1)
    diagonal = spread.maximum(_LEAST_SHARE * squares).add_(ridge)
    leverage = weights * blocks.square_norms(1 / diagonal.mean(0))
    count = int((leverage > _HEAVY).sum(1).max())
    count = min(count, _MOST_ROWS, int((_MOST_ENTRIES / len(weights)) ** 0.5))
    if count < _FEWEST_ROWS or blocks.ranks.group is not None:  # ranks must solve alike
        return diagonal.reciprocal_().contiguous().mul
    rows = leverage.topk(count, dim=1).indices
    light = blocks.combine_squares(weights.scatter(1, rows, 0)).minimum(spread) * _LIGHT_SHARE
    precision = light.maximum(_LEAST_SHARE * squares).add_(ridge).reciprocal_().contiguous()
    return _woodbury(blocks[0], rows, weights.gather(1, rows).sqrt_(), means, precision)


def _woodbury(X: Tensor, rows: Tensor, roots: Tensor, means: Tensor, precision: Tensor) -> Operator:
    """Of ZᵀZ + diag(1/precision) for each output, where Z = roots·(X[rows] − mean)."""
    count, (starts, owner, source) = rows.shape[1], entries_of(X, rows.view(-1))
    columns = X.col_indices()[source] + owner // count * X.shape[1]
    values = X.values()[source] * roots.view(-1)[owner]

    def times(G: Tensor) -> Tensor:
        terms = G.reshape(-1).index_select(0, columns).mul_(values)
        return torch.zeros_like(roots).view(-1).index_add_(0, owner, terms).view_as(roots)

    plain_grams, scaled = [], values * precision.view(-1)[columns].sqrt()
    for k, (first, last) in enumerate(starts[::count].unfold(0, 2, 1).tolist()):
        used, places = columns[first:last].unique(return_inverse=True)
        dense = values.new_zeros(len(used), count)
        dense[places, owner[first:last] - k * count] = scaled[first:last]
        bags = starts[k * count : (k + 1) * count] - first
        plain_grams.append(
            F.embedding_bag(places, dense, bags, mode="sum", per_sample_weights=scaled[first:last])
        )
    pull = means * precision
    cross = times(pull).sub_(roots * vecdot(means, pull)[:, None] / 2)
    cross = cross[:, :, None] * roots[:, None]
    grams = torch.stack(plain_grams).sub_(cross).sub_(cross.mT)
    grams.diagonal(dim1=1, dim2=2).mul_(1 + _LEAST_SHARE / 10).add_(1)
    inverse = cholesky_inverse(safe_cholesky(grams))

    def solve(G: Tensor) -> Tensor:
        plain = G * precision
        shares = times(plain).addcmul_(roots, vecdot(plain, means)[:, None], value=-1)
        shares = (shares[:, None] @ inverse)[:, 0]
        taken = (means * -vecdot(shares, roots)[:, None]).contiguous()
        taken.view(-1).index_add_(0, columns, shares.view(-1).index_select(0, owner).mul_(values))
        return plain.addcmul_(taken, precision, value=-1)

    return solve
