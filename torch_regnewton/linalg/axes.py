"""Principal axes of some rows, and the second moments along them."""

from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from .operator import Operator, random_normal
from .portable import eigh, qr

_POWERS = 2  # of the moments, in the search for their leading axes


def principal_axes(
    parts: Sequence[Tensor],
    mean: Operator,
    count: int | None = None,
    dtype: torch.dtype | None = None,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues of mean(Σ partᵀ·part), and their axes as columns; both in `dtype`.

    `mean` averages over ranks. With a `count`, only about the leading ones are found (Halko,
    Martinsson and Tropp 2011).
    """

    def total(terms: Iterable[Tensor]) -> Tensor:
        return mean(reduce(Tensor.add_, terms))

    basis = None
    if count is not None:
        basis = random_normal((parts[0].shape[1], count), parts[0], seed)
        for _ in range(_POWERS):
            basis = qr(total([part.mT @ (part @ basis) for part in parts])).Q
        parts = [part @ basis for part in parts]
    moments, axes = eigh(total(part.mT @ part for part in (part.to(dtype) for part in parts)))
    return moments, axes if basis is None else basis.to(axes) @ axes
