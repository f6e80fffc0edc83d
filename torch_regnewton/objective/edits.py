"""Find out what a closure, or a hook, did to `.grad` after backward()."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.operator import all_equal
from .layout import Layout

Stamps = list[tuple[Tensor | None, int]]


@dataclass(frozen=True)
class Edit:
    """On the flat vector of all trainable parameters. Shrinking is clipping, which is no edit."""

    zeroed: Tensor
    kept: Tensor
    """Entries that are not zero afterwards."""
    other: bool
    """Something was done that no mask explains."""


def find_changes(
    layout: Layout, x: Tensor, parameters: Sequence[Tensor], gradients: Sequence[Tensor | None]
) -> tuple[bool, bool]:
    """Whether `layout` has left x, and whether the `.grad`s differ from `gradients`."""
    grads, (values, at_x) = [p.grad for p in parameters], layout.beside(x)
    if any((a is None) != (b is None) for a, b in zip(grads, gradients)):
        return not all_equal(values, at_x), True
    seen, left = ([t.to_dense() for t in side if t is not None] for side in (grads, gradients))
    if all_equal(values + seen, at_x + left):  # as nearly always, for one read
        return False, False
    return not all_equal(values, at_x), not all_equal(seen, left)


def edit_of(layout: Layout, gradient: Tensor) -> Edit:
    """`gradient` is what backward() gave."""
    seen = layout.flatten([p.grad for p in layout.parameters])
    kept = seen != 0
    if not (kept.any() and gradient.isfinite().all()):  # a late zero_grad(), or a rejected trial
        return Edit(torch.zeros_like(kept), kept, other=False)
    # Clipping scales a large gradient down, and may take its tiniest entries to zero.
    tiny = max(torch.finfo(p.dtype).tiny for p in layout.parameters)
    visible = gradient.abs() * (seen.norm() / gradient.norm()).clamp_max(1) > tiny
    shrunk = (seen * gradient.sign() >= 0) & (seen.abs() <= gradient.abs() * (1 + 4 * layout.eps))
    return Edit(visible & ~kept, kept, other=not shrunk.all())


def stamp_grads(parameters: Sequence[Tensor]) -> Stamps:
    return [(p.grad, 0 if p.grad is None else p.grad._version) for p in parameters]


def set_by_hand(parameters: Sequence[Tensor], before: Stamps) -> bool:
    """Whether something has filled `.grad` since `before`, other than with zeros."""
    return any(
        grad is not None and (grad is not old or version != old_version) and grad.to_dense().any()
        for (grad, version), (old, old_version) in zip(stamp_grads(parameters), before)
    )
