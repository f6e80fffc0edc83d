"""The damped linear least-squares problem, in the smaller of parameter and residual space."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ...objective.ranks import Ranks
from .gram import row_gram
from .jacobian import Jacobian
from .sampling import Merger
from .subspace import Subspace

_ROUNDINGS = 16, 256, 4096
"""Added to each diagonal entry. A damping that outweighed the largest's would hold all back."""

Inverse = Callable[[Tensor, Tensor], Tensor]
"""(ρ, h) ↦ argmin ½‖ρ + Js‖² + hᵀs + ½sᵀ(D + λB)s, where D is the ridge's diagonal."""


class System(Protocol):
    largest: float
    """Of the Gram matrix's diagonal entries, relative to B."""

    def factor(self, damping: float) -> Inverse | None:
        """None if rounding error outweighs this damping."""


class ParameterSystem:
    def __init__(
        self,
        jacobian: Jacobian,
        ridge: Tensor,
        norm: Tensor,
        basis: Subspace,
        ranks: Ranks,
        merger: Merger | None = None,
    ) -> None:
        """`norm` is B's diagonal."""
        self._jacobian, self._basis, self._ranks = jacobian, basis, ranks
        self._gram, self._norm = (
            basis.gram(merger(jacobian) if merger else jacobian),
            basis.diagonal(norm),
        )
        self._diagonal = self._gram.diagonal() + basis.diagonal(ridge)
        self.largest = float((self._diagonal / self._norm).max())

    def factor(self, damping: float) -> Inverse | None:
        basis, inverse = self._basis, _inverse(self._gram, self._diagonal + damping * self._norm)
        if inverse is None:
            return None

        def solve(residuals: Tensor, slope: Tensor) -> Tensor:
            gradient = self._ranks.mean(self._jacobian.pull(residuals)) + slope
            return basis.vector(inverse(basis.coordinates(gradient))).neg_()

        return solve


class ResidualSystem:
    """JJᵀ serves only multiples of one diagonal matrix, so that is D + λB for the `usual` λ."""

    def __init__(self, jacobian: Jacobian, ridge: Tensor, norm: Tensor, usual: float) -> None:
        self._jacobian, shifts = jacobian, norm + ridge / usual
        for weight in jacobian.weights:
            weight.of(shifts).fill_(weight.of(shifts).mean())
        self._scales = shifts.reciprocal()
        self._gram = row_gram(jacobian, self._scales)
        self._diagonal = self._gram.diagonal().clone()
        self.largest = float(self._diagonal.max())

    def factor(self, damping: float) -> Inverse | None:
        jacobian, inverse = self._jacobian, _inverse(self._gram, self._diagonal + damping)
        if inverse is None:
            return None

        def solve(residuals: Tensor, slope: Tensor) -> Tensor:
            shrinkage = slope * self._scales / damping
            response = jacobian.times(shrinkage) if shrinkage.any() else 0.0
            return -jacobian.pull(inverse(residuals - response)) * self._scales - shrinkage

        return solve


def _inverse(gram: Tensor, diagonal: Tensor) -> Callable[[Tensor], Tensor] | None:
    """Of the matrix with this lower triangle and that diagonal."""
    for roundings in _ROUNDINGS:
        gram.diagonal().copy_(diagonal * (1 + roundings * torch.finfo(gram.dtype).eps))
        lower, failure = torch.linalg.cholesky_ex(gram)
        if not failure:
            break
    else:
        return None

    def solve(vector: Tensor) -> Tensor:
        halfway = torch.linalg.solve_triangular(lower, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(lower.mT, halfway, upper=True)[:, 0]

    return solve
