"""Preconditioned conjugate gradients, keeping a sketch of the path it took."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .operator import InnerProduct, Operator, read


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
    may_stop: Callable[[list[float]], bool] | None = None,
    stride: int = 1,
) -> Path:
    """Solve (G + shift·B)s = rhs to a relative residual, measured in the preconditioner's norm.

    `may_stop` has a veto. It gets what each iteration has gained on the quadratic.
    Only each `stride`-th iteration is judged, which suits a matrix that is known to be definite.
    """
    path, gains = Path(), []
    residual = rhs
    direction = preconditioner(residual)
    energy = first_energy = residual @ direction
    for iteration in range(max_iterations):
        product = hessian(direction)
        shifted = torch.add(product, metric.apply(direction), alpha=shift)
        curvature = direction @ shifted
        length = torch.where(curvature > 0, energy / curvature, 0)
        residual = torch.addcmul(residual, length, shifted, value=-1)
        preconditioned = preconditioner(residual)
        new_energy = residual @ preconditioned
        if may_stop is not None:
            gains.append(length * energy)
        progress, doubled = math.inf, []
        if (iteration + 1) % stride == 0:
            # One number carries both verdicts: −1 for non-positive curvature, else the progress.
            verdict = torch.where(curvature <= 0, -1, (new_energy / first_energy).abs())
            progress, *doubled = read(verdict, *gains)
        if progress < 0:
            path.legs.append(direction)
            path.products.append(product)
            path.indefinite = True
            break
        if iteration & (iteration - 1) == 0:
            path.legs.append(length * direction)
            path.products.append(length * product)
        else:
            path.legs[-1].addcmul_(length, direction)
            path.products[-1].addcmul_(length, product)
        if progress <= tolerance**2 and (may_stop is None or may_stop([g / 2 for g in doubled])):
            break
        turn = new_energy / energy
        # Between verdicts the residual may vanish.
        direction = torch.addcmul(
            preconditioned, turn if stride == 1 else turn.nan_to_num_(0, 0, 0), direction
        )
        energy = new_energy
    return path
