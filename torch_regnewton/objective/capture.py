"""Run a closure while taking over its `backward()` calls."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..monitor.messages import CLOSURE_EXAMPLE
from .hooks import PassiveHooks
from .torch_compat import (
    BACKWARD,
    USUAL_BACKWARD,
    Handler,
    as_list,
    grad_accessors,
    interceptable_backward,
    without_cudnn,
)
from .work import Work

Closure = Callable[[], Any]
Handlers = Mapping[Any, Handler]
Consumer = Callable[[Tensor, bool], None]
"""Takes a term of the objective, and whether the closure asked to retain its graph."""


class Interceptor(TorchFunctionMode):
    def __init__(self, handlers: Handlers, work: Work | None = None) -> None:
        super().__init__()
        self._handlers, self._work = handlers, work

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        handler, kwargs = self._handlers.get(func), kwargs or {}
        result = func(*args, **kwargs) if handler is None else handler(func, *args, **kwargs)
        if self._work is not None:
            self._work.add(func, args, result)
        return result


def _unfused_rnn(func: Any, *args: Any, **kwargs: Any) -> Any:
    with without_cudnn():
        return func(*args, **kwargs)


UNFUSED_RNNS = dict.fromkeys([torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu], _unfused_rnn)
_GRAD_ACCESS = grad_accessors()


@dataclass(frozen=True)
class Returned:
    value: Any
    terms: int
    """How many the closure back-propagated."""
    weights: list[Tensor]
    """The gradients that it passed to backward()."""
    saw_grads: bool
    """It read or set `.grad` after a backward()."""
    passive_hooks: int
    """Hooks that it registered and that changed nothing."""


def run_closure(
    closure: Closure,
    parameters: Sequence[Tensor],
    consume: Consumer | None,
    also: Handlers,
    work: Work | None = None,
) -> Returned:
    """Call the closure, and hand each term that it back-propagates to `consume`, if given."""
    terms, saw_grads = 0, False
    given: list[Tensor] = []

    def grad_access(func: Any, *args: Any) -> Any:
        nonlocal saw_grads
        saw_grads |= terms > 0
        return func(*args)

    def backward(
        func: Any, tensors: Any, weights: Any = None, *args: Any, **options: Any
    ) -> Any | None:
        nonlocal terms
        if consume is None or not reaches(options.get("inputs"), parameters):
            return func(tensors, *([] if weights is None else [weights]), *args, **options)
        pairs = weighted(tensors, weights, options)
        retain = len(pairs) > 1 or any(map(options.get, ("retain_graph", "create_graph")))
        for tensor, weight in pairs:
            terms += 1
            given.extend([] if weight is None else [weight.detach().clone()])
            with torch.enable_grad():
                consume(as_scalar(tensor, weight), retain)
        return None

    # Autocast would go on using its low-precision copies of the previous parameters.
    torch.clear_autocast_cache()
    with torch.enable_grad(), interceptable_backward(), PassiveHooks() as passive_hooks:
        # Another thread may put its tap in at any time.
        entries = Tensor.backward, torch.autograd.backward, USUAL_BACKWARD, BACKWARD.stand_in
        handlers: dict[Any, Handler] = dict.fromkeys(entries, backward)
        handlers[Tensor.register_hook] = passive_hooks.register
        with Interceptor({**dict.fromkeys(_GRAD_ACCESS, grad_access), **handlers, **also}, work):
            returned = closure()
    return Returned(returned, terms, given, saw_grads, len(passive_hooks.harmless))


def run_unwatched(
    closure: Closure, parameters: Sequence[Tensor], backpropagates: bool
) -> tuple[Any, Sequence[Tensor | None]]:
    """The loss and gradients of a closure that is known to do nothing else."""
    torch.clear_autocast_cache()
    with torch.enable_grad():
        loss = closure()
        if backpropagates:
            return loss, [p.grad for p in parameters]
        return loss, torch.autograd.grad(as_scalar(loss, None), parameters, allow_unused=True)


def consume_returned(loss: Any, parameters: Sequence[Tensor], consume: Consumer) -> None:
    """For a closure that never calls backward(), and so never meant to add to `.grad`."""
    for p in parameters:
        p.grad = None
    with torch.enable_grad():
        consume(as_scalar(loss, None), False)


def weighted(tensors: Any, weights: Any, options: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """The arguments of a backward(), as pairs for `as_scalar`."""
    weights, tensors = (
        options.get("gradient", options.get("grad_tensors", weights)),
        as_list(tensors),
    )
    return list(zip(tensors, as_list(weights) or [None] * len(tensors)))


def reaches(inputs: Any, parameters: Sequence[Tensor]) -> bool:
    """A backward() limited to other tensors is the closure's own business."""
    return inputs is None or any(t is p for t in as_list(inputs) for p in parameters)


def as_scalar(loss: Any, weight: Tensor | None) -> Tensor:
    if not isinstance(loss, Tensor) or not loss.requires_grad:
        kind = "tensor without a graph" if isinstance(loss, Tensor) else type(loss).__name__
        raise RuntimeError(
            f"The closure's loss is a {kind}, so it cannot be differentiated. Call backward() on "
            "the loss or return it, without .item(), .detach() or torch.no_grad():"
            + CLOSURE_EXAMPLE
        )
    if weight is not None:
        return (loss * weight.detach().conj()).real.sum()
    if loss.numel() != 1 or loss.is_complex():
        raise RuntimeError(
            f"The closure's loss must be one real number, but has shape {tuple(loss.shape)} and "
            f"dtype {loss.dtype}. Reduce it with .mean() or .sum()."
        )
    return loss.reshape(()) if loss.dim() else loss
