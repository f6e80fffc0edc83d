"""Sparse features, which stay sparse."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from ...linalg.products import times_rows
from ..linear.moments import sparse_moments
from .blocks import Blocks


@contextmanager
def quiet_csr() -> Iterator[None]:
    """torch warns that its compressed layout is in beta, which the user has not asked for."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse .* (is in beta|implicitly disabled)")
        yield


class SparseBlocks(Blocks):
    """One block in compressed rows, in memory proportional to its nonzeros."""

    is_sparse = True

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

    def _split(self, X: Tensor, rows: int) -> list[Tensor]:
        with quiet_csr():
            whole = X.to_sparse_csr().to(self.like.device, self.like.dtype)
            self._columns = whole.t().to_sparse_csr()
            self._squares, self._row_squares = self._columns * self._columns, whole * whole
        return [whole]

    def _converted(self, part: Tensor) -> Tensor:
        return part

    def _moments(self) -> tuple[Tensor, Tensor]:
        return sparse_moments(self._columns, self.ranks, self.like.dtype)


def entries_of(X: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of some compressed rows: where each starts, and each entry's row and its place in X."""
    pointers = X.crow_indices().long()
    lengths = pointers.diff()[rows]
    starts, owners = F.pad(lengths.cumsum(0), (1, 0)), torch.repeat_interleave(lengths)
    places = (pointers[rows] - starts[:-1])[owners]
    return starts, owners, places.add_(torch.arange(len(owners), device=X.device))
