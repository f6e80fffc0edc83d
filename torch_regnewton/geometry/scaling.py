"""Scaling functions that are not quadratic (Doikov and Nesterov 2023, §2)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.operator import Operator
from .metric import estimate_diagonal


class Entropy:
    """d(x) = δΣ(xᵢ + δ)·ln(xᵢ + δ) on the simplex (Doikov and Nesterov 2023, example 3).

    Steps are measured in ℓ₁ and gradients in ℓ∞, and σ = δ/(1 + nδ). Every parameter needs
    `prox=Simplex()`; over m simplices, σ = δ/(m + nδ).

    >>> Entropy(0.1).dual_norm(torch.tensor([1.0, -3.0], device="cpu"))
    3.0
    """

    def __init__(self, delta: float) -> None:
        if not 0 < delta < math.inf:
            raise ValueError(f"Entropy's delta must be positive and finite, not {delta}")
        self.delta = float(delta)
        self.sigma = self.delta / (1 + self.delta)

    def fitted(self, size: int, simplices: int) -> "Entropy":
        """A copy with the σ of `simplices` simplices that have `size` entries in all."""
        fitted = Entropy(self.delta)
        fitted.sigma = self.delta / (simplices + size * self.delta)
        return fitted

    def norm(self, v: Tensor) -> float:
        return float(v.abs().sum())

    def dual_norm(self, g: Tensor) -> float:
        return float(g.abs().max())

    def bregman(self, x: Tensor, y: Tensor) -> tuple[float, Tensor]:
        log_ratio = ((y - x) / (x + self.delta)).log1p()
        distance = ((y + self.delta) * log_ratio - (y - x)).sum()
        return self.delta * float(distance), self.delta * log_ratio

    def hessian(self, y: Tensor) -> Operator:
        return self.diagonal(y).mul

    def diagonal(self, y: Tensor) -> Tensor:
        return self.delta / (y + self.delta)


class Scaling:
    """Your own scaling function d, whose Bregman distance regularizes the step.

    `function` maps the flat vector of all parameters to a scalar, and autograd differentiates it
    twice. On the feasible set it should satisfy sigma·‖h‖² ≤ hᵀ∇²d·h ≤ ‖h‖² in the ℓₚ norm with
    p = `norm` (Doikov and Nesterov 2023, 5 and 6).

    >>> geometry = Scaling(lambda x: (x @ x / 2 + x.cosh().log().sum()) / 2, sigma=0.5)
    >>> x = torch.zeros(1, device="cpu")
    >>> round(geometry.bregman(x, x + 1)[0], 4)
    0.4669
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], sigma: float = 1.0, norm: float = 2
    ) -> None:
        if not callable(function):
            raise TypeError(f"Scaling needs a function of the flat vector, not {function!r}")
        if not 0 < sigma <= 1:
            raise ValueError(f"Scaling's sigma must be in (0, 1], not {sigma}; rescale d")
        if not norm >= 1:
            raise ValueError(f"Scaling's norm is the p of an ℓp norm, at least 1, not {norm}")
        self._function, self.sigma, self._order = function, float(sigma), norm

    def check(self, x: Tensor) -> None:
        """Raise unless the function takes a vector like x to a scalar that autograd can follow."""
        cure = f"it must map a flat vector of {len(x)} {x.dtype} to a scalar by torch operations"
        try:
            with torch.enable_grad():
                value = self._function(x.clone().requires_grad_())
        except RuntimeError as error:
            raise ValueError(f"the scaling function failed ({error}); {cure}") from error
        if not isinstance(value, Tensor) or value.ndim or not value.requires_grad:
            raise ValueError(f"the scaling function returned {value!r}; {cure}")

    def norm(self, v: Tensor) -> float:
        return float(torch.linalg.vector_norm(v, self._order))

    def dual_norm(self, g: Tensor) -> float:
        order = math.inf if self._order == 1 else 1 / (1 - 1 / self._order)
        return float(torch.linalg.vector_norm(g, order))

    def bregman(self, x: Tensor, y: Tensor) -> tuple[float, Tensor]:
        differentiate = torch.func.grad_and_value(self._function)
        (slope, before), (new_slope, after) = differentiate(x), differentiate(y)
        gradient = (new_slope - slope).detach()
        distance = after - before - slope @ (y - x)
        # Over a short step the values cancel, and the trapezoid rule is the more accurate.
        if distance < torch.finfo(x.dtype).eps ** 0.5 * before.abs():
            distance = gradient @ (y - x) / 2
        return float(distance.detach()), gradient

    def hessian(self, y: Tensor) -> Operator:
        pull_back = torch.func.vjp(torch.func.grad(self._function), y)[1]
        return lambda v: pull_back(v)[0].detach()

    def diagonal(self, y: Tensor) -> Tensor:
        return estimate_diagonal(self.hessian(y), y)
