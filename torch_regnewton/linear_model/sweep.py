"""One data set, fitted at one penalty after another."""

import math
import time
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..engines.verdict import FitRule, after_fit_iteration
from ..glm.problem import Problem
from ..glm.solver import GlmSolver, Iteration, Tuning
from ..monitor import messages
from ..monitor.report import IterationReport, SweepReport
from ..objective.autocast import AmbientAutocast
from .table import Table

# Beside a row that is R times as far out as the others, Newton's steps gain about 1/R each.
_FAR_TOL = 1e-14
_NAMED, _NAMED_SHARE = 10, 0.3  # columns in a warning, and of the largest weight
_FURTHEST = 3.0  # a guess's distance from the fit before last, over the last fit's
_REMEMBERED = 4  # moves from fit to fit
_EVEN = 0.1  # relative difference of steps in log C that count as equal
_MOVE_NOISE = 1e-4  # of a move's square: what its fits' own errors may add
_IDLE = Iteration(
    math.inf, math.inf, False, math.nan, 0.0, 0.0, math.nan, math.nan, math.nan, math.nan, 0, 1
)
"""Stands in for an iteration where none is allowed."""


class Sweep:
    """The `Fitter` for data of any size and kind."""

    converged: Tensor

    def __init__(
        self, table: Table, warn: Callable[[str], None], start: tuple[Tensor, Tensor] | None = None
    ) -> None:
        """`start` has the shapes that `solution` gives."""
        self.table, self._warn, self._start = table, warn, start
        self._solver: GlmSolver | None = None
        self._trail: list[tuple[float, Tensor]] = []
        """log C and x of the last few fits."""

    def solution(self, dtype: torch.dtype, device: Any) -> tuple[Tensor, Tensor]:
        assert self._solver is not None
        return self.table.outward(self._solver.x, dtype, device)

    def fit(
        self, C: float, ridge: float, lasso: float, every_digit: bool = False
    ) -> Iterator[SweepReport]:
        started, table, number, status = time.perf_counter(), self.table, 0, "running"
        exactly = AmbientAutocast(table.data.blocks.like.device.type).suspended
        tol = min(table.settings.tol, _FAR_TOL) if table.has_far_rows else table.settings.tol
        has_minimum = math.inf > C and not table.has_one_class
        rule = FitRule(tol, table.settings.max_iter, every_digit, has_minimum)
        with exactly():
            solver = self._aim(table.problem(ridge / C, lasso / C), math.log(C))
            if table.has_far_rows and not solver.is_careful:
                solver = self._with_care(solver, ridge / C, lasso / C)
        iterations = solver.iterations(rule.goal)
        while status == "running":
            before, start = solver.reading.value, solver.x
            with exactly():
                done, number = (next(iterations), number + 1) if rule.max_iter else (_IDLE, 0)
            status, wants_care = after_fit_iteration(rule, solver, done, number)
            if wants_care:
                with exactly():
                    solver = self._with_care(solver, ridge / C, lasso / C)
                iterations = solver.iterations(rule.goal)
            if status != "running" and math.inf == C:
                with exactly():
                    names = _running_off(solver, solver.x - start.to(solver.x), tol)
                if names:
                    self._warn(messages.runs_off(names, "Lower C"))
            self.converged = torch.tensor(status == "converged", device="cpu")
            seconds, size = time.perf_counter() - started, table.fits * table.data.blocks.height
            yield _report(solver.reading.value, before, size, done, number, C, status, seconds)
            started = time.perf_counter()
        self._trail = [*self._trail[-_REMEMBERED:], (math.log(C), solver.x)]

    def _with_care(self, solver: GlmSolver, ridge: float, lasso: float) -> GlmSolver:
        table = self.table
        solution = table.outward(solver.x, torch.float64, "cpu")
        if table.widen():
            problem, x = table.problem(ridge, lasso), table.inward(*solution)
            solver.margins.clear()
            self._solver = solver = GlmSolver(problem, x, problem.margins(x), solver.tuning)
            self._trail = [(place, old.to(x)) for place, old in self._trail]
        solver.take_care()
        return solver

    def _aim(self, problem: Problem, place: float) -> GlmSolver:
        solver = self._solver
        if solver is None:
            x = self.table.blank()
            guess = None if self._start is None else self.table.inward(*self._start)
            if not self.table.settings.max_iter:
                x, guess = x.zero_() if guess is None else guess, None
            self._solver = solver = GlmSolver(problem, x, problem.margins(x), Tuning())
        else:
            solver.aim_at(problem)
            guess = _extrapolated(self._trail, place)
            if guess is not None and problem.lasso is not None:
                guess = guess.where((guess * solver.x > 0) | (problem.lasso == 0), 0)
        if guess is not None:  # as far towards it as is a gain
            solver.search(guess - solver.x)
        return solver


