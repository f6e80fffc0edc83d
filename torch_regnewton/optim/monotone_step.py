"""The step T(v) for a monotone operator, with a search for L that needs no loss."""

import math

from ..linalg.operator import NonFiniteCurvature
from ..objective.monotone import Jacobian, MinMaxObjective
from ..objective.point import Point
from ..objective.select import curvature_at
from ..subproblem.variational import Move, VariationalModel
from .descent import bounded
from .run import Outcome, Run
from .staged import judge_constant

_MAX_TRIALS = 100
_MAX_AUTO_DENSE_SIZE = 32
_MAX_AUTO_DENSE_SIZE_WITH_PROX = 512
"""With a prox every face has a system of its own, and all of them share one dense J."""
_ADAPTIVE_TOLERANCE = 1e-2
_FIXED_TOLERANCE = 1e-10
_FINAL_ALLOWANCE = 3.0
"""Keeps the model's error below the regularizer's pull, λ‖s‖ = 5L‖s‖²/2."""


def monotone_step(
    run: Run, v: Point, L: float, solver: str, fixed: bool, goal: float
) -> tuple[Outcome, float]:
    """T_5L(v) and the next L. A residual within `goal` ends the stage, so it may break (3.4)."""
    first_L, local = L, _LocalOperator(run, v, solver, fixed)
    for trials in range(1, _MAX_TRIALS + 1):
        move = local.cubic(5 * L)
        new = run.objective.evaluate(move.target)
        if not (new.finite and move.solved):
            L = bounded(8 * L)
            continue
        error = float((new.gradient - v.gradient - move.product).norm()) + move.residual
        if status := _final_status(run, v, move, error, trials):
            end = new if new.gradient_size < v.gradient_size else v
            return Outcome(end, status, L, move.damping, trials), first_L
        allowance = _FINAL_ALLOWANCE if new.gradient_size <= goal else 1.0
        holds, next_L = judge_constant(L, error / allowance, float(move.vector.norm()))
        if fixed or holds or new.gradient_size <= goal / 2:
            outcome = Outcome(new, "running", L, move.damping, trials)
            return outcome, next_L if holds else bounded(L / 4)
        L = next_L
    return Outcome(v, "stalled", first_L, trials=_MAX_TRIALS), first_L


def _final_status(run: Run, v: Point, move: Move, error: float, trials: int) -> str | None:
    """Whether no step can gain anything any more, and if so whether v is a solution."""
    scales, half = run.scales, v.gradient_size / 2
    if float(v.x.abs().max()) > max(v.eps, 1e-16) ** -2:
        return "unbounded"
    undamped = move.damping * float(move.vector.norm()) <= half
    # Over so short a step the linear model can miss only by rounding, or at a kink.
    only_noise = error >= half and scales.is_within(move.vector, v, math.sqrt(v.eps))
    if only_noise or (undamped and scales.is_within(move.vector, v, v.eps)):
        return (
            "converged" if (undamped and trials == 1) or scales.has_small_gradient(v) else "stalled"
        )
    return None


class _LocalOperator:
    """The operator's model at one point, which survives a non-finite Jacobian."""

    def __init__(self, run: Run, point: Point, solver: str, fixed: bool) -> None:
        objective = run.objective
        assert isinstance(objective, MinMaxObjective)
        curvature, penalty = curvature_at(objective, point, run.step_number), objective.penalty
        limit = _MAX_AUTO_DENSE_SIZE if penalty is None else _MAX_AUTO_DENSE_SIZE_WITH_PROX
        dense = solver == "dense" or (solver == "auto" and len(point.x) <= limit)
        exact = 0.0 if dense else _FIXED_TOLERANCE
        self._degrade = curvature.degrade
        self._build = lambda: VariationalModel(
            point.x,
            point.gradient,
            Jacobian(objective, curvature),
            penalty,
            dense,
            exact if fixed else _ADAPTIVE_TOLERANCE,
            curvature.noise,
        )
        self._model = self._build()

    def cubic(self, H: float) -> Move:
        while True:
            try:
                return self._model.cubic(H)
            except NonFiniteCurvature:
                if not self._degrade():
                    raise
                self._model = self._build()
