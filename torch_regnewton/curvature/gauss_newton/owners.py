"""Split residuals into sets that one backward pass can tell apart.

If each row of a layer reaches only one residual of a set, that residual owns the row, and the
row's slope is part of its derivative. Weighting residuals by powers of two changes no rounding, so
further passes spell out each owner's number in the exponents of its rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .squares import Output
from .uses import Broadcast, Use

_BASE = 32  # exponents in a pass: far from the ends of float32's range
MOST_SETS = 32  # of one output, each of which costs a backward pass in every iteration
_SMALL_COUNTS = 2, 3, 4, 5, 6, 8
_MOST_PADDING = 4  # times the rows, if residuals own very different numbers of them
_MISFIT = 1e-3  # kernels that sum in no fixed order stay far below this

Reader = Use | Broadcast
RowSet = tuple[tuple[int, int, int], list[Tensor | None]]
"""A slice of an output's entries; and for each use, the rows that each of them owns, −1 padded."""


@dataclass(frozen=True)
class Passes:
    output: Output
    uses: Sequence[Reader]

    def slopes(self, entries: slice, weights: Tensor | float = 1.0) -> list[Tensor | None]:
        """At each use, of a weighted sum of some entries."""
        everywhere = self.output.scale.new_zeros(self.output.scale.numel())
        everywhere[entries] = weights
        return self.output.pull(everywhere, [use.output for use in self.uses])


def find_sets(passes: Passes) -> list[RowSet] | None:
    """None if rows are shared too widely, as under BatchNorm."""
    for slices in _partitions(passes.output.scale.shape):
        sets: list[RowSet] = []
        for entries in slices:
            if (owned := _owned_rows(passes, entries)) is None:
                break
            sets.append(((entries.start, entries.stop, entries.step), owned))
        else:
            return sets
    return None


def _partitions(shape: torch.Size) -> Iterator[list[slice]]:
    """The whole, then columns or rows, then ever finer stripes and pieces."""
    size = shape.numel()
    yield [slice(0, size, 1)]
    natural = [size // shape[0], shape[-1], shape[0], size // shape[-1]] if shape else []
    for count in dict.fromkeys([*sorted(natural), *_SMALL_COUNTS]):
        if 1 < count < size and count <= MOST_SETS:
            length = -(-size // count)
            yield [slice(first, size, count) for first in range(count)]
            yield [slice(first, min(size, first + length), 1) for first in range(0, size, length)]
    if 1 < size <= MOST_SETS:
        yield [slice(first, first + 1, 1) for first in range(size)]


def _owned_rows(passes: Passes, entries: slice) -> list[Tensor | None] | None:
    def rows_for(weights: Tensor | float) -> list[Tensor | None]:
        slopes = zip(passes.uses, passes.slopes(entries, weights))
        return [None if slope is None else use.by_row(slope) for use, slope in slopes]

    like, count = passes.output.scale, len(range(entries.start, entries.stop, entries.step))
    numbers, plain, place = torch.arange(count, device=like.device), rows_for(1.0), 1
    live = {i: rows for i, rows in enumerate(plain) if rows is not None}
    peaks = {i: rows.abs().max(1, keepdim=True) for i, rows in live.items()}
    owners = {i: numbers.new_zeros(len(rows)) for i, rows in live.items()}
    # Less than this would lose digits to underflow, and is as good as zero.
    reached = {
        i: peak.values[:, 0] > torch.finfo(like.dtype).tiny ** 0.75 for i, peak in peaks.items()
    }
    while place < count:
        marked = rows_for(torch.exp2((numbers // place % _BASE).to(like)))
        for i, rows in live.items():
            scaled, (size, at) = marked[i], peaks[i]
            assert scaled is not None
            digits = (scaled.gather(1, at) / rows.gather(1, at)).log2().round()
            misfit = (scaled * torch.exp2(-digits) - rows).abs().amax(1) / size[:, 0]
            fits = (misfit <= _MISFIT) & (digits[:, 0] >= 0) & (digits[:, 0] < _BASE)
            # A row that is zero in one pass alone is shared by residuals that cancel.
            empty = scaled.abs().amax(1) <= 2**_BASE * size[:, 0]
            if not bool(torch.where(reached[i], fits, empty).all()):
                return None
            owners[i] += place * digits[:, 0].nan_to_num(0, 0, 0).long()
        place *= _BASE
    tables = {i: _table(owners[i], reached[i], count) for i in live}
    if any(table is None for table in tables.values()):
        return None
    return [tables.get(i) for i in range(len(plain))]


def _table(owners: Tensor, reached: Tensor, count: int) -> Tensor | None:
    rows = reached.nonzero()[:, 0]
    ordered, order = owners[rows].sort(stable=True)
    counts = torch.bincount(ordered, minlength=count)
    width = int(counts.max())
    if len(counts) > count or count * width > _MOST_PADDING * max(count, len(owners)):
        return None
    table = owners.new_full((count, width), -1)
    places = torch.arange(len(rows), device=rows.device) - (counts.cumsum(0) - counts)[ordered]
    table[ordered, places] = rows[order]
    return table
