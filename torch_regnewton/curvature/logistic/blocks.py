"""The features X in blocks of rows, so that no temporary grows with the data."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ...linalg.products import combine_rows, times_rows
from ...objective.ranks import Ranks
from ..linear.features import spread_rows
from ..linear.moments import dense_moments_

_CACHED_ENTRIES = 2**22  # of a block of X: on a CPU it is still in cache for a second product
_DEVICE_GAIN = 16  # an accelerator prefers few launches to a warm cache
_SAMPLE_ROWS = 512  # gives a column's scale to a few percent
FLOAT32_REACH = 1e8  # of an entry: sums of its fourth powers must not overflow
_FEW_ROWS = 2  # that make up a column's spread in the sample, which then says little of it
_FAR_OFF = 100.0  # mean² over variance: beyond this, products lose digits to cancellation


def block_rows(width: int, outputs: int, device: torch.device) -> int:
    entries = _CACHED_ENTRIES * (1 if device.type == "cpu" else _DEVICE_GAIN)
    return max(1024, entries // max(width, 2 * outputs) // 16 * 16)


class Blocks:
    """X − offset in the dtype and on the device of `like`. Statistics are means over ranks.

    X may have any dtype and device. It is converted once if a copy may be `kept`, and
    otherwise at every use. Only a free bias makes up for an offset, so that needs `may_centre`.
    """

    is_sparse = False

    def __init__(
        self,
        X: Tensor,
        outputs: int,
        like: Tensor,
        ranks: Ranks,
        *,
        may_centre: bool,
        kept: bool = True,
    ) -> None:
        self.like, self.ranks, self.width = like, ranks, X.shape[1]
        self.offset: Tensor | None = None
        self._parts = self._split(X, block_rows(self.width, outputs, like.device))
        self.sizes = [len(part) for part in self._parts]
        self.height = ranks.mean_of(sum(self.sizes), like)
        mean, variance = self._moments()
        limit = _FAR_OFF * (variance + variance.median()).minimum(_FAR_OFF * variance)
        self.is_far_off = bool(((mean.square() > limit) & (variance > 0)).any())
        if self.is_far_off and may_centre and not self.is_sparse:
            self.offset, mean, self.is_far_off = mean, torch.zeros_like(mean), False
        self.mean, self.variance = mean.to(like.dtype), variance.to(like.dtype)
        self._ready = False
        as_needed = (like.dtype, like.device, True)
        fit = self.is_sparse or all(
            (p.dtype, p.device, p.is_contiguous()) == as_needed for p in self._parts
        )
        if kept or (fit and self.offset is None):
            self._parts, self._ready = [self._converted(part) for part in self._parts], True

    def __iter__(self) -> Iterator[Tensor]:
        return map(self.__getitem__, range(len(self._parts)))

    def __getitem__(self, number: int) -> Tensor:
        """A block that is not kept holds only until the next is asked for."""
        part = self._parts[number]
        if self._ready:
            return part
        part = part if self.offset is None else part.to(self.offset.device) - self.offset
        return self._buffer[: len(part)].copy_(part)

    def times(self, X: Tensor, W: Tensor) -> Tensor:
        """WXᵀ for a block X, or for some of its rows."""
        return times_rows(W, X)

    def combine(self, X: Tensor, U: Tensor) -> Tensor:
        """UX."""
        return combine_rows(U, X)

    def on_columns(self, columns: Tensor) -> Self:
        """A copy of some columns, for products and `scale` alone."""
        part = copy.copy(self)
        part._parts, part._ready = self._narrowed(part, columns), True
        part.width, part.scale = len(columns), self.scale[columns]
        return part

    def sample(self, wanted: int, *columns: Sequence[Tensor]) -> list[Tensor]:
        """About `wanted` rows of X, and the same entries of each vector in `columns`."""
        picks = self._picks(wanted)
        rows = [part.index_select(0, i) for part, i in zip(self._parts, picks)]
        rows = rows if self._ready else [self._converted(part) for part in rows]
        others = ([v[i.to(v.device)] for v, i in zip(column, picks)] for column in columns)
        return [_joined(parts) for parts in (rows, *others)]

    @cached_property
    def scale(self) -> Tensor:
        """The variances, where a column that looks constant gets a usual one."""
        usual = self.variance.where(self.variance > 0, torch.nan).nanmedian().nan_to_num(1.0)
        return self.variance.where(self.variance > 0, usual)

    def leverages(self, precision: Tensor) -> list[Tensor]:
        """Σⱼ precisionⱼ·(xⱼ − meanⱼ)² for each row."""
        return [
            _joined([(part - self.mean).square_() @ precision for part in self._pieces(X)])
            for X in self
        ]

    def _narrowed(self, part: Self, columns: Tensor) -> list[Tensor]:
        return [X.index_select(1, columns) for X in self]

    @cached_property
    def _buffer(self) -> Tensor:
        """A new tensor for each block would leave holes in the heap, as large as X in all."""
        return self.like.new_empty(max(self.sizes), self.width)

    def _picks(self, wanted: int) -> list[Tensor]:
        share = wanted / sum(self.sizes)
        return [spread_rows(len(p), int(share * len(p)) + 1, p.device) for p in self._parts]

    def _split(self, X: Tensor, rows: int) -> list[Tensor]:
        return list(X.split(rows))

    def _pieces(self, X: Tensor) -> Sequence[Tensor]:
        """So small that a CPU keeps their temporaries in cache."""
        return X.split(max(1, _CACHED_ENTRIES // 16 // self.width)) if self.like.is_cpu else [X]

    def _converted(self, part: Tensor) -> Tensor:
        if self.offset is not None:
            part = part.to(self.offset.device) - self.offset
        return part.to(self.like).contiguous()

    def _moments(self) -> tuple[Tensor, Tensor]:
        """In the wider of the two dtypes, since an offset may need all the digits of X."""
        picks = self._picks(_SAMPLE_ROWS)
        sample = _joined([part.index_select(0, i) for part, i in zip(self._parts, picks)])
        wide = torch.promote_types(sample.dtype, self.like.dtype)
        sample = sample.to(self.like.device, wide)
        mean, variance = dense_moments_(sample, self.ranks)
        self.spread = sample.to(self.like.dtype)
        """(x − mean)² for some rows."""
        is_rare = sample.amax(0) * _FEW_ROWS >= variance * len(sample)
        if not self.ranks.all(len(sample) == sum(self.sizes) or not is_rare.any(), self.like):
            pieces = (piece.to(mean) for part in self._parts for piece in self._pieces(part))
            total = sum(
                ((piece - mean).square_().sum(0) for piece in pieces), torch.zeros_like(mean)
            )
            variance = self.ranks.mean(total) / self.height
        return mean, variance.where(variance > (8 * torch.finfo(wide).eps * mean).square(), 0)


def suits_float32(blocks: Blocks) -> bool:
    """No product cancels away its digits, and no square of one leaves the range."""
    size = float((blocks.variance + blocks.mean.square()).max())
    return not blocks.is_far_off and FLOAT32_REACH**-2 < size < FLOAT32_REACH**2


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
