"""A linear model's curvature where a penalty or a bound holds some of the coordinates."""

from functools import cached_property

import torch
from torch import Tensor

from ...linalg.operator import Operator
from ...linalg.restricted import restricted_solver
from ...objective.ranks import Ranks
from .features import Features, SparseFeatures
from .gram import sampled_gram
from .metric import StandardizedMetric
from .packing import Packing
from .preconditioner import factor_preconditioner

_MAX_SKETCH_WIDTH = 512  # a face's factorization still costs less than a product
_MAX_BLOCK_ENTRIES = 2048**2  # 32 MB for the blocks of all outputs
_PATIENCE = 20
"""With several outputs, solves at one point before full blocks are worth their cost."""


class RestrictedBlocks:
    """Estimates of G = scale·Xᵀdiag(weightsₖ)X + diag(ridge), with a block for each output k."""

    def __init__(
        self,
        features: Features,
        packing: Packing,
        metric: StandardizedMetric,
        ranks: Ranks,
        weights: Tensor,
        scale: float,
        ridge: Tensor,
        softmax: bool,
    ) -> None:
        self._features, self._packing, self._metric, self._ranks = features, packing, metric, ranks
        self._weights, self._scale, self._ridge, self._softmax = (
            weights,
            scale,
            ridge.abs(),
            softmax,
        )
        self._dense, self._solves = not isinstance(features, SparseFeatures), 0
        self._working_sets: dict[int, tuple[Tensor, Tensor]] = {}

    @cached_property
    def sketch(self) -> Tensor | None:
        """G as a matrix, if there is one output and few features."""
        if not self._dense or len(self._weights) > 1 or self._features.width > _MAX_SKETCH_WIDTH:
            return None
        matrix = self._gram(0, self._metric.mean, None)
        order = self._packing.vector(torch.arange(len(matrix), device=matrix.device)[None])
        matrix = matrix.index_select(0, order).index_select(1, order).mul_(self._scale)
        matrix.diagonal().add_(self._ridge)
        return matrix

    def restricted(self, shift: Tensor) -> Operator:
        """An approximate inverse of G + diag(shift); an infinite shift holds its coordinate."""
        if self.sketch is not None:
            return restricted_solver(self.sketch, shift)
        packing = self._packing
        shift = packing.matrix(shift + self._ridge) / self._scale
        fits = self._dense and shift.isfinite().sum(1).square().sum() <= _MAX_BLOCK_ENTRIES
        if fits and (len(shift) == 1 or self._solves >= _PATIENCE):
            blocks = self._by_blocks(shift)
        else:
            blocks = factor_preconditioner(
                self._features, self._metric, self._ranks, self._weights, shift, 0.0
            )
        stiffness = shift.sum(0)

        def solve(residual: Tensor) -> Tensor:
            self._solves += 1
            rows = packing.matrix(residual)
            result = blocks(rows)
            if self._softmax:
                # Moving a column alike in all classes meets only the shift; no block knows that.
                result = result + rows.sum(0) / stiffness
            return packing.vector(result) / self._scale

        return solve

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
        known, width = self._working_sets.get(output), self._features.width
        if known is None or (free & ~known[0]).any():
            free[width:] = True  # the matrix always has room for the bias
            columns = free[:width].nonzero()[:, 0]
            self._working_sets[output] = free, self._gram(output, self._metric.mean[free], columns)
        return self._working_sets[output]

    def _gram(self, output: int, mean: Tensor, columns: Tensor | None) -> Tensor:
        size, (outputs, rows) = max(1, len(mean)), self._weights.shape
        # This many rows cost about four products, and spare more than that on the faces.
        wanted = max(8 * size, 64 * rows // size) if outputs == 1 else 4 * max(size, 64)
        return sampled_gram(
            self._features, self._ranks, self._weights[output], mean, wanted, columns
        )
