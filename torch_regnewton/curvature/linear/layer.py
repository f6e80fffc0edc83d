"""One linear layer on fixed inputs, and what is costly to work out about it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...geometry import Metric
from ...glm.design import FAR, Blocks, Design, SparseBlocks, spread_rows, typical_entries
from ...objective.layers import LayerCall, Wiring
from ...objective.objective import Objective
from .rows import Probes

_WITNESS_ROWS = 8  # a new order of the rows is all but sure to change one of these
_TINY_VARIANCE = 1e-3  # of the median: a column this quiet is almost empty, or in other units
# Smaller matrices stay in cache, where a narrower dtype saves less than its casts cost.
_MIN_CHEAP_SIZE = 2**17


class Packing:
    """The flat vector as a matrix with one row for each output: weights, then any bias."""

    def __init__(self, wiring: Wiring, weight: Tensor) -> None:
        self._wiring, self._shape = wiring, weight.shape
        self.outputs, self.features = wiring.matrix(weight.detach()).shape
        self.has_bias = wiring.bias is not None
        self._bias_first = wiring.bias is not None and wiring.bias < wiring.weight
        # With one output and the bias last, the two orders agree and a view is enough.
        self._same_order = self.outputs == 1 and not self._bias_first
        self._is_design_order = self._same_order or not (self._bias_first or wiring.transposed)

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the weights as (outputs, features), and of the bias as one column or none."""
        biases = self.outputs * self.has_bias
        cut = biases if self._bias_first else len(vector) - biases
        weight, bias = vector.tensor_split([cut])[:: -1 if self._bias_first else 1]
        bias = bias.view(self.outputs, int(self.has_bias))
        return self._wiring.matrix(weight.view(self._shape)), bias

    def matrix(self, vector: Tensor) -> Tensor:
        if self._same_order:
            return vector[None]
        weight, bias = self.split(vector)
        return torch.cat([weight, bias], dim=1) if self.has_bias else weight

    def vector(self, matrix: Tensor) -> Tensor:
        if self._same_order:
            return matrix[0]
        vector = matrix.new_empty(matrix.numel())
        weight, bias = self.split(vector)
        weight.copy_(matrix[:, : self.features])
        bias.copy_(matrix[:, self.features :])
        return vector

    def inward(self, vector: Tensor) -> Tensor:
        """In the order of a `Design`."""
        if self._is_design_order:
            return vector
        return torch.cat([part.reshape(-1) for part in self.split(vector)])

    def outward(self, vector: Tensor) -> Tensor:
        if self._is_design_order:
            return vector
        result, cut = torch.empty_like(vector), self.outputs * self.features
        for target, part in zip(self.split(result), vector.tensor_split([cut])):
            target.copy_(part.view(target.shape))
        return result


class StandardizedMetric(Metric):
    """B = diag(variance) + mean·meanᵀ for each output, with a bias as a column of ones.

    This is XᵀX/n (Doikov and Nesterov 2023, example 2) without the correlations, so ‖s‖ is
    about the change in the outputs, however the features are scaled or shifted.
    """

    def __init__(self, mean: Tensor, variance: Tensor, packing: Packing) -> None:
        self._packing, self.mean, self.variance = packing, mean, variance
        if packing.has_bias:
            self.mean = torch.cat([self.mean, self.mean.new_ones(1)])
            self.variance = torch.cat([self.variance, self.mean.new_zeros(1)])
        self._precision = torch.where(self.variance > 0, 1 / self.variance, 0)
        self._pull = self.mean * self._precision

    def apply(self, v: Tensor) -> Tensor:
        V = self._packing.matrix(v)
        return self._packing.vector((V * self.variance).addr_(V @ self.mean, self.mean))

    def matrix(self, like: Tensor) -> Tensor:
        if self._packing.outputs > 1:
            return super().matrix(like)
        variance, mean = (self._packing.vector(part[None]) for part in (self.variance, self.mean))
        return variance.diag().addr_(mean, mean)

    def diagonal(self, y: Tensor) -> Tensor:
        """Without the means: they add rank one, which costs CG a single iteration."""
        spread = torch.where(self.variance > 0, self.variance, 1)
        return self._packing.vector(spread.expand(self._packing.outputs, -1))

    def solve(self, g: Tensor) -> Tensor:
        G = self._packing.matrix(g)
        if self._packing.has_bias:
            V = torch.addr(G * self._precision, G[:, -1], self._pull, alpha=-1)
            V[:, -1] = torch.addmv(G[:, -1], V, self.mean, alpha=-1)
        else:
            along = G @ self._pull / (1 + self.mean @ self._pull)  # Sherman and Morrison
            V = torch.addr(G * self._precision, along, self._pull, alpha=-1)
        return self._packing.vector(V)


