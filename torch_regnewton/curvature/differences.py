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
        objective, point = self.objective, self.point
        size = float(v.norm())
        if size == 0:
            return torch.zeros_like(v)
        extent = float(point.x.norm()) or 1.0
        # Each length balances the formula's own error against rounding.
        if objective.penalty is not None:
            stencil = objective.penalty.difference_points(point.x, v, point.eps**0.5 * extent)
        else:
            h = point.eps ** (1 / 3) * extent / size
            stencil = [(point.x + h * v, 0.5 / h), (point.x - h * v, -0.5 / h)]
        product = torch.zeros_like(v)
        for place, weight in stencil:
            change = objective.evaluate(place).closure_gradient - point.closure_gradient
            product.add_(change, alpha=weight)
        return product


class ZeroCurvature(DifferencedCurvature):
    """G = 0, which leaves a gradient step: the last resort where no product is finite."""

    def times(self, v: Tensor) -> Tensor:
        return torch.zeros_like(v)
