"""The features X, dense or sparse, in blocks of rows so that no temporary grows with the data."""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from ..linalg.operator import precise_dtype
from ..linalg.products import combine_rows, times_rows
from ..objective.ranks import Ranks

_CACHED_ENTRIES = 2**22  # of a block of X: on a CPU it is still in cache for a second product
_DEVICE_GAIN = 16  # an accelerator prefers few launches to a warm cache
_SAMPLE_ROWS = 512  # gives a column's scale to a few percent
FLOAT32_REACH = 1e8  # of an entry: sums of its fourth powers must not overflow
_TYPICAL_ROWS = 64  # a median needs few
FAR = 1e3  # times an entry's usual distance from its column's median
_GAP = 100  # from one such distance to the next larger
_JITTER = 4  # roundings, by which the entries of a computed constant may differ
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
    sizes: list[int]
    _parts: list[Tensor]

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
        self._source, self._rows = X, block_rows(self.width, outputs, like.device)
        self._split(self._rows)
        self.height = ranks.mean_of(sum(self.sizes), like)
        self.statistics = self._moments()
        """Of X itself: each column's mean and variance, with all the digits of X."""
        self.axes: dict[Any, Any] = {}
        """Principal ones. They cost much to find, so every `stored` form shares them."""
        self._store(like.dtype, may_centre, kept)

    def stored(self, dtype: torch.dtype, *, centred: bool = False, whole: bool = False) -> Self:
        """A copy in another dtype, or in one `whole` block, without new statistics.

        Only X is kept in half precision: products with it come out in float32.
        """
        other = copy.copy(self)
        other.like = self.like.to(torch.promote_types(dtype, torch.float32))
        other._split(len(self._source) if whole else self._rows)
        other._store(dtype, centred, kept=True)
        return other

    def _store(self, dtype: torch.dtype, may_centre: bool, kept: bool) -> None:
        (mean, variance), like = self.statistics, self.like
        limit = _FAR_OFF * (variance + variance.median()).minimum(_FAR_OFF * variance)
        self.is_far_off = bool(((mean.square() > limit) & (variance > 0)).any())
        self.offset: Tensor | None = None
        if self.is_far_off and may_centre and not self.is_sparse:
            self.offset, mean, self.is_far_off = mean, torch.zeros_like(mean), False
        self.mean, self.variance = mean.to(like.dtype), variance.to(like.dtype)
        usual = self.variance.where(self.variance > 0, torch.nan).nanmedian().nan_to_num(1.0)
        self.scale = self.variance.where(self.variance > 0, usual)
        """The variances, where a constant column gets a usual one."""
        self.dtype, self._ready = dtype, False
        as_needed = (dtype, like.device, True)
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
        return times_rows(W.to(X.dtype), X).to(W.dtype)

    def combine(self, X: Tensor, U: Tensor) -> Tensor:
        """UX."""
        return combine_rows(U.to(X.dtype), X).to(U.dtype)

    def on_columns(self, columns: Tensor) -> Self:
        """A copy of some columns, for products and `scale` alone."""
        part = copy.copy(self)
        part._parts, part._ready = self._narrowed(part, columns), True
        part.width, part.scale = len(columns), self.scale[columns]
        return part

    def sample(self, wanted: int) -> Tensor:
        """The numbers of about `wanted` rows."""
        return spread_rows(sum(self.sizes), wanted, self.like.device)

    def centred_rows(self, numbers: Tensor) -> Tensor:
        """Centred with all the digits of X, a few at a time, and then in the dtype of `like`."""
        X, mean = self._source, self.statistics[0]
        rows, count = self.like.new_empty(len(numbers), self.width), self._piece_rows
        for target, own in zip(rows.split(count), numbers.to(X.device).split(count)):
            target.copy_(X.index_select(0, own).to(mean).sub_(mean))
        return rows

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

    def _split(self, rows: int) -> None:
        self._parts = list(self._source.split(rows))
        self.sizes = [len(part) for part in self._parts]

    def _pieces(self, X: Tensor) -> Sequence[Tensor]:
        return X.split(self._piece_rows)

    @property
    def _piece_rows(self) -> int:
        """So few that a CPU keeps their temporaries in cache."""
        return max(1, _CACHED_ENTRIES // 16 // self.width) if self.like.is_cpu else self._rows

    def _converted(self, part: Tensor) -> Tensor:
        if self.offset is not None:
            part = part.to(self.offset.device) - self.offset
        return part.to(self.like.device, self.dtype).contiguous()

    def _moments(self) -> tuple[Tensor, Tensor]:
        X, ranks = self._source, self.ranks
        sample = X.index_select(0, spread_rows(len(X), _SAMPLE_ROWS, X.device))
        sample = sample.to(self.like.device, torch.promote_types(X.dtype, self.like.dtype))
        mean = ranks.mean(sample.mean(0))
        error, squares = ranks.mean(sample.sub_(mean).mean(0)), sample.square_()
        variance = _variance(mean, error, ranks.mean(squares.mean(0)), sample.dtype)
        self.spread = squares.to(self.like.dtype)
        """(x − mean)² for some rows."""
        is_rare = squares.amax(0) * _FEW_ROWS >= variance * len(sample)
        if ranks.all(len(sample) == len(X) or not is_rare.any(), self.like):
            return mean, variance
        sums = mean.new_zeros(2, self.width)
        for piece in (
            piece.to(mean) - mean for part in self._parts for piece in self._pieces(part)
        ):
            sums += torch.stack([piece.sum(0), piece.square_().sum(0)])
        error, squares = ranks.mean(sums) / self.height
        return mean, _variance(mean, error, squares, sample.dtype)


def suits_float32(blocks: Blocks) -> bool:
    """No product cancels away its digits, and no square of one leaves the range."""
    size = float((blocks.variance + blocks.mean.square()).max())
    return not blocks.is_far_off and FLOAT32_REACH**-2 < size < FLOAT32_REACH**2


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def spread_rows(rows: int, wanted: int, device: torch.device) -> Tensor:
    """Up to `wanted` row numbers. Golden-ratio steps cover sorted and periodic data alike."""
    index = torch.arange(min(rows, wanted), device=device)
    if rows <= wanted:
        return index
    stride = int(rows * 0.6180339887)
    while math.gcd(stride, rows) > 1:
        stride += 1
    return (index * stride % rows).sort().values


def typical_entries(X: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's median, and how far its other entries usually are from it; or else NaN."""
    sample = X.index_select(0, spread_rows(len(X), _TYPICAL_ROWS, X.device))
    sample = sample.to(torch.promote_types(X.dtype, torch.float32))
    centre = sample.median(0).values
    distances = (sample - centre).abs_()
    spread = distances.where(distances > 0, torch.nan).nanmedian(0).values
    # Behind a ReLU most entries may be tiny, but the others follow on without a gap.
    ordered = distances.sort(0).values[: len(sample) - len(sample) // 8].maximum(spread)
    spread = spread.where((ordered[1:] > _GAP * ordered[:-1]).any(0), ordered[-1])
    # A column that is mostly constant may show only its few far entries, or none.
    is_rare = (distances > 0).sum(0) * 8 < len(sample)
    return centre, spread.where(~is_rare, spread.where(~is_rare, torch.nan).nanmedian())


def _variance(mean: Tensor, error: Tensor, squares: Tensor, stored: torch.dtype) -> Tensor:
    """From the means of x − mean and of its square. A constant column's is exactly 0.

    The mean's own `error` would pass for a spread. But what is left without it is then only the
    rounding error of `squares`, or of the entries.
    """
    variance, jitter = squares - error.square(), _JITTER * torch.finfo(stored).eps * mean
    return variance.where(variance > jitter.square() + squares / 2, 0)


@contextmanager
def quiet_csr() -> Iterator[None]:
    """torch warns that its compressed layout is in beta, which the user has not asked for."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .* (is in beta|implicitly disabled)")
        yield


class SparseBlocks(Blocks):
    """One block in compressed rows, in memory proportional to its nonzeros."""

    is_sparse = True
    _columns: Tensor

    def combine(self, X: Tensor, U: Tensor) -> Tensor:
        return times_rows(U, self._columns).contiguous()

    def times(self, X: Tensor, W: Tensor) -> Tensor:
        return times_rows(W, X).contiguous()

    def combine_squares(self, U: Tensor) -> Tensor:
        """U(X∘X)."""
        return times_rows(U, self._squares)

    def square_norms(self, precision: Tensor) -> Tensor:
        """Σⱼ precisionⱼ·xⱼ² for each row."""
        return times_rows(precision[None], self._row_squares)

    def _narrowed(self, part: Self, columns: Tensor) -> list[Tensor]:
        starts, _, places = entries_of(self._columns, columns)
        entries = self._columns.col_indices()[places], self._columns.values()[places]
        shape = len(columns), self.sizes[0]
        with quiet_csr():
            part._columns = torch.sparse_csr_tensor(
                starts.to(entries[0].dtype),
                *entries,
                shape,
                device=starts.device,
                check_invariants=False,
            )
            part._squares = part._columns * part._columns
            return [part._columns.t().to_sparse_csr()]

    def _split(self, rows: int) -> None:
        with quiet_csr():
            self._parts = [self._source.to_sparse_csr().to(self.like.device, self.like.dtype)]
            self.sizes, whole = [self._source.shape[0]], self._parts[0]
            if not hasattr(self, "_columns") or self._columns.dtype != whole.dtype:
                self._columns = whole.t().to_sparse_csr()
                self._squares, self._row_squares = self._columns * self._columns, whole * whole

    def _converted(self, part: Tensor) -> Tensor:
        return part

    def _moments(self) -> tuple[Tensor, Tensor]:
        columns, height = self._columns, self.sizes[0]
        values, counts = (
            columns.values().to(precise_dtype(columns.device)),
            columns.crow_indices().diff(),
        )
        owners = torch.repeat_interleave(counts)

        def mean_of(entries: Tensor, of_zeros: Tensor) -> Tensor:
            sums = (of_zeros * (height - counts)).index_add_(0, owners, entries)
            return self.ranks.mean(sums / height)

        mean = mean_of(values, values.new_zeros(len(counts)))
        left = values - mean[owners]
        return mean, _variance(mean, mean_of(left, -mean), mean_of(left**2, mean**2), columns.dtype)


def entries_of(X: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of some compressed rows: where each starts, and each entry's row and its place in X."""
    pointers = X.crow_indices().long()
    lengths = pointers.diff()[rows]
    starts, owners = F.pad(lengths.cumsum(0), (1, 0)), torch.repeat_interleave(lengths)
    places = (pointers[rows] - starts[:-1])[owners]
    return starts, owners, places.add_(torch.arange(len(owners), device=X.device))


@dataclass(frozen=True)
class Design:
    """A layer on the features. A vector x holds the weights, row by row, and then any biases."""

    blocks: Blocks
    outputs: int
    has_bias: bool

    def zeros(self) -> Tensor:
        return self.blocks.like.new_zeros(self.outputs * (self.blocks.width + self.has_bias))

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the weights, and of the biases as one column or none."""
        cut = self.outputs * self.blocks.width
        return x[:cut].view(self.outputs, -1), x[cut:].view(self.outputs, int(self.has_bias))

    def join(self, weights: Tensor, biases: Tensor) -> Tensor:
        flat = weights.reshape(-1)
        return torch.cat([flat, biases.reshape(-1)]) if self.has_bias else flat

    def on_columns(self, x: Tensor, columns: Tensor) -> Tensor:
        weights, biases = self.split(x)
        return self.join(weights.index_select(1, columns), biases)

    def logits(self, X: Tensor, x: Tensor) -> Tensor:
        weights, biases = self.split(x)
        logits = self.blocks.times(X, weights)
        return logits.add_(biases) if self.has_bias else logits

    def pull(self, X: Tensor, slopes: Tensor) -> Tensor:
        """The transpose of `logits`."""
        return self.join(self.blocks.combine(X, slopes), slopes.sum(1))
