"""Exceptions at trial points: a shorter step may cure them, as it cures a NaN."""

import torch

from .replicas import is_known_to_all

_NUMERICAL = ValueError, ArithmeticError, AssertionError, RuntimeError
_MAX_IN_A_ROW = 20  # each trial is at least twice as short, and mostly ten times


def is_numerical(error: BaseException) -> bool:
    """Of a kind that numerical code raises outside its domain."""
    incurable = is_known_to_all(error) or is_out_of_memory(error)
    return isinstance(error, _NUMERICAL) and not incurable


def is_out_of_memory(error: BaseException) -> bool:
    # On a CPU, torch reports a lack of memory as a plain RuntimeError.
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(
        words in str(error) for words in ("out of memory", "allocate memory", "not enough memory")
    )


def on_another_rank() -> RuntimeError:
    return RuntimeError("The closure raised an exception on another rank; see its log.")


class Failures:
    """The exceptions since the last closure call that returned."""

    def __init__(self) -> None:
        self.last: Exception | None = None
        self._count = 0

    def add(self, error: Exception) -> None:
        self.last, self._count = error, self._count + 1
        if self._count >= _MAX_IN_A_ROW:
            raise error

    def clear(self) -> None:
        self.last, self._count = None, 0
