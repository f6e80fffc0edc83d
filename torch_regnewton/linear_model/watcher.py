"""Pass the reports of a run's fits on to loggers and a progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..monitor.progress import progress_bar
from ..monitor.report import Logger, SweepReport
from ..monitor.warnings import warn
from ..optim.arguments import check_loggers


class Watcher:
    def __init__(self, loggers: list[Logger], on_failure: Callable[[str], None]) -> None:
        self._loggers, self._on_failure = loggers, on_failure
        self._steps = self._fits = 0

    def follow(
        self, reports: Iterator[SweepReport], score: Callable[[], float] | None = None
    ) -> SweepReport:
        """Run one fit. Returns its last report, with the fit's own totals."""
        self._fits += 1
        seconds, hvps = 0.0, 0
        for report in reports:
            if score is not None and report.status != "running":
                report = replace(report, score=score())
            self._steps, seconds, hvps = (
                self._steps + 1,
                seconds + report.seconds,
                hvps + report.hvps,
            )
            for logger in self._loggers:
                logger(replace(report, step=self._steps, fit=self._fits))
        if not report.converged:
            self._on_failure(_not_converged(report))
        return replace(report, fit=self._fits, seconds=seconds, hvps=hvps)


@contextmanager
def watching(
    name: str, logger: Any, progress: bool, fits: int, on_failure: Callable[[str], None] = warn
) -> Iterator[Watcher]:
    loggers = check_loggers(logger)
    with progress_bar(name, progress, fits) as advance_bar:
        yield Watcher([*loggers, advance_bar], on_failure)


def _not_converged(report: SweepReport) -> str:
    cure = "Raise max_iter" if report.status == "max_steps" else "Raise tol"
    return (
        f"The fit at C={report.C:g} was not within tol of its optimum after {report.step} "
        f"iterations. {cure}, or lower C."
    )
