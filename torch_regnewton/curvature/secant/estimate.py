"""The BFGS matrix B during one step, and what the next step starts from."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...geometry import Metric
from ...geometry.secant import SecantMetric
from ...objective.objective import Objective
from ...objective.point import Point
from ..base import ClosureCurvature
from .blocks import Block, blocks_of
from .pairs import Pairs, SavedPairs
from .start import PAIRS, Start, fitted_start

_SURVEY_GROWTH, _SURVEY_PERIOD = 4, 256  # layers' inputs change fast at first, and then slowly
_FIT_PERIOD = 10  # pairs: a fit costs about three iterations' own work
_RANK, _LONG_RUN = 64, 64  # axes, four times as many once so many pairs show a hard problem
_FAITHFUL = 1e-3  # relative error of B⁻¹B


@dataclass(frozen=True)
class SecantMemory:
    positions: list[int] = field(default_factory=list)
    """Of the tensors that all this is about."""
    pairs: SavedPairs | None = None
    start: Start | None = None
    seen: int = 0
    """Pairs so far, also those that were dropped or useless."""
    next_fit: int = 0
    next_survey: int = 0


class Estimate:
    def __init__(
        self, objective: Objective, point: Point, memory: SecantMemory, structured: bool
    ) -> None:
        """Without `structured`, no layer or table is looked at."""
        if memory.positions != objective.positions:
            memory = SecantMemory(objective.positions)
        self._objective, self._structured, self._positions = objective, structured, memory.positions
        # More digits than the gradients have would only double the time of every product.
        coarse = objective.layout.eps > 1e-10
        self._like = point.x.new_empty((), dtype=torch.float32 if coarse else None).expand_as(
            point.x
        )
        self.pairs = Pairs(memory.pairs, self._like, frugal=not objective.recording.keep_graph)
        self.seen, self._next_fit = memory.seen, memory.next_fit
        self._next_survey, self._start = memory.next_survey, memory.start
        self._blocks = memory.start.blocks if memory.start else self._surveyed(point, {})

    @property
    def memory(self) -> SecantMemory:
        counts = self.seen, self._next_fit, self._next_survey
        return SecantMemory(self._positions, self.pairs.saved(), self.start, *counts)

    @property
    def wants_survey(self) -> bool:
        """Of the next point."""
        return self._structured and self.seen + 1 >= self._next_survey

    @property
    def start(self) -> Start:
        if self._start is None:
            recent = self.pairs.recent(min(PAIRS, max(2, 2**24 // len(self._like))))
            self._start = fitted_start(self._blocks, recent)
            self._next_fit = self.seen + min(_FIT_PERIOD, max(1, self.seen // 2))
        return self._start

    def solve(self, gradient: Tensor) -> Tensor:
        """B⁻¹g."""
        return self.pairs.solve(gradient.to(self._like), self.start.solve).to(gradient)

    def learn(self, step: Tensor, change: Tensor, end: Point) -> None:
        """From a step to `end`. Negative curvature is left to exact products."""
        if 0 < (curvature := float(step.dot(change))) < math.inf:
            self.pairs.add(step, change, curvature)
        self.seen += 1
        if end.backward.survey is not None:
            self._blocks, self._start = self._surveyed(end, self._blocks), None
        elif self.seen >= self._next_fit:
            self._start = None

    def forget(self) -> None:
        self.pairs.clear()
        self._start = None

    def metric(self, like: Tensor) -> Metric | None:
        """B as a norm; None if there are no pairs, or if rounding has spoilt it."""
        if not self.pairs.count:
            return None
        start = Metric(apply=self.start.apply, solve=self.start.solve)
        metric = SecantMetric(start, *self.pairs.recent(self.pairs.count).to(like))
        error = torch.dist(metric.apply(metric.solve(like)), like)
        return metric if error <= _FAITHFUL * like.norm() else None

    def _surveyed(self, point: Point, earlier: dict[str, Block]) -> dict[str, Block]:
        survey, point.backward.survey = point.backward.survey, None  # it holds activations
        if survey is not None:
            survey.add_layers(point.backward.layers.seen)
            later = max(1, self.seen) * _SURVEY_GROWTH
            self._next_survey = min(later, self.seen + _SURVEY_PERIOD)
        gradient, long = point.closure_gradient.to(self._like), self.seen >= _LONG_RUN
        return blocks_of(
            self._objective, survey, gradient, _RANK * (4 if long else 1), earlier, long
        )


class SecantCurvature(ClosureCurvature):
    """B in G's place, for the solvers that take any prox and geometry; without a B, G = 0."""

    name = "secant"
    convex = True

    def __init__(self, objective: Objective, point: Point, matrix: Metric | None) -> None:
        super().__init__(objective, point)
        self._matrix = matrix

    def __call__(self, v: Tensor) -> Tensor:
        # The pairs have the weight decay in them, and this costs no Hessian-vector product.
        return torch.zeros_like(v) if self._matrix is None else self._matrix.apply(v)
