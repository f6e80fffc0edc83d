"""G = XᵀDX + diag(ridge): two thin products in a cheap dtype, and a preconditioner."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...linalg.operator import InnerProduct, Operator, to_matrix
from ..curvature import ClosureCurvature
from ..objective import Objective
from ..point import Findings, Point
from ..taps import Tap, Wiring
from .faces import LinearFaces
from .features import Features, SparseFeatures
from .metric import StandardizedMetric
from .packing import Packing
from .preconditioner import (
    MAX_FULL_WIDTH,
    factor_preconditioner,
    full_is_cheap,
    full_preconditioner,
    worth_decorrelating,
)
from .rows import Probes, RowCurvature

_CHECK_PERIOD = 10
_PROX_FLOOR = 1e-3
"""Of a small variance: the floor under a prox, which has no curvature to set it by."""
_SLOW_SOLVE = 50
"""Products in one step that show the preconditioner to be too weak."""
_MAX_PRODUCT_ERROR = {torch.bfloat16: 0.1, torch.float32: 1e-3}


@dataclass(frozen=True)
class Design:
    """What stays the same from step to step while the features do."""

    wiring: Wiring
    packing: Packing
    features: Features
    metric: StandardizedMetric
    probes: Probes
    dtypes: list[torch.dtype]

    def dtype(self, found: Findings) -> torch.dtype:
        return self.dtypes[min(found.precision, len(self.dtypes) - 1)]


def linear_curvature(objective: Objective, point: Point) -> "LinearCurvature | None":
    """The tuned operator, if the closure is a linear model on every rank."""
    taps, ranks = point.backward.live_taps, objective.ranks
    if not ranks.all(_is_one_layer(taps, objective.used), point.x):
        return None
    design = _design(objective, taps, point.x)
    found = objective.findings
    # Two checks, since at zero weights much looks linear; then one now and again. What is found
    # differs between ranks, and a checkpoint holds only one rank's.
    trusted = found.checks_passed % _CHECK_PERIOD >= 2 and ranks.group is None
    found.checks_passed += 1
    try:
        wide = torch.promote_types(design.dtype(found), torch.float32)
        fit = design.probes.fit(point.backward, wide, found, trusted)
    except RuntimeError:  # the generic path meets the same failure, and explains it
        fit = None
    if not ranks.all(fit is not None, point.x) or fit is None:
        return None
    rows, penalty = fit
    return LinearCurvature(objective, point, design, rows, ranks.mean(objective.gather(penalty)))


def _is_one_layer(taps: list[Tap], used: list[int]) -> bool:
    if len({(tap.wiring, tap.inputs.layout) for tap in taps}) != 1:
        return False
    wiring = taps[0].wiring
    return wiring.weight != wiring.bias and set(used) == {wiring.weight, wiring.bias} - {None}


def _design(objective: Objective, taps: list[Tap], like: Tensor) -> Design:
    chunks, wiring = [tap.inputs for tap in taps], taps[0].wiring
    design = objective.settings.cache.pop("design", None)
    current = design is not None and design.wiring == wiring and design.features.matches(chunks)
    if not objective.ranks.all(current, like):
        del design  # free the old copy before making the new one
        kind = Features if chunks[0].layout == torch.strided else SparseFeatures
        features = kind(chunks, objective.ranks, like)
        packing = Packing(wiring, objective.trainable[wiring.weight])
        probes = Probes(len(features.exact), packing.outputs, objective.trainable, taps[0].output)
        metric, dtypes = StandardizedMetric(features, packing), features.dtypes(packing.outputs)
        design = Design(wiring, packing, features, metric, probes, dtypes)
    objective.settings.cache["design"] = design
    return design


class LinearCurvature(ClosureCurvature):
    linear_model = True

    def __init__(
        self, objective: Objective, point: Point, design: Design, rows: RowCurvature, ridge: Tensor
    ) -> None:
        super().__init__(objective, point)
        self.design = design
        self.ridge = ridge if objective.decay is None else ridge + objective.decay
        self.rows, self._dtype = rows, design.dtype(objective.findings)
        self._scale = objective.ranks.mean_of(rows.scale, ridge)
        self.convex = objective.ranks.all(rows.convex and float(self.ridge.min()) >= 0, ridge)
        self._softmax = objective.ranks.all(rows.probabilities is not None, ridge)

    @property
    def solver(self) -> str:
        return "cg"

    def __call__(self, v: Tensor) -> Tensor:
        if self._failures:
            return super().__call__(v)
        self._objective.hvps += 1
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
        product = self._objective.ranks.mean(packing.vector(V).mul_(size * self.rows.scale))
        return product.addcmul_(self.ridge, v)

    def dense(self, like: Tensor) -> Tensor:
        return to_matrix(self, like)

    def metric(self) -> StandardizedMetric:
        return self._metric

    def diagonal(self) -> Tensor:
        metric = self.design.metric
        totals = self._objective.ranks.mean(self._weights.sum(1).to(self.ridge.dtype) * self._scale)
        data = torch.outer(totals, metric.variance + metric.mean.square())
        return self.design.packing.vector(data) + self.ridge.abs()

    def preconditioner(self, shift: float, metric: InnerProduct) -> Operator | None:
        if self._failures:
            return None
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
        system = features, standardized, self._objective.ranks, self._weights, shifted, mean_shift
        if self._wants_full:
            solve = full_preconditioner(*system)
        else:
            solve = factor_preconditioner(*system, worth_decorrelating(features, packing.outputs))
        if self._softmax:
            solve = self._around_common_shift(solve, ridge, shifted)
        return lambda residual: packing.vector(solve(packing.matrix(residual))).div_(self._scale)

    def restricted(self, shift: Tensor) -> Operator | None:
        return None if self._failures else self._faces.restricted(shift)

    def sketch(self) -> Tensor | None:
        return None if self._failures else self._faces.sketch

    def review(self, vector: Tensor, product: Tensor) -> None:
        findings = self._objective.findings
        slow = self._objective.hvps >= _SLOW_SOLVE
        if self._dtype != self.design.dtypes[-1]:
            # Rounding errors follow the size of the terms of sᵀGs, not of their sum.
            terms, total = float(self.diagonal() @ vector.square()), abs(float(vector @ product))
            limit = _MAX_PRODUCT_ERROR[self._dtype] / torch.finfo(self._dtype).eps
            if terms > limit**2 * total or (slow and findings.full_preconditioner):
                findings.precision += 1
        findings.full_preconditioner |= slow

    @property
    def _wants_full(self) -> bool:
        features = self.design.features
        if isinstance(features, SparseFeatures) or features.width > MAX_FULL_WIDTH:
            return False
        cheap = full_is_cheap(features, self.design.packing.outputs)
        return cheap or self._objective.findings.full_preconditioner

    @cached_property
    def _metric(self) -> StandardizedMetric:
        """A penalty's pull on the weights of an almost empty column must not swamp ‖g‖*."""
        design, features = self.design, self.design.features
        if features.small_variance is None:
            return design.metric
        ridge = design.packing.split(self.ridge)[0].abs().mean(0) / (self._scale * features.height)
        if self._objective.penalty is not None:
            ridge = ridge.clamp_min(_PROX_FLOOR * features.small_variance)
        return StandardizedMetric(
            features, design.packing, ridge.clamp_max(features.small_variance)
        )

    @cached_property
    def _faces(self) -> LinearFaces:
        design, ranks = self.design, self._objective.ranks
        estimates = self._weights, self._scale, self.ridge, self._softmax
        return LinearFaces(design.features, design.packing, design.metric, ranks, *estimates)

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
