"""XᵀDX + diag(ridge) as an operator, and the gradient that comes from the same pass over X."""

import copy
import math
from collections.abc import Iterator
from functools import cached_property, reduce

import torch
from torch import Tensor

from ..linalg.operator import Curvature, Operator, has_fast_float64
from ..linalg.portable import factored_solve, safe_cholesky
from .design import Design, SparseBlocks
from .family import Derivatives
from .problem import Problem
from .sampling import READING, Sample, Sampler, Sampling

CHEAP_MATRIX = 2e8
"""The `dense_work` that matches the fixed cost of a few iterations of a matrix-free solver."""
_DEVICE_GAIN = 50  # on that: a GPU is through so much more while their operations are launched


class Hessian(Curvature):
    """From a sample for each block, with its own rows of X unless it has all."""

    def __init__(
        self,
        data: Design,
        ridge: Tensor,
        samples: list[tuple[Sample, Tensor | None]],
        classes: Operator | None,
    ) -> None:
        """`classes` gives some rows' labels, if a shift of all outputs meets only the ridge."""
        self.data, self.ridge, self._samples, self.classes = data, ridge, samples, classes
        self.products = 0

    def __call__(self, v: Tensor) -> Tensor:
        return self.of_loss(v).addcmul_(self.ridge, v)

    def of_loss(self, v: Tensor) -> Tensor:
        """The product without the ridge."""
        self.products += 1
        total = reduce(Tensor.add_, (sample.times(X, v) for sample, X in self.parts()))
        return self.data.blocks.ranks.mean(total)

    @property
    def product_work(self) -> float:
        """In multiplications."""
        blocks = self.data.blocks
        rows = sum(sample.weights.shape[-1] for sample, _ in self._samples)
        work = 0 if blocks.is_sparse else rows * blocks.width * (self.data.outputs + READING)
        return blocks.ranks.largest(work, blocks.like)

    @property
    def dense_work(self) -> float:
        """The multiplications of `dense`; infinite if it has to take a product for each column."""
        blocks, size = self.data.blocks, len(self.ridge)
        by_rows = all(sample.by_rows for sample, _ in self._samples)
        rows = sum(sample.weights.shape[-1] for sample, _ in self._samples)
        work = size * size * (rows + size / 3) if by_rows and not blocks.is_sparse else math.inf
        return blocks.ranks.largest(work, blocks.like)

    @property
    def is_cheap(self) -> bool:
        """To form and factorize, beside a matrix-free solve."""
        like = self.data.blocks.like
        is_fast = not like.is_cpu and (like.dtype != torch.float64 or has_fast_float64(like.device))
        return self.dense_work <= CHEAP_MATRIX * (_DEVICE_GAIN if is_fast else 1)

    def dense(self, like: Tensor) -> Tensor:
        if self.dense_work == math.inf:
            return super().dense(like)
        self.products += 1
        parts = (s.matrix(X) for s, X in self.parts())
        matrix = self.data.blocks.ranks.mean(reduce(Tensor.add_, parts))
        matrix.diagonal().add_(self.ridge)
        return matrix

    def inverse(self, shift: Tensor) -> Operator:
        """Of G + diag(shift), by a factorization."""
        data, matrix = self.data, self.dense(self.ridge)
        matrix.diagonal().add_(shift)
        factor, ridges = (
            safe_cholesky(matrix),
            () if self.classes is None else data.split(self.ridge),
        )

        def solve(vector: Tensor) -> Tensor:
            solution = factored_solve(factor, vector[None])[0]
            # Without a ridge, only rounding moves all classes alike.
            for part, ridge in zip(data.split(solution), ridges):
                part -= part.mean(0) * (ridge[0] == 0)
            return solution

        return solve

    def parts(self) -> Iterator[tuple[Sample, Tensor]]:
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


class SampledHessian(Hessian):
    """G ≈ ∇²F without the lasso. Its `loss_gradient` is exact."""

    convex = True

    def __init__(
        self,
        problem: Problem,
        margins: list[Tensor],
        known: list[Derivatives],
        sampler: Sampler,
        sampling: Sampling,
    ) -> None:
        super().__init__(data := problem.data, problem.ridge, [], problem.classes)
        self.problem, total = problem, data.zeros()
        self._squares = torch.zeros_like(data.split(total)[0])
        """The exact diagonal for the weights, on this rank, if a lasso needs it."""
        for number, (X, family) in enumerate(zip(data.blocks, problem.families)):
            derivatives = known[number] if known else family.at(margins[number])
            slopes, sample, rows = derivatives.expand(sampler, number, sampling)
            self._samples.append((sample, None if rows is None else X.index_select(0, rows)))
            total += data.pull(X, slopes)
            if problem.lasso is not None and not data.blocks.is_sparse:
                self._squares += data.blocks.combine(X.square(), derivatives.diagonal())
        self.loss_gradient = data.blocks.ranks.mean(total)

    def on_columns(self, columns: Tensor) -> "SampledHessian":
        """The same sample, for the weights of some columns and the biases."""
        part = copy.copy(self)
        part.problem, part.products = self.problem.on_columns(columns), 0
        part.data, part.ridge, part._samples = part.problem.data, part.problem.ridge, []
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
