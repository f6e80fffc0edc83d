"""Fill `.grad`, find out what a closure or a hook has done to it, and follow a mask."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from ..linalg.operator import all_equal
from .layout import Layout
from .ranks import Ranks
from .torch_compat import version

_ours: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
MaybeTensor = TypeVar("MaybeTensor", Tensor, Tensor | None)
Stamps = list[tuple[Tensor | None, object]]


def signed(tensor: MaybeTensor, negated: bool) -> MaybeTensor:
    """It keeps any graph."""
    if tensor is None or not negated:
        return tensor
    with torch.enable_grad():
        return -tensor


def set_grad(parameter: Tensor, gradient: Tensor | None) -> None:
    """Store a copy, since the user may clip it."""
    if gradient is None:
        parameter.grad = None
        return
    dense = gradient.layout == torch.strided
    grad = torch.empty_like(parameter).copy_(gradient) if dense else gradient.clone()
    parameter.grad = _ours[id(grad)] = grad


def attach_graphs(parameters: Sequence[Tensor], term: Tensor) -> None:
    """As after backward(create_graph=True), `.grad` can then be part of a later term."""
    parts = torch.autograd.grad(term, parameters, create_graph=True, allow_unused=True)
    for p, part in zip(parameters, parts):
        if part is not None and p.grad is not None and part.layout == torch.strided:
            set_grad(p, p.grad + (part - part.detach()))


def clear_grads(parameters: Sequence[Tensor], own_gradient: bool) -> None:
    """A closure with a gradient of its own may expect a tensor to write it into."""
    for p in parameters:
        p.grad = torch.zeros_like(p) if own_gradient and p.grad is not None else None


def copied_grads(parameters: Sequence[Tensor]) -> list[Tensor | None]:
    return [None if p.grad is None else p.grad.detach().clone() for p in parameters]


def hold_foreign_gradients(parameters: Sequence[Tensor]) -> bool:
    grads = [p.grad for p in parameters if p.grad is not None and id(p.grad) not in _ours]
    return any(bool(grad.to_dense().any()) for grad in grads)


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
    return [(p.grad, 0 if p.grad is None else version(p.grad)) for p in parameters]


def set_by_hand(parameters: Sequence[Tensor], before: Stamps) -> bool:
    """Whether something has filled `.grad` since `before`, other than with zeros."""
    return any(
        grad is not None and (grad is not old or now != then) and grad.to_dense().any()
        for (grad, now), (old, then) in zip(stamp_grads(parameters), before)
    )


def has_changed(parameters: Sequence[Tensor], before: Stamps) -> bool:
    return any(a is not b or i != j for (a, i), (b, j) in zip(stamp_grads(parameters), before))


def was_cleared(parameters: Sequence[Tensor], before: Stamps, exposed: bool = False) -> bool:
    """Whether something has emptied or zeroed every `.grad` since `before`.

    `exposed` says that they were filled when `.data` was taken, whose changes leave no stamp.
    """
    return (exposed or has_changed(parameters, before)) and not are_filled(parameters)


def are_filled(parameters: Sequence[Tensor]) -> bool:
    return any(p.grad is not None and p.grad.to_dense().any() for p in parameters)


class Masks:
    """The held entries on the flat vector of all trainable parameters, during one step."""

    def __init__(
        self, layout: Layout, keys: Sequence[str], allowed: Sequence[bool], ranks: Ranks
    ) -> None:
        """`keys` name the tensors in the saved masks, and `allowed` says which can be held."""
        self._layout, self._keys, self._allowed, self._ranks = layout, keys, allowed, ranks

    def updated(
        self, masks: dict[str, Tensor], edit: Edit, first_gradient: Tensor | None
    ) -> tuple[dict[str, Tensor] | None, bool]:
        """The new masks if they differ, and whether they account for all of the edit.

        At a trial point, pass the step's `first_gradient`. Only its zeros can have hidden a mask;
        any other zero comes and goes with the point, and so is no mask at all.
        """
        layout, like = self._layout, edit.kept.to(self._layout.dtype)
        zeroed, kept = self._ranks.mean(torch.stack([edit.zeroed.to(like), like])) > 0
        old = layout.flatten([masks.get(key) for key in self._keys]).bool()
        new = zeroed & layout.spread(self._allowed).bool()
        new = (new | old) & ~kept if first_gradient is None else old | (new & (first_gradient == 0))
        complete = self._ranks.all(not (edit.other or (zeroed & ~new).any()), like)
        if torch.equal(new, old):
            return None, complete
        parts = zip(self._keys, layout.parameters, new.split(layout.sizes))
        return {key: part.view(p.shape) for key, p, part in parts if part.any()}, complete
