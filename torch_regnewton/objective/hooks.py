"""Run the parameters' gradient hooks on the gradient, and on nothing else.

Left alone, a tensor hook would also see Hessian-vector products, and a post-accumulate hook would
never run.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from .torch_compat import discount_hook, hook_tables, hooks_beside, version


class _Muted:
    """Stands in a hook's place, so that its handle can still remove it."""

    def __init__(self, hook: Any) -> None:
        self.hook = hook

    def __call__(self, tensor: Tensor) -> None:
        pass


class PassiveHooks:
    """Hooks that a closure puts on its activations and that change nothing, as Fabric's guard.

    They are meant for its own backward(), so the products that follow pass them by.
    """

    def __enter__(self) -> "PassiveHooks":
        self._in_closure = True
        self.harmless: set[Any] = set()
        return self

    def __exit__(self, *_: Any) -> None:
        self._in_closure = False

    def register(self, func: Any, tensor: Tensor, hook: Any) -> Any:
        def during_closure(gradient: Tensor) -> Any:
            if token in self.harmless and not self._in_closure:
                return None
            before = gradient is not None and version(gradient)
            result = hook(gradient)
            unchanged = result is None and (gradient is None or version(gradient) == before)
            (self.harmless.add if unchanged else self.harmless.discard)(token)
            return result

        token = object()
        return func(tensor, hook if tensor.is_leaf else during_closure)


def has_hooks(parameter: Tensor) -> bool:
    return any(hook_tables(parameter))


def mute_hooks(parameters: Sequence[Tensor]) -> None:
    for table in (table for p in parameters for table in hook_tables(p)):
        table.update({k: _Muted(hook) for k, hook in table.items() if type(hook) is not _Muted})


@contextmanager
def muted_hooks(parameters: Sequence[Tensor]) -> Iterator[None]:
    """Also gives back their voice to any that `mute_hooks` finds meanwhile."""
    try:
        mute_hooks(parameters)
        yield
    finally:
        for table in (table for p in parameters for table in hook_tables(p)):
            table.update({k: hook.hook for k, hook in table.items() if type(hook) is _Muted})


@torch.no_grad()
def run_hooks(parameter: Tensor) -> None:
    """On `.grad`, in the order of backward(). They must have been muted."""
    before, after = hook_tables(parameter)
    for muted in list(before.values()):
        if (result := muted.hook(parameter.grad)) is not None:
            parameter.grad = result.detach().clone()
    for muted in list(after.values()):
        muted.hook(parameter)


@torch.no_grad()
def run_accumulation_hooks(leaf: Tensor) -> None:
    """For a tensor that is not ours, whose other hooks `autograd.grad` has run."""
    for hook in list(hook_tables(leaf)[1].values()):
        hook(leaf)


def has_accumulator_hooks(parameter: Tensor) -> bool:
    """Hooks on the graph node that fills `.grad`, which only backward() itself can run."""
    with torch.enable_grad():
        node = get_gradient_edge(parameter).node
    found = False
    for register in node.register_hook, node.register_prehook:
        with register(lambda *_: None) as handle:
            discount_hook()
            found |= hooks_beside(handle) > 0
    return found
