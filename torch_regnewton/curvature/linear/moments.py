"""The mean and the variance of each column of X, over all ranks. A constant one's is exactly 0.

The mean is off by its rounding error, which would pass for a spread. But what it leaves of the
entries has that error as its own mean, so the variance can be corrected for it.
"""

import torch
from torch import Tensor

from ...objective.ranks import Ranks

_JITTER = 4  # roundings, by which the entries of a computed constant may differ


def dense_moments_(rows: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """It leaves (x − mean)² in `rows`."""
    mean = ranks.mean(rows.mean(0))
    error = ranks.mean(rows.sub_(mean).mean(0))
    return mean, _variance(mean, error, ranks.mean(rows.square_().mean(0)), rows.dtype)


def sparse_moments(columns: Tensor, ranks: Ranks, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """From Xᵀ in compressed rows, in `dtype`."""
    values, counts = columns.values().to(dtype), columns.crow_indices().diff()
    owners, height = torch.repeat_interleave(counts), columns.shape[1]

    def mean_of(entries: Tensor, of_zeros: Tensor) -> Tensor:
        return ranks.mean((of_zeros * (height - counts)).index_add_(0, owners, entries) / height)

    mean = mean_of(values, values.new_zeros(len(counts)))
    left = values - mean[owners]
    return mean, _variance(mean, mean_of(left, -mean), mean_of(left**2, mean**2), columns.dtype)


def _variance(mean: Tensor, error: Tensor, squares: Tensor, stored: torch.dtype) -> Tensor:
    variance, jitter = squares - error.square(), _JITTER * torch.finfo(stored).eps * mean
    return variance.where(variance > jitter.square() + squares / 2, 0)
