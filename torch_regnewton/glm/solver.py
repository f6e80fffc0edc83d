"""Regularized Newton on a generalized linear model whose margins are at hand.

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

from ..linalg.cg import solve_definite
from ..linalg.line_search import LineMinimum, search_line
from ..linalg.portable import cholesky_solve, safe_cholesky
from .hessian import CHEAP_MATRIX, SampledHessian
from .lasso import LassoSolver
from .preconditioners import Preconditioners
from .problem import Problem, Reading
from .sampling import Sampler, Sampling

_NEAR = 0.03  # relative gain, below which the sample's error is what limits a step
_GROWTH, _MOST_DETAIL = 1.3, 10.0  # of the sample from then on
_SHORT, _FAR = 0.5, 0.3  # a step length and a relative gain
_REPAIR, _EXACT = 4.0, 1e6  # of the detail
_FAST, _SLOW, _CRAWLING = 0.25, 0.75, 0.9  # ratios of one gain to the last
_LINE_TRIALS = 8  # once some length has lowered F
_CAUTION = 4  # on the gap, where gains come unevenly
_FEWEST_TERMS = 8  # for each output and unit of detail, however strong the ridge
_TOLERANCE = 0.3  # about the error of the sample
_NOT_LAST = 5.0  # times the goal
_SETTLED, _NEGLIGIBLE = 0.15, 0.1  # of the total gain or of the goal, for a solve's second half
_MAX_PRODUCTS = 200  # by then a new point, with new curvature, gains more


@dataclass(frozen=True)
class Tuning:
    """What an iteration learns from those before it."""

    M: float = 1e-4
    detail: float = 3.0
    """Sampled terms for each direction in which the data outweigh the ridge."""
    last_gain: float = 1.0
    """The last gain relative to F."""
    rate: float = 0.0
    """The last gain over the one before; zero if there are no two."""
    draws: int = 0
    whole_axes: bool = False
    """The leading axes of the features have proved too few to precondition."""

    def after(
        self, length: float, overdamped: bool, last_gain: float, rate: float, eps: float
    ) -> "Tuning":
        """A step is `overdamped` if it met more damping than curvature."""
        factor = 4 if length < 0.3 else 1 if length <= 0.9 else 1 / 32 if overdamped else 1 / 4
        growth = _GROWTH * (2 if rate > 0.3 else 1) if last_gain < _NEAR else 1
        detail = min(self.detail * growth, max(_MOST_DETAIL, self.detail / _GROWTH))
        if length < _SHORT and last_gain < _FAR:  # the sample has missed some curvature
            detail = min(_REPAIR * self.detail, _EXACT)
        return Tuning(max(self.M * factor, 8 * eps), detail, last_gain, rate, self.draws + 1)


def _estimated_gap(before: Tuning, after: Tuning, length: float, overdamped: bool) -> float:
    """The gains to come, taken for a geometric series. An odd step length shows a poor model."""
    least = _CRAWLING if overdamped else _FAST if 0.8 < length < 1.25 else _SLOW
    rate = min(_CRAWLING, max(after.rate, before.rate, least))
    last_gain = (
        max(after.last_gain, before.last_gain)
        if length < _SHORT and after.rate
        else after.last_gain
    )
    return last_gain * rate / (1 - rate)


@dataclass(frozen=True)
class Iteration:
    gain: float
    gap: float
    """An estimate of how far F is still above its least value, relative to F."""
    may_have_missed: bool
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


class GlmSolver:
    """A point x with its margins, which moves towards the minimum of a `problem`."""

    def __init__(self, problem: Problem, x: Tensor, margins: list[Tensor], tuning: Tuning) -> None:
        self.x, self.margins, self.tuning = x, margins, tuning
        self._preconditioners = Preconditioners(problem.data, tuning.whole_axes)
        self._sampler: Sampler | None = None
        self._lasso, self.is_careful = LassoSolver(), False
        if problem.is_quadratic:  # its model is exact, so one good solve is all that it takes
            self._lasso.is_slow = problem.lasso is not None
            self.tuning = replace(tuning, detail=_EXACT)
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
        previous_gain, eps = math.inf, torch.finfo(self.x.dtype).eps
        while previous_gain > 0:
            tuning, done = self.tuning, self._move(goal)
            gain, size = done.gain, abs(self.reading.value) or 1.0
            overdamped = done.bend < done.damping
            after = tuning.after(done.length, overdamped, gain / size, gain / previous_gain, eps)
            self.tuning = replace(after, whole_axes=self._preconditioners.whole_axes)
            gap = _estimated_gap(tuning, self.tuning, done.length, overdamped)
            solved = self.problem.lasso is None or self._lasso.was_exact
            if self.problem.is_quadratic and solved and not overdamped and done.length == 1:
                gap = min(gap, gain / size * (2 * self._tolerance(goal)) ** 2)
            gap *= _CAUTION if self.is_careful or self._lasso.is_slow else 1
            yield replace(done, gap=gap) if gain else done
            previous_gain = gain

    def take_care(self) -> None:
        """From now on, spare no cost to see along collinear features."""
        self.is_careful, self._preconditioners.thorough = True, True
        self._lasso.is_slow = True
        self.tuning = replace(self.tuning, M=torch.finfo(self.x.dtype).eps, rate=0.0)

    def search(self, step: Tensor, slope: float | None = None) -> LineMinimum[Reading]:
        """Move to about the least F along `step`, if that leads down."""
        problem, start = self.problem, self.reading
        if slope is not None and not slope < 0:
            return LineMinimum(0.0, start, 0.0, 0)
        moves = problem.moves(step)
        read = partial(problem.read, self.x, self.margins, step, moves)
        slope = read(0.0).slope if slope is None else slope
        if not slope < 0:
            return LineMinimum(0.0, start, 0.0, 0)
        noise = 8 * torch.finfo(step.dtype).eps * (abs(start.value) + abs(problem.constant))
        # A step that promises only rounding error may lie along a flat direction.
        longest = math.inf if -slope > noise else 1.0
        end = search_line(
            read,
            start,
            slope,
            noise,
            enough_trials=_LINE_TRIALS,
            longest=longest,
            prefers_whole=problem.lasso is not None,
        )
        if end.length:
            self.x, self.reading = torch.add(self.x, step, alpha=end.length), end.found
            for margins, move in zip(self.margins, moves):
                margins.add_(move, alpha=end.length)
        return end

    def _tolerance(self, goal: float) -> float:
        """Of a solve, which leaves about its square of the gain."""
        finest = torch.finfo(self.x.dtype).eps ** 0.6
        needed = max(finest, goal**0.5 / 2) if self.problem.is_quadratic else math.inf
        return min(_TOLERANCE, needed)

    def _hessian(self) -> SampledHessian:
        problem, data, tuning = self.problem, self.problem.data, self.tuning
        total = max(self.reading.trace / data.outputs, 1e-30)
        scale, ridge = data.blocks.scale, data.split(problem.ridge)[0][0]
        precision = 1 / (total * scale + ridge)
        if self._sampler is None or not self._sampler.suits(precision):
            self._sampler = Sampler(data, precision)
        directions = 0.0
        if not self._sampler.takes_all:
            directions = float(scale @ precision)
            if problem.lasso is not None:  # only the support counts, and what may join it
                directions *= min(1.0, 0.05 + 4 * int(self.x.count_nonzero()) / len(self.x))
        rate = tuning.detail * (directions + _FEWEST_TERMS / total)
        sampling = Sampling(rate, tuning.draws, min(1.0, tuning.last_gain))
        return SampledHessian(
            problem, self.margins, self.reading.derivatives, self._sampler, sampling
        )

    def _move(self, goal: float) -> Iteration:
        """Its gap is what the slope promised."""
        problem, hessian, metric, M = self.problem, self._hessian(), self._metric, self.tuning.M
        data, slope = problem.data, problem.slope(self.x, hessian.loss_gradient)
        floor = 16 * torch.finfo(slope.dtype).eps * self.reading.trace / data.outputs
        dual_norm = math.sqrt(float(slope @ (slope / metric)))
        damping = max(floor, M * dual_norm / problem.length)
        shift = metric * damping
        if problem.lasso is None:
            step = (
                _direction(
                    hessian,
                    self._preconditioners,
                    slope,
                    shift,
                    goal * abs(self.reading.value),
                    self._tolerance(goal),
                )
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
            may_have_missed=(self._lasso.is_slow and bend < damping) or bool(is_unsure),
            grad_norm=grad_norm,
            length=end.length,
            step_norm=end.length * step_norm,
            H=3 * damping * damping / (dual_norm or math.inf),
            damping=damping,
            bend=bend,
            products=products,
            trials=end.trials,
        )


def _direction(
    hessian: SampledHessian,
    preconditioners: Preconditioners,
    gradient: Tensor,
    shift: Tensor,
    goal: float,
    tolerance: float,
) -> Tensor:
    """`goal` is a gain that would end the fit."""

    def may_stop(gains: list[float]) -> bool:
        """A small residual can hide much along flat directions. The last solve must not."""
        total, recent = sum(gains), sum(gains[len(gains) // 2 :])
        return total > _NOT_LAST * goal or recent <= max(_SETTLED * total, _NEGLIGIBLE * goal)

    if hessian.dense_work <= CHEAP_MATRIX:
        return _factorized(hessian, gradient, shift)
    diagonal = hessian.ridge + shift
    step, needed = solve_definite(
        lambda v: hessian.of_loss(v).addcmul_(diagonal, v),
        -gradient,
        preconditioners.of(hessian, diagonal),
        tolerance=tolerance,
        max_iterations=_MAX_PRODUCTS,
        may_stop=may_stop,
        expected=None if gradient.is_cpu else preconditioners.last_products,
    )
    preconditioners.spend(needed)
    return step


def _factorized(hessian: SampledHessian, gradient: Tensor, shift: Tensor) -> Tensor:
    data, matrix = hessian.data, hessian.dense(gradient)
    matrix.diagonal().add_(shift)
    step = cholesky_solve(-gradient[:, None], safe_cholesky(matrix))[:, 0]
    if hessian.classes is not None:  # without a ridge, only rounding moves all classes alike
        for part, ridge in zip(data.split(step), data.split(hessian.problem.ridge)):
            part -= part.mean(0) * (ridge[0] == 0)
    return step
