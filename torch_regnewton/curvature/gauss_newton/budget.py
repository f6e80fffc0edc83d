"""Which form of a Gauss-Newton step fits in memory, and what it costs."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from ...linalg.memory import total_memory
from ...objective.work import LAUNCH, PER_ENTRY
from .assembly import MOST_COLUMNS
from .census import Census
from .sampling import merge_factor

_WORTH_IT = 1.2  # times cheaper, for fewer directions to be preferred to an exact step
_FEWEST_DIRECTIONS = 256
_MOST_BYTES, _SHARE = 2**31, 4  # or a quarter of the device's memory
_COPIES = 5  # the size of J's factors: twice while they are gathered, and three points' graphs
_FACTORIZATIONS, _TRIALS, _FIXED_WORK = 1.5, 4, 600 * LAUNCH  # of a usual iteration
_BENT_TRIALS = 8  # on a network, with the products that bend them
_LAUNCH_BOUND = 1e7  # work, below which a batch of products shares most of the cost of one


@dataclass(frozen=True)
class Form:
    directions: int | None
    """In parameter space, the most that weight matrices get. None means residual space."""
    cost: float
    """Of an iteration, in closure calls."""
    merge: int = 1
    """Rows that enter the Gram matrix as one."""


def choose_form(census: Census, like: Tensor, directions: float, shared: bool) -> Form | None:
    """None if nothing fits. Ranks that have `shared` the rows cannot work in residual space."""
    rows, size, dense = census.rows, len(like), census.dense_columns
    room = _room(like.device) // like.element_size() - _COPIES * census.entries
    if room <= 0 or census.product_columns > MOST_COLUMNS:
        return None
    widest = int((room / 2) ** 0.5)  # a Gram matrix, and its factor
    columns = census.product_columns * min(1.0, census.work / _LAUNCH_BOUND)

    def cost(order: int, depth: float) -> float:
        algebra = order * order * (depth / 2 + _FACTORIZATIONS * order / 6) / PER_ENTRY
        passes = (_TRIALS if dense == size else _BENT_TRIALS) + 2 * len(census.outputs) + columns
        return passes + (algebra + _FIXED_WORK + census.chain_work) / census.work

    def by_parameters(count: int, order: int) -> Form:
        merge = merge_factor(rows, max(order, dense + directions)) if dense < size else 1
        return Form(count, cost(order, rows / merge), merge)

    forms = [by_parameters(size, size)] if size <= widest else []
    if rows < size and rows <= widest and not shared:
        forms.append(Form(None, cost(rows, census.kernel_cost)))
    best = min(forms, key=lambda form: form.cost, default=None)
    if (count := int(min(directions, widest - dense))) >= _FEWEST_DIRECTIONS:
        reduced = by_parameters(count, dense + count)
        if best is None or _WORTH_IT * reduced.cost < best.cost:
            return reduced
    return best


@functools.cache
def _room(device: torch.device) -> int:
    """From the whole memory and not from what is free, so that a run repeats itself."""
    return min(_MOST_BYTES, total_memory(device) // _SHARE)
