"""Gradients through a minimum, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .operator import Operator


def through_minimum(
    x: Tensor, gradient_at: Callable[[Tensor], Tensor], solve: Callable[[Tensor, bool], Tensor]
) -> Tensor:
    """x itself, with the derivatives that keep it a minimum as the loss's other inputs move.

    A Newton step of length zero makes the first derivatives exact, and another one the second.
    `solve` applies the inverse Hessian at x. It is told if the vector may be only rounding error.
    """
    real, tiny = partial(_solved, solve, False), partial(_solved, solve, True)
    gradient = gradient_at(x)
    once, inner = (x - _Response.apply(gradient, each) for each in (real, tiny))
    return _Either.apply(once, inner - _Response.apply(gradient_at(inner), real))


def _solved(solve: Callable[[Tensor, bool], Tensor], may_be_noise: bool, vector: Tensor) -> Tensor:
    return solve(vector, may_be_noise)


class _Response(torch.autograd.Function):
    """G⁻¹(g − its present value), which is zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, solve: Operator) -> Tensor:
        ctx.solve = solve
        ctx.set_materialize_grads(False)
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, slope: Tensor | None) -> tuple[Tensor | None, None]:
        return None if slope is None else _Solve.apply(slope, ctx.solve), None


class _Solve(_Response):
    """A symmetric map is its own transpose."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, solve: Operator) -> Tensor:
        ctx.solve = solve
        return solve(gradient)


class _Either(torch.autograd.Function):
    """Only a backward pass that is to be differentiated again takes the longer way."""

    @staticmethod
    def forward(ctx: Any, short: Tensor, long: Tensor) -> Tensor:
        return short.clone()

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, Tensor | None]:
        return (None, slope) if torch.is_grad_enabled() else (slope, None)
