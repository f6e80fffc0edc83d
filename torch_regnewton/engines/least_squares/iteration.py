"""One regularized Gauss-Newton iteration on a sum of squares, bent to follow curved valleys.

    s = −(JᵀJ + λB)⁻¹g,    λ = √(H‖g‖*/3)

Mishchenko (2021) gives this λ for least squares. It serves `CubicNewton` too, since JᵀJ has no
negative curvature to follow, and a cubic step would take several factorizations.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...curvature.gauss_newton.linearization import Linearization, Solver
from ...curvature.gauss_newton.system import System
from ...iteration.context import StepContext
from ...iteration.descent import MAX_TRIALS, judge
from ...iteration.precision import loss_noise
from ...objective.point import Point
from ...search import Search, Trial, bold
from ...subproblem.damping import H_for_damping, bounded, damping_for_H
from .valley import Straight, Valley

# Of the damping for which a step without curvature is as long as x. A bold first step sends a
# curve's rates and widths out to where they have no effect.
_FIRST_FOR_NETWORKS, _FIRST_FOR_CURVES = 0.01, 10.0
_KEPT = 0.9  # of the promise: a step that gains so much may be followed by a bolder one in any case
_LEAST_SHARE = 0.24  # of a rejected step: down to here it is shortened, which saves a factorization


@dataclass(frozen=True)
class Iteration:
    point: Point
    trial: Trial
    next_H: float
    shortfall: float
    """As `Linearization.shortfall` has it."""


def H_to_start(model: Linearization, damping: float | None) -> float:
    first = _FIRST_FOR_NETWORKS if model.is_network else _FIRST_FOR_CURVES
    slope = model.grad_norm or 1.0
    return H_for_damping(damping or first * slope / model.extent, slope)


def gauss_newton_iteration(
    context: StepContext, model: Linearization, H: float, search: Search
) -> Iteration | None:
    """None if no step gains more than rounding error."""
    point, slope = model.point, model.grad_norm
    if not 0 < slope < math.inf:
        return None
    system, noise = model.system(damping_for_H(H, slope)), loss_noise(point)
    H = max(H, H_for_damping(torch.finfo(point.x.dtype).eps ** 1.5 * system.largest, slope))
    # A network's first trial seldom stands, and only a user's search reads a trial's gradient.
    is_bold_network = model.is_network and search is bold
    valley = Valley(context.objective, model, values_first=is_bold_network)
    solved, first = None, None
    for attempt in range(MAX_TRIALS):
        if solved is None or not _LEAST_SHARE <= math.sqrt(solved.H / H) < 1:
            solved = None  # free its factor before the next one is made
            if (solved := _solve(model, system, H, slope, noise)) is None:
                return None
            H = solved.H
        # Where the damping outweighs the curvature, this is the step for the larger H.
        share, first = math.sqrt(solved.H / H), first or H
        step = share * solved.solver.step
        response, promise = solved.forecast if share == 1 else model.forecast(step)
        if not -promise > noise:
            return None
        new, change, is_astray = valley.follow(Straight(solved.solver, step, response, promise))
        # Each takes a product with J, and our own search reads none.
        measures = _Measures() if search is bold or not new else _measure(model, new, step, share)
        trial = Trial(
            H=H,
            first_H=first,
            attempt=attempt,
            loss=point.loss,
            change=change,
            quadratic_change=promise,
            step_norm=share * solved.length,
            grad_norm=slope,
            damping=damping_for_H(H, slope),
            cubic=False,
            **vars(measures),
        )
        accept, H = judge(context.journal, search, trial)
        if accept and new:
            H = trial.H if is_bold_network and is_astray and change > _KEPT * promise else H
            return Iteration(new, trial, H, model.shortfall(solved.solver))
        del new  # free its graph before the next one is recorded
    return None


class _Solved(NamedTuple):
    H: float
    solver: Solver
    length: float
    forecast: tuple[Tensor, float]


def _solve(
    model: Linearization, system: System, H: float, slope: float, noise: float
) -> _Solved | None:
    """Raise H until it outweighs rounding, and gives a step downhill that is no longer than x.

    Far out, a closure may fail or take hours. Corners or merged rows can turn a step uphill.
    """
    extent = model.extent
    for _ in range(MAX_TRIALS):
        growth = 10.0
        if (solver := model.solver(system, damping_for_H(H, slope))) is not None:
            step = solver.step
            if (length := model.length(step)) > extent:
                growth = 2 * length / extent
            elif (forecast := model.forecast(step))[1] <= noise:
                return _Solved(H, solver, length, forecast)
        H = bounded(H * growth * growth)
    return None


@dataclass(frozen=True)
class _Measures:
    new_grad_norm: float = math.nan
    gradient_error: float = math.nan
    curvature: float = math.nan
    min_curvature: float = math.nan
    residual: float = math.nan


def _measure(model: Linearization, new: Point, step: Tensor, share: float) -> _Measures:
    product, length = model.times(step), model.length(step) or math.inf
    curvature = float(step @ product) / length / length
    residual = (1 / share - 1) * model.dual_norm(product)
    if not new.finite:
        return _Measures(math.inf, math.inf, curvature, curvature, residual)
    error = new.gradient - model.point.gradient - model.times(new.x - model.point.x)
    size, miss = map(model.dual_norm, (new.gradient, error))
    return _Measures(size, miss, curvature, curvature, residual)
