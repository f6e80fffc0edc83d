"""The closure calls of a mini-batch step. Most are made as Adam would make them, unwatched."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from ...objective.autocast import AmbientAutocast
from ...objective.backward import Tensors
from ...objective.call import has_graph, is_number
from ...objective.capture import Closure, Interceptor, as_scalar, reaches, weighted
from ...objective.grads import (
    Stamps,
    clear_grads,
    copied_grads,
    has_changed,
    stamp_grads,
    was_cleared,
)
from ...objective.ranks import Ranks
from ...objective.replay import Replay
from ...objective.replicas import is_known_to_all
from ...objective.torch_compat import BACKWARD, eager, never_compiled
from ...objective.traits import ClosureTraits
from .sample import Pass


class BatchCalls:
    def __init__(
        self, closure: Closure, parameters: Sequence[Tensor], traits: ClosureTraits, ranks: Ranks
    ) -> None:
        self._autocast = AmbientAutocast(parameters[0].device.type)
        self._closure, self.parameters = self._autocast.around(closure), parameters
        self.traits, self.ranks = traits, ranks
        self._replay: Replay | None = None
        self._is_first, self.count, self.seconds = True, 0, 0.0
        self.returned: Any = None

    @contextmanager
    def step(self, repeated: bool) -> Iterator[None]:
        """If the closure will be `repeated`, its draws and statistics must be rewound."""
        self._replay, self._is_first = Replay(self.parameters) if repeated else None, True
        with ExitStack() as stack:
            stack.enter_context(torch.no_grad())
            stack.enter_context(self._autocast.suspended())
            stack.enter_context(self.ranks.averaging_alone())
            if repeated:
                stack.enter_context(eager())
            try:
                yield
            except BaseException:
                if self._replay is not None:
                    self._replay.rewind()
                raise
        if self._replay is not None:
            self._replay.finish()

    def __call__(self) -> Pass:
        replay, first = self._replay, self._is_first
        self._is_first, self.count = False, self.count + 1
        with ExitStack() as stack:
            if first:
                stack.enter_context(self.ranks.discovering(self.parameters))
            if replay is not None and first:
                stack.callback(self._end_first_call, replay)
                stack.enter_context(replay.watching_modules())
                stack.enter_context(Interceptor(replay.handlers()))
            elif replay is not None:
                replay.rewind()
            started = time.perf_counter()
            try:
                value, result = self._run()
            except Exception as error:
                if is_known_to_all(error):
                    raise
                return Pass(error=error)  # the other ranks must hear of it first
            finally:
                self.seconds += time.perf_counter() - started
        self.returned = value if first else self.returned
        return result

    def _end_first_call(self, replay: Replay) -> None:
        replay.end_first_call(compare=False)
        if self.ranks.group is None:
            replay.leave(replay.doubtful_streams(self.traits.own_streams))

    def _run(self) -> tuple[Any, Pass]:
        parameters, traits = self.parameters, self.traits
        losses: list[Tensor] = []
        unclipped: Tensors | None = None
        stamps: Stamps = []

        @never_compiled
        def backward(
            func: Any, tensors: Any, weights: Any = None, *args: Any, **options: Any
        ) -> None:
            nonlocal unclipped, stamps
            given = [] if weights is None and not args else [weights, *args]
            if traits.own_gradient or not reaches(options.get("inputs"), parameters):
                return func(tensors, *given, **options)
            terms = [as_scalar(*pair).detach() for pair in weighted(tensors, weights, options)]
            is_cleared = bool(losses) and was_cleared(parameters, stamps)
            before = stamp_grads(parameters)
            func(tensors, *given, **options)
            if not has_changed(parameters, before):  # as by an inner optimizer's loss
                return
            losses[:] = [*([] if is_cleared else losses), *terms]
            stamps = stamp_grads(parameters)
            if self._replay is not None:
                unclipped = copied_grads(parameters)

        clear_grads(parameters, traits.own_gradient)
        torch.clear_autocast_cache()
        with torch.enable_grad(), BACKWARD.to(backward):
            value = self._closure()
            if not losses and has_graph(value) and all(p.grad is None for p in parameters):
                as_scalar(value, None).backward(inputs=None if traits.differenced else parameters)
        gradients = [p.grad for p in parameters]
        if not losses and any(part is not None for part in gradients):
            number = value if is_number(value) else math.nan
            losses.append(torch.as_tensor(number, device=parameters[0].device).detach())
        return value, Pass(losses, gradients, unclipped)
