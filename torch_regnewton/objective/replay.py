"""Make every closure call within a step compute the same function."""

import random
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .capture import Handlers
from .kernels import ATTENTION
from .torch_compat import OPAQUE_MODULES

# A source of hidden state: how to read it and how to set it.
Source = tuple[Callable[[], Any], Callable[[Any], Any]]

_SAMPLERS = [
    *(torch.rand, torch.randn, torch.randint, torch.randperm, torch.normal, torch.bernoulli),
    *(torch.multinomial, torch.poisson, torch.rand_like, torch.randn_like, Tensor.multinomial),
    *(Tensor.normal_, Tensor.uniform_, Tensor.bernoulli_, Tensor.random_, Tensor.exponential_),
    *(torch.randint_like, Tensor.bernoulli, F.dropout, F.dropout1d, F.dropout2d, F.dropout3d),
    *(F.alpha_dropout, F.gumbel_softmax),
]
_STREAMS = "torch", "python", "numpy"
_STATISTICS = "running_mean", "running_var", "num_batches_tracked"


class Replay:
    """Random streams and running statistics, rewound before each repeated call.

    The step as a whole leaves them as its first call did: one draw, and one update.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._sources: dict[Any, Source] = _random_streams()
        self._before = {key: get() for key, (get, _) in self._sources.items()}
        self._after: dict[Any, Any] = {}
        self._has_sampled = False
        for device in {p.device for p in parameters}:
            self._watch_device(device)

    def handlers(self) -> Handlers:
        """Watch the first call for state that only it reveals."""
        return {
            **dict.fromkeys(_SAMPLERS, self._sampler),
            **dict.fromkeys(ATTENTION, self._attention),
            F.batch_norm: self._norm,
            F.instance_norm: self._norm,
            F.normalize: self._power_iteration,
            Tensor.add_: self._counter,
        }

    @contextmanager
    def watching_modules(self) -> Iterator[None]:
        """Goes with `handlers`."""
        with ExitStack() as taps:
            for tap in OPAQUE_MODULES:
                taps.enter_context(tap.to(self._opaque_module))
            yield

    def end_first_call(self, compare: bool = True) -> None:
        """Comparing reads from the device, and only `stateless` needs it."""
        for key, (get, _) in self._sources.items():
            state = get()
            if not (compare and _same(state, self._before[key])):
                self._after[key] = state

    def doubtful_streams(self, own: Sequence[str]) -> list[str]:
        """The global ones that have moved, if another thread may have done that."""
        if threading.active_count() == 1:
            return []
        sure = [*own, "torch"] if self._has_sampled else own
        return [key for key in _STREAMS if key in self._after and key not in sure]

    def leave(self, streams: Sequence[str]) -> dict[str, Any]:
        """Never rewind these. Returns what `resume` needs."""
        return {key: self._after.pop(key) for key in streams}

    def resume(self, left: dict[str, Any]) -> None:
        self._after |= left

    @property
    def stateless(self) -> bool:
        """The first call changed nothing, so the next step will see the same function."""
        return not self._after

    def rewind(self) -> None:
        for key in self._after:
            self._sources[key][1](self._before[key])

    def finish(self) -> None:
        for key, state in self._after.items():
            self._sources[key][1](state)

    def _watch(self, key: Any, source: Source) -> None:
        if key not in self._sources:
            self._sources[key] = source
            self._before[key] = source[0]()

    def _watch_buffer(self, buffer: Tensor | None) -> None:
        if buffer is not None:
            # `.data` hides the rewinding from graphs that saved the buffer.
            self._watch(id(buffer), (buffer.clone, lambda saved: buffer.data.copy_(saved)))

    def _watch_device(self, device: torch.device) -> None:
        if device.type in ("cpu", "meta") or device in self._sources:
            return
        module = torch.get_device_module(device)
        stream = lambda: module.get_rng_state(device), lambda s: module.set_rng_state(s, device)
        self._watch(device, stream)

    def _opaque_module(self, func: Any, module: nn.Module, *args: Any, **kwargs: Any) -> Any:
        for name, buffer in module.named_buffers():
            if name.endswith(_STATISTICS):
                self._watch_buffer(buffer)
        if isinstance(module, nn.DataParallel):
            for index in module.device_ids:
                self._watch_device(torch.device(module.src_device_obj.type, index))
        return func(module, *args, **kwargs)

    def _sampler(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        before = None if self._has_sampled else torch.get_rng_state()
        if (device := kwargs.get("device")) is not None:
            self._watch_device(torch.device(device))
        elif args and isinstance(args[0], Tensor):
            self._watch_device(args[0].device)
        if (generator := kwargs.get("generator")) is not None:
            self._watch(id(generator), (generator.get_state, generator.set_state))
        result = func(*args, **kwargs)
        idle = not kwargs.get("training", True)
        self._has_sampled |= not (idle or before is None or _same(before, torch.get_rng_state()))
        return result

    def _attention(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        if args:
            self._watch_device(args[0].device)
        return func(*args, **kwargs)

    def _norm(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        for buffer in (*args[1:3], kwargs.get("running_mean"), kwargs.get("running_var")):
            self._watch_buffer(buffer)
        return func(*args, **kwargs)

    def _power_iteration(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        self._watch_buffer(kwargs.get("out"))  # spectral_norm updates its vectors this way
        return func(*args, **kwargs)

    def _counter(self, func: Any, tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
        # BatchNorm's `num_batches_tracked.add_(1)`.
        if tensor.dim() == 0 and tensor.dtype == torch.long and args and type(args[0]) is int:
            self._watch_buffer(tensor)
        return func(tensor, *args, **kwargs)


def _random_streams() -> dict[Any, Source]:
    streams: dict[Any, Source] = {
        "torch": (torch.get_rng_state, torch.set_rng_state),
        "python": (random.getstate, random.setstate),
    }
    if numpy_random := sys.modules.get("numpy.random"):
        streams["numpy"] = (lambda: numpy_random.get_state(legacy=False), numpy_random.set_state)
    return streams


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor):
        return torch.equal(a, b)
    if isinstance(a, dict):
        return all(_same(a[key], b[key]) for key in a)
    return a.tobytes() == b.tobytes() if hasattr(a, "tobytes") else a == b
