"""G = XᵀDX + diag(ridge): two thin products in a cheap dtype, and a preconditioner."""

from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Self

import torch
from torch import Tensor

from ...geometry.secant import SecantMetric
from ...glm.hessian import Hessian
from ...glm.preconditioners import Preconditioners
from ...glm.restricted import Restricted
from ...glm.sampling import Sample
from ...linalg.memory import raise_if_out_of_memory
from ...linalg.operator import InnerProduct, Operator
from ...linalg.restricted import restricted_solver
from ...objective.backward import vector_jacobian
from ...objective.objective import Objective
from ...objective.point import Point
from ..base import ClosureCurvature, Request
from .layer import Layer, StandardizedMetric, is_one_layer
from .obstacles import corner_in_penalty, why_not_by_rows, why_not_one_layer
from .rows import MAX_COUPLED, LinearMemory, RowCurvature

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

    @classmethod
    def at(
        cls, objective: Objective, point: Point, request: Request, memory: LinearMemory
    ) -> tuple[Self | None, LinearMemory]:
        """Serves if the closure is a linear model on every rank."""
        if memory.ruled_out or not objective.recording.watch_layers:
            return None, memory
        calls, ranks = point.backward.live_layers, objective.ranks
        if not ranks.all(is_one_layer(calls, objective.used), point.x):
            cause = why_not_one_layer(objective, point)
            return None, replace(memory, ruled_out=True, coupled=False, cause=cause)
        corner = None if memory.checks_passed else corner_in_penalty(point)
        if not ranks.all(corner is None, point.x):
            return None, replace(memory, ruled_out=True, coupled=False, cause=corner)
        layer = Layer.of(objective, calls, point.x)
        # Two checks, since at zero weights much looks linear; then one now and again. What is found
        # differs between ranks, and a checkpoint holds only one rank's.
        trusted = memory.checks_passed % _CHECK_PERIOD >= 2 and ranks.group is None
        skipped = len(layer.dtypes) if request.exact else memory.coarse_dtypes
        memory = replace(memory, checks_passed=memory.checks_passed + 1, coarse_dtypes=skipped)
        try:
            wide = torch.promote_types(layer.dtype(skipped), torch.float32)
            fit = layer.probes.fit(point.backward, wide, memory, trusted)
        except RuntimeError as error:  # the generic path meets the same failure, and explains it
            raise_if_out_of_memory(error)
            fit = None
        if not ranks.all(fit is not None, point.x) or fit is None:
            coupled = not memory.coupled and 1 < layer.packing.outputs <= MAX_COUPLED
            cause = why_not_by_rows(point)
            return None, replace(memory, ruled_out=True, coupled=coupled, cause=cause)
        rows, penalty, memory = fit
        ridge = ranks.mean(objective.gather(penalty))
        return cls(objective, point, memory, layer, rows, ridge), memory

    @classmethod
    def after_change(cls, memory: LinearMemory) -> LinearMemory:
        return replace(memory, checks_passed=0)

    def __init__(
        self,
        objective: Objective,
        point: Point,
        memory: LinearMemory,
        layer: Layer,
        rows: RowCurvature,
        ridge: Tensor,
    ) -> None:
        super().__init__(objective, point, memory)
        self.layer, self._earlier_hvps = layer, objective.hvps
        self.ridge = ridge if objective.decay is None else ridge + objective.decay
        self.rows, self._dtype = rows, layer.dtype(memory.coarse_dtypes)
        self._scale = objective.ranks.mean_of(rows.scale, ridge)
        self.convex = objective.ranks.all(rows.convex and float(self.ridge.min()) >= 0, ridge)
        self._softmax = objective.ranks.all(rows.competes, ridge)

    @property
    def solver(self) -> str:
        return "cg"

    def __call__(self, v: Tensor) -> Tensor:
        # The ridge has the weight decay in it already.
        self.objective.hvps += 1
        hessian, packing = self._hessian, self.layer.packing
        size = v.abs().max().clamp_min(torch.finfo(v.dtype).tiny)
        direction = self._without_common_shift_(packing.inward(v / size))
        product = hessian.of_loss(direction.to(hessian.data.blocks.like)).to(v)
        product = packing.outward(self._without_common_shift_(product))
        return product.mul_(size * self._scale).addcmul_(self.ridge, v)

    def metric(self) -> StandardizedMetric:
        return self._metric

    def diagonal(self) -> Tensor:
        metric, sums = self.layer.metric, (s.weights.sum(1) for s in self._samples)
        totals = self.objective.ranks.mean(reduce(Tensor.add, sums).to(self.ridge) * self._scale)
        data = torch.outer(totals, metric.variance + metric.mean.square())
        return self.layer.packing.vector(data) + self.ridge.abs()

    def preconditioner(self, shift: float, metric: InnerProduct) -> Operator | None:
        if isinstance(metric, SecantMetric):
            if (sketch := self.sketch()) is None:
                return None
            matrix = sketch + shift * metric.matrix(self.ridge)
            return restricted_solver(matrix, torch.zeros_like(self.ridge))
        packing, hessian, shift = self.layer.packing, self._hessian, shift / self._scale
        if metric is self._metric:
            sizes, even_weight = (
                packing.vector(self._metric.variance.repeat(packing.outputs, 1)),
                shift,
            )
        else:
            sizes, even_weight = metric.apply(torch.ones_like(self.ridge)).abs(), 0.0
        diagonal = torch.add(hessian.ridge, packing.inward(sizes), alpha=shift)
        # On a CPU the products are cheap enough, and need no matrix.
        if self.convex and not diagonal.is_cpu and self._dtype.itemsize > 2 and hessian.is_cheap:
            solve, like = hessian.inverse(diagonal - hessian.ridge), hessian.data.blocks.like
            return self._on_parameters(lambda residual: solve(residual.to(like)).to(residual))
        height, width = hessian.data.blocks.height, hessian.data.blocks.width
        # More rows mean fewer products; this many cost about as much as one or two of them.
        gram_rows = min(int(24 * height / width / packing.outputs), 64 * width)
        # More rows weaken a ridge, and then correlations beyond the leading axes cost ever more.
        is_tall = width**2 <= height * packing.outputs and 8 * width <= height
        whole = is_tall or self.memory.full_preconditioner
        return self._on_parameters(
            Preconditioners(hessian.data, whole, gram_rows).of(hessian, diagonal, even_weight)
        )

    def restricted(self, shift: Tensor) -> Operator:
        shift = self.layer.packing.inward(shift) / self._scale
        return self._on_parameters(self._restricted.inverse(shift))

    def sketch(self) -> Tensor | None:
        return self._sketch

    def learn(self, step: Tensor, product: Tensor) -> LinearMemory:
        memory, slow, too_coarse = (
            self.memory,
            self.objective.hvps - self._earlier_hvps >= _SLOW_SOLVE,
            False,
        )
        if self._dtype != self.layer.dtypes[-1]:
            # Rounding errors follow the size of the terms of sᵀGs, not of their sum.
            terms, total = float(self.diagonal() @ step.square()), abs(float(step @ product))
            limit = _MAX_PRODUCT_ERROR[self._dtype] / torch.finfo(self._dtype).eps
            too_coarse = terms > limit**2 * total or (slow and memory.full_preconditioner)
        return replace(
            memory,
            coarse_dtypes=memory.coarse_dtypes + too_coarse,
            full_preconditioner=memory.full_preconditioner or slow,
        )

    @cached_property
    def _metric(self) -> StandardizedMetric:
        """A penalty's pull on the weights of an almost empty column must not swamp ‖g‖*."""
        layer, height = self.layer, self.layer.features.height
        if layer.small_variance is None:
            return layer.metric
        ridge = layer.packing.split(self.ridge)[0].abs().mean(0) / (self._scale * height)
        if self.objective.penalty is not None:
            ridge = ridge.clamp_min(_PROX_FLOOR * layer.small_variance)
        variance = layer.variance.maximum(ridge.clamp_max(layer.small_variance))
        return StandardizedMetric(layer.mean, variance, layer.packing)

    @cached_property
    def _samples(self) -> list[Sample]:
        """D, in units of a scale that all ranks share."""
        return self.rows.samples(self.layer.design(self._dtype), self.rows.scale / self._scale)

    @cached_property
    def _hessian(self) -> Hessian:
        classes = None
        if self._softmax:
            slopes = [
                c.slope.detach() for c in self.point.backward.live_layers if c.slope is not None
            ]
            classes = partial(self.rows.labels, slopes, self.gain or 1.0)
        ridge = self.layer.packing.inward(self.ridge.abs() / self._scale)
        return Hessian(self._samples[0].data, ridge, [(s, None) for s in self._samples], classes)

    @cached_property
    def gain(self) -> float | None:
        """Of a softmax's logits over the layer's outputs, if it is one number."""
        calls = self.point.backward.live_layers
        if self.rows.probabilities is None or all(call.logits is call.output for call in calls):
            return 1.0
        ones = [torch.ones_like(call.logits) for call in calls]
        slopes = vector_jacobian([c.logits for c in calls], [c.edge for c in calls], ones)
        if any(slope is None for slope in slopes):
            return None
        least, most = map(
            float, torch.cat([s.flatten() for s in slopes if s is not None]).aminmax()
        )
        return most if least == most > 0 else None

    @cached_property
    def _restricted(self) -> Restricted:
        return Restricted(self._hessian, self._hessian.ridge)

    @cached_property
    def _sketch(self) -> Tensor | None:
        if (matrix := self._restricted.sketch) is None:
            return None
        order = self.layer.packing.outward(torch.arange(len(matrix), device=matrix.device))
        return matrix.index_select(0, order).index_select(1, order).mul_(self._scale)

    def _on_parameters(self, solve: Operator) -> Operator:
        packing, scale = self.layer.packing, self._scale  # `self` would keep its graph alive
        return lambda residual: packing.outward(solve(packing.inward(residual))).div_(scale)

    def _without_common_shift_(self, v: Tensor) -> Tensor:
        """A shift common to all classes changes nothing; keep rounding from saying otherwise."""
        for part in self._hessian.data.split(v) if self._softmax else ():
            part -= part.mean(0)
        return v
