"""One regularized Gauss-Newton iteration on a sum of squares, bent to follow curved valleys.

The search is bold: it keeps a step that gains a small part of its promise, and lowers the damping
even then. On networks that reached far lower losses than steps which the model predicts well.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...curvature.gauss_newton.linearization import Linearization
from ...curvature.gauss_newton.system import Solve
from ...iteration.damping import H_for_damping
from ...iteration.precision import loss_noise
from ...objective.objective import Objective
from ...objective.point import Point

_MAX_TRIALS = 16  # the damping grows ever faster, so they cover its whole range
# Of the damping for which a step without curvature is as long as x. A bold first step sends a
# curve's rates and widths out to where they have no effect.
_FIRST_FOR_NETWORKS, _FIRST_FOR_CURVES = 0.01, 10.0
_SUFFICIENT, _CLOSE = 0.01, 0.3  # of the promise: to keep a step, and to stop bending it
_MAX_CORRECTIONS = 3  # J is stale, so later rounds gain little
_SHARES = {1.0: 0.5, 0.5: 1.0, 0.25: 2.0}
"""Of the step, to try before a new factorization; and the next damping's factor if one is kept."""
_RELIEF = {0.01: 0.03, 0.1: 0.25}
"""The same for a whole step that missed its promise by less than this share."""


@dataclass(frozen=True)
class Iteration:
    point: Point
    H: float
    damping: float
    trials: int
    next_damping: float


def marquardt_iteration(
    objective: Objective, model: Linearization, damping: float | None, cubic: bool
) -> Iteration | None:
    """None if no step gains more than rounding error."""
    point, slope, extent = model.point, model.grad_norm, model.extent
    if not 0 < slope < math.inf:
        return None
    first = _FIRST_FOR_NETWORKS if model.scales is None else _FIRST_FOR_CURVES
    damping = damping or first * slope / extent
    system, noise = model.system(damping), loss_noise(point)
    damping = max(damping, torch.finfo(point.x.dtype).eps * system.largest)

    for trials in range(1, _MAX_TRIALS + 1):
        if (solve := system.factor(damping)) is None:
            damping *= 10
            continue
        step = solve(model.residuals)
        if (length := model.length(step)) > extent:  # far out, a closure may fail or take hours
            damping *= 2 * length / extent
            continue
        for share, factor in _SHARES.items():
            new, promise = _along_valley(objective, model, solve, share * step, share, noise)
            if new is None:
                return None
            agreement = (new.loss - point.loss) / promise if new.finite else -math.inf
            if agreement >= _SUFFICIENT:
                misfit = abs(agreement - 1) if share == 1 else math.inf
                factor = next((f for limit, f in _RELIEF.items() if misfit < limit), factor)
                H = H_for_damping(damping, slope, length, cubic)
                return Iteration(new, H, damping, trials, damping * factor)
            del new  # free its graph before the next one is recorded
        damping *= 2 ** (trials + 1)
    return None


def _along_valley(
    objective: Objective,
    model: Linearization,
    solve: Solve,
    step: Tensor,
    share: float,
    noise: float,
) -> tuple[Point | None, float]:
    """The step's end and its promise; no point if that is `noise`.

    Each round solves again, with what the linear model missed at the last trial point. The first
    is geodesic acceleration (Transtrum and Sethna 2012).
    """
    start, (response, promise) = model.point, model.forecast(step)
    if not -promise > noise:
        return None, promise
    best = objective.evaluate(start.x + step)
    for _ in range(_MAX_CORRECTIONS):
        if not best.finite or best.loss - start.loss <= _CLOSE * promise:
            break
        if (residuals := model.residuals_at(best)) is None:
            break
        missed = residuals - model.residuals - response
        bent = solve(model.residuals + missed / share).mul_(share)
        if not model.length(bent - step) <= model.length(step):
            break
        new = objective.evaluate(start.x + bent)
        if not (new.finite and new.loss < best.loss):
            break
        best, response = new, model.jacobian.times(bent)
    return best, promise
