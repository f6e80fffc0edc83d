"""Bend a Gauss-Newton step until the residuals are what the linear model has promised.

Each round solves again, with what that model missed at the last point. The first is geodesic
acceleration (Transtrum and Sethna 2012). Later ones would diverge, since J is stale there, so they
start from the best combination of all earlier trials (after Anderson 1965).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...curvature.gauss_newton.linearization import Linearization, Solver
from ...linalg.portable import solve_ex
from ...objective.objective import Objective
from ...objective.point import Point

_CLOSE = 0.1  # of the promise, to stop bending a step
_ROUNDS = 6
_ASTRAY = 3  # times the sum of squares that was forecast


class Straight(NamedTuple):
    """The solver's step or a part of it, and the model's forecast."""

    solver: Solver
    step: Tensor
    response: Tensor
    promise: float


class End(NamedTuple):
    point: Point | None
    """There may be none if the loss does not fall."""
    change: float
    is_astray: bool
    """Most of the residuals come from the model's error, which less damping would only add to."""


@dataclass(frozen=True)
class _Seen:
    step: Tensor
    change: float
    """Of the loss; infinite where that is not finite."""
    residuals: Tensor | None
    point: Point | None = None


class Valley:
    """With `values_first`, a trial gets its backward pass only once it has proved the best."""

    def __init__(self, objective: Objective, model: Linearization, values_first: bool) -> None:
        self._objective, self._model, self._values_first = objective, model, values_first

    def follow(self, straight: Straight) -> End:
        best, goal = self._best(straight), self._model.residuals + straight.response
        if best.point is None and best.change < 0:
            best = self._look(best.step, with_gradient=True)
        if best.residuals is None:
            return End(best.point, best.change, False)
        excess = best.residuals @ best.residuals - _ASTRAY * (goal @ goal)
        return End(best.point, best.change, float(self._objective.ranks.mean(excess)) > 0)

    def _best(self, straight: Straight) -> _Seen:
        model, (solver, step, response, promise) = self._model, straight
        best, goal = self._look(step), model.residuals + response
        if best.residuals is None:
            return best
        steps, misses = [step], [best.residuals - goal]
        base, miss = step, misses[0]
        for left in reversed(range(_ROUNDS)):
            if best.change <= _CLOSE * promise:
                break
            bent = solver.corrected(step, base, miss)
            if not model.length(bent - base) <= model.length(step):
                break
            best, residuals = self._better(best, bent)
            if residuals is None or best.change <= _CLOSE * promise:
                break
            steps, misses = [*steps, bent], [*misses, residuals - goal]
            base, miss = self._combination(steps, misses, solver.damping)
            excess = float(self._objective.ranks.mean(miss @ (goal + miss / 2)))
            if promise + excess <= _CLOSE * promise or (not left and promise + excess < 0):
                best, _ = self._better(best, base)
        return best

    def _better(self, best: _Seen, step: Tensor) -> tuple[_Seen, Tensor | None]:
        new = self._look(step)
        return new if new.change < best.change else best, new.residuals

    def _combination(
        self, steps: list[Tensor], misses: list[Tensor], damping: float
    ) -> tuple[Tensor, Tensor]:
        """The one that misses least, for its distance from the first step; and what it misses."""
        moves, changes = (torch.stack(each[:-1]) - each[-1] for each in (steps, misses))
        damped, mean = damping * self._model.norm * moves, self._objective.ranks.mean
        gram = mean(changes @ changes.mT) + damped @ moves.mT
        slope = mean(changes @ misses[-1]) + damped @ (steps[-1] - steps[0])
        gram.diagonal().mul_(1 + 100 * torch.finfo(gram.dtype).eps)
        weights = solve_ex(gram, -slope).result.nan_to_num(0, 0, 0)
        return steps[-1] + weights @ moves, misses[-1] + weights @ changes

    def _look(self, step: Tensor, with_gradient: bool = False) -> _Seen:
        objective, model, point = self._objective, self._model, None
        x = objective.feasible(model.point.x + step)
        is_lazy = self._values_first and not with_gradient
        if not is_lazy or (found := objective.value_at(x, model.residuals_of)) is None:
            if not (point := objective.evaluate(x)).finite:
                return _Seen(step, math.inf, None, point)
            found = point.loss, model.residuals_of(point.backward.roots)
        if not math.isfinite(found[0]):
            return _Seen(step, math.inf, None)
        return _Seen(step, found[0] - model.point.loss, found[1], point)
