"""What a subproblem returns, and what it offers to a method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor


@dataclass(frozen=True)
class Step:
    """A proposed move from x to `target`."""

    target: Tensor
    """x + s, with exact zeros and bounds where a penalty asks for them."""
    vector: Tensor
    """s, which keeps digits that `target` rounds away."""
    product: Tensor
    """Gs."""
    norm: float
    """‖s‖ in the geometry's norm."""
    damping: float
    """λ."""
    change: float
    """gᵀs + ½sᵀGs + ψ(x + s) − ψ(x)."""
    min_curvature: float
    """The least curvature relative to B that the solver met."""
    residual: float = 0.0
    """Dual norm of what an inexact solve left of the optimality condition."""
    penalty_slope: Tensor | None = None
    """The subgradient of ψ at `target` that the step yields (Doikov and Nesterov 2023, 13)."""
    solve: Callable[[Tensor, Tensor], Tensor] | None = None
    """(g′, s′) ↦ −(G + λB)⁻¹(g′ + λBs′), if a factorization makes that free."""
    bregman_share: float = 1.0
    """2ρ(x, x + s)/‖s‖², which is below 1 for a scaling function other than ½‖x‖²."""

    @property
    def felt_damping(self) -> float:
        """The multiple of ½‖s‖² that the regularizer came to."""
        return self.damping * self.bregman_share


class Model(Protocol):
    """The second-order model at one point. Later calls reuse the curvature of earlier ones."""

    def regularized(self, damping: float) -> Step:
        """Minimize q(s) + λρ(x, x + s) + ψ, raising λ by any negative curvature."""
        ...

    def cubic(self, H: float) -> Step:
        """Minimize q(s) + (H/6)‖s‖³ + ψ."""
        ...

    def finds_negative_curvature(self, noise: float) -> bool:
        """Look beyond the gradient's reach; later cubic steps use what is found.

        `noise` is the relative error of a product with G.
        """
        ...
