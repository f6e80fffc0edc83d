"""s = −(G + λB)⁻¹g for many small problems, which go along the last dimension."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..linalg.operator import identity
from ..linalg.portable import cholesky_solve, eigh

_MOST_ELIMINATED = 12  # parameters: up to here, one LAPACK call for each problem is the slower way


def restricted(G: Tensor, is_free: Tensor | None) -> Tensor:
    """A held parameter keeps only a curvature of its own."""
    if is_free is None:
        return G
    return G.where(is_free & is_free[:, None], identity(len(G), G)[..., None])


def solve(G: Tensor, g: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
    """The step, and whether G + λ is positive definite. If not, the step means nothing."""
    size = len(g)
    if size > _MOST_ELIMINATED:
        matrices = G.permute(2, 0, 1) + damping[:, None, None] * identity(size, g)
        factors, failed = torch.linalg.cholesky_ex(matrices)
        factors = factors.where(failed[:, None, None] == 0, identity(size, g))
        return -cholesky_solve(g.mT[..., None], factors)[..., 0].mT, failed == 0
    # Cholesky's factorization as LDLᵀ, a column at a time, with −g as one more column.
    system = torch.cat([G, -g[:, None]], 1)
    pivots = system.diagonal().mT.add_(damping)
    for k in range(size - 1):
        row = system[k, k + 1 :]
        system[k + 1 :, k + 1 :].addcmul_((row[:-1] / pivots[k])[:, None], row, value=-1)
    step = system[:, -1]
    for k in reversed(range(size)):
        step[:k].addcmul_(system[:k, k], step[k].div_(pivots[k]), value=-1)
    return step, (pivots > 0).all(0)


class Spectrum:
    """For the problems whose G is not positive definite."""

    def __init__(self, G: Tensor, g: Tensor) -> None:
        values, self._axes = eigh(G.permute(2, 0, 1))
        self._sizes, self.least = values.abs().mT, values[:, 0]
        self._slopes = (g.mT[:, None] @ self._axes)[:, 0].mT

    def step(self, damping: Tensor | float, escape: Tensor | None = None) -> Tensor:
        """Negative curvature counts by its size. The step is at least `escape` long along it."""
        along = -self._slopes / (self._sizes + damping)
        if escape is not None:
            along[0] = along[0].abs().maximum(escape).copysign(along[0])
        return (self._axes @ along.mT[..., None])[..., 0].mT


def times(G: Tensor, s: Tensor) -> Tensor:
    return (G * s).sum(1)


def dots(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(0)


class Model(NamedTuple):
    """A quadratic model in units in which B is the identity."""

    x: Tensor
    unit: Tensor
    g: Tensor
    G: Tensor
    bounds: tuple[Tensor, Tensor] | None
    is_free: Tensor | None
    free_g: Tensor
    free_G: Tensor

    @classmethod
    def of(
        cls, x: Tensor, metric: Tensor, g: Tensor, G: Tensor, bounds: tuple[Tensor, Tensor] | None
    ) -> Self:
        unit = metric.rsqrt().where(metric > torch.finfo(metric.dtype).tiny, 1)
        g, G = g * unit, G * unit * unit[:, None]
        if bounds is None:
            return cls(x, unit, g, G, None, None, g, G)
        lower, upper = bounds
        is_free = ~(((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0)) | (lower == upper))
        return cls(x, unit, g, G, bounds, is_free, g * is_free, restricted(G, is_free))

    def within(self, step: Tensor, damping: Tensor, is_saddle: Tensor) -> Tensor:
        """Parameters that would cross a bound stop there, and the others are solved for again."""
        x, unit, end = self.x, self.unit, torch.addcmul(self.x, step, self.unit)
        if self.bounds is None or self.is_free is None:
            return end
        inside = end.clamp(*self.bounds)
        stays, reached = self.is_free & (inside == end), (inside - x) / unit
        slopes = (self.g + times(self.G, reached * ~stays)) * stays
        rest, is_solved = solve(restricted(self.G, stays), slopes, damping)
        again = torch.addcmul(x, rest, unit).where(stays, inside).clamp(*self.bounds)
        # At a bound, the way out of a saddle may be open only in the other direction.
        back = (2 * x - end).clamp(*self.bounds)
        is_wider = ((back - x) / unit).square().sum(0) > 4 * dots(reached, reached)
        return again.where(is_solved & ~is_saddle, back.where(is_saddle & is_wider, inside))
