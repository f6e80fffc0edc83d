"""Solving with a matrix on the coordinates that are free to move."""

import torch
from torch import Tensor

from .operator import Operator
from .portable import eigh


def restricted_solver(matrix: Tensor, shift: Tensor) -> Operator:
    """The inverse of |matrix + diag(shift)|. An infinite shift holds its coordinate at zero."""
    free = shift.isfinite().nonzero()[:, 0]
    if len(free) == 0:
        return torch.zeros_like
    block = matrix.index_select(0, free).index_select(1, free)
    limits, diagonal = torch.finfo(block.dtype), block.diagonal()
    diagonal += shift[free]
    # A unit diagonal gives "singular to rounding" one meaning, however the features are scaled.
    scale = diagonal.abs().clamp_min(limits.tiny**0.5).rsqrt()[:, None]
    block.mul_(scale).mul_(scale.mT)
    diagonal += 16 * limits.eps
    factor, failed = torch.linalg.cholesky_ex(block)
    root = None
    if failed:
        values, vectors = eigh(block)
        root = vectors * values.abs().clamp_min(16 * limits.eps).rsqrt()

    def solve(residual: Tensor) -> Tensor:
        rhs = residual[free, None] * scale
        if root is None:
            half = torch.linalg.solve_triangular(factor, rhs, upper=False)
            solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        else:
            solution = root @ (root.mT @ rhs)
        return torch.zeros_like(residual).index_copy_(0, free, (solution * scale)[:, 0])

    return solve
