"""The lower model on which acceleration rests (Nesterov 2006, Lemma 4)."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..geometry import Metric
from ..objective.point import Point
from ..prox import Penalty
from ..subproblem.support import support_point

GAMMA = 27.0  # as in π_27L (4.12)


@dataclass(frozen=True)
class Estimate:
    """Σaᵢ[f(xᵢ) + ∇f(xᵢ)ᵀ(v − xᵢ) + ψ(v)] + (γ/3)‖v − x₀‖³, which is least at `v`.

    As long as A·F(x) is below its least value (4.13), F(x) − F* ≤ γ‖x₀ − x*‖³/(3A).
    The paper's weights are divided by L here, so that L may change.
    """

    x0: Tensor
    v: Tensor
    s: Tensor | float = 0.0
    """−Σaᵢ∇f(xᵢ)."""
    A: float = 0.0
    """Σaᵢ."""
    level: float = 0.0
    """The sum of the linear terms at x₀."""
    least: float = 0.0

    def adding(self, a: float, x: Point, metric: Metric, penalty: Penalty | None) -> "Estimate":
        psi = (lambda _: 0.0) if penalty is None else penalty.value
        s, A = self.s - a * x.gradient, self.A + a
        level = self.level + a * (x.loss - psi(x.x) + float(x.gradient @ (self.x0 - x.x)))
        v = support_point(self.x0, s / A, GAMMA / A, metric, penalty)
        r = metric.norm(v - self.x0)
        least = level - float(s @ (v - self.x0)) + A * psi(v) + GAMMA / 3 * r * r * r
        return Estimate(self.x0, v, s, A, level, least)

    def certifies(self, loss: float) -> bool:
        return self.A * loss <= self.least

    def safe_weight(self, L: float) -> float:
        """The a with a³ = (γ/6L)(A + a)², for which (4.15) carries (4.13) over one more step."""
        a = GAMMA / 6 / L
        for _ in range(20):  # rises to the root, so every iterate is safe
            a = math.cbrt(GAMMA / 6 / L) * (self.A + a) ** (2 / 3)
        return a
