"""Fewer rows that stand for all of a Jacobian's."""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from ...linalg.operator import random_signs
from .jacobian import Jacobian, Piece, Weight

_ROWS_FOR_A_DIRECTION = 3  # with fewer, steps on networks gain visibly less


def merge_factor(rows: int, directions: float) -> int:
    return max(1, int(rows // (_ROWS_FOR_A_DIRECTION * directions)))


def sampled(weight: Weight, most: int, like: Tensor) -> Weight:
    """At `most` rows of each piece, scaled to keep its size. That is enough to find its axes."""

    def sample(piece: Piece) -> Piece:
        if (count := len(piece.left)) <= most:
            return piece
        rows = _shuffled(count, piece.left)[:most]
        left, right = (side.index_select(0, rows) for side in (piece.left, piece.right))
        return Piece(piece.first, left.mul_((count / most) ** 0.5), right)

    return replace(weight, pieces=[sample(piece).to(like) for piece in weight.pieces])


class Merger:
    """S, which sums `factor` random rows under random signs, in each set of at `least` so many.

    (SJ)ᵀSJ is JᵀJ on average. A plain sample would lose the few rows that alone see a direction, as
    those on a shock do.
    """

    def __init__(self, jacobian: Jacobian, factor: int, least: int) -> None:
        pieces = [piece for weight in jacobian.weights for piece in weight.pieces]
        ends = {0, len(jacobian), *(at for p in pieces for at in (p.first, p.rows.stop))}
        self._sets, done = {}, 0
        for first, stop in pairwise(sorted(ends)):
            size = factor if stop - first >= least else 1
            rows, signs = _groups(stop - first, size, jacobian.dense)
            self._sets[first], done = (done, rows, signs), done + len(rows)

    def __call__(self, jacobian: Jacobian) -> Jacobian:
        weights = [replace(w, pieces=[*map(self._piece, w.pieces)]) for w in jacobian.weights]
        dense = [
            (_gathered(jacobian.dense[first:], rows) * signs[..., None]).sum(1)
            for first, (_, rows, signs) in self._sets.items()
        ]
        return replace(jacobian, dense=torch.cat(dense), weights=weights)

    def there_and_back(self, residuals: Tensor) -> Tensor:
        """SᵀS times them."""
        result = torch.zeros_like(residuals)
        for first, (_, rows, signs) in self._sets.items():
            sums = (_gathered(residuals[first:], rows) * signs).sum(1, keepdim=True)
            result[first:].index_add_(0, rows.flatten(), (sums * signs).flatten())
        return result

    def _piece(self, piece: Piece) -> Piece:
        first, rows, signs = self._sets[piece.first]
        rows, signs = rows.to(piece.left.device), signs[..., None, None].to(piece.left)
        left, right = _gathered(piece.left, rows).mul_(signs), _gathered(piece.right, rows)
        return Piece(first, left.flatten(1, 2), right.flatten(1, 2))


def _groups(count: int, size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Rows and their signs, a group in each line. Signs of zero fill up the last."""
    padding = -count % size
    both = _shuffled(count, like), random_signs((count,), like, seed=3)
    rows, signs = (torch.cat([each, each.new_zeros(padding)]).view(-1, size) for each in both)
    return rows, signs


def _gathered(tensor: Tensor, rows: Tensor) -> Tensor:
    return tensor.index_select(0, rows.flatten()).unflatten(0, rows.shape)


def _shuffled(count: int, like: Tensor) -> Tensor:
    """Points often lie on a grid, where a stride could follow one line."""
    generator = torch.Generator(like.device).manual_seed(2)
    return torch.randperm(count, generator=generator, device=like.device)
