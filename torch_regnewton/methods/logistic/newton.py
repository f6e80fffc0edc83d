"""Regularized Newton on a logistic regression whose margins are at hand.

    λ = M‖g‖*,    s = −(G + λB)⁻¹g,    x₊ = x + t·s

This λ is Doikov's (2023) for quasi-self-concordant losses. G is sampled, and the length t is found
on the margins, which costs no product with X.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...curvature.logistic.hessian import SampledHessian, Sampler, Sampling
from ...curvature.logistic.preconditioner import Preconditioners
from ...curvature.logistic.problem import Problem
from .direction import newton_direction
from .lasso import LassoSolver
from .line import Landing, search_line
from .tuning import Tuning, estimated_gap

_CAUTION = 4  # on the gap, where gains come unevenly
_FEWEST_TERMS = 8  # for each output and unit of detail, however strong the ridge
# A long step wakes rivals that have no curvature yet. While gains are large, both allow for that.
_BLEND, _BARRIER = 0.2, 0.1


@dataclass(frozen=True)
class Iteration:
    gain: float
    gap: float
    """An estimate of how far F is still above its least value, relative to F."""
    is_blind: bool
    """Along collinear features it may have missed a gain, which `gap` would not show."""
    grad_norm: float
    """At its start."""
    length: float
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
        self._preconditioners = Preconditioners(problem.data, tuning.whole_axes)
        self._sampler: Sampler | None = None
        self._lasso, self.is_careful = LassoSolver(), False
        self.aim_at(problem)

    def aim_at(self, problem: Problem) -> None:
        """Go on with other penalties."""
        self.problem, self.reading = problem, problem.read(self.x, self.margins)
        data = problem.data
        # The ridge's pull on the weights of an almost empty column must not swamp ‖g‖*.
        metric = data.join(
            data.blocks.scale.expand(data.outputs, -1), self.x.new_ones(data.outputs)
        )
        self._metric = metric.add(problem.ridge, alpha=1 / data.blocks.height)

    def iterations(self, goal: float) -> Iterator[Iteration]:
        """They end where F stops falling. `goal` is the gap at which the caller will stop."""
        last_gain, eps = math.inf, torch.finfo(self.x.dtype).eps
        while last_gain > 0:
            tuning, done = self.tuning, self._move(goal * abs(self.reading.value))
            gain, size = done.gain, abs(self.reading.value) or 1.0
            stifled = done.bend < done.damping
            after = tuning.after(done.length, stifled, gain / size, gain / last_gain, eps)
            self.tuning = replace(after, whole_axes=self._preconditioners.whole_axes)
            gap = estimated_gap(tuning, self.tuning, done.length, stifled)
            gap *= _CAUTION if self.is_careful or self._lasso.is_slow else 1
            yield replace(done, gap=gap) if gain else done
            last_gain = gain

    def take_care(self) -> None:
        """From now on, spare no cost to see along collinear features."""
        self.is_careful, self._preconditioners.thorough = True, True
        self._lasso.is_slow = True
        self.tuning = replace(self.tuning, M=torch.finfo(self.x.dtype).eps, rate=0.0)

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
        if self._sampler is None or not self._sampler.suits(precision):
            self._sampler = Sampler(data, precision)
        directions, doubt, barrier = 0.0, min(1.0, tuning.doubt), 0.0
        if not self._sampler.takes_all:
            directions = float(scale @ precision)
            if problem.lasso is not None:  # only the support counts, and what may join it
                directions *= min(1.0, 0.05 + 4 * int(self.x.count_nonzero()) / len(self.x))
        if data.blocks.is_sparse and tuning.draws:
            barrier = _BARRIER * doubt * abs(self.reading.value) / data.blocks.height
        rate = tuning.detail * (directions + _FEWEST_TERMS / total)
        sampling = Sampling(rate, _BLEND * doubt, tuning.draws, barrier)
        return SampledHessian(
            problem, self.x, self.margins, self.reading.odds, self._sampler, sampling
        )

    def _move(self, goal: float) -> Iteration:
        """Its gap is what the slope promised."""
        problem, hessian, metric, M = self.problem, self._hessian(), self._metric, self.tuning.M
        data, slope = problem.data, problem.slope(self.x, hessian.loss_gradient)
        floor = 16 * torch.finfo(slope.dtype).eps * self.reading.errors / data.outputs
        dual_norm = math.sqrt(float(slope @ (slope / metric)))
        damping = max(floor, M * dual_norm)
        shift = metric * damping
        if problem.lasso is None:
            step = (
                newton_direction(hessian, self._preconditioners, slope, shift, goal)
                if dual_norm
                else slope
            )
            unsure = shift > problem.ridge
        else:
            step = self._lasso.direction(hessian, self.x, slope, shift)
            unsure = slope.abs() > problem.lasso / 2 + problem.ridge * self.x.abs()
        measures = [
            -problem.slope_along(self.x, hessian.loss_gradient, step),
            step @ (metric * step),
            *(slope.norm(), step.norm(), data.split(unsure)[0].any().to(step.dtype)),
        ]
        promise, square, grad_norm, step_norm, is_unsure = torch.stack(measures).tolist()
        products = hessian.products
        del hessian  # before the search needs the memory
        end = self.search(step, -promise)
        bend = promise / (square or math.inf) - damping
        return Iteration(
            gain=end.gain,
            gap=abs(promise) / (abs(self.reading.value) or 1),
            is_blind=(self._lasso.is_slow and bend < damping) or bool(is_unsure),
            grad_norm=grad_norm,
            length=end.length,
            step_norm=end.length * step_norm,
            H=3 * M * damping,
            damping=damping,
            bend=bend,
            products=products,
            trials=end.trials,
        )
