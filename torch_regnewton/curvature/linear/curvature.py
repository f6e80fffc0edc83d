"""G = XᵀDX + diag(ridge): two thin products in a cheap dtype, and a preconditioner."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ...geometry.secant import SecantMetric
from ...linalg.operator import InnerProduct, Operator
from ...linalg.restricted import restricted_solver
from ...objective.objective import Objective
from ...objective.point import Point
from ..base import ClosureCurvature, Request
from .design import Design, design_of, is_one_layer
from .features import SparseFeatures
from .memory import LinearMemory
from .metric import StandardizedMetric
from .preconditioner import (
    MAX_FULL_WIDTH,
    factor_preconditioner,
    full_is_cheap,
    full_preconditioner,
    worth_decorrelating,
)
from .restricted import RestrictedBlocks
from .rows import RowCurvature

_CHECK_PERIOD = 10  # steps: a check costs a double backward, and a loss seldom changes its form
_PROX_FLOOR = 1e-3
"""Of a small variance: the floor under a prox, which has no curvature to set it by."""
_SLOW_SOLVE = 50
"""Products in one step that show the preconditioner to be too weak."""
# Of sᵀGs. bfloat16 saves enough time to be worth a rougher step; float32 saves less.
_MAX_PRODUCT_ERROR = {torch.bfloat16: 0.1, torch.float32: 1e-3}


class LinearCurvature(ClosureCurvature):
    name = "linear"
    Memory = LinearMemory
    memory: LinearMemory
    linear_model = True
    last_preconditioner: Operator | None = None

    @classmethod
    def at(
        cls, objective: Objective, point: Point, request: Request, memory: LinearMemory
    ) -> tuple[Self | None, LinearMemory]:
        """Serves if the closure is a linear model on every rank."""
        if memory.ruled_out or not objective.recording.watch_layers:
            return None, memory
        calls, ranks = point.backward.live_layers, objective.ranks
        if not ranks.all(is_one_layer(calls, objective.used), point.x):
            return None, replace(memory, ruled_out=True)
        design = design_of(objective, calls, point.x)
        # Two checks, since at zero weights much looks linear; then one now and again. What is found
        # differs between ranks, and a checkpoint holds only one rank's.
        trusted = memory.checks_passed % _CHECK_PERIOD >= 2 and ranks.group is None
        skipped = len(design.dtypes) if request.exact else memory.coarse_dtypes
        memory = replace(memory, checks_passed=memory.checks_passed + 1, coarse_dtypes=skipped)
        try:
            wide = torch.promote_types(design.dtype(skipped), torch.float32)
            fit = design.probes.fit(point.backward, wide, memory, trusted)
        except RuntimeError:  # the generic path meets the same failure, and explains it
            fit = None
        if not ranks.all(fit is not None, point.x) or fit is None:
            return None, replace(memory, ruled_out=True)
        rows, penalty, memory = fit
        ridge = ranks.mean(objective.gather(penalty))
        return cls(objective, point, memory, design, rows, ridge), memory

    @classmethod
    def after_change(cls, memory: LinearMemory) -> LinearMemory:
        return replace(memory, checks_passed=0)

    def __init__(
        self,
        objective: Objective,
        point: Point,
        memory: LinearMemory,
        design: Design,
        rows: RowCurvature,
        ridge: Tensor,
    ) -> None:
        super().__init__(objective, point, memory)
        self.design, self._earlier_hvps = design, objective.hvps
        self.ridge = ridge if objective.decay is None else ridge + objective.decay
        self.rows, self._dtype = rows, design.dtype(memory.coarse_dtypes)
        self._scale = objective.ranks.mean_of(rows.scale, ridge)
        self.convex = objective.ranks.all(rows.convex and float(self.ridge.min()) >= 0, ridge)
        self._softmax = objective.ranks.all(rows.probabilities is not None, ridge)

    @property
    def solver(self) -> str:
        return "cg"

    def __call__(self, v: Tensor) -> Tensor:
        # The ridge has the weight decay in it already.
        self.objective.hvps += 1
        packing, features = self.design.packing, self.design.features
        size = v.abs().max().clamp_min(torch.finfo(v.dtype).tiny)
        V = packing.matrix(v / size)
        if self._softmax:
            # A shift common to all classes changes nothing; keep rounding from saying otherwise.
            V -= V.mean(0)
        wide = self.rows.weights.dtype
        U = features.forward(V[:, : features.width].to(self._dtype)).to(wide)
        if packing.has_bias:
            U += V[:, -1:].to(wide)
        U = self.rows.times_(U)
        V[:, : features.width] = features.backward(U.to(self._dtype))
        if packing.has_bias:
            V[:, -1] = U.sum(1)
        if self._softmax:
            V -= V.mean(0)
        product = self.objective.ranks.mean(packing.vector(V).mul_(size * self.rows.scale))
        return product.addcmul_(self.ridge, v)

    def metric(self) -> StandardizedMetric:
        return self._metric

    def diagonal(self) -> Tensor:
        metric = self.design.metric
        totals = self.objective.ranks.mean(self._weights.sum(1).to(self.ridge.dtype) * self._scale)
        data = torch.outer(totals, metric.variance + metric.mean.square())
        return self.design.packing.vector(data) + self.ridge.abs()

    def preconditioner(self, shift: float, metric: InnerProduct) -> Operator | None:
        if isinstance(metric, SecantMetric):
            sketch = self.sketch()
            if sketch is None:
                return None
            matrix = sketch + shift * metric.matrix(self.ridge)
            return restricted_solver(matrix, torch.zeros_like(self.ridge))
        packing, standardized = self.design.packing, self._metric
        ridge, shift = packing.matrix(self.ridge).abs() / self._scale, shift / self._scale
        if metric is standardized:
            shifted, mean_shift = ridge + shift * standardized.variance, shift
        else:
            shifted = (
                ridge + shift * packing.matrix(metric.apply(torch.ones_like(self.ridge))).abs()
            )
            mean_shift = 0.0
        features = self.design.features
        system = features, standardized, self.objective.ranks, self._weights, shifted, mean_shift
        if self._wants_full:
            solve = full_preconditioner(*system)
        else:
            solve = factor_preconditioner(*system, worth_decorrelating(features, packing.outputs))
        if self._softmax:
            solve = self._around_common_shift(solve, ridge, shifted)
        scale = self._scale  # no reference to `self`, which would keep its graph alive
        self.last_preconditioner = lambda r: packing.vector(solve(packing.matrix(r))).div_(scale)
        return self.last_preconditioner

    def restricted(self, shift: Tensor) -> Operator:
        return self._blocks.restricted(shift)

    def sketch(self) -> Tensor | None:
        return self._blocks.sketch

    def learn(self, step: Tensor, product: Tensor) -> LinearMemory:
        memory, slow, too_coarse = (
            self.memory,
            self.objective.hvps - self._earlier_hvps >= _SLOW_SOLVE,
            False,
        )
        if self._dtype != self.design.dtypes[-1]:
            # Rounding errors follow the size of the terms of sᵀGs, not of their sum.
            terms, total = float(self.diagonal() @ step.square()), abs(float(step @ product))
            limit = _MAX_PRODUCT_ERROR[self._dtype] / torch.finfo(self._dtype).eps
            too_coarse = terms > limit**2 * total or (slow and memory.full_preconditioner)
        return replace(
            memory,
            coarse_dtypes=memory.coarse_dtypes + too_coarse,
            full_preconditioner=memory.full_preconditioner or slow,
        )

    @property
    def _wants_full(self) -> bool:
        features = self.design.features
        if isinstance(features, SparseFeatures) or features.width > MAX_FULL_WIDTH:
            return False
        cheap = full_is_cheap(features, self.design.packing.outputs)
        return cheap or self.memory.full_preconditioner

    @cached_property
    def _metric(self) -> StandardizedMetric:
        """A penalty's pull on the weights of an almost empty column must not swamp ‖g‖*."""
        design, features = self.design, self.design.features
        if features.small_variance is None:
            return design.metric
        ridge = design.packing.split(self.ridge)[0].abs().mean(0) / (self._scale * features.height)
        if self.objective.penalty is not None:
            ridge = ridge.clamp_min(_PROX_FLOOR * features.small_variance)
        return StandardizedMetric(
            features, design.packing, ridge.clamp_max(features.small_variance)
        )

    @cached_property
    def _blocks(self) -> RestrictedBlocks:
        design, ranks = self.design, self.objective.ranks
        estimates = self._weights, self._scale, self.ridge, self._softmax
        return RestrictedBlocks(design.features, design.packing, design.metric, ranks, *estimates)

    @cached_property
    def _weights(self) -> Tensor:
        """The diagonals of D, in units of a scale that all ranks share."""
        weights = self.rows.diagonal().abs()
        return (
            weights
            if self.rows.scale == self._scale
            else weights.mul_(self.rows.scale / self._scale)
        )

    def _around_common_shift(self, solve: Operator, ridge: Tensor, shifted: Tensor) -> Operator:
        """Moving all classes alike meets only the ridge, which per-class blocks cannot know."""
        # Without a ridge there is nothing to do in that direction but magnify rounding.
        stiffness = torch.where(ridge.mean(0) > 0, shifted.mean(0), torch.inf)

        def split_solve(residual: Tensor) -> Tensor:
            common = residual.mean(0)
            result = solve(residual - common)
            return result.sub_(result.mean(0) - common / stiffness)

        return split_solve
