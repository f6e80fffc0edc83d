"""The auxiliary function of a contracting proximal step (Doikov and Nesterov 2023, §6)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..geometry import Metric
from ..linalg.operator import Curvature, InnerProduct, Operator, to_matrix
from ..objective.objective import Objective
from ..objective.point import Point
from .model import QuadraticModel
from .restarts import mix


@dataclass
class Contraction:
    """h(v)/b = f(z)/α + ψ(v) + β_φ(vₖ; v)/b, up to a constant.

    Here z = xₖ + α(v − xₖ) with α = bₖ₊₁/Bₖ₊₁, and φ(v) = ⅔‖v − x₀‖³.
    """

    objective: Objective
    metric: Metric
    x0: Tensor
    x: Tensor
    v: Tensor
    alpha: float
    b: float
    latest: Point
    """The objective at the z of the last evaluation."""

    def evaluate(self, v: Tensor) -> Point:
        self.latest = self.objective.evaluate(mix(self.objective, self.x, v, self.alpha))
        return self.lift(self.latest.x if self.alpha == 1 else v, self.latest)

    def lift(self, v: Tensor, z: Point) -> Point:
        """h at v, from the objective at its z."""
        if not z.finite:
            return replace(z, x=v)
        (r, image), (old_r, old_image) = self.radius(v), self.radius(self.v)
        old_slope = 2 * old_r * old_image
        loss = z.loss / self.alpha + (2 / 3 * r * r * r - float(old_slope @ (v - self.v))) / self.b
        subgradient = gradient = z.gradient + (2 * r * image - old_slope) / self.b
        if (penalty := self.objective.penalty) is not None:
            loss += penalty.value(v) - penalty.value(z.x) / self.alpha
            subgradient = penalty.subgradient(v, gradient)
        size = float(subgradient.norm())
        return replace(
            z, x=v, loss=loss, gradient=gradient, subgradient=subgradient, gradient_size=size
        )

    def radius(self, v: Tensor) -> tuple[float, Tensor]:
        """‖v − x₀‖ and B(v − x₀)."""
        half_square, image = self.metric.bregman(self.x0, v)
        return (2 * abs(half_square)) ** 0.5, image


class ContractedCurvature(Curvature):
    """αG + ∇²φ(v)/b, where ∇²φ(v) = 2r(B + uuᵀ) with r = ‖v − x₀‖ and u = B(v − x₀)/r."""

    def __init__(self, curvature: Curvature, h: Contraction, v: Tensor) -> None:
        r, image = h.radius(v)
        self._curvature, self._metric, self._alpha = curvature, h.metric, h.alpha
        self._weight, self._unit = 2 * r / h.b, image / (r or 1.0)
        self.convex = curvature.convex

    def __call__(self, v: Tensor) -> Tensor:
        return self._alpha * self._curvature(v) + self._bowl(v)

    def dense(self, like: Tensor) -> Tensor:
        return self._alpha * self._curvature.dense(like) + to_matrix(self._bowl, like)

    def diagonal(self) -> Tensor | None:
        if (known := self._curvature.diagonal()) is None:
            return None
        return self._alpha * known + self._weight * self._metric.diagonal(known)

    def preconditioner(self, shift: float, metric: InnerProduct) -> Operator | None:
        shift = (shift + self._weight) / self._alpha
        return self._scaled(self._curvature.preconditioner(shift, metric))

    def restricted(self, shift: Tensor) -> Operator | None:
        bowl = self._weight * self._metric.diagonal(self._unit)
        return self._scaled(self._curvature.restricted((shift + bowl) / self._alpha))

    def _scaled(self, solve: Operator | None) -> Operator | None:
        return None if solve is None else lambda residual: solve(residual) / self._alpha

    def _bowl(self, v: Tensor) -> Tensor:
        return self._weight * torch.addcmul(self._metric.apply(v), self._unit, self._unit @ v)


class ContractedModel(QuadraticModel):
    """The objective's curvature at z, which `contract` turns into a model of h at v."""

    _contracted: tuple[Contraction, Point] | None = None

    def contract(self, h: Contraction, at: Point) -> None:
        self._contracted = h, at
        self._build()

    def _build(self) -> None:
        if self._contracted is None:
            return super()._build()
        h, at = self._contracted
        self._model = self._model_of(at, ContractedCurvature(self.curvature, h, at.x))
