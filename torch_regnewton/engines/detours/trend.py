"""Follow the drift of many short steps.

Under ripples, G says little about the slope that they lie on. Near a singular minimum, each Newton
step gains only a fixed share. In both cases the steps add up to a direction worth going on in.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...iteration.context import Outcome
from ...iteration.precision import negligible_change
from ..protocol import Declined, Moved, Then
from .base import UNWELCOME, Detour

_PERIOD = 8  # steps: a run that needs fewer pays nothing, and a longer one a call in eight
_MAX_DOUBLINGS = 20  # six decades; the next look can go on from there


@dataclass(frozen=True)
class TrendState:
    anchor: Tensor | None = None
    steps: int = 0
    """Exact ones, since x was at `anchor`."""


class Trend(Detour[TrendState]):
    name = "trend"
    summary = "It goes on along the last steps."
    State = TrendState

    def obstacle(self) -> str | None:
        if not self.is_welcome:
            return UNWELCOME
        if not self.step.context.continued and self.state.anchor is not None:
            self.state = TrendState()
        return None if self.state.steps >= _PERIOD else "too few exact steps have been taken"

    def run(self) -> Moved | Declined:
        objective, point = self.step.objective, self.step.point
        assert self.state.anchor is not None
        start, drift = point.x, point.x - self.state.anchor
        for doublings in range(_MAX_DOUBLINGS):
            x = torch.add(start, drift, alpha=2**doublings)
            further = objective.evaluate(objective.feasible(x))
            if not (further.finite and further.loss < point.loss - negligible_change(point)):
                break
            point = further
        self.state = TrendState(point.x)
        if point is self.step.point:
            return Declined("the loss does not fall along the last steps")
        return self.moved(Outcome(point), Then.NEXT, trusted=True)

    def observe(self, outcome: Outcome) -> None:
        if self.is_welcome and not (outcome.halt or outcome.curvature):
            anchor, x = self.state.anchor, outcome.point.x
            known = anchor is not None and anchor.shape == x.shape
            self.state = TrendState(anchor, self.state.steps + 1) if known else TrendState(x)
