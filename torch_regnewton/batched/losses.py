"""Each problem's loss with its gradient and curvature, from autograd on all problems at once.

No problem depends on another, so the derivative of their sum serves them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..linalg.inverse import least_curvature
from ..linalg.operator import Operator
from ..objective.backward import derivative
from .problems import Problems

_MOST_COLUMNS = 12  # with more, all directions at once make faster matrix products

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
        self.by_columns = problems.start.is_cpu and problems.size <= _MOST_COLUMNS
        """One backward pass for each parameter, which skips what does not depend on it."""

    def least_curvature(self, coarse: torch.dtype) -> float:
        """That shows beside a unit diagonal, if the function computes in `coarse`."""
        dtypes = (coarse, None) if self.is_exact else (self.wide, coarse)
        return least_curvature(self.problems.size, *dtypes)

    def total(self, outputs: Tensor) -> Tensor:
        """Over the last dimension."""
        return outputs[..., 0]

    def gradients(self, x: Tensor, which: Tensor) -> Tensor:
        """With their graph, which also leads to whatever x has come from."""
        x = x if x.requires_grad else x.detach().requires_grad_()
        return derivative([self.total(self.problems.outputs(x, which))], [x], graph=True)[0]

    def derivatives(self, x: Tensor, which: Tensor, caution: Tensor | None = None) -> Derivatives:
        """`caution` is about the share of the loss that each problem's last step has gained."""
        if self.by_columns:
            with torch.enable_grad():
                values = self.total(self.problems.outputs(columns := _columns(x), which))
                slopes = derivative([values], columns, graph=True)
            rows = [torch.stack(derivative([slope], columns)) for slope in slopes]
            parts = values, torch.stack(slopes), torch.stack(rows)
        else:
            hessians, (gradients, values) = self.problems.mapped(self._hessian_of_one, x, which)
            parts = values, gradients.mT, hessians.permute(1, 2, 0)
        return Derivatives(*(part.detach().to(self.wide).contiguous() for part in parts))

    def _hessian_of_one(self, function: Operator, x: Tensor) -> Any:
        def gradient_at(x: Tensor) -> Any:
            gradient, value = torch.func.grad_and_value(lambda x: self.total(function(x)))(x)
            return gradient, (gradient, value)

        return torch.func.jacrev(gradient_at, has_aux=True)(x)


class Squares(Loss):
    """Σ f_scale²·ρ((r/f_scale)²), with its Hessian."""

    def __init__(
        self, problems: Problems, wide: torch.dtype, robust: Robust | None, f_scale: float
    ) -> None:
        super().__init__(problems, wide)
        self.robust, self.f_scale = robust, f_scale

    def total(self, outputs: Tensor) -> Tensor:
        if self.robust is None:
            return outputs.square().sum(-1)
        return self.robust((outputs / self.f_scale).square())[0].sum(-1) * self.f_scale**2


class GaussNewton(Squares):
    """The same, with 2JᵀDJ for the Hessian.

    Jᵀu is linear in u, so its own Jacobian is Jᵀ. That is faster than torch's forward mode.
    """

    is_exact = False

    def exact(self) -> Squares:
        return Squares(self.problems, self.wide, self.robust, self.f_scale)

    def derivatives(self, x: Tensor, which: Tensor, caution: Tensor | None = None) -> Derivatives:
        if self.by_columns:
            with torch.enable_grad():
                r = self.problems.outputs(columns := _columns(x), which)
                u = torch.ones_like(r, requires_grad=True)
                slopes = derivative([r], columns, [u], graph=True)
            J = torch.stack([derivative([slope], [u])[0] for slope in slopes], 1)
        else:
            r, J = self.problems.mapped(_jacobian_of_one, x, which)
        r, J = r.detach().to(self.wide), J.to(self.wide)
        squares, weighted = r.square(), J
        if self.robust is not None:
            squares, weights, bends = self.robust(squares / self.f_scale**2)
            # Far from the minimum, the weights of reweighted least squares are the safe ones.
            bends = bends.maximum(weights * (0 if caution is None else caution[:, None]))
            squares, r, weighted = squares * self.f_scale**2, r * weights, J * bends[:, None]
        gradients, matrices = (J @ r[..., None])[..., 0].mT, (weighted @ J.mT).permute(1, 2, 0)
        return Derivatives(squares.sum(1), 2 * gradients.contiguous(), 2 * matrices.contiguous())


def _jacobian_of_one(function: Operator, x: Tensor) -> tuple[Tensor, Tensor]:
    r, pull, *_ = torch.func.vjp(function, x)
    return r, torch.func.jacrev(lambda u: pull(u)[0])(torch.ones_like(r))


def _columns(x: Tensor) -> list[Tensor]:
    return [column.detach().requires_grad_() for column in x.mT.contiguous()]
