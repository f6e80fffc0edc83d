"""Leave a start so far out that the loss is piecewise linear."""

from dataclasses import replace

import torch
from torch import Tensor

from ...iteration.context import Outcome
from ...iteration.precision import RunHistory
from ...objective.objective import Objective
from ...objective.point import Point
from ..protocol import Declined, Moved, Stateless, Then
from .base import UNWELCOME, Detour

_SHRINKAGE = 8  # a decade in each closure call, and exact in binary
_MAX_SHRINKS = 12  # undoes a column of 1e10; a loss that is linear down to zero would never stop
_LINEAR = 0.8, 1.25  # degrees of growth that count as 1


class Saturation(Detour[Stateless]):
    name = "saturation"
    summary = "It shrinks a start at which the loss is saturated."

    def obstacle(self) -> str | None:
        if not self.is_welcome:
            return UNWELCOME
        return None if self.step.context.loss_jump is None else "the run is under way"

    def run(self) -> Moved | Declined:
        step = self.step
        nearer = _leave_saturation(step.objective, step.point)
        if nearer is step.point:
            return Declined("the loss does not fall in proportion to the parameters")
        step.origin = nearer
        step.context = replace(step.context, history=RunHistory().including(nearer))
        return Moved(Outcome(nearer), Then.NEXT)


def _leave_saturation(objective: Objective, point: Point) -> Point:
    """Shrink the parameters for as long as the loss falls in proportion."""
    for _ in range(_MAX_SHRINKS):
        if not _LINEAR[0] * point.loss < point.sizes.outward_slope < _LINEAR[1] * point.loss:
            break
        nearer = objective.evaluate(_shrunk(objective, point))
        if not (nearer.finite and nearer.loss < point.loss / (_SHRINKAGE / 2)):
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
