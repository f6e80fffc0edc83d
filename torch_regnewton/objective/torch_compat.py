"""Every patch of torch, and every read of its private parts. The tests run on torch 2.13.

A patch holds only while a step or `watch()` needs it. Where a version of torch lacks a private
part, one warning says what that costs, and the caller gets a cautious answer or `Unreadable`.
"""

import functools
import gc
import inspect
import itertools
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from inspect import unwrap
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import wrap_torch_function
from torch.utils.hooks import RemovableHandle

from ..monitor.warnings import warn

Switch = Callable[[], AbstractContextManager[Any]]
Function = TypeVar("Function", bound=Callable[..., Any])
Handler = Callable[..., Any]
"""Stands in for a torch function: called with that function, then with its arguments."""

_MISSING: Any = object()
_NO_GRAPH = "layers and residuals cannot be read from the graph, and secant steps take over"
_NO_HOOKS = "gradient hooks cannot be seen, and all derivatives are checked now and then"
_NO_STATIC_GRAPH = "DDP's static_graph=True may fail; leave it out"


class Unreadable(RuntimeError):
    """A graph node does not show what it has saved."""


def _private(owner: Any, name: str, cost: str, default: Any = None) -> Any:
    if (value := getattr(owner, name, _MISSING)) is _MISSING:
        if owner is not None:  # or else its own lack has been reported
            _report_missing(name, cost)
        return default
    return value


@functools.cache
def _report_missing(name: str, cost: str) -> None:
    warn(f"torch {torch.__version__} lacks the private part {name}, so {cost}.")


# Patches. They hold for the whole process, so threads share them.


def shared(switch: Switch) -> Switch:
    """The first user makes the change and the last undoes it, in whichever order they leave."""
    lock, undo, users = threading.RLock(), ExitStack(), 0

    @contextmanager
    @functools.wraps(switch)
    def use() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                undo.enter_context(switch())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    undo.close()

    return use


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    usual, inherited = getattr(owner, name), isinstance(owner, type) and name not in vars(owner)
    setattr(owner, name, value)
    try:
        yield
    finally:
        delattr(owner, name) if inherited else setattr(owner, name, usual)


class Tap:
    """A handler sees the calls of its own thread, but not those that it makes itself."""

    def __init__(self, owner: Any, name: str) -> None:
        self._owner, self._name, self._usual = owner, name, getattr(owner, name)
        self._handlers: dict[int, list[Handler]] = {}
        self._installed = shared(self._install)

        @functools.wraps(self._usual)
        def stand_in(*args: Any, **kwargs: Any) -> Any:
            if not (handlers := self._handlers.get(threading.get_ident())):
                return self._usual(*args, **kwargs)
            handler = handlers.pop()
            try:
                return handler(stand_in, *args, **kwargs)
            finally:
                handlers.append(handler)

        self.stand_in = stand_in

    @contextmanager
    def to(self, handler: Handler) -> Iterator[None]:
        handlers = self._handlers.setdefault(threading.get_ident(), [])
        handlers.append(handler)
        try:
            with self._installed():
                yield
        finally:
            handlers.remove(handler)

    def _install(self) -> AbstractContextManager[None]:
        self._usual = getattr(self._owner, self._name)
        return replaced(self._owner, self._name, self.stand_in)


MAKE_DUAL = getattr(torch, "_make_dual", None)
"""Where a derivative in forward mode begins."""
USUAL_BACKWARD = torch.autograd.backward
BACKWARD = Tap(torch.autograd, "backward")
"""`Tensor.backward` goes through it too."""
LOSS_SCALING = Tap(torch.amp.GradScaler, "scale")
HOOK_REGISTRATION = Tap(Tensor, "register_hook")
OPAQUE_MODULES = [
    Tap(torch.jit.ScriptModule, "__call__"),
    Tap(nn.DataParallel, "forward"),
    Tap(nn.SyncBatchNorm, "forward"),
]
"""What these do passes through no function that could be watched, or not in this thread."""


def interceptable_backward() -> AbstractContextManager[None]:
    """Meanwhile `torch.autograd.backward` consults function modes. That of torch 2.9 does not."""
    return nullcontext() if _backward_consults_modes() else _wrapped_backward()


@functools.cache
def _backward_consults_modes() -> bool:
    code = _private(unwrap(USUAL_BACKWARD), "__code__", "backward() is wrapped in every call")
    return code is not None and "handle_torch_function" in code.co_names


