"""Many small fits that are summed in one loss, as with a curve for each pixel.

Secant pairs show only the largest of them. Their Gauss-Newton matrix is block diagonal, so in the
norm of its diagonal a few products serve all, whatever their number and their sizes.
"""

import math
from dataclasses import dataclass, replace

import torch

from ..curvature.gauss_newton.curvature import GaussNewtonCurvature
from ..curvature.gauss_newton.linearization import NotSquares, read_squares
from ..iteration.adaptive import SearchState, adaptive_step
from ..iteration.context import Halt
from ..linalg.operator import random_signs
from .protocol import Declined, Engine, Moved, Terms

_FEWEST = 64  # fits; secant pairs soon learn fewer
_FIRST_WAIT, _TRIAL = 36, 90  # closure calls: an easy run is over by then; about three iterations
_TOLERANCE, _MOST_PRODUCTS = 0.05, 40  # fits that are alike have few clusters of eigenvalues


@dataclass(frozen=True)
class SeparateState:
    ruled_out: str | None = None
    H: float | None = None
    """None until the fits have been found separate."""


class SeparateFits(Engine[SeparateState]):
    name = "separate fits"
    summary = "It takes Gauss-Newton iterations on many fits. torch_regnewton.batched is faster."
    State = SeparateState
    _is_easy = False
    """The solve has ended by itself. It then serves small fits too, which the loss cannot show."""

    def obstacle(self) -> str | None:
        request, objective = self.step.task.request, self.step.objective
        if not request.is_auto:
            return request.obstacle
        if objective.traits.differenced or not objective.recording.keep_graph:
            return "it needs the closure's graph, and its second derivatives"
        if self.step.linear() is not None:
            return "exact steps are cheap for one linear layer"
        return self.state.ruled_out if self._axes() else "no long axis is common to all tensors"

    def terms(self) -> Terms:
        return Terms(_FIRST_WAIT, _TRIAL, enough=-math.inf if self._is_easy else math.inf)

    def run(self) -> Moved | Declined:
        step, objective = self.step, self.step.objective
        curvature = GaussNewtonCurvature(objective, objective.with_graph(step.point))
        if reason := self._coupling(curvature):
            self.state = SeparateState(reason)
            return Declined(reason)
        context, search = step.context, SearchState(step.H_to_try(self.state.H), _TOLERANCE)
        norm = context.curvatures.scaled_metric(curvature, False, always=True, update=True)
        curvature.most_products, before = _MOST_PRODUCTS, objective.hvps
        search, done = adaptive_step(step.adaptive, context, step.point, search, curvature, norm)
        self._is_easy = objective.hvps - before < _MOST_PRODUCTS
        if done.halt and not (self._is_easy and done.halt is Halt.SOLVED):
            return Declined("its last step gained nothing")
        if self._is_easy and context.curvatures.has_secant:  # or it would guide the verdict's solve
            context.curvatures.secant(step.point).forget()
        self.state = SeparateState(H=search.H)
        step.pass_on(search.H or done.H)
        return Moved(replace(done, curvature=curvature.name))

    def _axes(self) -> list[int]:
        """The first or the last, if it has the same great length in all tensors."""
        parameters = self.step.objective.layout.parameters
        lengths = {axis: {(p.shape or [1])[axis] for p in parameters} for axis in (0, -1)}
        return [axis for axis, each in lengths.items() if len(each) == 1 and min(each) >= _FEWEST]

    def _coupling(self, curvature: GaussNewtonCurvature) -> str | None:
        try:
            read_squares(curvature.objective, curvature.point)
        except NotSquares as error:
            return str(error)
        if self.state.H or any(self._is_separate(curvature, axis) for axis in self._axes()):
            return None
        return "the fits depend on each other"

    def _is_separate(self, curvature: GaussNewtonCurvature, axis: int) -> bool:
        """Whether a move of a random half leaves the gradients of the others as they are."""
        layout, x = curvature.objective.layout, curvature.point.x
        half = random_signs((layout.parameters[0].shape[axis],), x, seed=3) > 0
        masks = [torch.zeros_like(p) for p in layout.parameters]
        for mask in masks:
            mask.movedim(axis, -1).copy_(half).mul_(1 + 1j if mask.is_complex() else 1)
        moved = layout.flatten(masks)
        return not (curvature(moved * random_signs(x.shape, x, seed=4)) * (1 - moved)).any()
