"""The gradient and a sampled Hessian, from one pass over the blocks."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from ...linalg.operator import Curvature
from .loss import Odds, Targets
from .problem import Data, Problem
from .samples import EntrySample, RowSample
from .sparse import SparseBlocks

_NOISE_SHIFT = 37  # a prime, so that each pass meets the noise in another place
_NOISE_SHIFTS = 64
_SMALL = 2e6  # work of a product, below which drawing a sample costs more than it saves
_SMALL_ON_DEVICE = 1e9  # a GPU is through that much before the next fifty launches are made
_ROW_GAIN = 3  # on the rate: beside a pass over all of X, a product with some rows is cheap
CHEAP_MATRIX = 2e8
"""The `dense_work` that matches the fixed cost of a few iterations of a matrix-free solver."""
_DRIFT = 30.0  # of one column's precision against another's, as a sweep weakens the ridge
_EVEN = 3.0  # times the mean: if no row of a sample has more leverage, all count alike
MAX_BLOCK_WIDTH = 48
"""Up to this many features, each output can afford a matrix of its own."""


@dataclass(frozen=True)
class Sampling:
    rate: float
    """A term c·p is kept with the chance rate·c·p·(its row's leverage), or for certain."""
    blend: float
    """How far each row's probabilities are moved towards its label."""
    draw: int
    """Picks the random numbers."""
    barrier: float
    """A rival at the margin m gets at least this curvature over m² + 4, as from a log barrier."""


class Sampler:
    """What sampling needs of the data, worked out once."""

    def __init__(self, data: Data, precision: Tensor) -> None:
        """`precision` is about the inverse of the Hessian's diagonal, for each column."""
        self.data, blocks = data, data.blocks
        self._precision = precision
        # A pair costs about as much as this many entries of a dense product.
        self.pair_cost = 4 + 500 / blocks.width
        on_cpu = blocks.like.is_cpu and not blocks.is_sparse
        self._row_cost = data.outputs + 12  # a thin product is no faster than reading X
        small = _SMALL if blocks.like.is_cpu else _SMALL_ON_DEVICE
        self.takes_all = blocks.is_sparse or blocks.height * blocks.width * self._row_cost < small
        self._takes_pairs = on_cpu and data.outputs > 2 and blocks.width > MAX_BLOCK_WIDTH

    def suits(self, precision: Tensor) -> bool:
        """Whether the columns still weigh about as they did against each other."""
        if self.takes_all:
            return True
        least, most = (precision / self._precision).aminmax()
        return bool(most <= _DRIFT * least)

    def sample(
        self, number: int, terms: Tensor, own: Tensor, sampling: Sampling
    ) -> tuple[RowSample | EntrySample, Tensor | None]:
        """The sample, and its rows unless it works on the whole block.

        `terms` holds c·p for the rivals, and `own` for the label.
        """
        data, targets = self.data, self.data.targets[number]
        rest = terms.sum(0)
        if sampling.blend:
            own, terms = torch.add(own, rest, alpha=sampling.blend), terms * (1 - sampling.blend)
            rest = rest * (1 - sampling.blend)
        if self.takes_all:
            return RowSample(data, targets, terms, own + rest), None
        rates = self._leverages[number] * (sampling.rate * (1 if self._takes_pairs else _ROW_GAIN))
        noise = self._noise[sampling.draw % _NOISE_SHIFTS * _NOISE_SHIFT :]
        chances = (rest * rates).clamp_max_(1)
        if self._takes_pairs:
            luck = noise.unfold(0, len(rest), 1)[: len(terms)]
            classes, rows = _winners(torch.addcmul(luck, terms, rates).floor_(), targets)
            height = min(len(rest), 2 * float(chances.sum()))
            if len(rows) * self.pair_cost < height * self._row_cost:
                kept = terms[classes, rows].maximum(1 / rates[rows])
                kept = own[rows].where(targets.labels[rows] == classes, kept)
                return EntrySample(data, classes, rows, kept, targets.labels), None
        (rows,) = (noise[: len(chances)] + chances).floor_().nonzero(as_tuple=True)
        if 2 * len(rows) > len(chances):  # a copy would cost more than it saves
            return RowSample(data, targets, terms, own + rest), None
        boost = 1 / chances[rows]
        mass = (own + rest)[rows] * boost
        return RowSample(data, targets.subset(rows), terms[:, rows] * boost, mass), rows

    @cached_property
    def _leverages(self) -> list[Tensor]:
        """Relative to their mean. Half is shared out evenly, since they are only estimates."""
        blocks = self.data.blocks
        typical = blocks.spread @ self._precision
        if typical.max() <= _EVEN * typical.mean():
            return [typical.new_ones(size) for size in blocks.sizes]
        sizes = blocks.leverages(self._precision)
        mean = torch.stack([size.sum() for size in sizes]).sum() / sum(blocks.sizes)
        return [size.div_(2 * mean).nan_to_num_(0.5).add_(0.5) for size in sizes]

    @cached_property
    def _noise(self) -> Tensor:
        blocks = self.data.blocks
        size = max(blocks.sizes) + self.data.outputs
        generator = torch.Generator(blocks.like.device).manual_seed(0)
        noise = blocks.like.new_empty(size + _NOISE_SHIFT * _NOISE_SHIFTS)
        return noise.uniform_(0, 1 - 1e-6, generator=generator)


def _winners(won: Tensor, targets: Targets) -> tuple[Tensor, ...]:
    """The classes and rows of the nonzero entries, and of the labels of those rows."""
    return won.scatter_(0, targets.index, won.amax(0, keepdim=True)).nonzero(as_tuple=True)


class SampledHessian(Curvature):
    """G ≈ ∇²F without the lasso. Its `loss_gradient` is exact."""

    convex = True

    def __init__(
        self,
        problem: Problem,
        x: Tensor,
        margins: list[Tensor],
        known: list[Odds],
        sampler: Sampler,
        sampling: Sampling,
    ) -> None:
        self.problem, self.data, self.products = problem, problem.data, 0
        self._samples: list[tuple[RowSample | EntrySample, Tensor | None]] = []
        data, total = self.data, torch.zeros_like(x)
        self._squares = torch.zeros_like(data.split(x)[0])
        """The exact diagonal for the weights, on this rank, if a lasso needs it."""
        for number, (X, targets) in enumerate(zip(data.blocks, data.targets)):
            odds = known[number] if known else Odds.at(margins[number])
            factor = targets.weights / odds.total
            terms = odds.rivals * factor
            soft = terms
            if sampling.barrier:
                least = margins[number].square().add_(4).reciprocal_()
                soft = terms.maximum(least.mul_(targets.weights * sampling.barrier))
            sample, rows = sampler.sample(number, soft, odds.own * factor, sampling)
            self._samples.append((sample, None if rows is None else X.index_select(0, rows)))
            slopes = targets.absolute_(terms.clone())
            total += data.pull(X, slopes)
            if problem.lasso is not None and not data.blocks.is_sparse:
                shares = slopes.abs_() / targets.weights.clamp_min(torch.finfo(x.dtype).tiny)
                self._squares += data.blocks.combine(X.square(), slopes.mul_(1 - shares))
        self.loss_gradient = data.blocks.ranks.mean(total)

    def __call__(self, v: Tensor) -> Tensor:
        return self.with_diagonal(self.problem.ridge, v)

    def with_diagonal(self, diagonal: Tensor, v: Tensor) -> Tensor:
        """The product with `diagonal` in the ridge's place."""
        self.products += 1
        total = reduce(Tensor.add_, (sample.times(X, v) for sample, X in self.parts()))
        return self.data.blocks.ranks.mean(total).addcmul_(diagonal, v)

    @property
    def dense_work(self) -> float:
        """The multiplications of `dense`; infinite if it has to take a product for each column."""
        blocks, size = self.data.blocks, len(self.loss_gradient)
        by_rows = all(isinstance(sample, RowSample) for sample, _ in self._samples)
        rows = sum(sample.weights.shape[-1] for sample, _ in self._samples)
        work = size * size * (rows + size / 3) if by_rows and not blocks.is_sparse else math.inf
        return blocks.ranks.largest(work, blocks.like)

    def dense(self, like: Tensor) -> Tensor:
        if self.dense_work == math.inf:
            return super().dense(like)
        self.products += 1
        parts = (s.matrix(X) for s, X in self.parts() if isinstance(s, RowSample))
        matrix = self.data.blocks.ranks.mean(reduce(Tensor.add_, parts))
        matrix.diagonal().add_(self.problem.ridge)
        return matrix

    def on_columns(self, columns: Tensor) -> "SampledHessian":
        """The same sample, for the weights of some columns and the biases."""
        part = copy.copy(self)
        part.problem, part.products = self.problem.on_columns(columns), 0
        part.data, part._samples = part.problem.data, []
        part.loss_gradient = self.data.on_columns(self.loss_gradient, columns)
        part._squares = self._squares.index_select(1, columns)
        for sample, own in self._samples:
            sample = copy.copy(sample)
            sample.data = part.data
            part._samples.append((sample, None if own is None else own.index_select(1, columns)))
        return part

    def spreads(self) -> tuple[Tensor, Tensor]:
        """For each output Σ weight·(x − its mean)², and what a rare column lacks in the sample."""
        blocks, (means, totals) = self.data.blocks, self.moments
        squares = (
            blocks.combine_squares(sample.weights)
            if isinstance(blocks, SparseBlocks)
            else sample.moments(X.square())[0]
            for sample, X in self.parts()
        )
        total = blocks.ranks.mean(reduce(Tensor.add_, squares))
        missed = (blocks.ranks.mean(self._squares) / 2).sub_(total).clamp_min_(0)
        return total.addcmul_(totals * means, means, value=-1).clamp_min_(0), missed

    def parts(self) -> Iterator[tuple[RowSample | EntrySample, Tensor]]:
        """Each sample with its rows of X."""
        for number, (sample, own) in enumerate(self._samples):
            yield sample, self.data.blocks[number] if own is None else own

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """For each output, the mean of x under its curvature, and that curvature's sum."""
        sums, totals = self.data.blocks.like.new_zeros(2)
        for sample, X in self.parts():
            first, zeroth = sample.moments(X)
            sums, totals = sums + first, totals + zeroth
        ranks = self.data.blocks.ranks
        totals = ranks.mean(totals)[:, None].clamp_min(torch.finfo(totals.dtype).tiny ** 0.5)
        return ranks.mean(sums) / totals, totals

    @property
    def effective_rows(self) -> Tensor:
        """How many rows of equal weight an output's curvature is worth."""
        squares = torch.stack([sample.weights.square().sum() for sample, _ in self._samples]).sum()
        totals, ranks = self.moments[1], self.data.blocks.ranks
        return (totals.square().sum() / ranks.mean(squares)).nan_to_num_(1.0) * ranks.size
