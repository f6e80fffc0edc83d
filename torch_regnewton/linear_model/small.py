"""One fit of a few milliseconds, for which a `Table` alone would take too long to lay out."""

import math
import time
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from ..engines.verdict import FitRule, after_exact_iteration
from ..glm.small import SmallSolver, is_small
from ..monitor.report import SweepReport
from ..subproblem.damping import H_for_damping
from .inputs import as_features
from .sweep import iteration_report
from .table import Settings


class SmallFit:
    def __init__(self, solver: SmallSolver, C: float, settings: Settings, X: Tensor) -> None:
        self._solver, self._C, self._settings, self._rows = solver, C, settings, len(X)
        is_narrow = X.is_floating_point() and X.dtype != torch.float64
        self._dtype = torch.float32 if is_narrow else torch.float64

    @classmethod
    def of(
        cls, X: Any, labels: Any, weights: Any, classes: int, C: float, settings: Settings
    ) -> Self | None:
        """Under an L2 penalty. None for any data that need the care of a `Sweep`."""
        is_plain = settings.process_group is None and not hasattr(X, "tocsr") and math.inf > C
        is_here = settings.device_for(X).type == "cpu" and getattr(X, "is_cpu", True)
        rows, width = X.shape
        if not (is_plain and is_here and weights.min() > 0 and is_small(rows, width, classes)):
            return None
        X, mean = as_features(X), float(weights.mean())
        # The best two rows for a difference w are ∓w/2, whose squares add up to half of w's.
        ridge = (2 if classes == 2 else 1) / (C * mean)
        labels, weights = torch.from_numpy(labels), torch.from_numpy(weights / mean)
        solver = SmallSolver(X.double(), labels, weights, classes, ridge, settings.fit_intercept)
        return cls(solver, C, settings, X) if solver.is_well_conditioned else None

    def fit(self, every_digit: bool) -> Iterator[SweepReport]:
        rule = FitRule(self._settings.tol, self._settings.max_iter, every_digit, True)
        started, rows = time.perf_counter(), self._rows
        for number, done in enumerate(self._solver.iterations(), 1):
            status = after_exact_iteration(rule, done.gap, number)
            yield iteration_report(
                number,
                self._C,
                status,
                time.perf_counter() - started,
                step_norm=done.step_norm,
                trials=done.trials,
                hvps=done.products,
                loss=done.value / rows,
                start_loss=done.start_value / rows,
                grad_norm=done.grad_norm / rows,
                H=H_for_damping(done.damping, done.grad_norm or 1.0) / rows,
                damping=done.damping / rows,
                min_curvature=done.bend / rows,
            )
            if status != "running":
                return
            started = time.perf_counter()

    def solution(self) -> tuple[Tensor, Tensor]:
        """Two classes get one row, as in a `Table`."""
        weight, bias = self._solver.solution()
        if len(weight) == 2:
            weight, bias = weight.diff(dim=0), bias.diff()
        return weight.to(self._dtype), bias.to(self._dtype)
