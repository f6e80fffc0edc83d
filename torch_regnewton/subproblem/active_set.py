"""Minimize m(y) = gᵀs + ½sᵀGs + R(y) + ψ(y) over y = x + s.

Each round takes one proximal gradient step, which frees the coordinates that want to move and
alone guarantees convergence, and then Newton steps on the face of ψ that it found.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..geometry import EUCLIDEAN, Metric
from ..linalg.operator import Curvature, Operator, random_signs, read
from ..prox import Penalty
from .reduced_system import ReducedSystem
from .regularizers import Regularizer

_MAX_ROUNDS = 200  # only a guard: the test for idle rounds ends a solve long before
_MAX_FACES = 3  # each costs a solve, and by then the coordinates held first may want to move
_MAX_BACKTRACKS = 30  # halvings that cover nine decades
_LOOSE = 0.3
"""The accuracy that is worth having on a face that may not be the last."""


@dataclass(frozen=True)
class Iterate:
    y: Tensor
    product: Tensor
    """Gs."""
    change: float
    """gᵀs + ½sᵀGs + ψ(y) − ψ(x)."""
    value: float
    """m(y) − m(x)."""
    gradient: Tensor
    """Of all of m but ψ."""
    slope: Tensor
    """A guess of ψ′(y)."""


class CompositeProblem:
    """The parts of m that every regularizer shares."""

    def __init__(self, x: Tensor, gradient: Tensor, curvature: Curvature, penalty: Penalty) -> None:
        self.x, self.gradient, self.curvature, self.penalty = x, gradient, curvature, penalty
        self.penalty_value = penalty.value(x)
        self.subgradient = penalty.subgradient(x, gradient)
        self.eps = torch.finfo(x.dtype).eps
        # However hard the gradient presses on a coordinate that is held, that costs no accuracy.
        error = penalty.subgradient_error(self.eps)
        self.gradient_error = error * gradient.masked_fill(self.subgradient == 0, 0)
        self.known_diagonal = curvature.diagonal()

    @cached_property
    def typical_curvature(self) -> float:
        """|G| along the subgradient."""
        v = self.subgradient if self.subgradient.any() else random_signs(self.x.shape, self.x, 0)
        v = v / v.abs().max()
        return read(self.curvature(v).norm() / v.norm())[0]


class ActiveSet:
    """One solve. `best` is valid whenever it stops, also by raising `Indefinite`."""

    def __init__(
        self, problem: CompositeProblem, regularizer: Regularizer, tolerance: float
    ) -> None:
        self._problem, self._regularizer, self._tolerance = problem, regularizer, tolerance
        self._penalty, geometry = problem.penalty, regularizer.geometry
        self.best = self.origin = self.place(problem.x, torch.zeros_like(problem.x))

        bowl = geometry.diagonal(problem.x)
        self._resembles: Metric | None = None
        if problem.known_diagonal is not None:
            self._diagonal = problem.known_diagonal
        elif isinstance(geometry, Metric):
            # A metric is the user's word on what G looks like.
            self._diagonal = problem.typical_curvature * bowl / bowl.mean()
            self._resembles = None if geometry is EUCLIDEAN else geometry
        else:
            self._diagonal = torch.full_like(bowl, problem.typical_curvature)
        shift = regularizer.hessian(problem.x)[0]
        self._scales = (self._diagonal + shift * bowl).clamp_min_(
            torch.finfo(bowl.dtype).tiny ** 0.5
        )
        self._steps = self._penalty.admissible(1 / self._scales)
        size, rounding = self._residual(), self._size(problem.gradient_error)
        self._goal = max(tolerance * size, rounding)
        self._forcing = max(tolerance, _LOOSE)
        self._boldness = 1.0
        """The proximal gradient step, as a multiple of `_steps`."""
        self._caution = rounding / max(size, rounding) if rounding else 0.0
        """Newton steps also pay ½·caution·Σ scaleᵢ·moveᵢ², which starts just high enough to keep
        the gradient's rounding error from driving them along flat directions."""

    def place(self, y: Tensor, product: Tensor, slope: Tensor | None = None) -> Iterate:
        """The iterate at y, given Gs."""
        problem = self._problem
        (quadratic,) = read((y - problem.x) @ problem.gradient.add(product, alpha=0.5))
        change = quadratic + (self._penalty.value(y) - problem.penalty_value)
        value, gradient = self._regularizer.at(y)
        gradient = gradient + problem.gradient + product
        return Iterate(
            y, product, change, change + value, gradient, -gradient if slope is None else slope
        )

    def move(self, start: Iterate, y: Tensor, slope: Tensor | None = None) -> Iterate:
        return self.place(y, start.product + self._problem.curvature(y - start.y), slope)

    def start_from(self, earlier: Iterate) -> None:
        """Begin at another regularizer's solution, or part of the way there. Costs no product."""
        for halvings in range(_MAX_BACKTRACKS):
            share = 0.5**halvings
            y = self._penalty.project(self._problem.x.lerp(earlier.y, share))
            trial = self.place(y, share * earlier.product)
            if trial.value < self.best.value:
                self.best = trial
            elif self.best is not self.origin:
                return

    def run(self) -> Iterate:
        tolerance, idle = self._tolerance, 0
        kept, least = self.best, self._residual()
        if kept is self.origin and least <= self._goal:
            return kept
        for _ in range(_MAX_ROUNDS):
            before = self.best.value
            self._proximal_step()
            settled = self._newton_steps()
            self._regularizer.relax()
            best, residual = self.best, self._residual()
            gain, noise = before - best.value, self._noise(best)
            stuck = gain <= noise - tolerance**2 * best.value / 100 and residual > least / 2
            # Where rounding hides the change of m, the residual decides.
            if best.value < kept.value - noise or residual < least:
                kept, least = best, residual
            rounding = (
                16 * self._problem.eps * self._size(best.product * (best.y != self._problem.x))
            )
            goal = max(self._goal, rounding)
            # A small residual says little about flat directions that the round did not finish.
            if residual <= goal and (settled or gain <= noise - tolerance * best.value):
                break
            idle = idle + 1 if stuck else 0
            if idle > (1 if settled else 4):
                break
        return kept

    def is_solved(self) -> bool:
        return self._residual() <= self._goal

    def _residual(self) -> float:
        return self._size(self._penalty.subgradient(self.best.y, self.best.gradient, self._steps))

    def _size(self, gradient: Tensor) -> float:
        return float((gradient * self._scales.rsqrt()).norm())

    def _proximal_step(self) -> None:
        start = self.best
        for _ in range(_MAX_BACKTRACKS):
            t = self._boldness * self._steps
            target = start.y.addcmul(t, start.gradient, value=-1)
            y = self._penalty.prox(target, t)
            move = y - start.y
            if not move.any():
                return
            trial = self.move(start, y, (target - y) / t)
            # The step is safe if the curvature along it is at most 1/t.
            excess = float((trial.gradient - start.gradient) @ move / (move @ (move / t)))
            self._boldness *= 0.7 / excess if excess > 0.7 else 1.0
            if excess <= 1 or trial.value < start.value:
                self.best = trial
                return

    def _newton_steps(self) -> bool:
        """Hold every coordinate that a full step takes to an edge, and solve again.

        On an ill-conditioned model a clipped step is poor, and a search along it would hold only
        a few coordinates at a time. So m may rise on the way. If that does not pay, later rounds
        are damped, as in Levenberg and Marquardt's method, which curbs only the flat directions.
        Returns whether the face is solved.
        """
        start = at = self.best
        tether = self._caution * self._scales
        enough = math.inf
        promised = flatness = toll = 0.0
        for count in range(_MAX_FACES):
            system, precondition = self._system(at, tether)
            gradient = at.gradient.addcmul(tether, at.y - start.y)
            v, promise = system.solve(gradient, precondition, self._forcing, enough)
            move = system.spread(v)
            if promise <= 0 or not (weight := float(self._scales @ move.square())):
                landed = True
                break
            if count == 0:
                promised, flatness = promise, 2 * promise / weight
                enough = self._forcing**2 * (promise - min(start.value, 0))
            expected = at.value + toll - promise
            guess = at.slope
            if system.face.needs_guess:
                # Bending a step back to the set spoils the gradient; before, it is the multiplier.
                guess = -gradient - system.hessian_times(move)
            at = self.move(start, *system.face.land(v, guess))
            toll, noise = float(tether @ (at.y - start.y).square()) / 2, self._noise(at)
            if at.value <= self.best.value + noise:
                self.best = at
            landed = at.value + toll - expected <= noise + 0.1 * max(start.value - at.value, 0)
            if landed:
                break

        gain = start.value - self.best.value + self._noise(self.best)
        settled = landed and self._caution <= flatness / 4 and gain >= 0.3 * promised
        self._forcing = self._tolerance if settled else max(self._tolerance, _LOOSE)
        if gain < 0.05 * promised:
            self._caution = 10 * flatness
        elif gain >= 0.3 * promised:
            self._caution /= 4
        return settled

    def _system(self, at: Iterate, tether: Tensor) -> tuple[ReducedSystem, Operator]:
        shift, bowl = self._regularizer.hessian(at.y)
        system = ReducedSystem(
            self._penalty.face(at.y, at.slope, self._steps),
            self._problem.curvature,
            lambda move: torch.add(tether * move, bowl(move), alpha=shift),
        )
        added = tether.add(self._regularizer.geometry.diagonal(at.y), alpha=shift)
        return system, system.preconditioner(self._diagonal, added, self._resembles)

    def _noise(self, at: Iterate) -> float:
        """The rounding error of `at.value`."""
        problem = self._problem
        sizes = (problem.x.abs() + at.y.abs()).masked_fill_(at.y == problem.x, 0)
        terms = float(problem.gradient.abs() @ sizes)
        return 4 * problem.eps * (terms + abs(problem.penalty_value))
