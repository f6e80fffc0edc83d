"""Preconditioners for a linear model in which a penalty or a bound holds some coordinates."""

import torch
from torch import Tensor

from ...linalg.operator import Operator
from ...linalg.restricted import restricted_solver
from ..ranks import Ranks
from .features import Features, SparseFeatures
from .metric import StandardizedMetric
from .preconditioner import _sample_rows, factor_preconditioner

import os

_MAX_COLUMNS = int(os.environ.get("MC", 2048))
_KC = int(os.environ.get("KC", 128))
_RW = float(os.environ.get("RW", 24))
_R4 = int(os.environ.get("R4", 4))


class FacePreconditioners:
    """Approximate inverses of Xᵀdiag(wₖ)X + diag(shiftₖ) on the columns with a finite shift."""

    def __init__(
        self, features: Features, metric: StandardizedMetric, ranks: Ranks, weights: Tensor
    ) -> None:
        self._features, self._metric, self._ranks, self._weights = features, metric, ranks, weights
        self._blocks: dict[int, tuple[Tensor, Tensor]] = {}

    def __call__(self, shift: Tensor) -> Operator:
        free = shift.isfinite()
        widest = int(free.sum(1).max())
        if isinstance(self._features, SparseFeatures) or widest > (
            _MAX_COLUMNS if len(free) == 1 else _KC
        ):
            return factor_preconditioner(
                self._features, self._metric, self._ranks, self._weights, shift, 0.0
            )
        blocks = [self._block(output, wanted) for output, wanted in enumerate(free)]
        solvers = [
            restricted_solver(matrix, row[columns]) for (columns, matrix), row in zip(blocks, shift)
        ]

        def solve(residual: Tensor) -> Tensor:
            result = torch.zeros_like(residual)
            for (columns, _), solver, source, target in zip(blocks, solvers, residual, result):
                target[columns] = solver(source[columns])
            return result

        return solve

    def _block(self, output: int, wanted: Tensor) -> tuple[Tensor, Tensor]:
        wanted = wanted.clone()
        if known := self._blocks.get(output):
            if wanted[known[0]].sum() == wanted.sum():
                return known
            wanted[known[0]] = True
        features = self._features
        wanted[features.width :] = True
        if 3 * wanted.sum() > len(wanted) or len(wanted) <= 128:
            wanted[:] = True
        columns = wanted.nonzero()[:, 0]
        self._blocks[output] = columns, self._gram(self._weights[output], columns)
        return self._blocks[output]

    def _gram(self, weights: Tensor, all_columns: Tensor) -> Tensor:
        features, ranks = self._features, self._ranks
        columns = all_columns[all_columns < features.width]
        width = max(1, len(columns))
        wanted = min(max(_R4 * width, int(_RW * len(weights) / width)), 64 * width)
        index, boost = _sample_rows(weights, wanted)
        roots = (weights[index] * boost).sqrt()
        rows = features.rows(index, weights.dtype)
        width = len(columns)
        if width < features.width:
            rows = rows.index_select(1, columns)
        rows.mul_(roots[:, None])
        mean = self._metric.mean[all_columns]
        centred = mean.new_empty(width + 1, width + 1)
        centred[:width, :width] = rows.mT @ rows
        centred[-1, :width] = centred[:width, -1] = roots @ rows
        centred[-1, -1] = roots @ roots
        centred = ranks.mean(centred)
        diagonal = centred.diagonal()
        diagonal *= 1 + 16 * torch.finfo(rows.dtype).eps
        if ranks.mean_of(len(weights) - len(index), mean) > 0:
            diagonal[:width] += features.variance[columns] * (diagonal[-1] / (2 * wanted))
        cross = centred[-1, : len(mean)].clone()
        cross[width:] = 0
        matrix = torch.outer(mean, centred[-1, -1] * mean + cross).addr_(cross, mean)
        matrix[:width, :width] += centred[:width, :width]
        return matrix
