"""One data set, fitted at one penalty after another."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..curvature.logistic.loss import Targets
from ..curvature.logistic.problem import Data, Problem
from ..methods.logistic.newton import Iteration, LogisticNewton, Tuning
from ..monitor.report import SweepReport
from ..objective.ranks import Ranks
from .inputs import as_features, as_labels, as_weights
from .layout import lay_out

_SAFETY = 0.4  # of tol, since the gap is an estimate
_ABSENT = 1e-13  # the share of a class that has no rows
_VANISHED = 1e-10  # mean loss: without a penalty, separable classes have no minimum


@dataclass(frozen=True)
class Settings:
    fit_intercept: bool
    tol: float
    max_iter: int
    device: Any
    process_group: Any = None

    def device_for(self, X: Any) -> torch.device:
        own = X.device if isinstance(X, Tensor) else "cpu"
        return torch.device(own if self.device is None else self.device)


class Sweep:
    """Two classes get one output. Its weights are class 1's less class 0's."""

    def __init__(
        self, X: Any, y: Any, sample_weight: Any, settings: Settings, classes: int = 2
    ) -> None:
        """There are at least `classes`, even if y lacks the last."""
        self._settings, ranks = settings, Ranks.given(settings.process_group)
        device = settings.device_for(X)
        like = torch.empty(0, device=device, dtype=torch.float32)
        with ranks.failing_together(like):
            X = as_features(X)
            labels, weights = as_labels(y, X.shape[0]), as_weights(sample_weight, X.shape[0])
        if not ranks.agree([X.shape[1]], like):
            raise ValueError("X must have the same number of features on all ranks.")
        classes = max(classes, int(ranks.largest(int(labels.max()), like)) + 1)
        outputs = 1 if classes == 2 else classes
        blocks = lay_out(X, outputs, settings.tol, settings.fit_intercept, device, ranks)

        like, labels = blocks.like, labels.to(device)
        self._weight = ranks.mean_of(float(weights.sum()), like) / blocks.height
        if not self._weight > 0:
            raise ValueError("sample_weight is zero for all rows. Some weight must be positive.")
        weights = (weights / self._weight).to(like)
        shares = ranks.mean(like.new_zeros(classes).index_add_(0, labels, weights)) / blocks.height
        if shares.count_nonzero() < 2:
            raise ValueError("A fit needs rows of at least 2 classes, but there is only one class.")
        parts = zip(labels.split(blocks.sizes), weights.split(blocks.sizes))
        self.data = Data(
            blocks, [Targets(*part, outputs) for part in parts], settings.fit_intercept
        )
        self.given_dtype, self.given_device = X.dtype, X.device
        self._priors = shares.clamp_min(_ABSENT).log()
        self.forget()

    def forget(self) -> None:
        """The next fit starts afresh."""
        self._newton: LogisticNewton | None = None
        self._start: Tensor | None = None
        self._trail: list[tuple[float, Tensor]] = []
        """log C and x of the last fits."""

    def start_from(self, weight: Tensor, bias: Tensor) -> None:
        """Before the first fit, and in the shapes that `solution` gives."""
        like, offset = self.data.blocks.like, self.data.blocks.offset
        if offset is not None:
            bias = bias.to(offset) + weight.to(offset) @ offset
        self._start = self.data.join(weight.to(like), bias.to(like)).clone()

    def solution(self, dtype: torch.dtype, device: Any) -> tuple[Tensor, Tensor]:
        """Copies of the weights and biases, in float32 at least."""
        dtype = torch.float64 if dtype == torch.float64 else torch.float32
        assert self._newton is not None
        weight, bias = self.data.split(self._newton.x)
        bias, offset = bias.sum(1), self.data.blocks.offset
        if offset is not None:
            bias = bias.to(offset) - weight.to(offset) @ offset
        if self.data.outputs > 1:
            bias = bias - bias.mean()
        return weight.to(device, dtype, copy=True), bias.to(device, dtype)

    def fit(
        self, C: float, ridge: float, lasso: float, every_digit: bool = False
    ) -> Iterator[SweepReport]:
        """Minimize C·Σ weight·loss + ridge·‖W‖²/2 + lasso·‖W‖₁. The last report has the status."""
        started, settings = time.perf_counter(), self._settings
        newton = self._aim(self._problem(ridge / C, lasso / C), math.log(C))
        finest = torch.finfo(newton.x.dtype).eps ** 1.25  # gains are known below F's own rounding
        enough = max(finest, _SAFETY * settings.tol)
        for number, done in enumerate(newton.iterations(), 1):
            loss, status = newton.reading.value / self.data.blocks.height, "running"
            if done.gap <= (finest if every_digit else enough) or (
                math.inf == C and loss <= _VANISHED
            ):
                status = "converged"
            elif number == settings.max_iter:
                status = "converged" if done.gap <= enough else "max_steps"
            elif not done.gain > 0:
                status = "converged" if done.gap <= max(enough, finest**0.7) else "stalled"
            yield _report(newton, done, number, C, status, time.perf_counter() - started)
            if status != "running":
                break
            started = time.perf_counter()
        self._trail = [*self._trail[-2:], (math.log(C), newton.x)]

    def _problem(self, ridge: float, lasso: float) -> Problem:
        data = self.data

        def on_weights(strength: float) -> Tensor:
            vector = data.zeros()
            data.split(vector)[0].fill_(strength / self._weight / data.blocks.ranks.size)
            return vector

        return Problem(data, on_weights(ridge), on_weights(lasso) if lasso else None)

    def _aim(self, problem: Problem, place: float) -> LogisticNewton:
        newton, data = self._newton, self.data
        if newton is None:
            self._newton = LogisticNewton(problem, x := self._blank(), data.margins(x), Tuning())
            if self._start is not None:  # as far towards it as is a gain
                self._newton.search(self._start - x)
            return self._newton
        newton.aim_at(problem)
        if (guess := _extrapolated(self._trail, place)) is not None:
            if problem.lasso is not None:
                guess = guess.where((guess * newton.x > 0) | (problem.lasso == 0), 0)
            newton.search(guess - newton.x)
        return newton

    def _blank(self) -> Tensor:
        """The best fit without weights."""
        x, priors = self.data.zeros(), self._priors
        biases = priors.diff() if self.data.outputs == 1 else priors - priors.mean()
        self.data.split(x)[1].copy_(biases[:, None][:, : int(self.data.has_bias)])
        return x


def _extrapolated(trail: list[tuple[float, Tensor]], place: float) -> Tensor | None:
    """Lagrange's polynomial in log C, through as many of the last fits as lead up to `place`."""
    for count in range(len(trail), 1, -1):
        places = [known for known, _ in trail[-count:]]
        gaps = [b - a for a, b in zip(places, [*places[1:], place])]
        if all(math.isfinite(gap) and gap * gaps[-1] > gaps[-1] ** 2 / 4 for gap in gaps):
            guess = torch.zeros_like(trail[-1][1])
            for own, x in trail[-count:]:
                others = (other for other in places if other != own)
                guess.add_(x, alpha=math.prod((place - other) / (own - other) for other in others))
            return guess
    return None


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
