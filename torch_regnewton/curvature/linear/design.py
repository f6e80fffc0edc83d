"""Recognize one linear layer on fixed inputs, and keep what is costly to work out about it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...objective.layers import LayerCall, Wiring
from ...objective.objective import Objective
from .features import Features, SparseFeatures
from .metric import StandardizedMetric
from .packing import Packing
from .rows import Probes


@dataclass(frozen=True)
class Design:
    """What stays the same from step to step while the features do."""

    wiring: Wiring
    packing: Packing
    features: Features
    metric: StandardizedMetric
    probes: Probes
    dtypes: list[torch.dtype]
    """For products, cheapest first."""

    def dtype(self, skipped: int) -> torch.dtype:
        return self.dtypes[min(skipped, len(self.dtypes) - 1)]


def is_one_layer(calls: list[LayerCall], used: list[int]) -> bool:
    if len({(call.wiring, call.inputs.layout) for call in calls}) != 1:
        return False
    wiring = calls[0].wiring
    return wiring.weight != wiring.bias and set(used) == {wiring.weight, wiring.bias} - {None}


def design_of(objective: Objective, calls: list[LayerCall], like: Tensor) -> Design:
    chunks, wiring = [call.inputs for call in calls], calls[0].wiring
    design = objective.cache.pop("design", None)
    current = design is not None and design.wiring == wiring and design.features.matches(chunks)
    if not objective.ranks.all(current, like):
        del design  # free the old copy before making the new one
        kind = Features if chunks[0].layout == torch.strided else SparseFeatures
        features = kind(chunks, objective.ranks, like)
        packing = Packing(wiring, objective.trainable[wiring.weight])
        probes = Probes(len(features.exact), packing.outputs, objective.trainable, calls[0].output)
        metric, dtypes = StandardizedMetric(features, packing), features.dtypes(packing.outputs)
        design = Design(wiring, packing, features, metric, probes, dtypes)
    objective.cache["design"] = design
    return design
