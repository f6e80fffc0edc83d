"""The fixed inputs X of a linear layer: cheap copies and column statistics."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...linalg.operator import identity, random_normal
from ...linalg.portable import eigh, qr
from ...linalg.products import combine_rows, times_rows
from ...objective.ranks import Ranks
from .moments import dense_moments_, sparse_moments

ROWS_PER_COLUMN = 8
"""Enough rows to estimate a covariance."""

_SAMPLE_ROWS = 1024  # gives a column's scale to a few percent
_WITNESS_ROWS = 8  # a new order of the rows is all but sure to change one of these
_MAX_FACTORS = 64  # each output factorizes a matrix of this size at every step
_TINY_VARIANCE = 1e-3  # of the median: a column this quiet is almost empty, or in other units
# Smaller matrices stay in cache, where a narrower dtype saves less than its casts cost.
_MIN_CHEAP_SIZE = 2**17


def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return device.type == "cpu" and any(map(capabilities.get, ("avx512_bf16", "amx_bf16")))


def spread_rows(rows: int, wanted: int, device: torch.device) -> Tensor:
    """Up to `wanted` row numbers. Golden-ratio steps cover sorted and periodic data alike."""
    index = torch.arange(min(rows, wanted), device=device)
    if rows <= wanted:
        return index
    stride = int(rows * 0.6180339887)
    while math.gcd(stride, rows) > 1:
        stride += 1
    return (index * stride % rows).sort().values


class Features:
    """Everything here is a function of X alone, so a resumed run rebuilds it exactly.

    Statistics are means over ranks, in the dtype of `like`.
    """

    def __init__(self, chunks: Sequence[Tensor], ranks: Ranks, like: Tensor) -> None:
        self._ranks, self._like = ranks, like
        self._witness = self._witness_of(chunks)
        self._shapes = [chunk.shape for chunk in chunks]
        self.exact = self._joined(chunks)
        self._copy = self.exact
        self.width = self.exact.shape[1]
        self.height = ranks.mean_of(len(self.exact), like)
        self._is_large = self.height * self.width >= _MIN_CHEAP_SIZE
        self._wide_dtype = torch.float32 if self._is_large else self.exact.dtype
        self.mean, variance = self._moments()
        self.variance = _positive(variance, self.mean)
        small = _TINY_VARIANCE * variance.where(variance > 0, torch.nan).nanmedian()
        self.small_variance = float(small) if (self.variance < small).any() else None
        """A variance far below the usual one, if any column's is lower still."""

    def dtypes(self, outputs: int) -> list[torch.dtype]:
        """For products with X, cheapest first and ending with the closure's own."""
        ladder = list(dict.fromkeys([self._wide_dtype, self.exact.dtype]))
        is_matrix_product = self.exact.layout == torch.strided and outputs >= 8 and self.width >= 64
        fast = self._is_large and is_matrix_product and has_fast_bfloat16(self.exact.device)
        return [torch.bfloat16, *ladder] if self._ranks.all(fast, self._like) else ladder

    def matches(self, chunks: Sequence[Tensor]) -> bool:
        """Same shapes and order of rows. That no value changed is for the caller to know."""
        same_shapes = [chunk.shape for chunk in chunks] == self._shapes
        return same_shapes and torch.equal(self._witness_of(chunks), self._witness)

    def in_dtype(self, dtype: torch.dtype) -> Tensor:
        if self._copy.dtype != dtype:
            dense = self.exact.layout == torch.strided
            order = torch.contiguous_format if dense else torch.preserve_format
            self._copy = self.exact.to(dtype, memory_format=order)
        return self._copy

    def forward(self, V: Tensor) -> Tensor:
        """VXᵀ, in the dtype of V."""
        return times_rows(V, self.in_dtype(V.dtype))

    def backward(self, U: Tensor) -> Tensor:
        """UX, in the dtype of U."""
        return combine_rows(U, self.in_dtype(U.dtype))

    def rows(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """A centred dense copy of some rows."""
        source = self._copy if self._copy.dtype == dtype else self.exact
        return source.index_select(0, index).to(dtype).sub_(self.mean.to(dtype))

    @cached_property
    def factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """Scores T, loadings L and leftover variances, with X ≈ mean + TL by principal axes."""
        count = min(self.width, _MAX_FACTORS, max(8, int(self.height**0.5)))
        dtype, scale = self._wide_dtype, self._scale
        sample = self.rows(self._sample(_SAMPLE_ROWS), dtype).div_(scale.to(dtype))
        axes = random_normal((self.width, count), self._like, seed=2)
        for _ in range(2):
            image = sample.mT @ (sample @ axes.to(dtype)) / len(sample)
            axes = qr(self._ranks.mean(image.to(axes.dtype))).Q
        narrow = axes.to(dtype)
        leftover = sample.addmm_(sample @ narrow, narrow.mT, alpha=-1).square_().mean(0)
        leftover = self._ranks.mean(leftover.to(axes.dtype)) * scale.square()
        readout = axes / scale[:, None]
        source = self._copy if self._copy.dtype == dtype else self.exact
        scores = (source @ readout.to(source.dtype)).sub_((self.mean @ readout).to(source.dtype))
        return scores.to(dtype), axes.mT * scale, leftover

    def leftover(self, weights: Tensor) -> Tensor:
        """Σᵢ weightᵢ·(what the factors miss of row i)², for each row of `weights`; local."""
        return weights.sum(1, keepdim=True) * self.factors[2]

    @cached_property
    def decorrelation(self) -> tuple[Tensor, Tensor]:
        """Directions Q in which what the factors miss of X is uncorrelated, and its variances."""
        scores, loadings, _ = self.factors
        index = self._sample(ROWS_PER_COLUMN * self.width)
        missed = self.rows(index, scores.dtype)
        missed.addmm_(scores[index], loadings.to(scores.dtype), alpha=-1).div_(self._scale)
        covariance = self._ranks.mean((missed.mT @ missed / len(index)).to(self._like.dtype))
        # Rounding errors from other columns would swamp a tiny one, which therefore stays alone.
        (mixed,) = (self.variance > _TINY_VARIANCE * self._scale.square()).nonzero(as_tuple=True)
        block = mixed[:, None], mixed
        variances, axes = covariance.diagonal().clone(), identity(self.width, covariance)
        variances[mixed], axes[block] = eigh(covariance[block])
        return axes / self._scale[:, None], variances.clamp_min(0)

    @cached_property
    def _scale(self) -> Tensor:
        """Standardizes wide-ranging columns, but lets no nearly constant one claim an axis."""
        return (self.variance + self.variance.median()).sqrt()

    def _sample(self, wanted: int) -> Tensor:
        return spread_rows(len(self.exact), wanted, self.exact.device)

    def _moments(self) -> tuple[Tensor, Tensor]:
        sample = self.exact.index_select(0, self._sample(_SAMPLE_ROWS))
        mean, variance = dense_moments_(sample, self._ranks)
        return mean.to(self._like.dtype), variance.to(self._like.dtype)

    def _joined(self, chunks: Sequence[Tensor]) -> Tensor:
        return chunks[0] if len(chunks) == 1 else torch.cat(list(chunks))

    def _witness_of(self, chunks: Sequence[Tensor]) -> Tensor:
        return torch.cat([chunk[:: max(1, len(chunk) // _WITNESS_ROWS)] for chunk in chunks])


class SparseFeatures(Features):
    """The same for sparse X, in memory proportional to its nonzeros."""

    _transposed: Tensor

    def backward(self, U: Tensor) -> Tensor:
        if self._transposed.dtype != U.dtype:
            self._transposed = self._columns.to(U.dtype)
        return times_rows(U, self._transposed)

    @cached_property
    def factors(self) -> tuple[Tensor, Tensor, Tensor]:
        scores = self._like.new_zeros(len(self.exact), 0, dtype=self.exact.dtype)
        return scores, self._like.new_zeros(0, self.width), self.variance

    def leftover(self, weights: Tensor) -> Tensor:
        return times_rows(weights.to(self._squares.dtype), self._squares)

    def _moments(self) -> tuple[Tensor, Tensor]:
        self._transposed = columns = self._columns = self.exact.t().to_sparse_csr()
        self._squares = columns * columns
        return sparse_moments(columns, self._ranks, self._like.dtype)

    def _joined(self, chunks: Sequence[Tensor]) -> Tensor:
        if len(chunks) > 1:
            return torch.cat([chunk.to_sparse_coo() for chunk in chunks]).to_sparse_csr()
        return chunks[0].to_sparse_csr()

    def _witness_of(self, chunks: Sequence[Tensor]) -> Tensor:
        ramp = torch.linspace(
            1, 2, chunks[0].shape[1], dtype=chunks[0].dtype, device=chunks[0].device
        )
        return torch.cat([chunk @ ramp[:, None] for chunk in chunks])


def _positive(variance: Tensor, mean: Tensor) -> Tensor:
    """A constant column is a second bias, so its value is its scale. A zero one gets the least."""
    varies = variance > torch.finfo(torch.float32).eps ** 2 * mean.square()
    least = torch.where(varies, variance, torch.inf).min().nan_to_num(posinf=1.0)
    return torch.where(varies, variance, torch.where(mean == 0, least, mean.square()))
