"""Which form of a Gauss-Newton step fits in memory, and what it costs."""

import functools
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from ...objective.work import LAUNCH, PER_ENTRY
from .assembly import MOST_COLUMNS, Assembly

_WORTH_IT = 1.5  # times cheaper, for fewer directions to be preferred to an exact step
_FEWEST_DIRECTIONS = 256
_MOST_BYTES, _SHARE = 2**31, 4  # or a quarter of the device's memory
_COPIES = 5  # the size of J's factors: twice while they are gathered, and three points' graphs
_FACTORIZATIONS, _TRIALS, _FIXED_WORK = 1.5, 4, 600 * LAUNCH  # of a usual iteration
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@dataclass(frozen=True)
class Form:
    directions: int | None
    """In parameter space, the most that weight matrices get. None means residual space."""
    cost: float
    """Of an iteration, in closure calls."""


def choose_form(assembly: Assembly, like: Tensor, directions: float, shared: bool) -> Form | None:
    """None if nothing fits. Ranks that have `shared` the rows cannot work in residual space."""
    rows, size, dense = assembly.count, len(like), assembly.dense_columns
    held = _COPIES * assembly.entries + assembly.work
    room = _room(like.device) // like.element_size() - held
    if room <= 0 or assembly.product_columns > MOST_COLUMNS:
        return None
    widest = int((room / 2) ** 0.5)  # a Gram matrix, and its factor

    def cost(order: int, depth: float) -> float:
        algebra = order * order * (depth / 2 + _FACTORIZATIONS * order / 6) / PER_ENTRY
        passes = _TRIALS + 2 * assembly.outputs + assembly.batched_columns
        return passes + (algebra + _FIXED_WORK) / assembly.work

    forms = [Form(size, cost(size, rows))] if size <= widest else []
    if rows < size and rows <= widest and not shared:
        forms.append(Form(None, cost(rows, assembly.kernel_cost)))
    best = min(forms, key=lambda form: form.cost, default=None)
    if (count := int(min(directions, widest - dense))) >= _FEWEST_DIRECTIONS:
        reduced = Form(count, cost(dense + count, rows))
        if best is None or _WORTH_IT * reduced.cost < best.cost:
            return reduced
    return best


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "allocate memory" in str(
        error
    )


@functools.cache
def _room(device: torch.device) -> int:
    """From the whole memory and not from what is free, so that a run repeats itself."""
    totals = [_MOST_BYTES * _SHARE]
    if device.type == "cuda":
        totals.append(torch.cuda.get_device_properties(device).total_memory)
    else:
        with suppress(AttributeError, ValueError, OSError):
            totals.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for file in _CONTAINER_LIMITS:
            with suppress(ValueError, OSError):
                totals.append(int(Path(file).read_text()))
    return min(totals) // _SHARE
