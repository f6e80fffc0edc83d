"""Where TensorBoard's events go: through a user's writer, or straight into a file.

A `SummaryWriter` takes about as long for one report as a mini-batch step of a linear head does. It
hands each scalar to a thread, which opens the file and sums a checksum byte by byte in Python.
"""

import inspect
import os
import threading
import time
import uuid
import weakref
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import SummaryWriter, summary

Values = dict[str, float]

_SUFFIX = ".regnewton"
_DELAY = 1.0  # seconds that an event may wait for others
_AT_ONCE = 64  # events, whose checksums are worked out within the cache
_LONGEST = 2048  # bytes of an event, for the checksums' table
_CASTAGNOLI, _MASK = 0x82F63B78, 0xA282EAD8  # of the checksums in TensorFlow's record format


class GivenWriter:
    """A `SummaryWriter`, or anything else with `add_scalar`."""

    def __init__(self, writer: Any) -> None:
        self._writer, self._flushed = writer, 0.0
        self._is_plain = getattr(writer.add_scalar, "__func__", None) is SummaryWriter.add_scalar
        self._takes_time = "walltime" in inspect.signature(writer.add_scalar).parameters

    def add_scalars(self, scalars: Values, step: int, wall_time: float) -> None:
        if self._is_plain and self._writer.file_writer is not None:
            self._writer.file_writer.add_event(_event(scalars, step, wall_time), step, wall_time)
            return
        timed = {"walltime": wall_time} if self._takes_time else {}
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value, step, **timed)

    def add_text(self, tag: str, text: str, step: int) -> None:
        if hasattr(self._writer, "add_text"):
            self._writer.add_text(tag, text, step)

    def flush(self, at_once: bool = True) -> None:
        if hasattr(self._writer, "flush") and (
            at_once or time.monotonic() > self._flushed + _DELAY
        ):
            self._writer.flush()
            self._flushed = time.monotonic()

    def close(self) -> None:
        self.flush()


class RemoteWriter(GivenWriter):
    """For a URL, whose file system may not append."""

    def close(self) -> None:
        self._writer.close()


class EventFile:
    """It gathers scalars, and appends them to a file that a `SummaryWriter` has begun."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._begin()

    def add_scalars(self, scalars: Values, step: int, wall_time: float) -> None:
        if self._pending.process != os.getpid():  # after a fork, those are the parent's to write
            self._begin()
        self._pending.events.append((scalars, step, wall_time))

    def add_text(self, tag: str, text: str, step: int) -> None:
        self._pending.write(
            Event(wall_time=time.time(), step=step, summary=summary.text(tag, text))
        )

    def flush(self, at_once: bool = True) -> None:
        if at_once:
            self._pending.write()
        else:
            self._pending.write_soon()

    def close(self) -> None:
        self.flush()

    def _begin(self) -> None:
        self._pending = _Pending(self._path)
        weakref.finalize(self, self._pending.write)  # also when the script ends


Writer = GivenWriter | EventFile


def open_directory(log_dir: str, layout: Any) -> Writer:
    """With a new event file, which begins with `layout` unless that is None."""
    suffix = f".{uuid.uuid4().hex[:8]}{_SUFFIX}"
    names = (path.name for path in Path(log_dir).glob("*tfevents*"))
    is_shared = any(not name.endswith(_SUFFIX) for name in names)
    writer = SummaryWriter(log_dir, filename_suffix=suffix)
    if layout is not None and is_shared:
        add_layout_beside(writer.log_dir, layout)
    elif layout is not None:
        writer.add_custom_scalars(layout)
    if "://" in log_dir:
        return RemoteWriter(writer)
    writer.close()
    return EventFile(next(Path(writer.log_dir).resolve().glob(f"*{suffix}")))


def add_layout_beside(log_dir: str, layout: Any) -> None:
    """TensorBoard reads one layout from each run, and joins those of all runs."""
    with SummaryWriter(os.path.join(log_dir, "regnewton_layout")) as writer:
        writer.add_custom_scalars(layout)


class _Pending:
    def __init__(self, path: Path) -> None:
        self._path, self.process, self._lock = path, os.getpid(), threading.RLock()
        self.events: list[tuple[Values, int, float]] = []
        self._timer: threading.Timer | None = None
        self._forms: dict[tuple[str, ...], tuple[Any, list[Any]]] = {}
        """For each set of tags, an event and its values, to be filled in again."""

    def write_soon(self) -> None:
        if self._timer is None:
            self._timer = timer = threading.Timer(_DELAY, self.write)
            timer.daemon = True
            timer.start()

    def write(self, last: Any = None) -> None:
        """`last` is an event of any length."""
        if self.process != os.getpid():
            return
        with self._lock:
            timer, self._timer = self._timer, None
            if timer is not None:
                timer.cancel()
            records = [self._serialized(*each) for each in self.events[:]]
            del self.events[: len(records)]
            if (records or last) and self._path.parent.exists():
                with self._path.open("ab") as file:
                    file.write(framed(records))
                    if last is not None:
                        RecordWriter(file).write(last.SerializeToString())

    def _serialized(self, scalars: Values, step: int, wall_time: float) -> bytes:
        if (form := self._forms.get(tags := tuple(scalars))) is None:
            event = _event(scalars, step, wall_time)
            form = self._forms[tags] = event, list(event.summary.value)
        event, slots = form
        event.step, event.wall_time = step, wall_time
        for slot, value in zip(slots, scalars.values()):
            slot.simple_value = value
        return event.SerializeToString()


def _event(scalars: Values, step: int, wall_time: float) -> Any:
    event = Event(wall_time=wall_time, step=step)
    add = event.summary.value.add
    for tag, value in scalars.items():
        add(tag=tag, simple_value=value)
    return event


def framed(records: list[bytes]) -> bytes:
    """Each record's length and then the record, both followed by their checksums."""
    pieces: list[bytes] = []
    for start in range(0, len(records), _AT_ONCE):
        some = records[start : start + _AT_ONCE]
        for record, checksum in zip(some, _checksums(some)):
            pieces += _header(len(record)), record, checksum.to_bytes(4, "little")
    return b"".join(pieces)


@cache
def _header(length: int) -> bytes:
    packed = length.to_bytes(8, "little")
    return packed + _checksums([packed])[0].to_bytes(4, "little")


def _checksums(parts: list[bytes]) -> list[int]:
    """Masked CRC-32C. It is linear, so each byte adds a term that depends on how many follow it."""
    table, blanks = _tables()
    sizes = [len(part) for part in parts]
    ends = np.array(list(accumulate(sizes)), dtype=np.int32)
    following = np.repeat(ends - 1, sizes) - np.arange(ends[-1], dtype=np.int32)
    terms = table.take(following << 8 | np.frombuffer(b"".join(parts), dtype=np.uint8))
    crc = np.bitwise_xor.reduceat(terms, ends - sizes) ^ blanks[sizes]
    return ((crc >> 15 | crc << 17) + np.uint32(_MASK)).tolist()


@cache
def _tables() -> tuple[Any, Any]:
    """Of each byte's term by the number that follow, and of the checksum of so many zeros."""
    first: Any = np.arange(256, dtype=np.uint32)
    for _ in range(8):
        first = first >> 1 ^ (first & 1) * np.uint32(_CASTAGNOLI)
    rows: list[Any] = [
        np.append(first, np.uint32(0xFFFFFFFF))
    ]  # the last column is the register's start
    for _ in range(_LONGEST):
        rows.append(first[rows[-1] & 0xFF] ^ rows[-1] >> 8)
    table = np.stack(rows)
    return table[:, :256].flatten(), ~table[:, 256]
