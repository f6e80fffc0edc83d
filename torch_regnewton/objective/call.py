"""One call of the closure: its loss and gradient over all ranks, and what else happened."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..linalg.memory import is_out_of_memory
from .backward import Backward
from .layout import Layout
from .ranks import Ranks
from .replicas import is_known_to_all

_NUMERICAL = ValueError, ArithmeticError, AssertionError, RuntimeError
_MAX_IN_A_ROW = 20  # each trial is at least twice as short, and mostly ten times


@dataclass(frozen=True)
class SideEffects:
    """What a closure did besides computing a loss."""

    failed: bool = False
    """It raised an exception that a shorter step may cure."""
    edited: bool = False
    """`.grad` is not what backward() left."""
    own_gradient: bool = False
    """It works out a gradient that autograd cannot stand in for."""
    moved: bool = False
    """It changed the parameters."""


@dataclass(frozen=True)
class Call:
    loss: float
    gradient: Tensor
    """For all trainable parameters."""
    used: list[int]
    """The positions of those that the loss depends on."""
    effects: SideEffects


def reduce_call(ranks: Ranks, layout: Layout, backward: Backward, effects: SideEffects) -> Call:
    """The mean over ranks, in one exchange. What any rank did counts for all."""
    gradient = layout.flatten(backward.gradients)
    loss = _total(backward.losses)
    flags = [float(part is not None) for part in backward.gradients]
    if ranks.group is not None:
        flags_of_effects = vars(effects).values()
        tail = gradient.new_tensor([0.0, loss, *flags_of_effects, *flags])
        gradient, tail = ranks.mean(torch.cat([gradient, tail])).split([len(gradient), len(tail)])
        ended, loss, *rest = tail.tolist()
        if ended:
            raise on_another_rank()
        effects, flags = (
            SideEffects(*map(bool, rest[: len(flags_of_effects)])),
            rest[len(flags_of_effects) :],
        )
    return Call(loss, gradient, [index for index, flag in enumerate(flags) if flag], effects)


def _total(losses: Sequence[Tensor]) -> float:
    if len({(term.device, term.dtype, term.shape) for term in losses}) == 1 and len(losses) > 1:
        return sum(torch.stack(list(losses)).flatten().tolist())
    return sum(map(float, losses), 0.0)


def end_other_ranks(ranks: Ranks, layout: Layout) -> None:
    """After an exception here, tell the ranks that wait in `reduce_call`."""
    if ranks.group is not None:
        size = layout.size + 2 + len(vars(SideEffects())) + len(layout.parameters)
        message = torch.zeros(size, dtype=layout.dtype, device=layout.device)
        message[layout.size] = 1
        with suppress(RuntimeError):  # the group itself may be what failed
            ranks.mean(message)


def is_number(returned: Any) -> bool:
    if isinstance(returned, Tensor):
        return returned.numel() == 1 and not returned.is_complex()
    return isinstance(returned, Real)


def has_graph(returned: Any) -> bool:
    return isinstance(returned, Tensor) and returned.requires_grad


def same_weights(first: Sequence[Tensor], later: Sequence[Tensor]) -> bool:
    return len(first) == len(later) and all(map(torch.equal, first, later))


def is_numerical(error: BaseException) -> bool:
    """Of a kind that numerical code raises outside its domain."""
    incurable = is_known_to_all(error) or is_out_of_memory(error)
    return isinstance(error, _NUMERICAL) and not incurable


def on_another_rank() -> RuntimeError:
    return RuntimeError("The closure raised an exception on another rank; see its log.")


class Failures:
    """The exceptions since the last closure call that returned. A shorter step may cure them."""

    def __init__(self) -> None:
        self.last: Exception | None = None
        self._count = 0

    def add(self, error: Exception) -> None:
        self.last, self._count = error, self._count + 1
        if self._count >= _MAX_IN_A_ROW:
            raise error

    def clear(self) -> None:
        self.last, self._count = None, 0