class Layer:
    """A function of X alone, so it lasts while X does, and a resumed run rebuilds it exactly."""

    def __init__(
        self, objective: Objective, calls: list[LayerCall], idle: Tensor, like: Tensor
    ) -> None:
        """The `idle` rows are far out and have no effect, so a usual row takes their place."""
        chunks, ranks = [call.inputs for call in calls], objective.ranks
        self._idle = idle
        self._wiring, self._witness = calls[0].wiring, _witness_of(chunks)
        self._shapes = [chunk.shape for chunk in chunks]
        self.packing = packing = Packing(self._wiring, objective.trainable[self._wiring.weight])
        X, dense = _joined(chunks), chunks[0].layout == torch.strided
        if len(idle):
            X = X.index_put((idle,), X[_first_other(idle, len(X))])
        self.probes = Probes(X.shape[0], packing.outputs, objective.trainable, calls[0].output)
        is_large = ranks.mean_of(X.shape.numel(), like) >= _MIN_CHEAP_SIZE
        fast = is_large and dense and packing.outputs >= 8 and X.shape[1] >= 64
        self.dtypes = list(dict.fromkeys([torch.float32 if is_large else X.dtype, X.dtype]))
        """For products, cheapest first and ending with the closure's own."""
        wide = like.new_empty(0, dtype=self.dtypes[0])
        kind = Blocks if dense else SparseBlocks
        self.features = kind(X, packing.outputs, wide, ranks, may_centre=False, kept=False)
        if ranks.all(fast and has_fast_bfloat16(X.device), like):
            self.dtypes.insert(0, torch.bfloat16)
        self._stored: tuple[Any, Design] | None = None

        self.mean, variance = (part.to(like) for part in self.features.statistics)
        # A constant column is a second bias, so its value is its scale. A zero one gets the least.
        least = variance.where(variance > 0, torch.inf).min().nan_to_num(posinf=1.0)
        self.variance = variance.where(
            variance > 0, self.mean.square().where(self.mean != 0, least)
        )
        small = _TINY_VARIANCE * variance.where(variance > 0, torch.nan).nanmedian()
        self.small_variance = float(small) if (self.variance < small).any() else None
        """A variance far below the usual one, if any column's is lower still."""
        self.metric = StandardizedMetric(self.mean, self.variance, packing)

    @classmethod
    def of(cls, objective: Objective, calls: list[LayerCall], like: Tensor) -> "Layer":
        layer = objective.cache.pop("layer", None)
        idle = _idle_far_rows(calls)
        fits = layer is not None and layer._matches(calls) and layer._idle.tolist() == idle.tolist()
        if not objective.ranks.all(fits, like):
            del layer  # free the old copy before making the new one
            layer = cls(objective, calls, idle, like)
        objective.cache["layer"] = layer
        return layer

    def dtype(self, skipped: int) -> torch.dtype:
        return self.dtypes[min(skipped, len(self.dtypes) - 1)]

    def design(self, dtype: torch.dtype, centred: bool = False, whole: bool = False) -> Design:
        """One copy of X is kept at a time."""
        form = dtype, centred and self.features.is_far_off, whole
        if self._stored is None or self._stored[0] != form:
            self._stored = None
            blocks = self.features.stored(dtype, centred=centred, whole=whole)
            self._stored = form, Design(blocks, self.packing.outputs, self.packing.has_bias)
        return self._stored[1]

    def _matches(self, calls: list[LayerCall]) -> bool:
        """Same shapes and order of rows. That no value changed is for the caller to know."""
        chunks = [call.inputs for call in calls]
        same = calls[0].wiring == self._wiring and [c.shape for c in chunks] == self._shapes
        return same and torch.equal(_witness_of(chunks), self._witness)


def is_one_layer(calls: list[LayerCall], used: list[int]) -> bool:
    if len({(call.wiring, call.inputs.layout) for call in calls}) != 1:
        return False
    wiring = calls[0].wiring
    return wiring.weight != wiring.bias and set(used) == {wiring.weight, wiring.bias} - {None}


def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    return device.type == "cpu" and any(map(capabilities.get, ("avx512_bf16", "amx_bf16")))


def _joined(chunks: Sequence[Tensor]) -> Tensor:
    if len(chunks) == 1:
        return chunks[0]
    return torch.cat([c if c.layout == torch.strided else c.to_sparse_coo() for c in chunks])


def _idle_far_rows(calls: list[LayerCall]) -> Tensor:
    """Padding may hold anything, and would then set the scale of every norm."""
    slopes = [call.slope.reshape(len(call.inputs), -1) for call in calls if call.slope is not None]
    is_idle = ~_joined([slope.detach().any(1) for slope in slopes])
    if calls[0].inputs.layout != torch.strided or not len(idle := is_idle.nonzero()[:, 0]):
        return is_idle.new_empty(0, dtype=torch.long)
    X, live = _joined([call.inputs for call in calls]), (~is_idle).nonzero()[:, 0]
    if not len(live):
        return live
    centre, spread = typical_entries(X[live[spread_rows(len(live), 64, X.device)]])
    return idle[((X[idle] - centre).abs() > FAR * spread).any(1)]


def _first_other(numbers: Tensor, count: int) -> int:
    taken = set(numbers.tolist())
    return next(number for number in range(count) if number not in taken)


def _witness_of(chunks: Sequence[Tensor]) -> Tensor:
    if (first := chunks[0]).layout == torch.strided:
        return torch.cat([chunk[:: max(1, len(chunk) // _WITNESS_ROWS)] for chunk in chunks])
    ramp = torch.linspace(1, 2, first.shape[1], dtype=first.dtype, device=first.device)
    return torch.cat([chunk @ ramp[:, None] for chunk in chunks])
