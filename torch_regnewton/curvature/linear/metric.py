"""The norm in which a linear model is well scaled: that of its standardized features."""

import torch
from torch import Tensor

from ...geometry import Metric
from .features import Features
from .packing import Packing


class StandardizedMetric(Metric):
    """B = diag(variance) + mean·meanᵀ for each output, with a bias as a column of ones.

    This is XᵀX/n (Doikov and Nesterov 2023, example 2) without the correlations, so ‖s‖ is
    about the change in the outputs, however the features are scaled or shifted.
    """

    def __init__(self, features: Features, packing: Packing, floor: Tensor | None = None) -> None:
        self._packing = packing
        self.mean, self.variance = features.mean, features.variance
        if floor is not None:
            self.variance = self.variance.maximum(floor)
        if packing.has_bias:
            self.mean = torch.cat([self.mean, self.mean.new_ones(1)])
            self.variance = torch.cat([self.variance, self.mean.new_zeros(1)])
        self._precision = torch.where(self.variance > 0, 1 / self.variance, 0)
        self._pull = self.mean * self._precision

    def apply(self, v: Tensor) -> Tensor:
        V = self._packing.matrix(v)
        return self._packing.vector((V * self.variance).addr_(V @ self.mean, self.mean))

    def matrix(self, like: Tensor) -> Tensor:
        if self._packing.outputs > 1:
            return super().matrix(like)
        variance, mean = (self._packing.vector(part[None]) for part in (self.variance, self.mean))
        return variance.diag().addr_(mean, mean)

    def diagonal(self, y: Tensor) -> Tensor:
        """Without the means: they add rank one, which costs CG a single iteration."""
        spread = torch.where(self.variance > 0, self.variance, 1)
        return self._packing.vector(spread.expand(self._packing.outputs, -1))

    def solve(self, g: Tensor) -> Tensor:
        G = self._packing.matrix(g)
        if self._packing.has_bias:
            V = torch.addr(G * self._precision, G[:, -1], self._pull, alpha=-1)
            V[:, -1] = torch.addmv(G[:, -1], V, self.mean, alpha=-1)
        else:
            along = G @ self._pull / (1 + self.mean @ self._pull)  # Sherman and Morrison
            V = torch.addr(G * self._precision, along, self._pull, alpha=-1)
        return self._packing.vector(V)
