"""Regularized Newton on a generalized linear model whose margins are at hand.

    λ = √(H‖g‖*/3),    s = −(G + λB)⁻¹g,    x₊ = x + t·s

G is sampled. The length t is found on the margins, which costs no product with X, so a poor step
is shortened and never solved again. A user's search judges the step itself, and has t = 1.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..linalg.line_search import LineMinimum, search_line
from ..search import Search, auto
from .hessian import SampledHessian
from .lasso import LassoSolver
from .model import Model, Step, smooth_step
from .preconditioners import Preconditioners
from .problem import Problem, Reading
from .sampling import Sampler, Sampling

_NEAR = 0.03  # relative gain, below which the sample's error is what limits a step
_GROWTH, _MOST_DETAIL = 1.3, 10.0  # of the sample from then on
_SHORT, _FAR = 0.5, 0.3  # a step length and a relative gain
_REPAIR, _EXACT = 4.0, 1e6  # of the detail
_FAST, _SLOW, _CRAWLING = 0.25, 0.75, 0.9  # ratios of one gain to the last
_LINE_TRIALS = 8  # once some length has lowered F
_MAX_TRIALS = 100  # doublings that cover 30 decades of H
# The search sees only the curvature along the step, but far less damping can hide a gain along
# collinear features. So H falls at least so much after a step of about its whole length.
_RELIEF, _WHOLE = 30, 0.9
_CAUTION = 4  # on the gap, where gains come unevenly
_FEWEST_TERMS = 8  # for each output and unit of detail, however strong the ridge
_TOLERANCE = 0.3  # about the error of the sample
_EMPTY = 1e-7  # a mean loss that is as good as none, as that of a label which no row has


@dataclass(frozen=True)
class Tuning:
    """What an iteration learns from those before it."""

    M: float = 1e-4
    """While there is no H, λ = M‖g‖*, as Doikov (2023) has it for quasi-self-concordant losses."""
    detail: float = 3.0
    """Sampled terms for each direction in which the data outweigh the ridge."""
    last_gain: float = 1.0
    """The last gain relative to F."""
    rate: float = 0.0
    """The last gain over the one before; zero if there are no two."""
    draws: int = 0
    whole_axes: bool = False
    """The leading axes of the features have proved too few to precondition."""
    H: float | None = None

    def after(self, length: float, last_gain: float, rate: float, H: float) -> "Tuning":
        growth = _GROWTH * (2 if rate > 0.3 else 1) if last_gain < _NEAR else 1
        detail = min(self.detail * growth, max(_MOST_DETAIL, self.detail / _GROWTH))
        if length < _SHORT and last_gain < _FAR:  # the sample has missed some curvature
            detail = min(_REPAIR * self.detail, _EXACT)
        return Tuning(self.M, detail, last_gain, rate, self.draws + 1, H=H)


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
    """Over that of the first step that was solved for."""
    step_norm: float
    H: float
    next_H: float
    damping: float
    bend: float
    """The curvature along the step, relative to B."""
    products: int
    trials: int


class GlmSolver:
    """A point x with its margins, which moves towards the minimum of a `problem`."""

    def __init__(
        self,
        problem: Problem,
        x: Tensor,
        margins: list[Tensor],
        tuning: Tuning,
        search: Search | None = None,
    ) -> None:
        """`search` is the user's own."""
        self.x, self.margins, self.tuning, self._search = x, margins, tuning, search
        self._preconditioners = Preconditioners(problem.data, tuning.whole_axes)
        self._sampler: Sampler | None = None
        self._lasso, self.is_careful = LassoSolver(), False
        if problem.is_quadratic:  # its model is exact, so one good solve is all that it takes
            self._lasso.is_slow = problem.lasso is not None
            self.tuning = replace(tuning, detail=_EXACT)
        self._pose(problem, problem.read(x, margins))

    def aim_at(self, problem: Problem) -> None:
        """Go on with other penalties, but the same loss."""
        self._pose(problem, problem.read(self.x, self.margins, known=self.reading.derivatives))

    def _pose(self, problem: Problem, reading: Reading) -> None:
        self.problem, self.reading = problem, reading
        data = problem.data
        # The ridge's pull on the weights of an almost empty column must not swamp ‖g‖*.
        metric = data.join(
            data.blocks.scale.expand(data.outputs, -1), self.x.new_ones(data.outputs)
        )
        self._metric = metric.add(problem.ridge, alpha=1 / data.blocks.height)

    def iterations(self, goal: float) -> Iterator[Iteration]:
        """They end where F stops falling. `goal` is the gap at which the caller will stop."""
        previous_gain, outputs = math.inf, _Outputs(self) if self.problem.is_apart else None
        while previous_gain > 0:
            tuning, done = self.tuning, self._move(goal)
            gain, size = done.gain, abs(self.reading.value) or 1.0
            overdamped = done.bend < done.damping
            after = tuning.after(done.length, gain / size, gain / previous_gain, done.next_H)
            self.tuning = replace(after, whole_axes=self._preconditioners.whole_axes)
            gap = _estimated_gap(tuning, self.tuning, done.length, overdamped)
            solved = self.problem.lasso is None or self._lasso.was_exact
            if self.problem.is_quadratic and solved and not overdamped and done.length == 1:
                gap = min(gap, gain / size * (2 * self._tolerance(goal)) ** 2)
            gap = gap if outputs is None else max(gap, outputs.largest_gap())
            gap *= _CAUTION if self.is_careful or self._lasso.is_slow else 1
            yield replace(done, gap=gap) if gain else done
            previous_gain = gain

    def take_care(self) -> None:
        """From now on, spare no cost to see along collinear features."""
        self.is_careful, self._preconditioners.thorough = True, True
        self._lasso.is_slow = True
        self.tuning = replace(self.tuning, M=torch.finfo(self.x.dtype).eps, rate=0.0, H=None)

    def search(self, step: Tensor, slope: float | None = None) -> LineMinimum[Reading]:
        """Move to about the least F along `step`, if that leads down."""
        problem, start = self.problem, self.reading
        if slope is not None and not slope < 0:
            return LineMinimum(0.0, start, 0.0, 0)
        moves = problem.moves(step)
        read = partial(problem.read, self.x, self.margins, step, moves)
        slope = read(0.0, start.derivatives).slope if slope is None else slope
        if not slope < 0:
            return LineMinimum(0.0, start, 0.0, 0)
        noise = self._noise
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
            self._advance(step, moves, end)
        return end

    @property
    def _noise(self) -> float:
        size = abs(self.reading.value) + abs(self.problem.constant)
        return 8 * torch.finfo(self.x.dtype).eps * size

    def _advance(self, step: Tensor, moves: list[Tensor], end: LineMinimum[Reading]) -> None:
        self.x, self.reading = torch.add(self.x, step, alpha=end.length), end.found
        for margins, move in zip(self.margins, moves):
            margins.add_(move, alpha=end.length)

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
        model, value = self._model(goal), self.reading.value
        # Without a line search behind it, the first step needs more damping.
        H = self.tuning.H or (model.first_H if self._search else model.H_for(self.tuning.M))
        first = step = model.step(H)
        if self._search is None:
            products = model.hessian.products
            del model  # before the search needs the memory
            end, trials = self.search(step.vector, -step.promise), 1
            next_H = auto(step.trial(value, -end.gain))[1] if end.gain else step.H
            if end.length > _WHOLE:
                next_H = min(next_H, step.H / _RELIEF)
        else:
            step, end, next_H = self._steer(self._search, model, step)
            products, trials = model.hessian.products, end.trials
        return Iteration(
            gain=end.gain,
            gap=abs(step.promise) / (abs(self.reading.value) or 1),
            may_have_missed=(self._lasso.is_slow and step.bend < step.damping) or step.is_unsure,
            grad_norm=step.plain_grad_norm,
            length=end.length * (1.0 if step is first else step.norm / first.norm),
            step_norm=end.length * step.plain_norm,
            H=step.H,
            next_H=next_H,
            damping=step.damping,
            bend=step.bend,
            products=products,
            trials=trials,
        )

    def _model(self, goal: float) -> Model:
        hessian, tolerance = self._hessian(), self._tolerance(goal)
        floor = 16 * torch.finfo(self.x.dtype).eps * self.reading.trace / hessian.data.outputs
        if self.problem.lasso is None:
            gain = goal * abs(self.reading.value)
            solve = partial(smooth_step, hessian, self._preconditioners, gain, tolerance)
        else:
            solve = partial(self._lasso.direction, hessian, self.x)
        return Model(hessian, self.x, self._metric, floor, solve)

    def _steer(
        self, search: Search, model: Model, step: Step
    ) -> tuple[Step, LineMinimum[Reading], float]:
        """Solve again, on the same sample, until `search` accepts or no step leads down."""
        start, first_H = self.reading, step.H
        for attempt in range(_MAX_TRIALS):
            if not step.promise > 0:
                break
            moves = self.problem.moves(step.vector)
            seen = self.problem.read(self.x, self.margins, step.vector, moves, 1.0)
            change = seen.value - start.value if math.isfinite(seen.value) else math.inf
            if step.promise <= self._noise:  # the trapezoid rule, exact on a parabola
                change = (seen.slope - step.promise) / 2
                if not change < 0:
                    break
            trial = replace(step.trial(start.value, change), first_H=first_H, attempt=attempt)
            margins = [at + move for at, move in zip(self.margins, moves)]
            accept, H = search(model.measured(trial, step, self._loss_gradient(margins)))
            if accept:
                self._advance(
                    step.vector, moves, end := LineMinimum(1.0, seen, -change, attempt + 1)
                )
                return step, end, H
            step = model.step(H)
        return step, LineMinimum(0.0, start, 0.0, attempt + 1), first_H

    def _loss_gradient(self, margins: list[Tensor]) -> Tensor:
        assert self._sampler is not None
        no_rows = Sampling(0.0, 0, 0.0)
        return SampledHessian(self.problem, margins, [], self._sampler, no_rows).loss_gradient


class _Outputs:
    """Follows each output's own part of F, since the large ones would hide a small one's gains."""

    def __init__(self, solver: GlmSolver) -> None:
        self._solver = solver
        self._gains: Tensor | None = None
        self._values = solver.problem.values_by_output(solver.x, solver.margins)

    def largest_gap(self) -> float:
        """As `_estimated_gap` has it, from the gains since the last call."""
        solver, earlier = self._solver, self._gains
        values = solver.problem.values_by_output(solver.x, solver.margins)
        sizes = values.abs() + _EMPTY * solver.problem.data.blocks.height
        gains = (self._values - values).abs_().div_(sizes).sub_(8 * torch.finfo(solver.x.dtype).eps)
        self._values, self._gains = values, gains.clamp_min_(0)
        rates = gains / (math.inf if earlier is None else earlier)
        rates = rates.nan_to_num_(0.0).clamp_(_FAST, _CRAWLING)
        return float((gains * rates / (1 - rates)).max())
