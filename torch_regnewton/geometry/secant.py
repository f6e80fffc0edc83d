"""A metric that has learned from pairs of vectors, by limited-memory BFGS."""

import torch
from torch import Tensor

from ..linalg.bfgs import solve_compact
from ..linalg.operator import identity
from .metric import Metric


class SecantMetric(Metric):
    """γB₀, updated so that Bsᵢ ≈ rᵢ, in compact form (Byrd, Nocedal and Schnabel 1994).

    The rows of `steps` and `responses` are the pairs, oldest first, and each has sᵀr > 0.
    """

    def __init__(self, base: Metric, steps: Tensor, responses: Tensor) -> None:
        images = torch.stack([base.apply(step) for step in steps])
        unit = (steps * responses).sum(1, keepdim=True).rsqrt()  # keeps the small matrices in range
        self._base, self._steps, self._responses = base, steps * unit, responses * unit
        self._scale = (1 / (self._steps * images * unit).sum(1)).median()
        self._images = images * (unit * self._scale)
        overlaps = self._steps @ self._responses.mT
        self._lower, ones = overlaps.tril(-1), identity(len(steps), steps)
        self._coupling = torch.linalg.solve_triangular(overlaps.triu(), ones, upper=True)
        middle = self._steps @ self._images.mT + self._lower @ self._lower.mT
        middle.diagonal().mul_(1 + 16 * torch.finfo(middle.dtype).eps)
        self._factor = torch.linalg.cholesky_ex(middle)[0]
        self._basis = torch.linalg.solve_triangular(
            self._factor, self._images + self._lower @ self._responses, upper=False
        )

    def apply(self, v: Tensor) -> Tensor:
        added, removed = self._responses @ v @ self._responses, self._basis @ v @ self._basis
        return self._scale * self._base.apply(v) + added - removed

    def solve(self, g: Tensor) -> Tensor:
        pairs = self._steps, self._responses, self._coupling
        return solve_compact(*pairs, lambda rest: self._base.solve(rest) / self._scale, g)

    def matrix(self, like: Tensor) -> Tensor:
        learned = self._responses.mT @ self._responses - self._basis.mT @ self._basis
        return self._scale * self._base.matrix(like) + learned

    def diagonal(self, y: Tensor) -> Tensor:
        return self._scale * self._base.diagonal(y)
