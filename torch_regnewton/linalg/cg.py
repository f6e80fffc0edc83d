"""Preconditioned conjugate gradients, keeping a sketch of the path it took."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from .operator import InnerProduct, Operator, require_finite


@dataclass
class Path:
    """CG's moves after 1, 2, 4, 8, … iterations, and G times each.

    The legs add up to the solution. Early legs point where more heavily damped steps go, so
    their span answers other shifts well, in memory logarithmic in the iteration count.
    """

    legs: list[Tensor] = field(default_factory=list)
    products: list[Tensor] = field(default_factory=list)
    indefinite: bool = False
    """The last leg is a direction in which G + shift·B is not positive."""


def conjugate_gradients(
    hessian: Operator,
    rhs: Tensor,
    *,
    shift: float,
    metric: InnerProduct,
    preconditioner: Operator,
    tolerance: float,
    max_iterations: int,
) -> Path:
    """Solve (G + shift·B)s = rhs to a relative residual, measured in the preconditioner's norm."""
    path, residual = Path(), rhs
    direction = preconditioner(residual)
    energy = first_energy = residual @ direction
    for iteration in range(max_iterations):
        product = hessian(direction)
        shifted = torch.add(product, metric.apply(direction), alpha=shift) if shift else product
        curvature = direction @ shifted
        # A direction with hardly any curvature can be so long that this sum overflows to NaN.
        length = torch.where(curvature > 0, energy / curvature, 0)
        residual = torch.addcmul(residual, length, shifted, value=-1)
        preconditioned = preconditioner(residual)
        new_energy = residual @ preconditioned
        bend, left, whole = torch.stack([curvature, new_energy, first_energy]).tolist()
        if bend <= 0:
            path.legs.append(direction)
            path.products.append(product)
            path.indefinite = True
            break
        require_finite(left)
        if iteration & (iteration - 1) == 0:
            path.legs.append(length * direction)
            path.products.append(length * product)
        else:
            path.legs[-1].addcmul_(length, direction)
            path.products[-1].addcmul_(length, product)
        if abs(left) <= tolerance**2 * abs(whole):
            break
        direction = torch.addcmul(preconditioned, new_energy / energy, direction)
        energy = new_energy
    return path
