"""One data set, fitted at one penalty after another."""

import math
import time
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..curvature.logistic.problem import Problem
from ..methods.logistic.newton import Iteration, LogisticNewton
from ..methods.logistic.tuning import Tuning
from ..monitor.report import SweepReport
from ..objective.autocast import AmbientAutocast
from .table import Table

_SAFETY = 0.4  # of tol, since the gap is an estimate
_FURTHEST = 3.0  # a guess's distance from the fit before last, over the last fit's
_PATIENCE = 25  # iterations; few fits need more unless float32 holds them back
_VANISHED = 1e-10  # mean loss: without a penalty, separable classes have no minimum


class Sweep:
    def __init__(self, table: Table, start: tuple[Tensor, Tensor] | None = None) -> None:
        """`start` has the shapes that `solution` gives."""
        self.table, self._start = table, start
        self._newton: LogisticNewton | None = None
        self._trail: list[tuple[float, Tensor]] = []
        """log C and x of the last two fits."""

    def solution(self, dtype: torch.dtype, device: Any) -> tuple[Tensor, Tensor]:
        assert self._newton is not None
        return self.table.outward(self._newton.x, dtype, device)

    def fit(
        self, C: float, ridge: float, lasso: float, every_digit: bool = False
    ) -> Iterator[SweepReport]:
        """Minimize C·Σ weight·loss + ridge·‖W‖²/2 + lasso·‖W‖₁. The last report has the status."""
        started, table, number, status = time.perf_counter(), self.table, 0, "running"
        exactly = AmbientAutocast(table.data.blocks.like.device.type).suspended
        with exactly():
            newton = self._aim(table.problem(ridge / C, lasso / C), math.log(C))
        iterations = newton.iterations(_SAFETY * table.settings.tol)
        while status == "running":
            with exactly():
                done, number = next(iterations), number + 1
            loss = newton.reading.value / table.data.blocks.height
            status = self._status(done, number, every_digit)
            if math.inf == C and loss <= _VANISHED:
                status = "converged"
            elif (
                done.is_blind
                and not newton.is_careful
                and (status != "running" or number >= _PATIENCE)
            ):
                with exactly():
                    newton = self._with_care(newton, ridge / C, lasso / C)
                iterations = newton.iterations(_SAFETY * table.settings.tol)
                status = "running" if number < table.settings.max_iter else "max_steps"
            yield _report(newton, done, number, C, status, time.perf_counter() - started)
            started = time.perf_counter()
        self._trail = [*self._trail[-1:], (math.log(C), newton.x)]

    def _status(self, done: Iteration, number: int, every_digit: bool) -> str:
        settings, eps = self.table.settings, torch.finfo(self.table.data.blocks.like.dtype).eps
        finest = eps**1.25  # gains are known below F's own rounding
        enough = max(finest, _SAFETY * settings.tol)
        if done.gap <= (finest if every_digit else enough):
            return "converged"
        if not done.gain > 0:
            return "converged" if done.gap <= max(enough, 16 * eps) else "stalled"
        if number == settings.max_iter:
            return "converged" if done.gap <= enough else "max_steps"
        return "running"

    def _with_care(self, newton: LogisticNewton, ridge: float, lasso: float) -> LogisticNewton:
        table = self.table
        solution = table.outward(newton.x, torch.float64, "cpu")
        if table.widen():
            problem, x = table.problem(ridge, lasso), table.inward(*solution)
            newton.margins.clear()
            self._newton = newton = LogisticNewton(problem, x, table.data.margins(x), newton.tuning)
            self._trail = [(place, old.to(x)) for place, old in self._trail]
        newton.take_care()
        return newton

    def _aim(self, problem: Problem, place: float) -> LogisticNewton:
        newton = self._newton
        if newton is None:
            x = self.table.blank()
            self._newton = newton = LogisticNewton(problem, x, problem.data.margins(x), Tuning())
            guess = None if self._start is None else self.table.inward(*self._start)
        else:
            newton.aim_at(problem)
            guess = _extrapolated(self._trail, place)
            if guess is not None and problem.lasso is not None:
                guess = guess.where((guess * newton.x > 0) | (problem.lasso == 0), 0)
        if guess is not None:  # as far towards it as is a gain
            newton.search(guess - newton.x)
        return newton


def _extrapolated(trail: list[tuple[float, Tensor]], place: float) -> Tensor | None:
    """Linearly in log C. A higher order would magnify the fits' own errors."""
    if len(trail) < 2:
        return None
    (older, first), (newer, last) = trail
    reach = (place - older) / (newer - older) if newer != older else math.nan
    return torch.lerp(first, last, min(reach, _FURTHEST)) if reach > 0 else None


def _report(
    newton: LogisticNewton, done: Iteration, step: int, C: float, status: str, seconds: float
) -> SweepReport:
    height = newton.problem.data.blocks.height
    return SweepReport(
        step=step,
        loss=newton.reading.value / height,
        grad_norm=done.grad_norm / height,
        step_norm=done.step_norm,
        H=done.H / height,
        damping=done.damping / height,
        trials=done.trials,
        hvps=done.products,
        closure_calls=0,
        min_curvature=done.bend / height,
        seconds=seconds,
        status=status,
        converged=status == "converged",
        curvature="linear",
        C=C,
    )
