"""Lay a data set out for the solver: its dtype, its blocks, and whether they fit in memory."""

import torch
from torch import Tensor

from ..glm.design import FLOAT32_REACH, Blocks, SparseBlocks, block_rows, suits_float32
from ..glm.sampling import MAX_BLOCK_WIDTH
from ..linalg.memory import spare_memory
from ..linalg.operator import precise_dtype
from ..objective.ranks import Ranks
from .inputs import largest_entry

_SMALL = 2**20  # rows·features·outputs: float32 would save nothing
_FLOAT32_TOL = 1e-6
_MOST_COPIED = 2**29  # bytes; a larger X is converted block by block, at each use
# How many of each thing a fit holds at its peak.
_VECTORS, _BLOCK_TEMPORARIES, _SPARSE_COPIES = 32, 12, 8
_MARGINS, _NARROW_MARGINS = 2.5, 5


def lay_out(
    X: Tensor, outputs: int, tol: float, centre: bool, device: torch.device, ranks: Ranks
) -> Blocks:
    """In float32 unless that is too coarse for `tol` or for the features."""
    like = torch.empty(0, dtype=torch.float32, device=device)
    if tol < _FLOAT32_TOL or ranks.all(X.shape.numel() * outputs <= _SMALL, like):
        like = like.to(precise_dtype(device))
    with ranks.failing_together(like):
        _check_memory(X, outputs, like)
        in_reach = largest_entry(X) < FLOAT32_REACH
    blocks = _blocks(X, outputs, like, centre, ranks)
    if ranks.all(in_reach and suits_float32(blocks), like):
        return blocks
    return widened(blocks, X, outputs, centre) or blocks


def widened(blocks: Blocks, X: Tensor, outputs: int, centre: bool) -> Blocks | None:
    """The same in float64; None if it is already, or if the device or its memory forbid it."""
    like = blocks.like.to(precise_dtype(blocks.like.device))
    fits = like.dtype != blocks.like.dtype and bytes_needed(X, outputs, like) <= spare_memory(
        like.device
    )
    return _blocks(X, outputs, like, centre, blocks.ranks) if blocks.ranks.all(fits, like) else None


def bytes_needed(X: Tensor, outputs: int, like: Tensor) -> float:
    """Above the data."""
    (rows, width), sparse = X.shape, X.layout != torch.strided
    block = rows if sparse else min(rows, block_rows(width, outputs, like.device))
    margins = _MARGINS if width > MAX_BLOCK_WIDTH else _NARROW_MARGINS
    entries = outputs * (margins * rows + _BLOCK_TEMPORARIES * block + _VECTORS * width)
    entries += _SPARSE_COPIES * X.values().numel() if sparse else 2 * block * width
    return entries * like.element_size()


def _check_memory(X: Tensor, outputs: int, like: Tensor) -> None:
    needed, spare = bytes_needed(X, outputs, like), spare_memory(like.device)
    if needed > spare:
        raise MemoryError(
            f"A fit of {X.shape[0]:,} rows × {X.shape[1]:,} features × {max(2, outputs):,} classes "
            f"needs about {needed / 1e9:,.1f} GB above the data, and {like.device} has "
            f"{spare / 1e9:,.1f} GB to spare. Use fewer rows, or share them among several machines "
            "with process_group."
        )


def _blocks(X: Tensor, outputs: int, like: Tensor, centre: bool, ranks: Ranks) -> Blocks:
    if X.layout != torch.strided:
        return SparseBlocks(X, outputs, like, ranks, may_centre=False)
    room = spare_memory(like.device) - bytes_needed(X, outputs, like)
    if X.device == like.device:  # a transfer at each use would cost far more than a conversion
        room = min(room, _MOST_COPIED)
    kept = X.numel() * like.element_size() <= room
    return Blocks(X, outputs, like, ranks, may_centre=centre, kept=kept)
