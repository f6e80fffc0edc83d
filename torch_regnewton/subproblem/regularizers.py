"""The smooth convex term R that a method adds to the quadratic model."""

import math

from torch import Tensor

from ..geometry import Geometry
from ..linalg.operator import Operator


class Regularizer:
    """R(y) = λρ(x, y) (Doikov and Nesterov 2023, 11)."""

    def __init__(self, geometry: Geometry, x: Tensor, damping: float) -> None:
        self.geometry, self._x, self._damping = geometry, x, damping

    def at(self, y: Tensor) -> tuple[float, Tensor]:
        """R(y) and ∇R(y)."""
        distance, gradient = self.geometry.bregman(self._x, y)
        return self._damping * distance, self._damping * gradient

    def damping(self, y: Tensor) -> float:
        """The λ in ∇R(y) = λ∇ρ(x, y)."""
        return self._damping

    def hessian(self, y: Tensor) -> tuple[float, Operator]:
        """A number and an operator whose product is ∇²R(y), or a bound on it."""
        return self._damping, self.geometry.hessian(y)

    def stiffen(self, curvature: float) -> None:
        """Answer a direction in which G has this negative curvature, relative to ∇²d."""
        self._damping -= 2 * curvature

    def relax(self) -> None:
        """Take back some of what was only meant to help the solver on its way."""


class CubicRegularizer(Regularizer):
    """R(y) = (H/6)‖y − x‖³ in the norm of a `Metric` (Nesterov 2006, 3.1).

    ∇²R vanishes at x, so Newton's systems use at least `least_damping` for a while.
    """

    def __init__(self, geometry: Geometry, x: Tensor, H: float, least_damping: float) -> None:
        super().__init__(geometry, x, least_damping)
        self._H = H

    def at(self, y: Tensor) -> tuple[float, Tensor]:
        r, image = self._radius(y)
        return self._H * r * r * r / 6, self._H * r / 2 * image

    def damping(self, y: Tensor) -> float:
        return self._H * self._radius(y)[0] / 2

    def hessian(self, y: Tensor) -> tuple[float, Operator]:
        r, image = self._radius(y)
        metric = self.geometry.hessian(y)
        if self._H * r / 2 <= self._damping:
            return self._damping, metric
        unit = image / r
        return self._H * r / 2, lambda v: metric(v).addcmul(unit, unit @ v)

    def stiffen(self, curvature: float) -> None:
        self._damping = max(-1.5 * curvature, 2 * self._damping)

    def relax(self) -> None:
        self._damping /= 8

    def _radius(self, y: Tensor) -> tuple[float, Tensor]:
        half_square, image = self.geometry.bregman(self._x, y)
        return math.sqrt(2 * abs(half_square)), image
