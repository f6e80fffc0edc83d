"""Approximate inverses of XᵀDX + a diagonal, where a penalty or a bound holds some coordinates."""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..linalg.operator import Operator
from ..linalg.restricted import restricted_solver
from .axes import Axes
from .hessian import Hessian
from .long_rows import sparse_spread_inverse
from .preconditioners import block_inverse, spanned_share, spread_grams

_MAX_SKETCH_WIDTH = 512  # a face's factorization still costs less than a product
_MAX_BLOCK_ENTRIES = 2048**2  # 32 MB for the blocks of all outputs
_PATIENCE = 20
"""With several outputs, solves at one point before full blocks are worth their cost."""
_HELD = 1e15  # times an output's curvature: a ridge that is as good as infinite


class Restricted:
    """For one Hessian. Vectors are in its order, and in the dtype of `ridge`."""

    def __init__(self, hessian: Hessian, ridge: Tensor) -> None:
        self._hessian, self._data, self._ridge = hessian, hessian.data, ridge
        self._dense, self._solves = not hessian.data.blocks.is_sparse, 0
        self._working_sets: dict[int, tuple[Tensor, Tensor]] = {}

    @cached_property
    def sketch(self) -> Tensor | None:
        """G as a matrix, if there is one output and few features."""
        data = self._data
        if not self._dense or data.outputs > 1 or data.blocks.width > _MAX_SKETCH_WIDTH:
            return None
        matrix = self._block(0, None)
        matrix.diagonal().add_(self._ridge)
        return matrix

    def inverse(self, shift: Tensor) -> Operator:
        """Of G + diag(shift); an infinite shift holds its coordinate."""
        if self.sketch is not None:
            return restricted_solver(self.sketch, shift)
        data, width = self._data, self._data.blocks.width
        shift = torch.cat(data.split(shift + self._ridge), 1)
        fits = self._dense and shift.isfinite().sum(1).square().sum() <= _MAX_BLOCK_ENTRIES
        by_blocks = fits and (len(shift) == 1 or self._solves >= _PATIENCE)
        blocks = self._by_blocks(shift) if by_blocks else self._by_axes(shift)
        stiffness = shift.sum(0)

        def solve(residual: Tensor) -> Tensor:
            self._solves += 1
            result = blocks(rows := torch.cat(data.split(residual), 1))
            if self._hessian.classes is not None:
                # Moving a column alike in all classes meets only the shift; no block knows that.
                result = result + rows.sum(0) / stiffness
            return data.join(result[:, :width], result[:, width:])

        return solve

    def _by_axes(self, shift: Tensor) -> Operator:
        hessian, blocks, free = self._hessian, self._data.blocks, shift.isfinite()
        means, totals = (part.to(shift) for part in hessian.moments)
        width, held = blocks.width, _HELD * totals
        # Woodbury's identity subtracts; a floor bounds what that cancels.
        floor = torch.finfo(shift.dtype).eps ** (1 / 3) * totals * blocks.scale
        ridge = shift[:, :width] + floor
        if self._dense:
            spread = self._axes.woodbury(totals * spanned_share(hessian), ridge)
        else:
            spread = sparse_spread_inverse(hessian, ridge)
        solve = block_inverse(spread, means, totals, shift[:, width:].where(free[:, width:], held))
        return lambda rows: torch.cat(solve(*(rows * free).tensor_split([width], 1)), 1).mul_(free)

    @cached_property
    def _axes(self) -> Axes:
        return Axes.of(self._hessian, whole=False).to(self._ridge)

    def _by_blocks(self, shift: Tensor) -> Operator:
        sets = [self._working_set(output, row.isfinite()) for output, row in enumerate(shift)]
        solvers = [restricted_solver(matrix, row[kept]) for (kept, matrix), row in zip(sets, shift)]

        def solve(rows: Tensor) -> Tensor:
            result = torch.zeros_like(rows)
            for (kept, _), solver, source, target in zip(sets, solvers, rows, result):
                target[kept] = solver(source[kept])
            return result

        return solve

    def _working_set(self, output: int, free: Tensor) -> tuple[Tensor, Tensor]:
        """The columns that are free and their matrix, which lasts until one more is freed."""
        known, width = self._working_sets.get(output), self._data.blocks.width
        if known is None or (free & ~known[0]).any():
            free[width:] = True  # the matrix always has room for the bias
            self._working_sets[output] = free, self._block(output, free[:width].nonzero()[:, 0])
        return self._working_sets[output]

    def _block(self, output: int, columns: Tensor | None) -> Tensor:
        """One output's, without the ridge, for some columns or all and then any bias."""
        data, (means, totals) = self._data, self._hessian.moments
        mean = (means[output] if columns is None else means[output, columns]).to(self._ridge)
        size, rows = len(mean) + 1, int(data.blocks.height)
        # This many rows cost about four products, and spare more than that on the faces.
        wanted = max(8 * size, 64 * rows // size) if data.outputs == 1 else 4 * max(size, 64)
        (spread,) = spread_grams(self._hessian, wanted, slice(output, output + 1), columns)
        mean = F.pad(mean, (0, int(data.has_bias)), value=1.0)
        matrix = torch.outer(mean * totals[output], mean)
        matrix[: len(spread), : len(spread)] += spread
        return matrix
