"""Changes to torch that hold for the whole process, made so that threads can share them."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeVar, cast

import torch
from torch._compile import _disable_dynamo
from torch.nn.attention import SDPBackend, sdpa_kernel

Switch = Callable[[], AbstractContextManager[Any]]
Function = TypeVar("Function", bound=Callable[..., Any])


def never_compiled(function: Function) -> Function:
    """As `torch.compiler.disable`, which would load the compiler along with this package."""
    return cast(Function, _disable_dynamo(function))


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


@shared
def eager() -> AbstractContextManager[Any]:
    """A compiled model can neither be watched nor differentiated twice."""
    return torch.compiler.set_stance("force_eager")


@shared
def twice_differentiable() -> AbstractContextManager[Any]:
    """Choose kernels that have second derivatives.

    Checkpointed layers run again during every backward pass, and must pick the same kernels there.
    """
    return sdpa_kernel(SDPBackend.MATH)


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
    switch = getattr(torch._C._functorch, "_set_vmap_fallback_warning_enabled", lambda _: None)
    switch(False)
    try:
        yield
    finally:
        switch(True)
