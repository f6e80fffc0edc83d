"""Find each parameter's own scale from G, for a diagonal norm in which units do not matter."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..geometry import Metric
from ..linalg.operator import random_normal
from ..objective.point import Point
from .base import ClosureCurvature

_FORGETTING = 0.5  # a maximum that never falls would hold back a parameter that has left a wall
_PROBES = 3  # with fewer, one row in a hundred would come out ten times too small
_MAX_ROUNDS = 6  # each at least halves the error's exponent, so these undo twenty decades
_BALANCED = 100.0  # rows within this factor of each other cost a Krylov solver little
_NOT_LINEAR = 0.02  # of a row: far above its rounding error, unless rounding is all there is
_REACH = 100.0  # times the largest entry: far, yet a few steps can come back from there
_STIFF = 1024.0  # squared, it outweighs any fall of the damping
_AWKWARD = 1e3  # the largest row over a typical one; networks on tidy data stay below this


def is_badly_scaled(curvature: ClosureCurvature, dense: bool) -> bool:
    """Whether a few parameters are so stiff that a Euclidean step would move only those."""
    x = curvature.point.x
    if dense:
        return _is_lopsided(curvature.dense(x).norm(dim=1))
    return _is_lopsided(curvature(random_normal(x.shape, x, seed=6)).abs())


def find_cancelling(curvature: ClosureCurvature, dense: bool) -> Tensor:
    """Which parameters cancel out of the loss, as a bias before BatchNorm does.

    Their rows of G are tiny, as are those of parameters in large units. But they are rounding
    error, and so not linear in the vector that they multiply.
    """
    x, tiny = curvature.point.x, curvature.point.eps**0.5
    if dense and not (rows := curvature.dense(x).norm(dim=1)).min() < tiny * rows.max():
        return torch.zeros_like(x, dtype=torch.bool)
    rows, find_errors = _rows_and_errors(curvature, torch.ones_like(x))
    if not (suspects := rows < tiny * rows.max()).any():
        return suspects
    suspects &= find_errors() > _NOT_LINEAR * rows
    if suspects.any():  # the rounding may come from a far larger parameter's part of the vector
        rows, find_errors = _rows_and_errors(curvature, suspects)
        suspects &= find_errors() >= _NOT_LINEAR * rows
    return suspects


def _rows_and_errors(
    curvature: ClosureCurvature, columns: Tensor
) -> tuple[Tensor, Callable[[], Tensor]]:
    """The sizes of G's rows within these columns, and how far products are from linear."""
    x = curvature.point.x
    u, v = (random_normal(x.shape, x, seed) * columns for seed in (7, 8))
    Gu, Gv = curvature(u), curvature(v)

    def find_errors() -> Tensor:
        mixes = (0.6, 0.8), (0.8, -0.6)  # rounding errors can agree by chance once
        return torch.maximum(
            *((curvature(a * u + b * v) - a * Gu - b * Gv).abs() for a, b in mixes)
        )

    return torch.hypot(Gu, Gv), find_errors


def measure_scales(
    curvature: ClosureCurvature, dense: bool, cancels: Tensor, earlier: Tensor | None
) -> Tensor:
    """The recent maxima of |diag G| (after Moré 1978), or of an estimate of it."""
    point = curvature.point
    earlier = earlier if earlier is not None and earlier.any() else None
    if dense:
        sizes = curvature.dense(point.x).diagonal().abs().nan_to_num(0, 0, 0)
    else:
        sizes = _equilibrated(curvature, cancels, earlier)
    sizes = sizes.masked_fill(cancels, 0)
    if sizes.any():
        # What has no curvature of its own gives no hint of its scale, and is best left slow.
        filler = torch.where(cancels, sizes.max(), sizes[sizes > 0].median())
        known = sizes > 0 if earlier is None else (sizes > 0) | ((earlier > 0) & ~cancels)
        sizes = torch.where(known, sizes, filler)
    elif earlier is None:
        return sizes
    # A sum of squares always bends this much. Saturated losses do not, and would get no bound.
    if point.loss > 0:
        least = point.subgradient / (2 * point.loss) * point.subgradient
        sizes = torch.maximum(sizes, least.nan_to_num(0, 0, 0))
    return sizes if earlier is None else torch.maximum(sizes, _FORGETTING * earlier)


def within_reach(scales: Tensor, point: Point, each: bool = False) -> Tensor:
    """Raised so that a Newton step's length takes no entry absurdly far, for the largest or `each`.

    While one term dominates the loss, the parameters of the others are as good as free.
    """
    length_squared = (point.subgradient / scales * point.subgradient).nan_to_num(0, 0, 0).sum()
    reach = _REACH * (point.x.abs() if each else point.x.abs().max()).clamp_min(1)
    return scales.maximum(length_squared / reach / reach)


def diagonal_metric(scales: Tensor | None) -> Metric | None:
    """B in proportion to `scales`, with geometric mean 1."""
    if scales is None or not scales.any():
        return None
    logs = torch.where(scales > 0, scales, scales.max()).log()
    reach = math.log(torch.finfo(scales.dtype).max) / 4  # products must stay in range
    return Metric((logs - logs.mean()).clamp(-reach, reach).exp())


def stiffened(metric: Metric, cancels: Tensor) -> Metric:
    """So that rounding error in their gradient cannot move the entries that cancel."""
    if not cancels.any():
        return metric
    factors = torch.where(cancels, _STIFF, 1.0)
    return Metric(
        apply=lambda v: metric.apply(v * factors) * factors,
        solve=lambda v: metric.solve(v / factors) / factors,
    )


def secant_scales(steps: Tensor, responses: Tensor) -> Metric | None:
    """The same from pairs with Gs ≈ r, if they show G to be badly scaled."""
    scales = (responses.square() / (steps * responses).sum(1, keepdim=True)).mean(0)
    return diagonal_metric(scales) if _is_lopsided(scales.sqrt()) else None


def _is_lopsided(sizes: Tensor) -> bool:
    sizes = sizes[sizes > 0]
    return len(sizes) > 0 and bool(sizes.max() > _AWKWARD * sizes.median())


def _equilibrated(curvature: ClosureCurvature, cancels: Tensor, earlier: Tensor | None) -> Tensor:
    """The d for which the rows of G/√(ddᵀ) have norm 1 (Ruiz 2001), from random products."""
    x = curvature.point.x
    sizes = torch.ones_like(x) if earlier is None else earlier.where(earlier > 0, earlier.max())
    balanced = max(_BALANCED, 10 * len(x) ** (1 / _PROBES))  # among many, chance gives as much
    for attempt in range(_MAX_ROUNDS if earlier is None else 1):
        unit, squares = sizes.rsqrt().masked_fill_(cancels, 0), torch.zeros_like(x)
        for probe in range(_PROBES):
            v = random_normal(x.shape, x, seed=100 + _PROBES * attempt + probe)
            squares += (curvature(v * unit) * unit).square()
        rows = (squares / _PROBES).sqrt().nan_to_num(0, 0, 0)
        live = rows > 0
        sizes = torch.where(live, sizes * rows, sizes)
        if not live.any() or rows.max() <= balanced * rows[live].min():
            break
    return sizes * live
