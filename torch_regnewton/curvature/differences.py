"""Curvature from differences of gradients, where autograd has no second derivative."""

from typing import Any, Self

import torch
from torch import Tensor

from ..objective.objective import Objective
from ..objective.point import Point
from .base import ClosureCurvature, Request


class DifferencedCurvature(ClosureCurvature):
    """Gv ≈ (g(x + hv) − g(x − hv))/2h, or a one-sided form that stays feasible."""

    name = "differences"

    @classmethod
    def at(
        cls, objective: Objective, point: Point, request: Request, memory: Any
    ) -> tuple[Self | None, Any]:
        return cls(objective, point) if objective.traits.differenced else None, memory

    @property
    def noise(self) -> float:
        return 10 * self.point.eps**0.5  # that of a one-sided difference, with a margin

    def times(self, v: Tensor) -> Tensor:
        product = torch.zeros_like(v)
        for place, weight in self.stencil(v):
            change = self.objective.evaluate(place).closure_gradient - self.point.closure_gradient
            product.add_(change, alpha=weight)
        return product

    def stencil(self, v: Tensor) -> list[tuple[Tensor, float]]:
        """Points pᵢ near x, and weights with Σwᵢ(pᵢ − x) = v."""
        x, eps, size = (
            self.point.x,
            max(self.point.eps, self.objective.product_eps),
            float(v.norm()),
        )
        if size == 0:
            return []
        extent = float(x.norm()) or 1.0
        # Each length balances the formula's own error against rounding.
        if self.objective.penalty is not None:
            return self.objective.penalty.difference_points(x, v, eps**0.5 * extent)
        h = eps ** (1 / 3) * extent / size
        return [(x + h * v, 0.5 / h), (x - h * v, -0.5 / h)]


class ZeroCurvature(DifferencedCurvature):
    """G = 0, which leaves a gradient step: the last resort where no product is finite."""

    def times(self, v: Tensor) -> Tensor:
        return torch.zeros_like(v)
