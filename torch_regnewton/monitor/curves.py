"""Reports as the points of TensorBoard's curves, and the changes among them in words."""

import math
from collections import deque
from collections.abc import Iterator
from functools import cache
from typing import Any

from .account import Account, phrase_of
from .report import StepReport, SweepReport

_STATUS_CODES = ("running", "converged", "stalled", "unbounded", "max_steps", "stopped")
_CURVATURES = ("hessian", "gauss-newton", "secant", "linear", "differences", "minibatch")
_CODES = {word: code for words in (_STATUS_CODES, _CURVATURES) for code, word in enumerate(words)}
# TensorBoard cannot preset a logarithmic axis, so these are also written as logarithms.
_STEP_LOGARITHMS = ("grad_norm", "step_norm", "H", "damping")
_ITERATION_LOGARITHMS = ("loss", "gain", "grad_norm", "H", "damping")
_CHANGES = 30  # the latest, which fill a screen
_CHARTS = {
    "1. Progress, by iteration": {
        "loss": ["_iterations/loss"],
        "log10 of the share of the loss gained": ["_iterations_log10/gain"],
        "log10 of the gradient norm": ["_iterations_log10/grad_norm"],
    },
    "2. Caution, by iteration": {
        "trials (1 if none was rejected)": ["_iterations/trials"],
        "log10 of the damping": ["_iterations_log10/damping"],
        "log10 of H": ["_iterations_log10/H"],
    },
    "3. Cost, by step": {
        "seconds": ["/seconds"],
        "closure calls": ["/closure_calls"],
        "Hessian-vector products": ["/hvps"],
    },
}
LAYOUT = {
    section: {
        title: ["Multiline", [f"^regnewton{tag}$" for tag in tags]]
        for title, tags in charts.items()
    }
    for section, charts in _CHARTS.items()
}

Scalars = tuple[dict[str, float], int, float]
"""Values by tag, with their step and their wall time."""


class Track:
    """One set of tags, on which runs follow each other."""

    def __init__(self, number: int) -> None:
        self.prefix = "regnewton" if number == 1 else f"regnewton{number}"
        self.step, self.iteration, self.fit = 0, -1, 0
        """The last that have been drawn."""


class Stretch:
    """The part of a track that one run has."""

    def __init__(self, track: Track, account: Account | None, first: StepReport) -> None:
        self.track, self.account, self.last = track, account, first
        self._iteration = _iterations_before(account, first) or 0
        self._step_shift = max(0, track.step + 1 - first.step)
        self._iteration_shift = max(0, track.iteration + 1 - self._iteration)
        self._fit_shift, self._fit = track.fit, 0
        self.first_step = first.step + self._step_shift
        self._engine, self._status = "", "running"
        self._changes: deque[str] = deque(maxlen=_CHANGES)
        self.has_news = False

    def points(self, report: StepReport, wall_time: float) -> Iterator[Scalars]:
        track, self.last = self.track, report
        track.step = report.step + self._step_shift
        yield self._tagged("", vars(report), _STEP_LOGARITHMS), track.step, wall_time
        yield from self._iterations(report, wall_time - report.seconds)
        if isinstance(report, SweepReport):
            track.fit = report.fit + self._fit_shift
            if report.status != "running":
                ends = {"log10_C": math.log10(report.C), "loss": report.loss, "score": report.score}
                finite = {name: value for name, value in ends.items() if math.isfinite(value)}
                yield self._tagged("_sweep", finite, ()), track.fit, wall_time
        self.note_status(report)

    def note_status(self, report: StepReport) -> None:
        if report.status != self._status:
            self._status, why = report.status, self.account and self.account.ending
            subject = f"The fit at C={report.C:g}" if isinstance(report, SweepReport) else "The run"
            self._note(f"{subject} {phrase_of(report.status)}{f': {why}' if why else ''}.")

    def texts(self) -> dict[str, str]:
        texts = {"explain": self.account.explain()} if self.account else {}
        if self._changes:
            header = ["step | iteration | change", "--- | --- | ---"]
            texts["changes"] = "\n".join([*header, *self._changes])
        return {f"{self.track.prefix}/{name}": text for name, text in texts.items()}

    def _iterations(self, report: StepReport, clock: float) -> Iterator[Scalars]:
        before, loss = _iterations_before(self.account, report), report.start_loss
        self._iteration = self._iteration if before is None else before
        if (fit := getattr(report, "fit", 1)) != self._fit:
            self._iteration_shift += self._fit > 0
            self._fit, self._status = fit, "running"
            yield self._iteration_point({"loss": loss}, clock)
        for iteration in report.iterations:
            self._iteration, clock = self._iteration + 1, clock + iteration.seconds
            gain = (loss - iteration.loss) / (abs(loss) or math.nan)
            yield self._iteration_point({**vars(iteration), "engine": "", "gain": gain}, clock)
            if iteration.engine != self._engine:
                words = f"takes over from {self._engine}" if self._engine else "begins"
                self._note(f"{iteration.engine} {words}, at a loss of {loss:.6g}.")
            self._engine, loss = iteration.engine, iteration.loss

    def _iteration_point(self, values: dict[str, Any], wall_time: float) -> Scalars:
        self.track.iteration = self._iteration + self._iteration_shift
        tagged = self._tagged("_iterations", values, _ITERATION_LOGARITHMS)
        return tagged, self.track.iteration, wall_time

    def _tagged(
        self, group: str, values: dict[str, Any], logarithmic: tuple[str, ...]
    ) -> dict[str, float]:
        """Words become their codes, and what is NaN or has no code is left out."""
        plain, logs = _tags(self.track.prefix + group, tuple(values), logarithmic)
        tagged = {}
        for tag, value in zip(plain, values.values()):
            if type(value) is str:
                value = _CODES.get(value, math.nan)
            if value == value:
                tagged[tag] = value + 0.0
        for name, tag in logs:
            if (value := values[name]) > 0:
                tagged[tag] = math.log10(value)
        return tagged

    def _note(self, change: str) -> None:
        self._changes.append(f"{self.track.step} | {self.track.iteration} | {change}")
        self.has_news = True


def _iterations_before(account: Account | None, report: StepReport) -> int | None:
    return None if account is None else account.iterations - len(report.iterations)


@cache
def _tags(
    group: str, names: tuple[str, ...], logarithmic: tuple[str, ...]
) -> tuple[list[str], list[tuple[str, str]]]:
    logs = [(name, f"{group}_log10/{name}") for name in logarithmic if name in names]
    return [f"{group}/{name}" for name in names], logs
