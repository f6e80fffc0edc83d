"""Many small fits that are summed in one loss, as with a curve for each pixel.

Secant pairs show only the largest of them. Their Gauss-Newton matrix is block diagonal, so in the
norm of its diagonal a few products serve all, whatever their number and their sizes.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..curvature.gauss_newton.curvature import GaussNewtonCurvature
from ..curvature.gauss_newton.linearization import NotSquares, read_squares
from ..iteration.adaptive import SearchState, adaptive_step
from ..iteration.context import Halt
from ..linalg.operator import random_signs
from ..objective.point import Point
from .protocol import Declined, Engine, Moved, Terms

_FEWEST = 64  # fits; secant pairs soon learn fewer
_FIRST_WAIT, _TRIAL = 36, 90  # closure calls: an easy run is over by then; about three iterations
_REACH = 0.5  # of an entry's size, or of its mean size in all fits
_TOLERANCE, _MOST_PRODUCTS = 0.05, 40  # fits that are alike have few clusters of eigenvalues


@dataclass(frozen=True)
class SeparateState:
    ruled_out: str | None = None
    axis: int | None = None
    """Along which the fits have been found separate."""
    H: float | None = None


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
        self.state = replace(self.state, H=search.H)
        step.pass_on(search.H or done.H)
        return Moved(replace(done, point=self._within_reach(done.point), curvature=curvature.name))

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
        if self.state.axis not in self._axes():
            found = (axis for axis in self._axes() if self._is_separate(curvature, axis))
            self.state = SeparateState(axis=next(found, None))
        return "the fits depend on each other" if self.state.axis is None else None

    def _is_separate(self, curvature: GaussNewtonCurvature, axis: int) -> bool:
        """Whether a move of a random half leaves the gradients of the others as they are."""
        x, places = curvature.point.x, self._places(axis)
        moved = places[random_signs((len(places),), x, seed=3) > 0].flatten()
        move = torch.zeros_like(x).index_copy_(0, moved, random_signs(moved.shape, x, seed=4))
        return not curvature(move).index_fill(0, moved, 0).any()

    def _within_reach(self, end: Point) -> Point:
        """The others' gains would hide a fit that leaps to where its curve is flat."""
        assert self.state.axis is not None
        start, places = self.step.point, self._places(self.state.axis)
        sizes, moves = start.x[places].abs(), (end.x - start.x)[places]
        reach = _REACH * sizes.maximum(sizes.mean(0))
        excess = (moves.abs() / reach).nan_to_num_(0, 0).amax(1, keepdim=True)
        if not excess.max() > 1:
            return end
        x = start.x.index_add(0, places.flatten(), (moves / excess.clamp_min(1)).flatten())
        nearer = self.step.objective.evaluate(self.step.objective.feasible(x))
        return nearer if nearer.finite and nearer.loss < start.loss else end

    def _places(self, axis: int) -> Tensor:
        """For each fit, where its entries lie in x."""
        layout = self.step.objective.layout
        pieces = torch.arange(layout.size, device=layout.device).split(layout.sizes)
        shaped = (piece.view(*p.shape, -1) for piece, p in zip(pieces, layout.parameters))
        return torch.cat(
            [each.movedim(axis % (each.dim() - 1), 0).flatten(1) for each in shaped], 1
        )
