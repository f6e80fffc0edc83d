"""Regularized Newton on a logistic regression whose margins are at hand.

    λ = M‖g‖*,    s = −(G + λB)⁻¹g,    x₊ = x + t·s

This λ is Doikov's (2023) for quasi-self-concordant losses. G is sampled, and the length t is found
on the margins, which costs no product with X.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...curvature.logistic.hessian import SampledHessian, Sampler, Sampling
from ...curvature.logistic.preconditioner import Preconditioners
from ...curvature.logistic.problem import Problem
from .direction import newton_direction
from .lasso import lasso_direction
from .line import Landing, search_line

_NEAR = 0.03  # relative gain, below which the sample's error is what limits a step
_GROWTH, _MOST_DETAIL = 1.3, 30.0  # of the sample from then on
_LEAST_M = 1e-6
# A long step wakes rivals that have no curvature yet. While gains are large, both allow for that.
_BLEND, _BARRIER = 0.2, 0.1


@dataclass(frozen=True)
class Tuning:
    """What an iteration learns from those before it."""

    M: float = 1e-4
    detail: float = 3.0
    """Sampled terms for each direction in which the data outweigh the ridge."""
    doubt: float = 1.0
    """The last gain relative to F, or a guess of the next."""
    rate: float = 0.0
    """The last gain over the one before; zero if there are no two."""
    draws: int = 0


@dataclass(frozen=True)
class Iteration:
    gain: float
    gap: float
    """An estimate of how far F is still above its least value, relative to F."""
    grad_norm: float
    """At its start."""
    step_norm: float
    H: float
    """The one for which λ² = H‖g‖*/3, as in a regularized step."""
    damping: float
    bend: float
    """The curvature along the step, relative to B."""
    products: int
    trials: int


class LogisticNewton:
    """A point x with its margins, which moves towards the minimum of a `problem`."""

    def __init__(self, problem: Problem, x: Tensor, margins: list[Tensor], tuning: Tuning) -> None:
        self.x, self.margins, self.tuning = x, margins, tuning
        self._preconditioners = Preconditioners(problem.data)
        self._sampler: Sampler | None = None
        data = problem.data
        self._metric = data.join(
            data.blocks.scale.expand(data.outputs, -1), x.new_ones(data.outputs)
        )
        self.aim_at(problem)

    def aim_at(self, problem: Problem) -> None:
        """Go on with other penalties."""
        self.problem, self.reading = problem, problem.read(self.x, self.margins)

    def iterations(self) -> Iterator[Iteration]:
        """They end where F stops falling."""
        last_gain = math.inf
        while True:
            tuning, hessian = self.tuning, self._hessian()
            slope = self.problem.slope(self.x, hessian.loss_gradient)
            step, damping = self._direction(hessian, slope)
            products, loss_gradient = hessian.products, hessian.loss_gradient
            del hessian
            promise = -self.problem.slope_along(self.x, loss_gradient, step)
            length, _, gain, trials = self.search(step, -promise)
            bend = promise / (float(step @ (self._metric * step)) or math.inf) - damping
            doubt, rate = gain / (abs(self.reading.value) or 1), gain / last_gain
            self.tuning, last_gain = _retuned(tuning, length, doubt, rate), gain
            # The gains to come are taken for a geometric series. An odd length shows a poor model.
            rate = min(0.9, max(rate, tuning.rate, 0.25 if 0.8 < length < 1.25 else 0.75))
            gap = doubt * rate / (1 - rate) if gain > 0 else abs(promise / self.reading.value)
            norms = float(slope.norm()), length * float(step.norm())
            yield Iteration(
                gain, gap, *norms, 3 * tuning.M * damping, damping, bend, products, trials
            )
            if not gain > 0:
                return

    def search(self, step: Tensor, slope: float | None = None) -> Landing:
        """Move to about the least F along `step`, if that leads down."""
        problem, start = self.problem, self.reading
        if slope is not None and not slope < 0:
            return Landing(0.0, start, 0.0, 0)
        moves = problem.data.moves(step)
        read = partial(problem.read, self.x, self.margins, step, moves)
        slope = read(0.0).slope if slope is None else slope
        if not slope < 0:
            return Landing(0.0, start, 0.0, 0)
        noise = 8 * torch.finfo(step.dtype).eps * (abs(start.value) + abs(problem.constant))
        end = search_line(read, start, slope, noise, problem.lasso is not None)
        if end.length:
            self.x, self.reading = torch.add(self.x, step, alpha=end.length), end.reading
            for margins, move in zip(self.margins, moves):
                margins.add_(move, alpha=end.length)
        return end

    def _hessian(self) -> SampledHessian:
        problem, data, tuning = self.problem, self.problem.data, self.tuning
        total = max(self.reading.errors / data.outputs, 1e-30)
        scale, ridge = data.blocks.scale, data.split(problem.ridge)[0][0]
        precision = 1 / (total * scale + ridge)
        self._sampler = self._sampler or Sampler(data, precision)
        share = (
            1.0
            if problem.lasso is None
            else min(1.0, 0.05 + 4 * float((self.x != 0).sum()) / len(self.x))
        )
        rate = tuning.detail * (share * float(scale @ precision) + 8 / total)
        doubt = min(1.0, tuning.doubt)
        barrier = (
            _BARRIER * doubt * abs(self.reading.value) / data.blocks.height
            if data.blocks.is_sparse and tuning.draws
            else 0.0
        )
        sampling = Sampling(rate, _BLEND * doubt, tuning.draws, barrier)
        return SampledHessian(
            problem, self.x, self.margins, self.reading.odds, self._sampler, sampling
        )

    def _direction(self, hessian: SampledHessian, slope: Tensor) -> tuple[Tensor, float]:
        data, lasso, metric = self.problem.data, self.problem.lasso, self._metric
        floor = 16 * torch.finfo(slope.dtype).eps * self.reading.errors / data.outputs
        damping = max(floor, self.tuning.M * math.sqrt(float(slope @ (slope / metric))))
        if lasso is None:
            return newton_direction(
                hessian, self._preconditioners, slope, metric * damping
            ), damping
        return lasso_direction(hessian, self.x, slope, metric * damping), damping


def _retuned(tuning: Tuning, length: float, doubt: float, rate: float) -> Tuning:
    M = 4 * tuning.M if length < 0.3 else max(tuning.M / 4, _LEAST_M) if length > 0.9 else tuning.M
    growth = _GROWTH * (2 if rate > 0.3 else 1) if doubt < _NEAR else 1
    return Tuning(M, min(tuning.detail * growth, _MOST_DETAIL), doubt, rate, tuning.draws + 1)
