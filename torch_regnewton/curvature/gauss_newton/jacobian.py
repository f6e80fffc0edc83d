"""JᵀDJ as a matrix, from one backward pass for each column of outputs.

If row i of the outputs depends only on row i of each layer's inputs, its derivative by a weight
matrix is an outer product of two rows that the pass has in hand. The caller checks the result.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .graph import Use, weight_uses
from .split import Split

_MAX_ENTRIES = 2**25  # 256 MB in float64
_MAX_COLUMNS = 32  # each costs a backward pass, and a Lanczos solve takes about as many


def gauss_newton_matrix(split: Split, used: Sequence[int], like: Tensor) -> Tensor | None:
    """None if the Jacobian would be too large, or the graph has not the form above."""
    sizes = [split.parameters[position].numel() for position in used]
    if sum(sizes) != len(like) or sum(s.numel() for s in split.slopes) * len(like) > _MAX_ENTRIES:
        return None
    matrix = like.new_zeros(len(like), len(like))
    diagonal = dict(zip(used, matrix.diagonal().split(sizes)))
    positions = {id(split.parameters[position]): position for position in used}
    for index, (output, slope) in enumerate(zip(split.outputs, split.slopes)):
        if (position := positions.get(id(getattr(output.node, "variable", None)))) is not None:
            ridge = split.bend(_only(split, index, torch.ones_like(slope)))[index]
            diagonal[position].add_(0 if ridge is None else ridge.reshape(-1))
            continue
        uses = weight_uses([output.node], split.parameters)
        rows = len(slope) if slope.dim() else 1
        if not uses or slope.numel() > _MAX_COLUMNS * rows or any(len(u.rows) % rows for u in uses):
            return None
        jacobian = like.new_zeros(rows, slope.numel() // rows, len(like))
        bends = like.new_zeros(rows, jacobian.shape[1], jacobian.shape[1])
        for column in range(jacobian.shape[1]):
            unit = slope.new_zeros(jacobian.shape[:2])
            unit[:, column] = 1
            weights = _only(split, index, unit.view(slope.shape))
            blocks = dict(zip(used, jacobian[:, column].split(sizes, dim=1)))
            _add_rows(blocks, uses, split.pull(weights, [use.output for use in uses]), rows)
            if (bend := split.bend(weights)[index]) is not None:
                bends[:, column] = bend.reshape(rows, -1)
        matrix.addmm_(jacobian.flatten(0, 1).mT, (bends @ jacobian).flatten(0, 1))
    return matrix


def _only(split: Split, index: int, tensor: Tensor) -> list[Tensor | None]:
    return [tensor if other == index else None for other in range(len(split.outputs))]


def _add_rows(
    blocks: dict[int, Tensor], uses: Sequence[Use], slopes: Sequence[Tensor | None], rows: int
) -> None:
    for use, slope in zip(uses, slopes):
        if slope is not None:
            left, right = (side.unflatten(0, (rows, -1)) for side in use.sides(slope))
            blocks[use.weight].add_((left.mT @ right).flatten(1))
            if use.bias is not None:
                blocks[use.bias].add_(left.sum(1))