def _running_off(solver: GlmSolver, last_move: Tensor, tol: float) -> str | None:
    """What does, if the loss does not rise over a move as long as x, but does on the way back."""
    problem, x, value = solver.problem, solver.x, solver.reading.value
    slack = max(tol, torch.finfo(x.dtype).eps ** 0.75) * value
    for direction in x, last_move:
        if not direction @ x > 0:
            continue
        move = direction * (x.abs().max() / direction.abs().max())
        moves = problem.moves(move)
        ahead, back = (problem.read(x, solver.margins, move, moves, t).value for t in (1.0, -1.0))
        if ahead <= value + slack and back > value + 100 * slack:
            sizes = problem.data.split(direction)[0].abs().amax(0)
            columns = (sizes >= _NAMED_SHARE * direction.abs().max()).nonzero()[:_NAMED, 0].tolist()
            return f"the weights of the columns {columns}" if columns else "the intercept"
    return None


def _extrapolated(trail: list[tuple[float, Tensor]], place: float) -> Tensor | None:
    """Linearly in log C. On an even grid, by the recurrence that best gave the last move.

    A polynomial of higher order would magnify the fits' own errors.
    """
    if len(trail) < 2:
        return None
    places, points = zip(*trail)
    *earlier, ahead = (b - a for a, b in pairwise([*places, place]))
    if not ahead * earlier[-1] > 0:
        return None
    if len(earlier) < _REMEMBERED or not all(abs(step / ahead - 1) < _EVEN for step in earlier):
        return torch.lerp(points[-2], points[-1], min(1 + ahead / earlier[-1], _FURTHEST))
    moves = torch.stack(points).diff(dim=0)
    products = (moves @ moves.mT).cpu().double()
    past, linear = products[:-1, :-1], F.pad(products.new_ones(1), (len(moves) - 2, 0))
    noise = _MOVE_NOISE * past.diagonal().diag()
    shares = torch.linalg.solve_ex(past + noise, products[:-1, -1] + noise @ linear)[0]
    return (
        points[-1]
        + shares.where(shares.isfinite().all(), linear).to(moves.dtype).to(moves) @ moves[1:]
    )


def _report(
    value: float,
    before: float,
    height: float,
    done: Iteration,
    step: int,
    C: float,
    status: str,
    seconds: float,
) -> SweepReport:
    return iteration_report(
        step,
        C,
        status,
        seconds,
        step_norm=done.step_norm,
        trials=done.trials,
        hvps=done.products,
        loss=value / height,
        start_loss=before / height,
        grad_norm=done.grad_norm / height,
        H=done.H / height,
        damping=done.damping / height,
        min_curvature=done.bend / height,
    )


def iteration_report(
    step: int, C: float, status: str, seconds: float, **figures: Any
) -> SweepReport:
    """`figures` are the report's own fields, for the mean loss."""
    loss, H, damping, trials = (figures[name] for name in ("loss", "H", "damping", "trials"))
    return SweepReport(
        step=step,
        closure_calls=0,
        seconds=seconds,
        status=status,
        converged=status == "converged",
        curvature="linear",
        rejections=trials - 1,
        iterations=(IterationReport(loss, math.nan, H, damping, trials, "linear", "glm", seconds),),
        C=C,
        **figures,
    )
