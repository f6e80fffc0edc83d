"""Xᵀdiag(w)X from a sample of rows, drawn by their weight."""

import torch
from torch import Tensor

from ...objective.ranks import Ranks
from .features import Features


def sampled_gram(
    features: Features,
    ranks: Ranks,
    weights: Tensor,
    mean: Tensor,
    wanted_rows: int,
    columns: Tensor | None = None,
) -> Tensor:
    """The matrix for some `columns` of X, or all. `mean` has theirs, then a 1 for any bias."""
    index, boost = _sample_rows(weights, wanted_rows)
    roots = (weights[index] * boost).sqrt()
    rows = features.rows(index, weights.dtype)
    variance = features.variance
    if columns is not None:
        rows, variance = rows.index_select(1, columns), variance[columns]
    rows.mul_(roots[:, None])
    width = rows.shape[1]

    # Second moments of (x − mean, 1): centring keeps large offsets out of the cheap dtype.
    centred = mean.new_empty(width + 1, width + 1)
    centred[:width, :width] = rows.mT @ rows
    centred[-1, :width] = centred[:width, -1] = roots @ rows
    centred[-1, -1] = roots @ roots
    centred = ranks.mean(centred)
    diagonal = centred.diagonal()
    diagonal *= 1 + 16 * torch.finfo(rows.dtype).eps
    if ranks.mean_of(len(weights) - len(index), mean) > 0:
        # Rare features may be missing from the sample; do not take them for flat.
        diagonal[:width].clamp_min_(variance * (diagonal[-1] / 4))

    cross = centred[-1, : len(mean)].clone()
    cross[width:] = 0
    matrix = torch.outer(mean, centred[-1, -1] * mean + cross).addr_(cross, mean)
    matrix[:width, :width] += centred[:width, :width]
    return matrix


def _sample_rows(weights: Tensor, wanted: int) -> tuple[Tensor, Tensor | float]:
    """About `wanted` distinct rows, drawn systematically by weight, and 1/(chance of each)."""
    if len(weights) <= wanted:
        return torch.arange(len(weights), device=weights.device), 1.0
    chances = weights + torch.finfo(weights.dtype).tiny ** 0.5
    for _ in range(2):
        chances = (chances * (wanted / chances.sum())).clamp_max_(1)
    ticks = chances.cumsum(0).add_(0.5).floor_()
    index = torch.diff(ticks, prepend=ticks.new_zeros(1)).nonzero()[:, 0]
    return index, 1 / chances[index]
