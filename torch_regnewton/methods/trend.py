"""Follow the drift of many short steps.

Under ripples, G says little about the slope that they lie on. Near a singular minimum, each Newton
step gains only a fixed share. In both cases the steps add up to a direction worth going on in.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..iteration.precision import negligible_change
from ..objective.objective import Objective
from ..objective.point import Point

_PERIOD = 8  # steps: a run that needs fewer pays nothing, and a longer one a call in eight
_MAX_DOUBLINGS = 20  # six decades; the next look can go on from there


@dataclass(frozen=True)
class Trend:
    anchor: Tensor
    steps: int = 0
    """Since x was at `anchor`."""


def follow_trend(objective: Objective, point: Point, trend: Trend | None) -> tuple[Point, Trend]:
    if trend is None or trend.anchor.shape != point.x.shape:
        return point, Trend(point.x)
    if trend.steps + 1 < _PERIOD:
        return point, Trend(trend.anchor, trend.steps + 1)
    start, drift = point.x, point.x - trend.anchor
    for doublings in range(_MAX_DOUBLINGS):
        x = torch.add(start, drift, alpha=2**doublings)
        further = objective.evaluate(objective.feasible(x))
        if not (further.finite and further.loss < point.loss - negligible_change(point)):
            break
        point = further
    return point, Trend(point.x)
