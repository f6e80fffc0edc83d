"""What every geometry offers."""

from typing import Protocol

from torch import Tensor

from ..linalg.operator import Operator


class Geometry(Protocol):
    """A norm, and a scaling function d with σ‖h‖² ≤ hᵀ∇²d·h ≤ ‖h‖² (Doikov, Nesterov 2023, 5-6)."""

    sigma: float

    def norm(self, v: Tensor) -> float: ...

    def dual_norm(self, g: Tensor) -> float: ...

    def bregman(self, x: Tensor, y: Tensor) -> tuple[float, Tensor]:
        """ρ(x, y) = d(y) − d(x) − ∇d(x)ᵀ(y − x), and its gradient ∇d(y) − ∇d(x)."""
        ...

    def hessian(self, y: Tensor) -> Operator:
        """v ↦ ∇²d(y)·v."""
        ...

    def diagonal(self, y: Tensor) -> Tensor:
        """A positive estimate of the diagonal of ∇²d(y)."""
        ...
