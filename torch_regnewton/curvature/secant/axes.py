"""The principal axes of a layer's inputs, and the second moments along them."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...linalg.operator import precise_dtype, random_normal
from ...linalg.portable import eigh, qr
from ...objective.ranks import Ranks

_POWERS = 2  # of the moments, in the search for their leading axes

Axes = tuple[Tensor, Tensor]
"""A `Block`'s `axes` and `moments`."""


class AxesFinder:
    """Several heads on the same features share one search."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._last: tuple[Tensor, tuple[bool, int], Axes | None] | None = None

    def of(self, X: Tensor, bias: bool, rank: int, fixed: bool) -> Axes | None:
        """None if the rows are all zero, or overflow."""
        if self._last is not None and self._last[1] == (bias, rank):
            rows, _, found = self._last
            if self._ranks.all(torch.equal(rows, X), X):
                return found
        found = self._search(F.pad(X, (0, 1), value=1.0) if bias else X, rank, fixed)
        self._last = X, (bias, rank), found
        return found

    def _search(self, X: Tensor, rank: int, fixed: bool) -> Axes | None:
        (count, width), mean, limits = X.shape, self._ranks.mean, torch.finfo(X.dtype)
        total = float(mean(torch.linalg.vector_norm(X).square() / count))
        if not limits.tiny**0.5 < total < limits.max**0.5:
            return None
        basis, precise = None, precise_dtype(X.device)
        if width > 2 * rank:  # Halko, Martinsson and Tropp 2011
            basis = random_normal((width, rank), X, seed=11)
            for _ in range(_POWERS):
                basis = qr(mean(X.mT @ (X @ basis) / count)).Q
        rows = X if basis is None else X @ basis
        if fixed:  # raw data can lie far from zero, and then float32 loses its spread
            rows = rows.to(precise)
        moments, axes = eigh(mean(rows.mT @ rows / count).to(precise))
        moments, axes = moments.clamp_min(0).mul_(width / total).to(X), axes.to(X)
        if basis is None:
            return axes.contiguous(), moments
        rest = (width - moments.sum(0, keepdim=True)).clamp_min(0) / (width - rank)
        return basis @ axes, torch.cat([moments, rest])
