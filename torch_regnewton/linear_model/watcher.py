"""Pass the reports of a run's fits on to loggers and a progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..engines.verdict import STOPPED
from ..monitor.account import Account
from ..monitor.progress import progress_bar
from ..monitor.report import Logger, SweepReport
from ..monitor.warnings import warn
from ..optim.arguments import check_loggers


class Watcher:
    def __init__(self, name: str, loggers: list[Logger], on_failure: Callable[[str], None]) -> None:
        self._loggers, self.on_failure, self._account = loggers, on_failure, Account(name)
        self._fits = 0

    def follow(
        self, reports: Iterator[SweepReport], score: Callable[[], float] | None = None
    ) -> SweepReport:
        """Run one fit, or until a logger stops it. Returns its last report, with its own totals."""
        self._fits += 1
        account, steps = self._account, []
        for report in reports:
            if score is not None and report.status != "running":
                report = replace(report, score=score())
            account.iterations += 1
            account.add(replace(report, step=account.iterations, fit=self._fits))
            account.ending = None
            if (status := account.publish(self._loggers, STOPPED).status) != report.status:
                report = replace(report, status=status, converged=False)
            steps.append(report)
            if status == "stopped":
                report = report if score is None else replace(report, score=score())
                break
        if report.status not in ("converged", "stopped"):
            self.on_failure(_not_converged(report))
        return replace(
            report,
            fit=self._fits,
            seconds=sum(step.seconds for step in steps),
            hvps=sum(step.hvps for step in steps),
            start_loss=steps[0].start_loss,
            iterations=tuple(iteration for step in steps for iteration in step.iterations),
        )


@contextmanager
def watching(
    name: str, logger: Any, progress: bool, fits: int, on_failure: Callable[[str], None] = warn
) -> Iterator[Watcher]:
    loggers = check_loggers(logger)
    with progress_bar(name, progress, fits) as advance_bar:
        yield Watcher(name, [*loggers, advance_bar], on_failure)


def _not_converged(report: SweepReport) -> str:
    cure = "Raise max_iter" if report.status == "max_steps" else "Raise tol"
    return (
        f"The fit at C={report.C:g} was not within tol of its optimum after {report.step} "
        f"iterations. {cure}, or lower C."
    )
