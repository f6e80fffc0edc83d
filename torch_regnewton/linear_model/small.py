"""Fits of a few milliseconds each, for which a `Table` alone would take too long to lay out."""

import math
import time
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from ..engines.verdict import FitRule, after_exact_iteration, status_of_all
from ..glm.small import SmallSolver, is_small
from ..linalg.operator import precise_dtype
from ..monitor.report import SweepReport
from ..subproblem.damping import H_for_damping
from .sweep import iteration_report
from .table import Settings
from .targets import ABSENT, Targets


class SmallFits:
    """One problem or many, under an L2 penalty."""

    _open: list[int]
    """The problems that have not converged."""

    def __init__(self, X: Tensor, targets: Targets, settings: Settings, device: Any) -> None:
        self._settings, self._shape, self._rows = settings, X.shape[:-2], X.shape[-2]
        masses = targets.masses().view(-1, self._rows, targets.classes).mT.contiguous().to(device)
        totals = masses.sum(2)
        self._mean_weights = totals.sum(1) / self._rows
        masses /= self._mean_weights[:, None, None]
        self.has_two_classes = bool((totals.count_nonzero(1) >= 2).all())
        priors = (totals / totals.sum(1, keepdim=True)).clamp_min_(ABSENT).log_()
        X = X if self._shape else X[None]
        self._solver = SmallSolver(X, masses, priors if settings.fit_intercept else None)
        # The best two rows for a difference w are ∓w/2, whose squares add up to half of w's.
        self._is_binary = targets.classes == 2

    @classmethod
    def of(cls, X: Tensor, targets: Targets, settings: Settings, ridge: float) -> Self | None:
        """`ridge` is the weakest to come. None for any data that need the care of a `Sweep`."""
        problems, device = math.prod(X.shape[:-2]), settings.device_for(X)
        is_plain = settings.process_group is None and X.layout == torch.strided and ridge > 0
        is_plain &= settings.max_iter > 0 and not targets.is_multilabel
        is_plain &= device.type == "cpu" or X.dim() > 2
        if not (is_plain and is_small(problems, X.shape[-2], X.shape[-1], targets.classes)):
            return None
        fits = cls(X, targets, settings, device if precise_dtype(device).itemsize > 4 else "cpu")
        is_safe = fits.has_two_classes and fits._solver.is_well_conditioned(fits._ridges(ridge))
        return fits if is_safe else None

    def fit(
        self, C: float, ridge: float, lasso: float, every_digit: bool = False
    ) -> Iterator[SweepReport]:
        started, ridges, chosen = time.perf_counter(), self._ridges(ridge / C), None
        rule = FitRule(self._settings.tol, self._settings.max_iter, every_digit, True)
        count, rows, loss = len(ridges), self._rows, math.nan
        for number in range(1, rule.max_iter + 1):
            done = self._solver.iterate(ridges, chosen)
            *figures, gaps = torch.stack(done[:7]).tolist()
            start, value, slopes, steps, dampings, bends = map(sum, figures)
            before = start / count / rows if chosen is None else loss
            loss, size = before + (value - start) / count / rows, len(gaps) * rows
            statuses = [after_exact_iteration(rule, gap, number) for gap in gaps]
            places = range(count) if chosen is None else self._open
            self._open = [place for place, own in zip(places, statuses) if own != "converged"]
            if 0 < len(self._open) < count:
                chosen = torch.tensor(self._open, device=ridges.device)
            grad_norm, status = slopes**0.5 / count / rows, status_of_all(statuses)
            yield iteration_report(
                number,
                C,
                status,
                time.perf_counter() - started,
                step_norm=steps**0.5,
                trials=done.trials,
                hvps=done.products,
                loss=loss,
                start_loss=before,
                grad_norm=grad_norm,
                H=H_for_damping(dampings / size, grad_norm * count / len(gaps) ** 0.5 or 1.0),
                damping=dampings / size,
                min_curvature=bends / size,
            )
            if status != "running":
                return
            started = time.perf_counter()

    @property
    def converged(self) -> Tensor:
        converged = torch.ones(len(self._mean_weights), dtype=torch.bool, device="cpu")
        converged[self._open] = False
        return converged.view(self._shape)

    def solution(self, dtype: torch.dtype, device: Any) -> tuple[Tensor, Tensor]:
        """Two classes get one row, as in a `Table`."""
        parts = self._solver.solution(dtype)
        weight, bias = (part.diff(dim=1) if self._is_binary else part for part in parts)
        weight, bias = (weight, bias) if self._shape else (weight[0], bias[0])
        return weight.to(device), bias.to(device)

    def _ridges(self, ridge: float) -> Tensor:
        return (2 * ridge if self._is_binary else ridge) / self._mean_weights
