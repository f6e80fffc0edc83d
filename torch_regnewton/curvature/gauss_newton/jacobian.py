"""A Jacobian whose rows are never written out: for a weight matrix each is a few outer products."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Piece:
    """Some rows in a row, for one weight matrix: row i is left[i]ᵀ·right[i].

    The factors stay in the closure's dtype, whose rounding they have anyway.
    """

    first: int
    left: Tensor
    right: Tensor

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.left))

    def to(self, like: Tensor) -> "Piece":
        return Piece(self.first, self.left.to(like), self.right.to(like))

    def within(self, rows: slice) -> "Piece":
        """Numbered from the start of `rows`. It may be empty."""
        part = slice(max(0, rows.start - self.first), max(0, rows.stop - self.first))
        return Piece(max(0, self.first - rows.start), self.left[part], self.right[part])


@dataclass(frozen=True)
class Weight:
    start: int
    """In the flat vector."""
    shape: tuple[int, int]
    pieces: list[Piece]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def of(self, vector: Tensor) -> Tensor:
        return vector[self.start : self.start + self.size].view(self.shape)

    def within(self, rows: slice) -> "Weight":
        pieces = (piece.within(rows) for piece in self.pieces)
        return replace(self, pieces=[piece for piece in pieces if len(piece.left)])

    def written_out(self, count: int, like: Tensor, lines: slice = slice(None)) -> Tensor:
        """Its `count` rows of J, for some `lines` of the matrix."""
        height = len(range(self.shape[0])[lines])
        whole = sum(len(piece.left) for piece in self.pieces) == count
        rows = (like.new_empty if whole else like.new_zeros)(count, height, self.shape[1])
        for piece in self.pieces:
            left, target = piece.left[..., lines].mT, rows[piece.rows]
            if (left.dtype, left.device) == (like.dtype, like.device):
                torch.bmm(left, piece.right, out=target)
            else:
                target.copy_(left @ piece.right)
        return rows.flatten(1)


@dataclass(frozen=True)
class Jacobian:
    size: int
    """Of the flat vector."""
    dense: Tensor
    """The columns of everything that is not among `weights`."""
    columns: Tensor
    """Their places in the flat vector."""
    weights: list[Weight]

    def __len__(self) -> int:
        return len(self.dense)

    def widened(self) -> "Jacobian":
        """With all factors in the flat vector's dtype."""
        weights = [replace(w, pieces=[p.to(self.dense) for p in w.pieces]) for w in self.weights]
        return replace(self, weights=weights)

    def times(self, v: Tensor) -> Tensor:
        result = self.dense @ v[self.columns]
        for matrix, piece in self._pieces(v):
            result[piece.rows] += (
                (piece.right @ matrix.to(piece.right).mT).mul_(piece.left).sum((1, 2)).to(v)
            )
        return result

    def pull(self, w: Tensor) -> Tensor:
        """Jᵀw."""
        result = w.new_zeros(self.size).index_copy_(0, self.columns, w @ self.dense)
        for matrix, piece in self._pieces(result):
            left = piece.left * w[piece.rows, None, None].to(piece.left)
            matrix += (left.flatten(0, 1).mT @ piece.right.flatten(0, 1)).to(w)
        return result

    def written_out(self) -> Tensor:
        matrix = self.dense.new_zeros(len(self), self.size).index_copy_(1, self.columns, self.dense)
        for weight in self.weights:
            matrix.narrow(1, weight.start, weight.size).copy_(weight.written_out(len(self), matrix))
        return matrix

    def _pieces(self, vector: Tensor) -> Iterator[tuple[Tensor, Piece]]:
        return ((weight.of(vector), piece) for weight in self.weights for piece in weight.pieces)
