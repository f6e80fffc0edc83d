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


def merged(jacobian: Jacobian, factor: int, least: int) -> Jacobian:
    """With sums of `factor` random rows, under random signs, for each set of at `least` so many.

    JᵀJ is then right on average. A plain sample would lose the few rows that alone see a direction,
    as those on a shock do.
    """
    pieces = [piece for weight in jacobian.weights for piece in weight.pieces]
    ends = sorted({0, len(jacobian), *(at for p in pieces for at in (p.first, p.rows.stop))})
    dense, groups, done = [], {}, 0
    for first, stop in pairwise(ends):
        rows, signs = _groups(stop - first, factor if stop - first >= least else 1, jacobian.dense)
        groups[first], done = (done, rows, signs), done + len(rows)
        dense.append((_gathered(jacobian.dense[first:stop], rows) * signs[..., None]).sum(1))

    def merge(piece: Piece) -> Piece:
        first, rows, signs = groups[piece.first]
        rows = rows.to(piece.left.device)
        left = _gathered(piece.left, rows).mul_(signs[..., None, None].to(piece.left))
        return Piece(first, left.flatten(1, 2), _gathered(piece.right, rows).flatten(1, 2))

    weights = [replace(weight, pieces=[*map(merge, weight.pieces)]) for weight in jacobian.weights]
    return replace(jacobian, dense=torch.cat(dense), weights=weights)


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
