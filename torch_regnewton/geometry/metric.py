"""The norm of a fixed positive definite matrix."""

import math

from torch import Tensor

from ..linalg.operator import Operator


class Metric:
    """‖s‖² = sᵀBs and ‖g‖*² = gᵀB⁻¹g."""

    sigma = 1.0

    def __init__(self, *, apply: Operator, solve: Operator) -> None:
        self._apply, self._solve = apply, solve

    def apply(self, v: Tensor) -> Tensor:
        return self._apply(v)

    def solve(self, g: Tensor) -> Tensor:
        return self._solve(g)

    def norm(self, v: Tensor) -> float:
        return math.sqrt(abs(float(v @ self.apply(v))))

    def dual_norm(self, g: Tensor) -> float:
        return math.sqrt(abs(float(g @ self.solve(g))))


def _unchanged(v: Tensor) -> Tensor:
    return v


EUCLIDEAN = Metric(apply=_unchanged, solve=_unchanged)
