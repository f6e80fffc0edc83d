"""BFGS from a factorization of G at a nearby point."""

import math

import torch
from torch import Tensor

from ...linalg.bfgs import Pairs
from ...linalg.operator import Operator
from ...objective.point import Point


class ReusedFactor:
    """Serves as an `Estimate` does, within one step."""

    wants_survey = False

    def __init__(self, inverse: Operator, like: Tensor) -> None:
        self._inverse, self.pairs = inverse, Pairs(None, like, frugal=True)

    def solve(self, gradient: Tensor) -> Tensor:
        return self.pairs.solve(gradient, lambda rows: torch.stack([*map(self._inverse, rows)]))

    def learn(self, step: Tensor, change: Tensor, curvature: float, end: Point | None) -> None:
        if 0 < curvature < math.inf:
            self.pairs.add(step, change, curvature)

    def forget(self) -> None:
        self.pairs.clear()
