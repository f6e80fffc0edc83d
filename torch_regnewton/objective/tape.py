"""Record what a closure does with the parameters, to repeat just that part.

Whatever it computes without them, as a frozen backbone's features, is on the tape as a constant.
A tape cannot follow Python's own branches and numbers, so its results must be checked.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakTensorKeyDictionary

from ..linalg.nested import mapped
from .grads import signed
from .layers import LayerCall, LayerWatcher

_IN_PLACE = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__")


@dataclass(frozen=True)
class _Slot:
    """Stands for a tensor that an earlier operation on the tape gives."""

    index: int


@dataclass(frozen=True)
class _Operation:
    function: Callable[..., Any]
    arguments: Any
    keywords: Any
    outputs: list[int]
    grad: bool
    autocast: torch.dtype | None


class Tape(TorchFunctionMode):
    """`record` runs the closure. After that, the tape can be called in its place."""

    def __init__(self, parameters: Sequence[Tensor], device: torch.device) -> None:
        super().__init__()
        self._parameters, self._device = list(parameters), device.type
        self._slots = WeakTensorKeyDictionary({p: i for i, p in enumerate(parameters)})
        self._size = len(parameters)
        self._operations: list[_Operation] = []
        self._result: Any = None

    def record(self, closure: Callable[[], Any]) -> Any:
        with self:
            result = closure()
        self._result = mapped(result, self._as_slot)
        return result

    def __call__(self) -> Any:
        return self._replay(dict(enumerate(self._parameters)))

    def _replay(self, values: dict[int, Tensor]) -> Any:

        def fetch(item: Any) -> Any:
            return values[item.index] if type(item) is _Slot else item

        for operation in self._operations:
            arguments, keywords = mapped((operation.arguments, operation.keywords), fetch)
            dtype, now = operation.autocast, self._autocast()
            cast = (
                nullcontext() if dtype is now else torch.autocast(self._device, dtype, bool(dtype))
            )
            with torch.set_grad_enabled(operation.grad), cast:
                result = operation.function(*arguments, **keywords)
            values.update(zip(operation.outputs, _tensors(result)))
        return mapped(self._result, fetch)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not any(tensor in self._slots for tensor in _tensors((args, kwargs))):
            return func(*args, **kwargs)
        in_place = changes_in_place(func)
        if in_place and args and isinstance(args[0], Tensor) and args[0] not in self._slots:
            # As `total += loss`: each replay needs the constant as it was before.
            self._append(torch.clone, ((args[0].detach().clone(),), {}), args[0])
        slotted = mapped((args, kwargs), self._as_slot)
        result = func(*args, **kwargs)
        if result is None or _tensors(result):
            self._append(func, slotted, result)
        return result

    def _append(self, function: Any, slotted: Any, result: Any) -> None:
        outputs = []
        for tensor in _tensors(result):
            self._slots[tensor] = self._size
            outputs.append(self._size)
            self._size += 1
        modes = torch.is_grad_enabled(), self._autocast()
        self._operations.append(_Operation(function, slotted[0], slotted[1], outputs, *modes))

    def _as_slot(self, item: Any) -> Any:
        return (
            _Slot(self._slots[item]) if isinstance(item, Tensor) and item in self._slots else item
        )

    def _autocast(self) -> torch.dtype | None:
        enabled = torch.is_autocast_enabled(self._device)
        return torch.get_autocast_dtype(self._device) if enabled else None


class LossTape(Tape):
    """Of what follows a watched layer: the loss, as a function of that layer's outputs."""

    def __init__(self, layers: LayerWatcher, device: torch.device, negated: bool) -> None:
        super().__init__([], device)
        self._layers, self._negated = layers, negated
        self._inputs: dict[int, tuple[LayerCall, Tensor]] = {}
        self._terms: list[Any] = []

    def record(self, closure: Callable[[], Any]) -> Any:
        result = super().record(closure)
        self._result = self._terms or [self._result]
        return result

    @property
    def outputs(self) -> list[Tensor]:
        """As they were, for each call that the loss depends on."""
        return [value for call, value in self._inputs.values() if call.slope is not None]

    def loss(self, outputs: Sequence[Tensor]) -> Tensor:
        given = iter(outputs)
        values = {
            slot: (value if call.slope is None else next(given).reshape(value.shape))
            .to(value)
            .clone()
            for slot, (call, value) in self._inputs.items()
        }
        total = torch.stack([term.reshape(()) for term in self._replay(values)]).sum()
        return signed(total, self._negated)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.backward, torch.autograd.backward):
            self._terms += [self._as_slot(term) for term in _tensors(args[0])]
            return func(*args, **kwargs or {})
        calls = self._layers.seen
        count, result = len(calls), super().__torch_function__(func, types, args, kwargs)
        if len(calls) > count:
            self._slots[result] = self._size
            self._inputs[self._size] = calls[-1], result.detach().clone()
            self._size += 1
        return result


def changes_in_place(func: Any) -> bool:
    name = getattr(func, "__name__", "")
    return name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))


def _tensors(item: Any) -> list[Tensor]:
    if isinstance(item, Tensor):
        return [item]
    parts = (
        item.values() if isinstance(item, dict) else item if isinstance(item, list | tuple) else ()
    )
    return [tensor for part in parts for tensor in _tensors(part)]
