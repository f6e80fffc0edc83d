"""Minimize m(y) = gᵀs + ½sᵀGs + R(y) + ψ(y) over y = x + s.

Each round takes one proximal gradient step, which frees the coordinates that want to move and
alone guarantees convergence, and then Newton steps on the face of ψ that it found (Moré and
Toraldo 1991).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.operator import Curvature, random_signs, read
from ..prox import Penalty
from .faces import FaceSystem
from .regularizers import Regularizer

_MAX_ROUNDS = 100
_MAX_FACES = 20
_MAX_BACKTRACKS = 30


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
    """Of all but ψ."""
    slope: Tensor
    """A guess of ψ′(y)."""


class CompositeProblem:
    """The parts of m that every regularizer shares."""

    def __init__(self, x: Tensor, gradient: Tensor, curvature: Curvature, penalty: Penalty) -> None:
        self.x, self.gradient, self.curvature, self.penalty = x, gradient, curvature, penalty
        self.penalty_value = penalty.value(x)
        self.subgradient = penalty.subgradient(x, gradient)
        self.eps = torch.finfo(x.dtype).eps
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
        self._penalty, self._boldness = problem.penalty, 1.0
        self._bowl_diagonal = regularizer.geometry.diagonal(problem.x)
        self.best = self.origin = self.place(problem.x, torch.zeros_like(problem.x))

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
        x = self._problem.x
        for halvings in range(_MAX_BACKTRACKS):
            share = 0.5**halvings
            y = self._penalty.project(x.lerp(earlier.y, share))
            trial = self.place(y, share * earlier.product)
            if trial.value < self.best.value:
                self.best = trial
            elif self.best is not self.origin:
                return

    def run(self) -> Iterate:
        problem = self._problem
        scale = self._diagonal(self.origin, self._regularizer.hessian(problem.x)[0]).rsqrt()
        floor = 4 * problem.eps * float((scale * problem.gradient).norm())
        goal = max(floor, self._tolerance * float((scale * problem.subgradient).norm()))
        least, idle = math.inf, 0
        for _ in range(_MAX_ROUNDS):
            before = self.best.value
            self._proximal_step()
            self._newton_steps()
            self._regularizer.relax()
            residual = float(
                (scale * self._penalty.subgradient(self.best.y, self.best.gradient)).norm()
            )
            gain = before - self.best.value
            stuck = gain <= max(
                self._noise(self.best), -(self._tolerance**2) * self.best.value / 10
            )
            idle = idle + 1 if stuck and residual > least / 2 else 0
            if residual <= goal or idle > 1:
                break
            least = min(least, residual)
        return self.best

    def _proximal_step(self) -> None:
        start = self.best
        steps = self._penalty.admissible(
            1 / self._diagonal(start, self._regularizer.hessian(start.y)[0])
        )
        for _ in range(_MAX_BACKTRACKS):
            t = self._boldness * steps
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

    def _newton_steps(self) -> None:
        """Hold every coordinate that a full step takes to an edge, and solve again.

        On an ill-conditioned model one clipped step is poor, and a search along it would hold
        only a few coordinates at a time. So m may rise on the way, and the search is a last resort.
        """
        start = trial = self.best
        first = None
        enough = math.inf
        for _ in range(_MAX_FACES):
            system, v, promise = self._newton(trial, enough)
            if promise <= 0:
                break
            first = first or (system, v)
            expected = trial.value - promise
            trial = self._land(start, trial, system, v)
            noise = self._noise(trial)
            if trial.value <= self.best.value + noise:
                self.best = trial
            enough = min(
                enough, max(noise * self._problem.eps, self._tolerance**2 * max(promise, -expected))
            )
            if abs(trial.value - expected) <= noise + self._tolerance * (
                start.value - min(trial.value, start.value)
            ):
                break
        if self.best is start and first:
            system, v = first
            for _ in range(_MAX_BACKTRACKS):
                v = v / 4
                trial = self.move(start, *system.face.land(v, start.slope))
                if trial.value <= start.value + self._noise(trial):
                    self.best = trial
                    return

    def _newton(self, at: Iterate, enough: float) -> tuple[FaceSystem, Tensor, float]:
        shift, bowl = self._regularizer.hessian(at.y)
        diagonal = self._diagonal(at, shift)
        steps = self._penalty.admissible(1 / diagonal)
        face = self._penalty.face(at.y, at.slope, steps)
        system = FaceSystem(face, self._problem.curvature, shift, bowl)
        if not face.weights.any():
            return system, face.weights, 0.0
        precondition = system.preconditioner(
            self._regularizer.geometry, self._bowl_diagonal, diagonal, steps
        )
        return system, *system.solve(at.gradient, precondition, max(self._tolerance, 1e-6), enough)

    def _land(self, start: Iterate, at: Iterate, system: FaceSystem, v: Tensor) -> Iterate:
        guess = at.slope
        if system.face.needs_guess:
            # Bending the step back to the set spoils the gradient; before that it is a multiplier.
            guess = -at.gradient - system.hessian_times(system.spread(v))
        return self.move(start, *system.face.land(v, guess))

    def _diagonal(self, at: Iterate, shift: float) -> Tensor:
        """A positive estimate of the diagonal of G + shift·∇²d."""
        problem, geometry = self._problem, self._regularizer.geometry
        self._bowl_diagonal = bowl = geometry.diagonal(at.y)
        diagonal = problem.known_diagonal
        if diagonal is None:
            diagonal = problem.typical_curvature * bowl / bowl.mean()
        return torch.add(diagonal, bowl, alpha=shift).clamp_min_(
            torch.finfo(bowl.dtype).tiny ** 0.5
        )

    def _noise(self, at: Iterate) -> float:
        """The rounding error of `at.value`."""
        problem = self._problem
        terms = float(problem.gradient.abs() @ (problem.x.abs() + at.y.abs()))
        return 4 * problem.eps * (terms + abs(problem.penalty_value))