@shared
def _wrapped_backward() -> AbstractContextManager[None]:
    wrap = wrap_torch_function(lambda tensors, *args, **kwargs: as_list(tensors))
    return replaced(torch.autograd, "backward", wrap(torch.autograd.backward))


def as_list(tensors: Any) -> list[Any]:
    if isinstance(tensors, Mapping):
        return list(tensors.values())
    return [] if tensors is None else [tensors] if isinstance(tensors, Tensor) else list(tensors)


@shared
def eager() -> AbstractContextManager[Any]:
    """A compiled model can neither be watched nor differentiated twice."""
    return torch.compiler.set_stance("force_eager")


_USERS_ATTENTION: list[SDPBackend] = []


@shared
@contextmanager
def twice_differentiable() -> Iterator[None]:
    """Choose kernels that have second derivatives.

    Checkpointed layers run again during every backward pass, and must pick the same kernels there.
    """
    cuda = torch.backends.cuda
    enabled = {
        SDPBackend.FLASH_ATTENTION: cuda.flash_sdp_enabled(),
        SDPBackend.EFFICIENT_ATTENTION: cuda.mem_efficient_sdp_enabled(),
        SDPBackend.CUDNN_ATTENTION: cuda.cudnn_sdp_enabled(),
        SDPBackend.MATH: True,
    }
    try:
        with sdpa_kernel(SDPBackend.MATH):
            _USERS_ATTENTION[:] = filter(enabled.get, enabled)
            yield
    finally:
        _USERS_ATTENTION.clear()


def usual_attention() -> AbstractContextManager[Any]:
    """Within `twice_differentiable`, the kernels that were allowed before it."""
    return sdpa_kernel(list(_USERS_ATTENTION)) if _USERS_ATTENTION else nullcontext()


@shared
def without_cudnn() -> AbstractContextManager[Any]:
    # `cudnn.flags` would reset the other flags too, and fails once their precisions differ.
    return replaced(torch.backends.cudnn, "enabled", False)


@shared
@contextmanager
def quiet_vmap() -> Iterator[None]:
    """An operation without a batching rule runs in a loop, which is no concern of the user's.

    A warnings filter would do too, but changing one makes Python repeat every other warning.
    """
    cost = "vmap may warn of slow operations"
    functorch = _private(_private(torch, "_C", cost), "_functorch", cost)
    switch = _private(functorch, "_set_vmap_fallback_warning_enabled", cost, lambda _: None)
    switch(False)
    try:
        yield
    finally:
        switch(True)


@contextmanager
def static_graph_known(model: DistributedDataParallel) -> Iterator[None]:
    """Meanwhile DDP does not learn its static graph from passes that skip its hooks."""
    name = "_static_graph_delay_allreduce_enqueued"
    has_flag = model.static_graph and _private(model, name, _NO_STATIC_GRAPH) is not None
    with replaced(model, name, True) if has_flag else nullcontext():
        yield


# Tensors and functions.


def never_compiled(function: Function) -> Function:
    """As `torch.compiler.disable`, which would load the compiler along with this package."""
    lazily = _private(torch, "_disable_dynamo", "importing takes longer", torch.compiler.disable)
    return cast(Function, lazily(function))


def copy_all(targets: list[Tensor], sources: Sequence[Tensor]) -> None:
    if fused := _private(torch, "_foreach_copy_", "parameters are written one by one"):
        fused(targets, sources)
    else:
        for target, source in zip(targets, sources):
            target.copy_(source)


def scaled_all(tensors: Sequence[Tensor], factors: list[float]) -> list[Tensor]:
    if fused := _private(torch, "_foreach_mul", "tensors are scaled one by one"):
        return fused(tensors, factors)
    return [tensor * factor for tensor, factor in zip(tensors, factors)]


def version(tensor: Tensor) -> object:
    """Equal to an earlier one only if nothing has been written into the tensor since."""
    return _private(tensor, "_version", "every .grad counts as changed", object())


def grad_accessors() -> list[Any]:
    """The functions that a mode sees when `.grad` is read or set."""
    alias = _private(Tensor, "_grad", "only .grad itself is watched", Tensor.grad)
    return [Tensor.grad.__get__, Tensor.grad.__set__, alias.__get__]  # type: ignore[union-attr]


def is_torch_attribute(name: str) -> bool:
    """Of an optimizer: one of the tables in which torch keeps its hooks."""
    return name.startswith("_optimizer_")


