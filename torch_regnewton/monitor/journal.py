"""What happens within one step, noted from numbers that are at hand anyway."""

import math
import time
from dataclasses import replace

from .report import IterationReport, StepReport


class Journal:
    def __init__(self) -> None:
        self.started = self._latest = time.perf_counter()
        self.iterations: list[IterationReport] = []
        self.rejections = 0
        self.closure_seconds = 0.0

    def add(
        self,
        engine: str,
        curvature: str,
        loss: float,
        grad_norm: float = math.nan,
        H: float = math.nan,
        damping: float = 0.0,
        trials: int = 0,
        ended: float | None = None,
    ) -> None:
        """An iteration that has just ended, or that `ended` at this time of `perf_counter`."""
        ended = time.perf_counter() if ended is None else ended
        seconds, self._latest = ended - self._latest, ended
        self.iterations.append(
            IterationReport(loss, grad_norm, H, damping, trials, curvature, engine, seconds)
        )

    def take_back(self, kept: int) -> None:
        """Drop all but the first iterations. The next one gets their time."""
        self._latest -= sum(iteration.seconds for iteration in self.iterations[kept:])
        del self.iterations[kept:]

    def completed(self, report: StepReport) -> StepReport:
        """With the times and the iterations, of which the last ends where the step does."""
        iterations, end = self.iterations, (report.loss, report.grad_norm)
        if iterations and (iterations[-1].loss, iterations[-1].grad_norm) != end:
            iterations[-1] = replace(iterations[-1], loss=report.loss, grad_norm=report.grad_norm)
        seconds = time.perf_counter() - self.started
        return replace(report, seconds=seconds, iterations=tuple(iterations))
