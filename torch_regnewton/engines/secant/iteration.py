"""One regularized Newton iteration with the BFGS matrix B as both curvature and norm.

(B + λB)s = −g makes s a multiple of −B⁻¹g, so a new value of H needs no new solve. Semenov, Jaggi
and Doikov (2025) analyse gradient regularization with such an inexact Hessian.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...curvature.secant.matrix import SecantMatrix, pair_of
from ...iteration.damping import H_for_share, bounded, share_for_H
from ...iteration.precision import loss_noise
from ...linalg.line_search import parabola_fraction
from ...linalg.operator import floats
from ...objective.objective import Objective
from ...objective.point import Point

_SUFFICIENT = 1e-4  # of the slope's promise: even a poor step gives a good pair, so keep it
_MAX_TRIALS = 12  # they shorten a step by 4 to 12 decades; after that B is not the cure
_RELIEF, _LEAST_DAMPING = 1000, 1e-3  # H falls this much after each step, while λ still matters
_FIRST_GAIN, _FIRST_REACH = 0.5, 0.5  # of the loss and of ‖x‖, while B has no scale
_VISIBLE = 4  # times the loss's rounding error
_REACH = 4.0  # times ‖x‖: far out, a closure may fail or take hours


@dataclass(frozen=True)
class Iteration:
    point: Point
    H: float
    damping: float
    trials: int
    next_H: float
    visible: bool
    """The loss itself shows the gain."""


def secant_iteration(
    objective: Objective,
    matrix: SecantMatrix,
    point: Point,
    H: float | None,
    cubic: bool,
    extent: float,
    fine: bool,
) -> Iteration | None:
    """None if B's step gains nothing. ψ must treat each entry on its own.

    `extent` is about ‖x‖. With `fine`, gradients judge a step that is too short for the loss.
    """
    direction = matrix.solve(point.subgradient).neg_()
    if objective.penalty is not None:
        direction.masked_fill_(point.subgradient == 0, 0)
    slope, length = floats(point.subgradient.dot(direction), vector_norm(direction))
    if not (0 < -slope < math.inf and length > 0):
        matrix.forget()
        return None
    longest = _REACH * extent / length
    if not matrix.pairs:
        by_loss = _FIRST_GAIN * abs(point.loss) / -slope or math.inf
        unit = min(by_loss, longest * _FIRST_REACH / _REACH)
        if unit * -slope <= 1000 * point.eps * abs(point.loss):
            return None
        direction, slope, longest, H = unit * direction, unit * slope, longest / unit, None
    grad_norm, noise = math.sqrt(-slope), 4 * point.eps * abs(point.loss)
    share = min(longest, 1 / (1 + _LEAST_DAMPING), share_for_H(H, grad_norm, cubic) if H else 1.0)

    for trials in range(1, _MAX_TRIALS + 1):
        visible = share * -slope > _VISIBLE * noise
        if not (visible or (fine and trials <= 2)):
            return None
        new = _trial(objective, matrix, point, direction, share)
        change = new.loss - point.loss if new.finite else math.inf
        if not visible and change <= noise:  # the trapezoid rule, exact on a parabola
            change = float((point.subgradient + new.subgradient).dot(new.x - point.x)) / 2
        if change < 0 and change <= _SUFFICIENT * share * slope:
            break
        share *= parabola_fraction(slope * share, change)
        noise = loss_noise(point) if trials == 1 else noise
    else:
        matrix.forget()
        return None

    H, damping = H_for_share(share, grad_norm, cubic), 1 / share - 1
    matrix.learn(*pair_of(objective, point, new), new if visible else None)
    return Iteration(new, H, damping, trials, bounded(H / _RELIEF), visible)


def _trial(
    objective: Objective,
    matrix: SecantMatrix,
    point: Point,
    direction: Tensor,
    share: float,
) -> Point:
    x = torch.add(point.x, direction, alpha=share)
    if objective.penalty is not None:
        x = objective.penalty.stop_at_corners(point.x, x, point.subgradient)
    return objective.evaluate(x, survey=matrix.wants_survey)
