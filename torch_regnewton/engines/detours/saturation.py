"""Leave a start so far out that the loss is piecewise linear."""

from dataclasses import replace

from ...iteration.context import Outcome
from ...iteration.precision import RunHistory
from ...iteration.refine import leave_saturation
from ..protocol import Declined, Moved, Stateless, Then
from .base import UNWELCOME, Detour


class Saturation(Detour[Stateless]):
    name = "saturation"

    def obstacle(self) -> str | None:
        if not self.is_welcome:
            return UNWELCOME
        return None if self.step.context.loss_jump is None else "the run is under way"

    def run(self) -> Moved | Declined:
        step = self.step
        nearer = leave_saturation(step.objective, step.point, linear_model=False)
        if nearer is step.point:
            return Declined("the loss does not fall in proportion to the parameters")
        step.origin = nearer
        step.context = replace(step.context, history=RunHistory().including(nearer))
        return Moved(Outcome(nearer), Then.NEXT)
