"""One regularized Newton iteration with the BFGS matrix B as both curvature and norm.

(B + λB)s = −g makes s a multiple of −B⁻¹g, so a new value of H needs no new solve. Semenov, Jaggi
and Doikov (2025) analyse gradient regularization with such an inexact Hessian.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...curvature.secant.matrix import SecantCurvature, SecantMatrix, pair_of
from ...iteration.adaptive import AdaptiveMethod
from ...iteration.context import Outcome, StepContext
from ...iteration.descent import MAX_TRIALS, judge
from ...iteration.precision import loss_noise
from ...linalg.operator import floats
from ...objective.objective import Objective
from ...objective.point import Point
from ...search import Trial
from ...subproblem.damping import H_for_share, damping_for_H, share_for_H

_MAX_TRIALS = 12  # of our own search, which shorten a step by 4 to 12 decades; then B is no cure
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-8  # it changes no step, and a slow search can still climb back from it
_FIRST_GAIN, _FIRST_REACH = 0.5, 0.5  # of the loss and of ‖x‖, while B has no scale
_VISIBLE = 4  # times the loss's rounding error
_REACH = 4.0  # times ‖x‖: far out, a closure may fail or take hours
_ENTRY_REACH = 1.0


@dataclass(frozen=True)
class Iteration:
    outcome: Outcome
    next_H: float
    visible: bool
    """The loss itself shows the gain."""


def secant_iteration(
    method: AdaptiveMethod,
    context: StepContext,
    matrix: SecantMatrix,
    point: Point,
    H: float | None,
    extent: float,
    fine: bool,
) -> Iteration | None:
    """None if B's step gains nothing. ψ must treat each entry on its own.

    `extent` is about ‖x‖. With `fine`, gradients judge a step that is too short for the loss.
    """
    objective, direction = context.objective, matrix.solve(point.subgradient).neg_()
    if objective.penalty is not None:
        direction.masked_fill_(point.subgradient == 0, 0)
    slope, length = floats(point.subgradient.dot(direction), vector_norm(direction))
    if not (0 < -slope < math.inf and length > 0):
        matrix.forget()
        return None
    longest, unit = _REACH * extent / length, 1.0
    if longest < 1 or not matrix.pairs:  # where x is about zero, its norm says nothing of its size
        longest = max(longest, _ENTRY_REACH / float(vector_norm(direction, math.inf)))
    if not matrix.pairs:
        by_loss = _FIRST_GAIN * abs(point.loss) / -slope or math.inf
        unit = min(by_loss, longest * _FIRST_REACH / _REACH)
        if unit * -slope <= 1000 * point.eps * abs(point.loss):
            return None
        direction, slope, longest = unit * direction, unit * slope, longest / unit
        H = H if method.given_search else None
    grad_norm, noise = math.sqrt(-slope), 4 * point.eps * abs(point.loss)
    cubic, given = method.rule.cubic, method.given_search
    direction = direction.clone() if given else direction  # further solves reuse its memory
    least_damping = _LEAST_DAMPING if H else _FIRST_DAMPING
    H = first_H = max(
        H or 0.0, H_for_share(min(longest, 1 / (1 + least_damping)), grad_norm, cubic)
    )

    for attempt in range(MAX_TRIALS if given else _MAX_TRIALS):
        share = share_for_H(H, grad_norm, cubic)
        visible = share * -slope > _VISIBLE * noise
        if not (visible or (fine and attempt < 2)):
            return None
        new = _evaluate(objective, matrix, point, direction, share)
        change = new.loss - point.loss if new.finite else math.inf
        if not visible and change <= noise:  # the trapezoid rule, exact on a parabola
            change = float((point.subgradient + new.subgradient).dot(new.x - point.x)) / 2
        # Each takes a solve with B, and our own search reads neither.
        norms = _new_norms(matrix, point, new, share, unit) if given else (math.nan, math.nan)
        trial = Trial(
            H=H,
            first_H=first_H,
            attempt=attempt,
            loss=point.loss,
            change=change,
            quadratic_change=slope * share * (1 - share / 2),
            step_norm=share * grad_norm,
            grad_norm=grad_norm,
            new_grad_norm=norms[0],
            gradient_error=norms[1],
            damping=H * share * grad_norm / 2 if cubic else damping_for_H(H, grad_norm),
            curvature=1.0,
            min_curvature=1.0,
            residual=0.0,
            cubic=cubic,
        )
        accept, H = judge(context.journal, method.search, trial)
        if accept:
            matrix.learn(*pair_of(objective, point, new), new if visible else None)
            name = SecantCurvature.name
            outcome = Outcome(new, None, trial.H, trial.damping, attempt + 1, curvature=name)
            return Iteration(outcome, H, visible)
        noise = noise if attempt else loss_noise(point)
    matrix.forget()
    return None


def _new_norms(
    matrix: SecantMatrix, point: Point, new: Point, share: float, unit: float
) -> tuple[float, float]:
    """‖g₊‖* and ‖g₊ − g − Bs‖*, where B⁻¹ is `unit` times the matrix's."""
    if not new.finite:
        return math.inf, math.inf
    slopes = new.subgradient, new.subgradient - (1 - share) * point.subgradient
    size, error = floats(*(slope.dot(matrix.solve(slope)) for slope in slopes))
    return math.sqrt(unit * abs(size)), math.sqrt(unit * abs(error))


def _evaluate(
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
