"""A metric from a Kronecker-factored estimate of JᵀDJ for each weight matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...geometry import Metric
from ...linalg.operator import random_signs
from ...linalg.portable import eigh
from ...objective.objective import Objective
from ...objective.ranks import Ranks
from .split import Split
from .uses import Use, Uses

MAX_FACTOR_WIDTH = 256
"""A wider side keeps its coordinate axes, since an eigenproblem there costs more than it saves."""

_FLOOR = 1e-5  # of the largest value: below it, one random draw says nothing of a direction


@dataclass(frozen=True)
class _Block:
    """A weight matrix, with its bias as a column. There B is diagonal in the axes left ⊗ right."""

    weight: int
    bias: int | None
    left: Tensor | None
    right: Tensor | None
    values: Tensor

    def scaled(self, matrix: Tensor, factors: Tensor) -> Tensor:
        matrix = _rotated(_rotated(matrix, self.right).mT, self.left).mT * factors
        matrix = matrix if self.left is None else self.left @ matrix
        return matrix if self.right is None else matrix @ self.right.mT


def kronecker_metric(split: Split, objective: Objective) -> Metric | None:
    """None if there is no weight matrix. Other tensors get one number each."""
    layout, ranks, used = objective.layout, objective.ranks, objective.used
    uses = Uses([output.node for output in split.outputs], split.parameters).matrices
    uses = [use for use in uses if use.source.edge is None]
    # Pulled back, random signs times √diag(D) have about the covariance JᵀDJ.
    signs = [random_signs(tuple(s.shape), s, seed=i) for i, s in enumerate(split.slopes)]
    bends = split.bend(signs)
    draws = [None if bend is None else sign * bend.abs().sqrt() for sign, bend in zip(signs, bends)]
    pulled = split.pull(draws, [*(use.output for use in uses), *layout.parameters])
    squares = layout.flatten(pulled[len(uses) :]).square().split(layout.sizes)
    levels = ranks.mean(torch.stack([square.mean() for square in squares]))

    blocks = []
    for position in used:
        own = [
            (use, s)
            for use, s in zip(uses, pulled)
            if position in use.source.positions and s is not None
        ]
        if ranks.all(bool(own), levels):
            blocks.append(_block(own, used, ranks, levels.dtype))
    largest = max((float(block.values.max()) for block in blocks), default=0.0)
    if not 0 < largest < torch.inf or not levels.isfinite().all():
        return None
    floors = [_FLOOR * largest + float(group["weight_decay"]) for group in objective.groups]

    def times(power: int, vector: Tensor) -> Tensor:
        pieces = vector.split(layout.sizes)
        results = [p * (level + floor) ** power for p, level, floor in zip(pieces, levels, floors)]
        for block in blocks:
            matrix = pieces[block.weight].view(len(block.values), -1)
            if block.bias is not None:
                matrix = torch.cat([matrix, pieces[block.bias][:, None]], dim=1)
            matrix = block.scaled(matrix, (block.values + floors[block.weight]) ** power)
            if block.bias is not None:
                matrix, results[block.bias] = matrix[:, :-1], matrix[:, -1]
            results[block.weight] = matrix.reshape(-1)
        return torch.cat(results)

    return Metric(apply=partial(times, 1), solve=partial(times, -1))


def _block(
    uses: Sequence[tuple[Use, Tensor]], used: list[int], ranks: Ranks, dtype: torch.dtype
) -> _Block:
    """Axes as in Martens and Grosse 2015, and the diagonal in them as in George and others 2018."""
    bias = next((use.bias for use, _ in uses if use.bias in used), None)
    lefts, rights = [], []
    for use, slope in uses:
        left, right = use.sides(slope)
        lefts.append(left)
        rights.append(right if bias is None else F.pad(right, (0, 1), value=use.bias == bias))
    left, right = torch.cat(lefts).to(dtype), torch.cat(rights).to(dtype)

    def axes(side: Tensor, other: Tensor) -> Tensor | None:
        if side.shape[1] > MAX_FACTOR_WIDTH:
            return None
        moments = ranks.mean(side.mT @ (side * other.square().sum(1, keepdim=True)))
        return eigh(moments.nan_to_num(0, 0, 0)).eigenvectors

    left_axes, right_axes = axes(left, right), axes(right, left)
    values = ranks.mean(
        _rotated(left, left_axes).square().mT @ _rotated(right, right_axes).square()
    )
    weight = used.index(uses[0][0].source.positions[0])
    return _Block(weight, None if bias is None else used.index(bias), left_axes, right_axes, values)


def _rotated(rows: Tensor, axes: Tensor | None) -> Tensor:
    return rows if axes is None else rows @ axes
