"""What a method is handed for one step, and what it hands back."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from ..objective.objective import Objective
from ..objective.point import Point
from .checkpoint import State
from .precision import Scales


@dataclass(frozen=True)
class Run:
    objective: Objective
    state: State
    """The method's own entries. A scratch copy, which is kept only if the step succeeds."""
    scales: Scales
    step_number: int
    loss_jump: float | None
    """How much the loss at these parameters changed since the last step; None if they moved."""
    continued: bool
    """Parameters and objective are as the last step left them."""
    minimizing: bool
    """The step is part of `minimize`."""


@dataclass(frozen=True)
class Outcome:
    point: Point
    status: str = "running"
    H: float = math.nan
    damping: float = 0.0
    trials: int = 0
    min_curvature: float = math.nan


def fingerprint(point: Point) -> list[float]:
    """Enough to notice that parameters or objective changed, without keeping a copy of either."""
    sums = torch.stack([point.x.norm(), point.x.sum(), point.gradient.norm()]).tolist()
    return [*sums, point.gradient_size, point.loss]


def compare_fingerprints(
    old: list[float] | None, point: Point, scales: Scales
) -> tuple[float | None, bool]:
    """`Run.loss_jump` and `Run.continued`. The slack is for kernels that sum in no fixed order."""
    new = fingerprint(point)
    if old is None or old[:2] != new[:2]:
        return None, False
    slack = point.eps**0.5 * old[2] + 4 * point.eps * scales.gradient
    same_gradient = abs(new[2] - old[2]) <= slack and abs(new[3] - old[3]) <= slack
    jump = new[4] - old[4]
    return jump, same_gradient and abs(jump) <= 4 * point.eps * abs(old[4])


def scale_by_lr(objective: Objective, start: Point, end: Point) -> Point:
    """Scale an accepted step by each group's `lr`, shortening it if that leaves the domain."""
    if all(group["lr"] == 1 for group in objective.groups):
        return end
    place = lr_scaler(objective, start)
    for fraction in (1.0, 0.5, 0.25):
        point = objective.evaluate(place(torch.lerp(start.x, end.x, fraction)))
        if point.finite:
            return point
    return start


def lr_scaler(objective: Objective, start: Point) -> Callable[[torch.Tensor], torch.Tensor]:
    """From a step's target to the feasible point that `lr` makes of it."""
    lr = objective.per_parameter("lr")

    def place(target: torch.Tensor) -> torch.Tensor:
        x = torch.lerp(start.x, target, lr)
        if objective.penalty is None:
            return x
        # Scaled steps only ever approach a zero or a bound, so the last stretch is taken whole.
        reach = start.eps**0.25 * (float(target.abs().max()) or math.inf)
        if (target - start.x).abs().max() <= reach:
            x = torch.where(lr > 0, target, x)
        return objective.penalty.project(x)

    return place
