"""The running account of one optimizer, or of one run of fits: its totals, and `explain()`."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import replace

from .report import Logger, StepReport

_PHRASES = {"running": "is running", "unbounded": "has given up", "max_steps": "has not converged"}


class Account:
    """It is never saved, and holds no tensor, so a logger may keep it."""

    def __init__(self, name: str) -> None:
        self.name, self.opened = name, time.perf_counter()
        self.report: StepReport | None = None
        self.ending: str | None = None
        """Why the report has its status."""
        self.choices: Callable[[Iterable[str]], list[str]] = lambda engines: []
        """From the engines that have run: paragraphs on what was chosen, and why."""
        self.iterations = 0
        """Of the whole run, also those before a checkpoint."""
        self.wall_time = 0.0
        """At the end of the last step."""
        self.on_stop: Callable[[], None] | None = None
        self._first: StepReport | None = None
        self._steps = self._calls = self._products = self._rejections = 0
        self._seconds = self._closure_seconds = 0.0
        self._counts: Counter[str] = Counter()
        self._times: dict[str, float] = defaultdict(float)

    def add(self, report: StepReport, closure_seconds: float = 0.0) -> None:
        self.report, self._first, self.wall_time = report, self._first or report, time.time()
        self._steps += 1
        self._calls += report.closure_calls
        self._products += report.hvps
        self._rejections += report.rejections
        self._seconds += report.seconds
        self._closure_seconds += closure_seconds
        for iteration in report.iterations:
            self._counts[iteration.engine] += 1
            self._times[iteration.engine] += iteration.seconds

    def publish(self, loggers: Iterable[Logger], stop: tuple[str, str | None] | None) -> StepReport:
        """Show the last report to each logger. Returns it, with any new status.

        A logger's StopIteration gives the run the status and the reason in `stop`. Without those,
        it is for the caller.
        """
        assert self.report is not None
        token, stopped = CURRENT.set(self), False
        try:
            for logger in loggers:
                try:
                    logger(self.report)
                except StopIteration:
                    if stop is None:
                        raise
                    self.report = replace(self.report, status=stop[0], converged=False)
                    self.ending, stopped = stop[1], True
        finally:
            CURRENT.reset(token)
        if stopped and self.on_stop is not None:
            self.on_stop()
        return self.report

    def explain(self) -> str:
        if (report := self.report) is None:
            return f"{self.name} has taken no step yet."
        head = f"{self.name} {phrase_of(report.status)} after {counted(report.step, 'step')}"
        head += f": {self.ending}." if self.ending else "."
        head += f" The objective is {report.loss:.7g}, with a gradient of {report.grad_norm:.2g}."
        return "\n\n".join([head, *self.choices(self._counts), *self._costs()])

    def _costs(self) -> list[str]:
        if self._first is None:
            return ["No step has been timed since the state was loaded."]
        since = "" if self._first.step == 1 else f" from step {self._first.step} on"
        total = self._seconds or 1.0
        closure = self._closure_seconds / total
        parts = [
            f"- {closure:.0%} in {counted(self._calls, 'closure call')}, with backward passes",
            f"- {1 - closure:.0%} in the optimizer, with "
            + counted(self._products, "Hessian-vector product"),
        ]
        engines = [
            f"{counted(count, 'iteration')} of {name} in {self._times[name]:.2g} s"
            for name, count in self._counts.most_common()
        ]
        return [
            f"Time{since}: {self._seconds:.3g} s.",
            "\n".join(parts if self._calls else parts[1:]),
            f"Work: {', '.join([*engines, counted(self._rejections, 'rejected trial')])}.",
        ]


CURRENT: ContextVar[Account | None] = ContextVar("account", default=None)
"""Whose report a logger is being shown. Reports stay plain, and a logger may be wrapped."""


def phrase_of(status: str) -> str:
    return _PHRASES.get(status, f"has {status}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
