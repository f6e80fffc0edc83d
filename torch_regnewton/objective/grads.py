"""Fill `.grad`, and tell what was put there from what the user's own backward() left."""

from collections.abc import Sequence
from weakref import WeakValueDictionary

import torch
from torch import Tensor

_ours: WeakValueDictionary[int, Tensor] = WeakValueDictionary()


def set_grad(parameter: Tensor, gradient: Tensor | None) -> None:
    """Store a copy, since the user may clip it."""
    if gradient is None:
        parameter.grad = None
        return
    dense = gradient.layout == torch.strided
    grad = torch.empty_like(parameter).copy_(gradient) if dense else gradient.clone()
    parameter.grad = _ours[id(grad)] = grad


def clear_grads(parameters: Sequence[Tensor], own_gradient: bool) -> None:
    """A closure with a gradient of its own may expect a tensor to write it into."""
    for p in parameters:
        p.grad = torch.zeros_like(p) if own_gradient and p.grad is not None else None


def copied_grads(parameters: Sequence[Tensor]) -> list[Tensor | None]:
    return [None if p.grad is None else p.grad.detach().clone() for p in parameters]


def hold_foreign_gradients(parameters: Sequence[Tensor]) -> bool:
    grads = [p.grad for p in parameters if p.grad is not None and id(p.grad) not in _ours]
    return any(bool(grad.to_dense().any()) for grad in grads)
