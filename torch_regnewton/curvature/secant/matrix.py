"""The BFGS matrix B during one step, and what the next step starts from."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...geometry import Metric
from ...geometry.secant import SecantMetric
from ...linalg.bfgs import MOST_PAIRS, Pairs, SavedPairs
from ...linalg.memory import total_memory
from ...linalg.operator import MAX_LANCZOS_SIZE
from ...objective.objective import Objective
from ...objective.point import Point
from ...objective.work import LAUNCH
from ..base import ClosureCurvature
from .blocks import Block, plain_blocks, surveyed_blocks
from .start import FIELDS_FROM, PAIRS, Start, fitted_start

_SURVEY_GROWTH, _SURVEY_PERIOD = 3, 256  # layers' inputs change fast at first, and then slowly
_FIT_WORK = 100 * LAUNCH, 100  # of a new starting matrix, for each block and for each entry
_FIT_SHARE, _FIT_PERIOD = 0.1, 16  # of the closure's work that fits may add, and pairs between them
_LONG_RUN = 64  # pairs, that show a hard problem
_EARLY_PAIRS = 16  # until then: the starting matrix changes so fast that older ones do not help
_FEWEST_PAIRS, _PAIR_WORK = 10, 4  # and what one costs an iteration, for each entry
_LARGE = 2**16  # entries, above which the early pairs must do
_BYTES, _MEMORY_SHARE = 2**30, 2
_NORM_PAIRS = 1  # on a large model, where a norm would copy each four times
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


class SecantMatrix:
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
        saved, pairs = objective.cache.pop("pairs", (None, None))
        if saved is None or saved is not memory.pairs:  # or else the buffer is ready as it is
            is_alone = objective.ranks.group is None  # ranks must keep the same pairs
            pairs = Pairs(memory.pairs, self._like, _most_pairs(objective, self._like), is_alone)
        self.pairs: Pairs = pairs
        self.seen, self._next_fit = memory.seen, memory.next_fit
        self._next_survey, self._start = memory.next_survey, memory.start
        self._is_stale = False
        self._blocks = memory.start.blocks if memory.start else self._surveyed(point, {})

    def finish(self) -> SecantMemory:
        saved, start = self.pairs.saved(), self.start
        self._objective.cache["pairs"] = saved, self.pairs
        counts = self.seen, self._next_fit, self._next_survey
        return SecantMemory(self._positions, saved, start, *counts)

    @property
    def wants_survey(self) -> bool:
        """Of the next point."""
        return (
            self._structured and not self._objective.is_long and self.seen + 1 >= self._next_survey
        )

    @property
    def start(self) -> Start:
        if self._start is None or self._is_stale:
            recent = self.pairs.recent(min(PAIRS, max(2, 2**24 // len(self._like))))
            self._start = fitted_start(self._blocks, recent, self._start, self.seen)
            self._blocks, self._is_stale = self._start.blocks, False
            self._next_fit = self.seen + self._pairs_until_next_fit(self._start)
        return self._start

    def solve(self, gradient: Tensor) -> Tensor:
        """B⁻¹g, which may be valid only until the next solve."""
        return self.pairs.solve(gradient.to(self._like), self.start.solve_).to(gradient)

    def learn(self, step: Tensor, change: Tensor, curvature: float, end: Point | None) -> None:
        """From a step to `end`, with sᵀy. If that is negative, it is left to exact products.

        Without an `end` the pair may be mostly rounding error, and must not set any scale.
        """
        if 0 < curvature < math.inf:
            self.pairs.add(
                step, change, curvature, _EARLY_PAIRS if self.seen < _LONG_RUN else MOST_PAIRS
            )
        self.seen += 1
        if end is None:
            self._next_survey += 1
        elif end.backward.survey is not None:
            self._blocks, self._is_stale = self._surveyed(end, self._blocks), True
        elif self.seen >= self._next_fit:
            self._is_stale = True

    def learn_step(self, start: Point, end: Point) -> None:
        self.learn(*pair_of(self._objective, start, end), end)

    def forget(self) -> None:
        self.pairs.clear()
        self._start = None

    def metric(self, like: Tensor) -> Metric | None:
        """B as a norm; None if there are no pairs, or if rounding has spoilt it."""
        if not self.pairs:
            return None
        start = Metric(apply=self.start.apply, solve=self.start.solve)
        count = len(self.pairs) if len(like) <= MAX_LANCZOS_SIZE else _NORM_PAIRS
        metric = SecantMetric(start, *self.pairs.recent(count).to(like))
        error = torch.dist(metric.apply(metric.solve(like)), like)
        return metric if error <= _FAITHFUL * like.norm() else None

    def precondition(self, vector: Tensor) -> Tensor:
        """B⁻¹ times a vector of any size, in memory of its own."""
        size = vector.abs().max().clamp_min(torch.finfo(vector.dtype).tiny)
        return self.solve(vector / size) * size

    def _pairs_until_next_fit(self, start: Start) -> int:
        if start.fields:  # each early fit saves far more calls than it costs
            return min(_FIT_PERIOD, 2 ** min(each.fits for each in start.fields.values()))
        work = _FIT_WORK[0] * len(self._blocks) + _FIT_WORK[1] * len(self._like)
        affordable = math.ceil(work / (_FIT_SHARE * self._objective.work or 1.0))
        may_be_field = self.seen < FIELDS_FROM and any(b.shape for b in self._blocks.values())
        longest = FIELDS_FROM - self.seen if may_be_field else _FIT_PERIOD
        return min(longest, affordable, max(2, 3 * self.seen))

    def _surveyed(self, point: Point, earlier: dict[str, Block]) -> dict[str, Block]:
        survey, point.backward.survey = point.backward.survey, None  # it holds activations
        if survey is None:
            return plain_blocks(self._objective)
        survey.add_layers(point.backward.layers.seen)
        gradient, long = point.closure_gradient.to(self._like), self.seen >= _LONG_RUN
        blocks = surveyed_blocks(self._objective, survey, gradient, earlier, long)
        moving = not all(inputs.fixed for inputs in survey.inputs.values())
        unsure = not self.seen and any(block.bias_scale for block in blocks.values())
        later = max(1, self.seen) * _SURVEY_GROWTH
        if self._objective.ranks.all(not (moving or unsure), gradient):
            later = max(later, _LONG_RUN)
        self._next_survey = min(later, self.seen + _SURVEY_PERIOD)
        return blocks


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


def _most_pairs(objective: Objective, like: Tensor) -> int:
    """As many as cost less than the closure does, and fit in memory."""
    if not objective.recording.keep_graph:
        wanted = _FEWEST_PAIRS
    else:
        affordable = (objective.work + _FIT_WORK[0]) / (_PAIR_WORK * len(like))
        most = MOST_PAIRS if len(like) <= _LARGE else _EARLY_PAIRS
        wanted = int(min(most, max(_FEWEST_PAIRS, min(affordable, _BYTES / (2 * like.nbytes)))))
    # A buffer has half as many slots again, and a failed step must find the last one's intact.
    return max(2, min(wanted, total_memory(like.device) // _MEMORY_SHARE // (6 * like.nbytes)))


def pair_of(objective: Objective, start: Point, end: Point) -> tuple[Tensor, Tensor, float]:
    """s, y and sᵀy."""
    step, change = end.x - start.x, end.gradient - start.gradient
    if objective.penalty is not None and objective.penalty.is_separable:
        change.masked_fill_(step == 0, 0)  # B is for the entries that are free to move
    return step, change, float(step.dot(change))
