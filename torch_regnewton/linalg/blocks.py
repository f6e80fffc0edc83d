"""Block-diagonal matrices, restricted to the coordinates that are free to move."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .operator import Operator


@dataclass(frozen=True)
class Blocks:
    """A symmetric matrix A that is zero outside square blocks of equal size."""

    index: Tensor
    """(blocks, size): the coordinates of each block. None occurs twice."""
    matrices: Tensor
    """(blocks, size, size), or (1, size, size) if all blocks are alike."""

    def solver(self, weights: Tensor, diagonal: Tensor) -> Operator:
        """The inverse of WAW + diag(diagonal) where W = diag(weights) is not zero, else zero."""
        free = weights[self.index] != 0
        size = int(free.sum(1).max())
        # Free coordinates come first; blocks with fewer are padded with held ones.
        order = free.to(torch.uint8).argsort(dim=1, descending=True, stable=True)[:, :size]
        index, free = self.index.gather(1, order), free.gather(1, order)
        source = self.matrices.expand(len(index), -1, -1)
        matrices = torch.stack(
            [
                matrix.index_select(0, rows).index_select(1, rows)
                for matrix, rows in zip(source, order)
            ]
        )
        scale, added = weights[index], diagonal[index]
        # A unit diagonal keeps unscaled features within the range of any dtype.
        pivots = matrices.diagonal(dim1=1, dim2=2).abs() * scale * scale + added
        root = torch.where(free, pivots.clamp_min(torch.finfo(pivots.dtype).tiny).rsqrt(), 0)
        scale = (scale * root).to(matrices.dtype)
        matrices.mul_(scale[:, None]).mul_(scale[..., None])
        matrices.diagonal(dim1=1, dim2=2).add_(torch.where(free, added * root * root, 1))
        solve = _definite_solver(matrices)

        def restricted(residual: Tensor) -> Tensor:
            result = torch.zeros_like(residual)
            result[index] = solve((residual[index] * root)[..., None])[..., 0] * root
            return result

        return restricted


def _definite_solver(matrices: Tensor) -> Operator:
    """The inverse of matrices with a unit diagonal; of their absolute value if indefinite."""
    rounding = 16 * torch.finfo(matrices.dtype).eps
    matrices.diagonal(dim1=1, dim2=2).add_(rounding)
    factor, failed = torch.linalg.cholesky_ex(matrices)
    if not failed.any():

        def solve(rhs: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, rhs, upper=False)
            return torch.linalg.solve_triangular(factor.mT, half, upper=True)

        return solve
    values, vectors = torch.linalg.eigh(matrices)
    values = values.abs().clamp_min(rounding)[..., None]
    return lambda rhs: vectors @ (vectors.mT @ rhs / values)