# Hooks, which torch has no public way to list.


def hook_tables(parameter: Tensor) -> tuple[dict[int, Any], dict[int, Any]]:
    """Its hooks before and after `.grad` is filled, by the ids of their handles."""
    before = _private(parameter, "_backward_hooks", _NO_HOOKS)
    return before or {}, _private(parameter, "_post_accumulate_grad_hooks", _NO_HOOKS) or {}


def hooks_are_visible(parameter: Tensor) -> bool:
    names = "_backward_hooks", "_post_accumulate_grad_hooks"
    return all(_private(parameter, name, _NO_HOOKS, _MISSING) is not _MISSING for name in names)


def hooks_beside(handle: RemovableHandle) -> int:
    """How many other hooks share this one's table."""
    table = _private(handle, "hooks_dict_ref", "hooks on graph nodes draw no warning", dict)
    return max(0, len(table() or ()) - 1)


_COUNTER, _OWN_HOOKS = itertools.count(), [0]


def hooks_registered() -> int:
    """A count that rises with every hook of any kind, on a tensor, a node or a module."""
    return _private(RemovableHandle, "next_id", _NO_HOOKS, next(_COUNTER)) - _OWN_HOOKS[0]


def discount_hook() -> None:
    """One was ours. An optimizer around this one would take it for its closure's."""
    _OWN_HOOKS[0] += 1


# Graph nodes. torch documents what they save, but does not promise it.


def saved(node: Any, name: str) -> Any:
    if (value := _private(node, f"_saved_{name}", _NO_GRAPH, _MISSING)) is _MISSING:
        raise Unreadable(f"torch does not show the {name} of {node.name()}")
    return value


def saved_without_hooks(node: Any, name: str) -> Any:
    """Under activation checkpointing, reading a saved tensor would run the model again."""
    raw = _private(node, f"_raw_saved_{name}", _NO_GRAPH)
    parts = raw if isinstance(raw, tuple) else [raw]
    if raw is None or any(map(_has_unpack_hook, parts)):
        raise Unreadable(f"the {name} of {node.name()} is not at hand")
    return saved(node, name)


def _has_unpack_hook(raw: Any) -> bool:
    """torch 2.9 tells only by refusing a second pair of hooks."""
    if (hook := getattr(raw, "unpack_hook", _MISSING)) is not _MISSING:
        return hook is not None
    try:
        raw.register_hooks(Tensor.detach, lambda tensor: tensor)
    except RuntimeError:
        return True
    return False


def saved_dimensions(node: Any) -> set[int]:
    """Those that a reduction sums over; none stands for all. They are saved unsigned."""
    whole = node.name() in ("NormBackward0", "NormBackward2")
    return {(d + 2**63) % 2**64 - 2**63 for d in (() if whole else saved(node, "dim") or ())}


def output_shape(node: Any, index: int = 0) -> Sequence[int]:
    if (metadata := _private(node, "_input_metadata", _NO_GRAPH)) is None:
        raise Unreadable(f"torch does not show the shape of {node.name()}")
    return metadata[index].shape


def leaf_of(node: Any) -> Tensor | None:
    """The tensor whose `.grad` this node fills, if it is such a node."""
    if node is None or not node.name().endswith("AccumulateGrad"):
        return None
    # Any other tensor than a parameter makes every caller take its general path.
    return _private(node, "variable", _NO_GRAPH, _UNKNOWN_LEAF)


_UNKNOWN_LEAF = torch.empty(0)


# Distributed training.


def learns_static_graph(model: DistributedDataParallel) -> bool:
    """DDP would take any backward pass for its first."""
    name = "_static_graph_delay_allreduce_enqueued"
    return model.static_graph and not _private(model, name, _NO_STATIC_GRAPH, True)


def joins_unevenly(model: DistributedDataParallel) -> bool:
    join = _private(model, "_join_config", "an uneven join() is not refused; do not use one")
    return join is not None and join.enable and not join.throw_on_early_termination


def replicated_models() -> list[DistributedDataParallel]:
    """All in the process, since a parameter does not know its DDP module."""
    found = (each for each in gc.get_objects() if issubclass(type(each), DistributedDataParallel))
    return [model for model in found if hasattr(model, "reducer")]


def is_called_from(module_name: str) -> bool:
    module, frame = sys.modules.get(module_name), inspect.currentframe()
    while module and frame and (frame := frame.f_back):
        if frame.f_globals is vars(module):
            return True
    return False
