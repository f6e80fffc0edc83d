"""The directions in which a Gauss-Newton step may move: all, or those that J responds to most.

A layer's inputs and slopes each lie close to a few principal axes. The products of the two sets of
axes are orthonormal directions for its matrix, and few of them carry almost all of J.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...linalg.axes import principal_axes
from ...objective.ranks import Ranks
from .gram import CHUNK, add_gram, spans
from .jacobian import Jacobian, Piece, Weight
from .sampling import sampled

_LEAST_CHUNK = 256  # rows, so that adding to the Gram matrix costs less than the product
_ROWS_FOR_AXES = 768


@dataclass(frozen=True)
class _Directions:
    weight: Weight
    axes: tuple[Tensor, Tensor] | None = None
    chosen: Tensor | None = None
    """Among the products of the axes."""

    def __len__(self) -> int:
        return self.weight.size if self.chosen is None else len(self.chosen)

    def columns(self, rows: slice, like: Tensor) -> Tensor:
        weight, count = self.weight.within(rows), rows.stop - rows.start
        if self.axes is None or self.chosen is None:
            return weight.written_out(count, like)
        rows_of_J = _rotated(weight, *self.axes).written_out(count, self.weight.pieces[0].left)
        return rows_of_J.index_select(1, self.chosen).to(like)

    def coordinates(self, vector: Tensor) -> Tensor:
        matrix = self.weight.of(vector)
        if self.axes is None:
            return matrix.flatten()
        return (self.axes[0].mT @ matrix @ self.axes[1]).flatten()[self.chosen]

    def matrix(self, coordinates: Tensor) -> Tensor:
        if self.axes is None:
            return coordinates.view(self.weight.shape)
        left, right = self.axes
        core = coordinates.new_zeros(left.shape[1], right.shape[1])
        core.view(-1)[self.chosen] = coordinates
        return left @ core @ right.mT


class Subspace:
    """An orthonormal basis Q of at most `most` directions, besides J's dense columns."""

    def __init__(self, jacobian: Jacobian, most: int, ranks: Ranks, turned: bool = False) -> None:
        """A whole basis is `turned` to the axes too, so that weak columns keep their own digits."""
        self._jacobian, self._ranks = jacobian, ranks
        weights = jacobian.weights
        total = sum(weight.size for weight in weights)
        if total > most or (turned and weights):
            self._parts = _strongest(jacobian, min(most, total), ranks)
        else:
            self._parts = [_Directions(weight) for weight in weights]
        self._sizes = [len(jacobian.columns), *map(len, self._parts)]

    def __len__(self) -> int:
        return sum(self._sizes)

    def gram(self, jacobian: Jacobian) -> Tensor:
        """The lower triangle of QᵀJᵀJQ, averaged over ranks, for our J or one with other rows."""
        size = len(self)
        weights = {weight.start: weight for weight in jacobian.weights}
        parts = [replace(part, weight=weights[part.weight.start]) for part in self._parts]
        dense = jacobian.dense
        gram = dense.new_zeros(size, size)
        for rows in spans(len(dense), max(_LEAST_CHUNK, CHUNK // size)):
            chunk = torch.cat([dense[rows], *(part.columns(rows, dense) for part in parts)], 1)
            add_gram(gram, chunk.mT)
        return self._ranks.mean(gram)

    def coordinates(self, vector: Tensor) -> Tensor:
        """Qᵀv."""
        own = vector[self._jacobian.columns]
        return torch.cat([own, *(part.coordinates(vector) for part in self._parts)])

    def diagonal(self, entries: Tensor) -> Tensor:
        """Of Qᵀ·diag(entries)·Q; for a rotated matrix, as if its entries were all alike."""
        parts = (
            own.flatten() if part.axes is None else own.mean().expand(len(part))
            for part in self._parts
            for own in [part.weight.of(entries)]
        )
        return torch.cat([entries[self._jacobian.columns], *parts])

    def vector(self, coordinates: Tensor) -> Tensor:
        """Qa."""
        own, *others = coordinates.split(self._sizes)
        vector = own.new_zeros(self._jacobian.size).index_copy_(0, self._jacobian.columns, own)
        for part, values in zip(self._parts, others):
            part.weight.of(vector).copy_(part.matrix(values))
        return vector


def _strongest(jacobian: Jacobian, count: int, ranks: Ranks) -> list[_Directions]:
    weights = jacobian.weights
    samples = [sampled(weight, _ROWS_FOR_AXES, jacobian.dense) for weight in weights]
    axes = [_axes_of_sides(sample, ranks) for sample in samples]
    strengths = [ranks.mean(_strengths(sample, *pair)) for sample, pair in zip(samples, axes)]
    everything = torch.cat([strength.flatten() for strength in strengths])
    kept = torch.zeros_like(everything, dtype=torch.bool)
    kept[everything.topk(count, sorted=False).indices] = True
    parts = []
    for weight, (left, right), own in zip(weights, axes, kept.split([w.size for w in weights])):
        if own.any():
            own = own.view(weight.shape)
            rows, columns = own.any(1), own.any(0)
            chosen = own[rows][:, columns].flatten().nonzero()[:, 0]
            parts.append(_Directions(weight, (left[:, rows], right[:, columns]), chosen))
    return parts


def _axes_of_sides(weight: Weight, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """Of each side's rows, weighted by the other side's."""
    lefts, rights = (
        [piece.left for piece in weight.pieces],
        [piece.right for piece in weight.pieces],
    )

    def axes(sides: list[Tensor], others: list[Tensor]) -> Tensor:
        rows = [(a * b.norm(dim=2, keepdim=True)).flatten(0, 1) for a, b in zip(sides, others)]
        return principal_axes(rows, ranks.mean)[1]

    return axes(lefts, rights), axes(rights, lefts)


def _strengths(weight: Weight, left: Tensor, right: Tensor) -> Tensor:
    """About the squared norms of J's columns, for the products of these axes."""
    pieces = _rotated(weight, left, right).pieces
    squares = [(p.left.flatten(0, 1).square_(), p.right.flatten(0, 1).square_()) for p in pieces]
    return torch.stack([a.mT @ b for a, b in squares]).sum(0)


def _rotated(weight: Weight, left: Tensor, right: Tensor) -> Weight:
    pieces = [
        Piece(p.first, p.left @ left.to(p.left), p.right @ right.to(p.right)) for p in weight.pieces
    ]
    return Weight(weight.start, (left.shape[1], right.shape[1]), pieces)
