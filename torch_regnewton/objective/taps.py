"""Stand between one function of torch's and its callers, at no cost to any other function."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch

from .switches import replaced, shared

Handler = Callable[..., Any]
"""Stands in for a torch function: called with that function, then with its arguments."""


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


BACKWARD = Tap(torch.autograd, "backward")
"""`Tensor.backward` goes through it too."""
