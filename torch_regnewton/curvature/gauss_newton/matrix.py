"""JᵀDJ as a matrix, for any convex loss whose terms do not couple rows. The caller checks it."""

import torch
from torch import Tensor

from ...linalg.operator import identity
from ...objective.objective import Objective
from .assembly import Assembly
from .census import Census
from .split import Split
from .squares import Output

_MAX_ENTRIES = 2**25  # 256 MB in float64
_MAX_WIDTH = 32  # of an output: each column costs a backward pass, as a Lanczos iteration does


def gauss_newton_matrix(split: Split, objective: Objective, like: Tensor) -> Tensor | None:
    """None if the Jacobian would be too large, or cost a product for many of its columns."""
    if sum(slope.numel() for slope in split.slopes) * len(like) > _MAX_ENTRIES:
        return None
    matrix, layout = like.new_zeros(len(like), len(like)), objective.layout
    for index, (edge, slope) in enumerate(zip(split.outputs, split.slopes)):
        output, rows = Output([edge], torch.ones_like(slope)), len(slope) if slope.dim() else 1
        if not rows:
            continue
        if hasattr(edge.node, "variable"):  # a ridge
            ridge = _bent(split, index, output.scale)
            matrix.diagonal().add_(layout.flatten(output.pull(ridge, layout.parameters)))
            continue
        census, width = Census(objective, [output]), slope.numel() // rows
        if max(width, census.product_columns) > _MAX_WIDTH or slope.is_complex():
            return None
        if (built := Assembly(census, like).build(None)) is None:
            return None
        jacobian = built[0].written_out()[built[1].argsort()].view(rows, width, -1)
        units = identity(width, slope)[:, None].expand(-1, rows, -1)
        bends = torch.stack([_bent(split, index, unit).view(rows, -1) for unit in units], dim=1)
        matrix.addmm_(jacobian.flatten(0, 1).mT, (bends.to(like) @ jacobian).flatten(0, 1))
    return matrix


def _bent(split: Split, index: int, change: Tensor) -> Tensor:
    """D times a change of one output."""
    change = change.reshape(split.slopes[index].shape)
    bent = split.bend([change if at == index else None for at in range(len(split.outputs))])[index]
    return torch.zeros_like(change) if bent is None else bent.contiguous()
