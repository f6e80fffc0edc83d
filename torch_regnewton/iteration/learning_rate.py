"""Scale a step by each parameter group's `lr`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..objective.objective import Objective
from ..objective.point import Point


def has_lr(objective: Objective) -> bool:
    return any(rate != 1 for rate in objective.rates)


def scale_by_lr(objective: Objective, start: Point, end: Point) -> Point:
    """Scale an accepted step, shortening it if that leaves the domain."""
    if end is start or not has_lr(objective):
        return end
    place = lr_scaler(objective, start)
    for fraction in (1.0, 0.5, 0.25):
        point = objective.evaluate(place(torch.lerp(start.x, end.x, fraction)))
        if point.finite:
            return point
    return start


def lr_scaler(objective: Objective, start: Point) -> Callable[[Tensor], Tensor]:
    """From a step's target to the feasible point that `lr` makes of it."""
    lr = objective.layout.spread(objective.rates)

    def place(target: Tensor) -> Tensor:
        x = torch.lerp(start.x, target, lr)
        if objective.penalty is None:
            return x
        # Scaled steps only ever approach a zero or a bound, so the last stretch is taken whole.
        reach = start.eps**0.25 * (float(target.abs().max()) or math.inf)
        if (target - start.x).abs().max() <= reach:
            x = torch.where(lr > 0, target, x)
        return objective.penalty.project(x)

    return place
