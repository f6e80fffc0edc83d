"""A linear model's curvature where a penalty or a bound holds some of the coordinates."""

from functools import cached_property

import torch
from torch import Tensor

from ...linalg.operator import Operator
from ...linalg.restricted import restricted_solver
from ..ranks import Ranks
from .features import Features, SparseFeatures
from .gram import sampled_gram
from .metric import StandardizedMetric
from .packing import Packing
from .preconditioner import factor_preconditioner

_MAX_SKETCH_WIDTH = 512
_MAX_WORKING_SET = 2048


class LinearFaces:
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
        self._one_block = packing.outputs == 1 and not isinstance(features, SparseFeatures)
        self._working_set: tuple[Tensor, Tensor] | None = None

    @cached_property
    def sketch(self) -> Tensor | None:
        """G as a matrix, if there is one output and few features."""
        if not self._one_block or self._features.width > _MAX_SKETCH_WIDTH:
            return None
        matrix = self._gram(self._metric.mean, None)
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
        few = self._one_block and shift.isfinite().sum() <= _MAX_WORKING_SET
        solve = self._on_working_set(shift[0]) if few else self._by_factors(shift)
        return lambda residual: packing.vector(solve(packing.matrix(residual))) / self._scale

    def _on_working_set(self, shift: Tensor) -> Operator:
        """Only the free columns enter the matrix, which lasts until one more is freed."""
        wanted, width = shift.isfinite(), self._features.width
        if self._working_set is None or (wanted & ~self._working_set[0]).any():
            wanted[width:] = True
            columns = wanted[:width].nonzero()[:, 0]
            self._working_set = wanted, self._gram(self._metric.mean[wanted], columns)
        wanted, matrix = self._working_set
        solve = restricted_solver(matrix, shift[wanted])
        return lambda rows: torch.zeros_like(rows).masked_scatter_(wanted, solve(rows[0, wanted]))

    def _by_factors(self, shift: Tensor) -> Operator:
        solve = factor_preconditioner(
            self._features, self._metric, self._ranks, self._weights, shift, 0.0
        )
        if not self._softmax:
            return solve
        # Moving a column alike in all classes meets only the shift, which no block can know.
        stiffness = shift.sum(0)
        return lambda rows: solve(rows) + rows.sum(0) / stiffness

    def _gram(self, mean: Tensor, columns: Tensor | None) -> Tensor:
        # This many rows cost about four products, and spare more than that on the faces.
        wanted_rows = max(8 * len(mean), 64 * self._weights.shape[1] // len(mean))
        return sampled_gram(
            self._features, self._ranks, self._weights[0], mean, wanted_rows, columns
        )
