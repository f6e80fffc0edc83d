"""The piece of a prox's ψ that holds a fit, on which ψ is smooth.

A minimum over the face is a plain one of F(onto(y)). Both functions pass gradients on to the
prox's own weight or bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ..linalg.operator import Operator
from ..prox import L1, Ball, Box, GroupL1, Simplex
from ..prox.catalogue import bind
from ..prox.term import Term

_ON_SPHERE = 16  # roundings


@dataclass(frozen=True)
class Face:
    fixed: Tensor
    """Entries at a bound or at a penalty's zero."""
    term: Term | None = None
    onto: Operator = lambda y: y
    value: Callable[[Tensor], Tensor] = lambda y: y.new_zeros(())

    @classmethod
    def of(cls, prox: Any, parameter: Tensor) -> Self:
        x = parameter.detach().clone()
        if prox is None:
            return cls(torch.zeros_like(x, dtype=torch.bool))
        term, kind = bind(prox, parameter), type(prox)
        if kind not in (L1, GroupL1, Box, Ball, Simplex):
            raise TypeError(
                "A prox of your own does not show where it is smooth. Use a built-in one, or add a "
                "smooth penalty to the loss."
            )

        def own(name: str, like: Tensor) -> Tensor:
            """As the optimizer has rounded it, but with the gradient of what the user gave."""
            given, used = getattr(prox, name), getattr(term, name)
            used = used.to(like.dtype).to(like.device)
            if not (isinstance(given, Tensor) and given.requires_grad):
                return used
            return used + (given - given.detach()).nan_to_num().to(like)

        if kind is Box:
            is_low = x <= own("lower", x)
            fixed = is_low | (x >= own("upper", x))
            return cls(
                fixed,
                term,
                lambda y: own("lower", y).where(is_low, own("upper", y)).where(fixed, y),
            )
        if kind is Ball:
            radius = prox.radius
            if x.norm() <= radius * (1 - _ON_SPHERE * torch.finfo(x.dtype).eps):
                fixed = torch.full_like(x, radius == 0, dtype=torch.bool)
                return cls(fixed, term, lambda y: y * ~fixed)
            return cls(
                torch.zeros_like(x, dtype=torch.bool), term, lambda y: y * (radius / y.norm())
            )
        if kind is Simplex:
            free = x > 0
            return cls(~free, term, lambda y: (y + (1 - (y * free).sum()) / free.sum()) * free)

        is_zero = x == 0 if kind is L1 else x.abs().amax(prox.dim, keepdim=True) == 0
        fixed = (is_zero & (own("weight", x) > 0)).expand_as(x)

        def value(y: Tensor) -> Tensor:
            sizes = (
                y * x.sign()
                if kind is L1
                else (y * y).sum(prox.dim, keepdim=True).masked_fill(is_zero, 1).sqrt()
            )
            return (own("weight", y) * sizes * ~is_zero).sum()

        return cls(fixed, term, lambda y: y * ~fixed, value)
