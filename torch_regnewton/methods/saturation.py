"""Leave a start so far out that the loss is piecewise linear, where curvature is no guide."""

import torch
from torch import Tensor

from ..objective.objective import Objective
from ..objective.point import Point

_SHRINKAGE = 8  # a decade in each closure call, and exact in binary
_MAX_SHRINKS = 12  # undoes a column of 1e10; a loss that is linear down to zero would never stop
_LINEAR = 0.8, 1.25  # degrees of growth that count as 1
_WITH_RIDGE = 2.2  # a ridge raises the degree to 2


def leave_saturation(objective: Objective, point: Point, linear_model: bool) -> Point:
    """Shrink the parameters for as long as the loss falls in proportion.

    Only a convex linear model is shrunk for faster growth too: elsewhere that may be a good start.
    """
    most, gain = (_WITH_RIDGE, 2) if linear_model else (_LINEAR[1], _SHRINKAGE / 2)
    for _ in range(_MAX_SHRINKS):
        if not _LINEAR[0] * point.loss < point.sizes.outward_slope < most * point.loss:
            break
        nearer = objective.evaluate(_shrunk(objective, point))
        if not (nearer.finite and nearer.loss < point.loss / gain):
            break
        point = nearer
    return point


def _shrunk(objective: Objective, point: Point) -> Tensor:
    x = point.x / _SHRINKAGE
    if objective.penalty is None:
        return x
    # A set may make up for it only in entries that have little effect on the loss.
    effect = point.gradient.square()
    steps = 1 / effect.clamp_min(torch.finfo(x.dtype).eps ** 2 * effect.max())
    steps = objective.penalty.admissible(steps / steps.max() * torch.finfo(x.dtype).tiny ** 0.25)
    return objective.penalty.prox(x, steps)
