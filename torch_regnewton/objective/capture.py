"""Run a closure while taking over its `backward()` calls."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..monitor.messages import CLOSURE_EXAMPLE, used_graph
from .grads import are_filled, attach_graphs, stamp_grads, was_cleared
from .graph import kind, nodes_below
from .hooks import PassiveHooks
from .kernels import KERNELS
from .torch_compat import (
    BACKWARD,
    USUAL_BACKWARD,
    Handler,
    as_list,
    grad_accessors,
    interceptable_backward,
    leaf_of,
)
from .work import Work

Closure = Callable[[], Any]
Handlers = Mapping[Any, Handler]


class Consumer(Protocol):
    def __call__(self, loss: Tensor, retain: bool, others: Sequence[Tensor] = ()) -> None:
        """Take a term of the objective.

        The closure may have asked to `retain` its graph, and `others` expect their `.grad`.
        """

    def discard(self) -> None:
        """The closure has cleared `.grad`, so the terms so far do not count."""


class Collector(list[Tensor]):
    """A `Consumer` that only keeps the terms."""

    def __call__(self, loss: Tensor, retain: bool, others: Sequence[Tensor] = ()) -> None:
        self.append(loss)

    def discard(self) -> None:
        self.clear()


class Interceptor(TorchFunctionMode):
    def __init__(self, handlers: Handlers, work: Work | None = None) -> None:
        super().__init__()
        self._handlers, self._work = handlers, work

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        handler, kwargs = self._handlers.get(func), kwargs or {}
        compute = partial(KERNELS[func], func) if func in KERNELS else func
        result = compute(*args, **kwargs) if handler is None else handler(compute, *args, **kwargs)
        if self._work is not None:
            self._work.add(func, args, kwargs, result)
        return result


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
    has_others: bool
    """A backward() reached tensors that are not ours."""


def run_closure(
    closure: Closure,
    parameters: Sequence[Tensor],
    consume: Consumer | None,
    also: Handlers,
    work: Work | None = None,
    expects_others: bool = True,
) -> Returned:
    """Call the closure, and hand each term that it back-propagates to `consume`, if given.

    Unless it `expects_others`, no graph is searched for tensors that are not ours.
    """
    terms, saw_grads, has_others, exposed = 0, False, False, False
    given: list[Tensor] = []
    ours, stamps = set(map(id, parameters)), stamp_grads(parameters)

    def grad_access(func: Any, *args: Any) -> Any:
        nonlocal saw_grads
        saw_grads |= terms > 0
        return func(*args)

    def data_access(func: Any, tensor: Tensor) -> Any:
        nonlocal exposed
        if terms and not exposed and any(tensor is grad for grad, _ in stamps):
            exposed = are_filled(parameters)
        return func(tensor)

    def backward(
        func: Any, tensors: Any, weights: Any = None, *args: Any, **options: Any
    ) -> Any | None:
        nonlocal terms, stamps, has_others, exposed
        is_foreign = not reaches(inputs := options.get("inputs"), parameters)
        pairs = [] if consume is None or is_foreign else weighted(tensors, weights, options)
        others = [
            _other_leaves(tensor, ours, inputs) if expects_others else [] for tensor, _ in pairs
        ]
        has_others |= any(leaves != [] for leaves in others)
        if consume is None or all(leaves is None for leaves in others):  # as an inner optimizer's
            return func(tensors, *([] if weights is None else [weights]), *args, **options)
        if terms and was_cleared(parameters, stamps, exposed):
            consume.discard()
            given.clear()
        retain = len(pairs) > 1 or any(map(options.get, ("retain_graph", "create_graph")))
        for (tensor, weight), leaves in zip(pairs, others):
            terms += 1
            given.extend([] if weight is None else [weight.detach().clone()])
            with torch.enable_grad():
                consume(term := as_scalar(tensor, weight), retain, leaves or ())
                if options.get("create_graph"):
                    attach_graphs(parameters, term)
        stamps, exposed = stamp_grads(parameters), False
        return None

    # Autocast would go on using its low-precision copies of the previous parameters.
    torch.clear_autocast_cache()
    with torch.enable_grad(), interceptable_backward(), PassiveHooks() as passive_hooks:
        # Another thread may put its tap in at any time.
        entries = Tensor.backward, torch.autograd.backward, USUAL_BACKWARD, BACKWARD.stand_in
        handlers: dict[Any, Handler] = dict.fromkeys(entries, backward)
        handlers[Tensor.register_hook] = passive_hooks.register
        handlers |= dict.fromkeys(_GRAD_ACCESS, grad_access)
        handlers[Tensor.data.__get__] = data_access  # type: ignore[attr-defined]
        with Interceptor({**handlers, **also}, work):
            returned = closure()
    return Returned(returned, terms, given, saw_grads, len(passive_hooks.harmless), has_others)


def _other_leaves(loss: Any, ours: set[int], inputs: Any) -> list[Tensor] | None:
    """Those whose `.grad` backward() would fill besides ours; None if it fills none of ours."""
    if not isinstance(loss, Tensor) or loss.grad_fn is None:
        return []
    nodes = list(nodes_below([loss.grad_fn]))
    leaves = [leaf for leaf in map(leaf_of, nodes) if leaf is not None]
    others = [leaf for leaf in leaves if id(leaf) not in ours and leaf.requires_grad]
    # A reentrant checkpoint hides its parameters.
    if len(others) == len(leaves) and all(kind(node) != "CheckpointFunction" for node in nodes):
        return None
    wanted = None if inputs is None else set(map(id, as_list(inputs)))
    return [leaf for leaf in others if wanted is None or id(leaf) in wanted]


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
    try:
        with torch.enable_grad():
            consume(as_scalar(loss, None), False)
    except RuntimeError as error:
        if "through the graph a second time" in str(error):
            raise used_graph() from error
        raise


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
