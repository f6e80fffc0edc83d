"""Each problem's loss with its gradient and curvature, from autograd on all problems at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.inverse import least_curvature
from ..linalg.operator import identity
from .problems import Problems

Robust = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
"""From z = (r/f_scale)²: ρ, ρ′ and ρ′ + 2zρ″."""


def _huber(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    root, is_near = z.clamp_min(1).sqrt(), z <= 1
    return z.where(is_near, 2 * root - 1), root.reciprocal(), is_near.to(z.dtype)


def _soft_l1(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    root = (1 + z).sqrt()
    return 2 * z / (root + 1), root.reciprocal(), root**-3


def _cauchy(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    slope = (1 + z).reciprocal()
    return z.log1p(), slope, (1 - z) * slope * slope


def _arctan(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    slope = (1 + z * z).reciprocal()
    return z.atan(), slope, (4 * slope - 3) * slope


ROBUST: dict[str, Robust | None] = {
    "linear": None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


class Derivatives(NamedTuple):
    """The problems go along the last dimension, where small matrices are fastest."""

    value: Tensor
    gradient: Tensor
    curvature: Tensor


class Loss:
    """The function's one output, with its Hessian. Results have the dtype `wide`."""

    is_exact = True

    def __init__(self, problems: Problems, wide: torch.dtype) -> None:
        self.problems, self.wide = problems, wide

    def least_curvature(self, coarse: torch.dtype) -> float:
        """That shows beside a unit diagonal, if the function computes in `coarse`."""
        dtypes = (coarse, None) if self.is_exact else (self.wide, coarse)
        return least_curvature(self.problems.size, *dtypes)

    def values(self, x: Tensor, which: Tensor) -> Tensor:
        return self.problems.outputs(x, which)[:, 0]

    def gradients(self, x: Tensor, which: Tensor) -> Tensor:
        """With their graph, which also leads to whatever x has come from."""
        x = x if x.requires_grad else x.detach().requires_grad_()
        return _pull(values := self.values(x, which), x, torch.ones_like(values))

    @torch.enable_grad()
    def derivatives(self, x: Tensor, which: Tensor, caution: Tensor | None = None) -> Derivatives:
        """`caution` is about the share of the loss that each problem's last step has gained."""
        values = self.values(x := x.detach().requires_grad_(), which)
        gradients = _pull(values, x, torch.ones_like(values))
        hessians = _rows_of_jacobian(gradients, x).permute(0, 2, 1)
        parts = values, gradients.mT, hessians
        return Derivatives(*(part.detach().to(self.wide).contiguous() for part in parts))


class Squares(Loss):
    """Σ f_scale²·ρ((r/f_scale)²), with its Hessian."""

    def __init__(
        self, problems: Problems, wide: torch.dtype, robust: Robust | None, f_scale: float
    ) -> None:
        super().__init__(problems, wide)
        self.robust, self.f_scale = robust, f_scale

    def values(self, x: Tensor, which: Tensor) -> Tensor:
        squares = self.problems.outputs(x, which).square()
        if self.robust is not None:
            squares = self.robust(squares / self.f_scale**2)[0] * self.f_scale**2
        return squares.sum(1)


class GaussNewton(Squares):
    """The same, with 2JᵀDJ for the Hessian."""

    is_exact = False

    def derivatives(self, x: Tensor, which: Tensor, caution: Tensor | None = None) -> Derivatives:
        with torch.enable_grad():
            residuals = self.problems.outputs(x := x.detach().requires_grad_(), which)
            # Jᵀu is linear in u, so its own Jacobian is Jᵀ. That beats torch's forward mode.
            u = torch.zeros_like(residuals, requires_grad=True)
            J = _rows_of_jacobian(_pull(residuals, x, u), u).to(self.wide).transpose(0, 1)
        r = residuals.detach().to(self.wide)
        squares, weighted = r.square(), J
        if self.robust is not None:
            squares, slopes, bends = self.robust(squares / self.f_scale**2)
            # Far from the minimum, the weights of reweighted least squares are the safe ones.
            bends = bends.maximum(slopes * (0 if caution is None else caution[:, None]))
            squares, r, weighted = squares * self.f_scale**2, r * slopes, J * bends[:, None]
        gradients, matrices = (J * r[:, None]).sum(2).mT, (weighted @ J.mT).permute(1, 2, 0)
        return Derivatives(squares.sum(1), 2 * gradients.contiguous(), 2 * matrices.contiguous())


def _pull(outputs: Tensor, inputs: Tensor, slopes: Tensor, keeps_graph: bool = True) -> Tensor:
    """Zero for what the outputs do not depend on."""
    found = outputs.requires_grad and torch.autograd.grad(
        outputs, inputs, slopes, retain_graph=True, create_graph=keeps_graph, allow_unused=True
    )
    return found[0] if found and found[0] is not None else torch.zeros_like(inputs)


def _rows_of_jacobian(gradients: Tensor, inputs: Tensor) -> Tensor:
    """As (parameters, problems, inputs), since no problem depends on another's inputs."""
    units = identity(gradients.shape[1], gradients)[:, None].expand(-1, len(gradients), -1)
    return torch.vmap(lambda unit: _pull(gradients, inputs, unit, keeps_graph=False))(units)
