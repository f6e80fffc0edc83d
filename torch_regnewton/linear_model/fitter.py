"""Choose what fits a data set, or a stack of them, at one penalty after another."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import fmean
from typing import Any, Protocol

import torch
from torch import Tensor

from ..engines.verdict import status_of_all
from ..monitor.report import SweepReport
from .small import SmallFits
from .sweep import Sweep, iteration_report
from .table import Settings, Table
from .targets import Targets


class Fitter(Protocol):
    @property
    def converged(self) -> Tensor:
        """For each problem, once there has been an iteration."""

    def fit(
        self, C: float, ridge: float, lasso: float, every_digit: bool = False
    ) -> Iterator[SweepReport]:
        """Minimize C·Σ loss + ridge·‖W‖²/2 + lasso·‖W‖₁. The last report has the status."""

    def solution(self, dtype: torch.dtype, device: Any) -> tuple[Tensor, Tensor]:
        """Copies of the weights and biases. Two classes get one row: class 1's less class 0's."""


def fitter_for(
    X: Tensor,
    targets: Targets,
    settings: Settings,
    least_ridge: float,
    start: tuple[Tensor, Tensor] | None = None,
) -> Callable[[Callable[[str], None]], Fitter]:
    """Check and lay out the data. The result takes what is to be done with warnings.

    `least_ridge` is the least ridge/C to come, or zero if there will be a lasso.
    """
    if start is None and (small := SmallFits.of(X, targets, settings, least_ridge)):
        return lambda warn: small
    if X.dim() == 2:
        return partial(Sweep, Table(X, targets, settings), start=start)
    tables = []
    for number, own in enumerate(X):
        try:
            tables.append(Table(own, targets[number], settings))
        except ValueError as error:
            raise ValueError(f"In problem {number}: {error}") from error
    return partial(_Sweeps, tables)


class _Sweeps:
    """A sweep for each problem. They take turns, so that each report is of them all."""

    def __init__(self, tables: list[Table], warn: Callable[[str], None]) -> None:
        self._warn, self._complaints = warn, dict[int, str]()
        self._sweeps = [
            Sweep(table, partial(self._complaints.__setitem__, number))
            for number, table in enumerate(tables)
        ]

    def fit(
        self, C: float, ridge: float, lasso: float, every_digit: bool = False
    ) -> Iterator[SweepReport]:
        runs = dict(enumerate(sweep.fit(C, ridge, lasso, every_digit) for sweep in self._sweeps))
        latest: dict[int, SweepReport] = {}
        while runs:
            new = {number: next(run) for number, run in runs.items()}
            latest |= new
            runs = {
                number: run
                for number, run in runs.items()
                if new[number].status == "running" or next(run, None)  # which lets it finish
            }
            self.converged = torch.tensor(
                [each.converged for each in latest.values()], device="cpu"
            )
            if self._complaints and not runs:
                (first, words), *others = self._complaints.items()
                self._complaints.clear()
                self._warn(
                    f"In problem {first}{f' and {len(others)} more' * bool(others)}: {words}"
                )
            yield _merged(list(new.values()), list(latest.values()))

    def solution(self, dtype: torch.dtype, device: Any) -> tuple[Tensor, Tensor]:
        weights, biases = zip(*(sweep.solution(dtype, device) for sweep in self._sweeps))
        return torch.stack(weights), torch.stack(biases)


def _merged(new: list[SweepReport], latest: list[SweepReport]) -> SweepReport:
    """For the mean objective. `latest` also has the last reports of the fits that have ended."""
    loss = fmean(report.loss for report in latest)
    means = {
        name: fmean(getattr(report, name) for report in new)
        for name in ("H", "damping", "min_curvature")
    }
    return iteration_report(
        new[0].step,
        new[0].C,
        status_of_all(report.status for report in latest),
        sum(report.seconds for report in new),
        step_norm=sum(report.step_norm**2 for report in new) ** 0.5,
        trials=max(report.trials for report in new),
        hvps=max(report.hvps for report in new),
        loss=loss,
        start_loss=loss + sum(report.start_loss - report.loss for report in new) / len(latest),
        grad_norm=sum(report.grad_norm**2 for report in new) ** 0.5 / len(latest),
        **means,
    )
