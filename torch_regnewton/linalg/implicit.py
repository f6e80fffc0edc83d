"""Gradients through a minimum, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .operator import Operator


def through_minimum(x: Tensor, gradient_at: Callable[[Tensor], Tensor], solve: Operator) -> Tensor:
    """x itself, with the derivatives that keep it a minimum as whatever else `gradient_at` uses moves.

    `solve` applies the inverse of the Hessian at x. Each round is a Newton step of length zero, and
    makes one more derivative exact. The second is for outer optimizers that need curvature.
    """
    for _ in range(2):
        x = x - _Response.apply(gradient_at(x), solve)
    return x


class _Response(torch.autograd.Function):
    """G⁻¹(g − its present value), which is zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, solve: Operator) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None]:
        return _Solve.apply(slope, ctx.solve), None


class _Solve(_Response):
    """A symmetric map is its own transpose."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, solve: Operator) -> Tensor:
        ctx.solve = solve
        return solve(gradient)
