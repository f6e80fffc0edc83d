"""Scaling functions that are not quadratic (Doikov and Nesterov 2023, §2)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.operator import Operator
from .metric import estimate_diagonal


class Entropy:
    """Damps steps on the simplex by a smoothed entropy (Doikov and Nesterov 2023, example 3).

    The scaling function is d(x) = δΣ(xᵢ + δ)·ln(xᵢ + δ). Steps are measured in ℓ₁ and gradients in
    ℓ∞. Every parameter needs `prox=Simplex()`.

    Args:
        delta: A small δ damps small entries more than large ones, and a large δ damps all alike.
            One over the number of entries lies between.

    Examples:
        >>> from torch_regnewton import RegNewton, Simplex
        >>> x, counts = torch.full((2,), 0.5, requires_grad=True), torch.tensor([1.0, 3.0])
        >>> optimizer = RegNewton([x], prox=Simplex(), geometry=Entropy(0.1))
        >>> _ = optimizer.minimize(lambda: -counts @ x.log())
        >>> x.detach()
        tensor([0.2500, 0.7500])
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
    """Damps steps by the Bregman distance of a scaling function d of your own.

    The method's guarantees need sigma·‖h‖² ≤ hᵀ∇²d·h ≤ ‖h‖² on the feasible set (Doikov and
    Nesterov 2023, 5 and 6).

    Args:
        function: d, from the flat vector of all parameters to a scalar. Autograd differentiates it
            twice.
        sigma: The constant of strong convexity in that inequality.
        norm: The p of the ℓₚ norm in that inequality.

    Examples:
        >>> from torch_regnewton import RegNewton
        >>> geometry = Scaling(lambda v: (v @ v / 2 + v.cosh().log().sum()) / 2, sigma=0.5)
        >>> x = torch.zeros(2, requires_grad=True)
        >>> RegNewton([x], geometry=geometry).minimize(lambda: (x - 1).cosh().sum()).converged
        True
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
