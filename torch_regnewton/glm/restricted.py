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
_MAX_FREE = 2048  # coordinates: 32 MB for their matrix
_HELD = 1e15  # times an output's curvature: a ridge that is as good as infinite


class Restricted:
    """For one Hessian. Vectors are in its order, and in the dtype of `ridge`."""

    def __init__(self, hessian: Hessian, ridge: Tensor) -> None:
        self._hessian, self._data, self._ridge = hessian, hessian.data, ridge
        self._dense = not hessian.data.blocks.is_sparse
        self._working_set: tuple[Tensor, Tensor] | None = None
        """Columns and their matrix, which lasts until another column is freed."""

    @cached_property
    def sketch(self) -> Tensor | None:
        """G as a matrix, if there is one output and few features."""
        data = self._data
        if not self._dense or data.outputs > 1 or data.blocks.width > _MAX_SKETCH_WIDTH:
            return None
        matrix = self._matrix(None)
        matrix.diagonal().add_(self._ridge)
        return matrix

    def inverse(self, shift: Tensor) -> Operator:
        """Of G + diag(shift); an infinite shift holds its coordinate."""
        if self.sketch is not None:
            return restricted_solver(self.sketch, shift)
        data, width, shift = self._data, self._data.blocks.width, shift + self._ridge
        if self._dense and data.outputs == 1 and shift.isfinite().sum() <= _MAX_FREE:
            return self._on_working_set(shift)
        blocks = self._by_axes(shift := torch.cat(data.split(shift), 1))
        stiffness = shift.sum(0)

        def solve(residual: Tensor) -> Tensor:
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

    def _on_working_set(self, shift: Tensor) -> Operator:
        free, width = shift.isfinite(), self._data.blocks.width
        if self._working_set is None or (free & ~self._working_set[0]).any():
            free[width:] = True  # the matrix always has room for the bias
            self._working_set = free, self._matrix(free[:width].nonzero()[:, 0])
        kept, matrix = self._working_set
        solve = restricted_solver(matrix, shift[kept])
        return lambda rows: torch.zeros_like(rows).masked_scatter_(kept, solve(rows[kept]))

    def _matrix(self, columns: Tensor | None) -> Tensor:
        """For one output and without the ridge, on some columns or all and then any bias."""
        data, ((mean,), (total,)) = self._data, self._hessian.moments
        mean = (mean if columns is None else mean[columns]).to(self._ridge)
        size, rows = len(mean) + 1, int(data.blocks.height)
        # This many rows cost about four products, and spare more than that on the faces.
        (spread,) = spread_grams(self._hessian, max(8 * size, 64 * rows // size), columns)
        mean = F.pad(mean, (0, int(data.has_bias)), value=1.0)
        matrix = torch.outer(mean * total, mean)
        matrix[: len(spread), : len(spread)] += spread
        return matrix
