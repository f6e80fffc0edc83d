"""Approximate inverses of Xᵀdiag(wₖ)X + diag(ridge) + shift·mean·meanᵀ, one for each output k.

Both forms act on matrices of shape (outputs, columns), where a bias is the last column.
"""

import torch
from torch import Tensor

from ...linalg.operator import Operator, identity
from ...linalg.portable import safe_cholesky
from ...objective.ranks import Ranks
from .features import ROWS_PER_COLUMN, Features, SparseFeatures
from .gram import sampled_gram
from .metric import StandardizedMetric

MAX_FULL_WIDTH = 4096
"""Beyond this many features nothing of size width² is built."""

_ROWS_PER_FACTOR = 6  # keeps a sampled covariance within a small factor of the true one


def full_is_cheap(features: Features, outputs: int) -> bool:
    """Whether a width² factorization at every step costs only a few products with X."""
    return outputs == 1 and features.width**2 <= max(8 * features.height, 512**2)


def full_preconditioner(
    features: Features,
    metric: StandardizedMetric,
    ranks: Ranks,
    weights: Tensor,
    ridge: Tensor,
    shift: float,
) -> Operator:
    """One Cholesky factor for all outputs, from rows sampled by their curvature."""
    width, weights = features.width, weights.mean(0)
    # More rows mean fewer products; this many cost about as much as one or two of them.
    wanted = min(max(4 * width, int(24 * len(weights) / width)), 64 * width)
    matrix = sampled_gram(features, ranks, weights, metric.mean, wanted)
    matrix.addr_(metric.mean, metric.mean, alpha=shift)
    matrix.diagonal().add_(ridge.mean(0))
    factor = safe_cholesky(matrix)

    def solve(residual: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, residual.mT, upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True).mT

    return solve


def factor_preconditioner(
    features: Features,
    metric: StandardizedMetric,
    ranks: Ranks,
    weights: Tensor,
    ridge: Tensor,
    shift: float,
    decorrelate: bool = False,
) -> Operator:
    """For each output, exact curvature along X's principal axes and a diagonal for the rest.

    Each class bends around its own few rows, so this needs about a third of the iterations
    of one matrix shared by all, in memory linear in the width. `decorrelate` takes the diagonal
    in a basis that suits the rest; it needs a finite ridge, and memory of width².
    """
    scores, loadings, _ = features.factors
    width, count = features.width, len(loadings)
    axes = ridge.new_zeros(count + 1, ridge.shape[1])
    axes[:count, :width], axes[count] = loadings, metric.mean

    head = ranks.mean(_second_moments(scores, weights).to(ridge.dtype))
    head[:, -1, -1] += shift
    # Woodbury's identity subtracts; a floor bounds what that cancels.
    floor = torch.finfo(ridge.dtype).eps ** (1 / 3) * head[:, -1, -1:]
    diagonal = ridge.addcmul(floor, torch.where(metric.variance > 0, metric.variance, 1))
    if not decorrelate:
        diagonal[:, :width] += ranks.mean(features.leftover(weights).to(ridge.dtype))
        return _woodbury(diagonal, axes, head)

    directions, variances = features.decorrelation
    basis = torch.block_diag(directions, identity(ridge.shape[1] - width, ridge))
    diagonal = diagonal @ basis.square()
    diagonal[:, :width].addr_(ranks.mean(weights.sum(1).to(ridge.dtype)), variances)
    solve = _woodbury(diagonal, axes @ basis, head)
    return lambda residual: solve(residual @ basis) @ basis.mT


def worth_decorrelating(features: Features, outputs: int) -> bool:
    """Whether one eigendecomposition of size width costs at most about ten products with X.

    More rows weaken a ridge, and then correlations beyond the factors cost ever more iterations.
    """
    width = features.width
    if (
        isinstance(features, SparseFeatures)
        or not len(features.factors[1]) < width <= MAX_FULL_WIDTH
    ):
        return False
    return width**2 <= features.height * outputs and ROWS_PER_COLUMN * width <= features.height


def _woodbury(diagonal: Tensor, axes: Tensor, head: Tensor) -> Operator:
    """The inverse of diag(diagonalₖ) + axesᵀ·headₖ·axes for each output k."""
    precision, root = 1 / diagonal, safe_cholesky(head)
    inner = root.mT @ ((axes * precision[:, None]) @ axes.mT) @ root + identity(len(axes), axes)
    core = torch.linalg.solve_triangular(safe_cholesky(inner), root.mT, upper=False)

    def solve(residual: Tensor) -> Tensor:
        scaled = residual * precision
        along = (scaled @ axes.mT)[:, None] @ core.mT @ core
        return scaled.addcmul_(along[:, 0] @ axes, precision, value=-1)

    return solve


def _second_moments(scores: Tensor, weights: Tensor) -> Tensor:
    """Σᵢ wₖᵢ·tᵢtᵢᵀ for t = (scores, 1) and each output k, from rows drawn in proportion to wₖ."""
    outputs, rows = weights.shape
    draws = max(128, _ROWS_PER_FACTOR * scores.shape[1])
    totals = weights.sum(1)[:, None, None].to(scores.dtype)
    if rows <= draws:
        chosen, shares = scores.expand(outputs, -1, -1), weights[..., None].to(scores.dtype)
    else:
        cumulative = weights.cumsum(1)
        marks = (torch.arange(draws, dtype=weights.dtype, device=weights.device) + 0.5) / draws
        index = torch.searchsorted(cumulative, cumulative[:, -1:] * marks).clamp_max_(rows - 1)
        chosen = scores.index_select(0, index.view(-1)).view(outputs, draws, scores.shape[1])
        shares = totals / draws
    chosen = torch.nn.functional.pad(chosen, (0, 1), value=1.0).mul_(shares.sqrt())
    moments = chosen.mT @ chosen
    # Few rows can carry a class, and then its sample says little about the other directions.
    moments.diagonal(dim1=1, dim2=2).mul_(1.01)
    return moments
