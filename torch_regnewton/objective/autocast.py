"""An autocast around `step` is meant for the closure, and would spoil the optimizer's algebra."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from .capture import Closure


class AmbientAutocast:
    def __init__(self, device_type: str) -> None:
        self._device_type = device_type
        on = torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)
        self._dtype = torch.get_autocast_dtype(device_type) if on else None

    def suspended(self) -> AbstractContextManager[Any]:
        return torch.autocast(self._device_type, enabled=False) if self._dtype else nullcontext()

    def around(self, closure: Closure) -> Closure:
        return torch.autocast(self._device_type, self._dtype)(closure) if self._dtype else closure
