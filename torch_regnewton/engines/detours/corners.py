"""Steps for a convex loss whose curvature sits in narrow corners, as Huber's on a large target.

There G knows only the corners that x is in, and a Newton step stops at the next. What G failed to
predict of recent gradients, r = g₊ − g − Gs, shows the corners nearby. So the step is
s = −(G + B)⁻¹g, in the norm B that BFGS makes of those pairs, with a line search.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...curvature.base import ClosureCurvature
from ...curvature.scales import secant_scales
from ...geometry import EUCLIDEAN, Metric
from ...geometry.secant import SecantMetric
from ...iteration.context import Outcome, StepContext
from ...iteration.model import QuadraticModel
from ...iteration.precision import EXPLAINED, loss_noise, negligible_change
from ...iteration.refine import line_minimum
from ...linalg.operator import NonFiniteCurvature, basis_limit
from ...objective.point import Point
from ...subproblem.damping import H_for_damping
from ..protocol import Declined, Moved, Then
from .base import UNWELCOME, Detour

_PAIRS = 30  # more gained nothing on Huber regressions of 20 to 70 columns
_FIRST_LOOK = 4  # the first steps from afar miss on any loss
_HARD = 4  # trials: a smooth loss yields to the search's interpolation in two or three
_CONVEX = 0.01  # of the damping: less negative curvature than this is rounding error
_TOLERANCE = 0.1  # B is only a guess
_SMOOTH_STEPS = 3  # in a row, since by luck a single step may meet no corner
# Steps that the loss cannot show. Each may settle a corner, and a minimum has one for each entry.
_PATIENCE, _MAX_PATIENCE = 3, 200


@dataclass(frozen=True)
class CornerPairs:
    steps: Tensor
    responses: Tensor
    """r for each row of `steps`."""
    smooth: int = 0
    """Steps in a row that G predicted well."""
    idle: int = 0
    """Steps in a row that did not lower the loss visibly."""


@dataclass(frozen=True)
class CornersState:
    pairs: CornerPairs | None = None
    """While the run is among corners."""


class Corners(Detour[CornersState]):
    name = "corners"
    summary = "The loss has narrow corners, which it learns from recent steps."
    State = CornersState

    def obstacle(self) -> str | None:
        if not self.step.context.continued and self.state.pairs:
            self.state = CornersState()
        if not self.is_welcome:
            return UNWELCOME
        return None if self.state.pairs else "the Hessian explains how the gradient changes"

    def run(self) -> Moved | Declined:
        assert self.state.pairs is not None
        pairs, outcome = _corner_step(self.step.context, self.step.point, self.state.pairs)
        self.state = CornersState(pairs)
        if outcome is None:
            return Declined("its step has gained nothing")
        self.step.may_idle = pairs is not None
        return self.moved(outcome, Then.END, trusted=False)

    def observe(self, outcome: Outcome) -> None:
        looks = self.is_welcome and self.step.engine != self.name
        if looks and (pairs := _corner_behind(self.step.context, outcome)):
            self.state = CornersState(pairs)

    def sees_a_way_on(self, point: Point) -> bool:
        if self.is_welcome and (pairs := _corner_at_stall(self.step.context, point)):
            self.state = CornersState(pairs)
            return True
        return False


def _corner_behind(context: StepContext, outcome: Outcome) -> CornerPairs | None:
    """Look now and again, and after a hard step, whether the method's step crossed corners."""
    curvatures = context.curvatures
    due = curvatures.look_due or outcome.trials >= _HARD
    if not (due and context.continued and curvatures.age >= _FIRST_LOOK) or outcome.halt:
        return None
    latest, end = curvatures.latest, outcome.point
    if latest is None or outcome.min_curvature < -_CONVEX * outcome.damping:
        return None
    start = latest.point
    if end.gradient_size < EXPLAINED * start.gradient_size:  # Newton's model is doing well
        return None
    # A smooth rise in curvature would show at the far end.
    found = _first_pair(latest, start, end)
    return found and _first_pair(curvatures.at(end), end, start) and found


def _corner_at_stall(context: StepContext, point: Point) -> CornerPairs | None:
    """Look whether a corner is what stopped the run, unless the last such try gained nothing."""
    gained = point.loss < context.history.stalled_at - negligible_change(point)
    if not (gained and point.gradient_size):
        return None
    objective = context.objective
    reach = point.eps**0.25 * (float(point.x.norm()) or 1.0)  # well clear of rounding, yet near
    x = point.x - reach / point.gradient_size * point.subgradient
    near = objective.evaluate(objective.feasible(x))
    return _first_pair(context.curvatures.at(point), point, near) if near.finite else None


def _first_pair(curvature: ClosureCurvature, start: Point, end: Point) -> CornerPairs | None:
    """None unless G explains little of how the gradient changed over this step."""
    step, change = end.x - start.x, end.gradient - start.gradient
    if not float(step @ change) > negligible_change(start):
        return None
    product = curvature(step)
    if not 0 <= float(step @ product) < EXPLAINED * float(step @ change):
        return None
    return CornerPairs(step[None], (change - product)[None])


def _corner_step(
    context: StepContext, point: Point, state: CornerPairs
) -> tuple[CornerPairs | None, Outcome | None]:
    """No state means that the corners are behind; no outcome, that this step does not serve."""

    def norm(curvature: ClosureCurvature) -> Metric:
        base = curvature.metric() or secant_scales(state.steps, state.responses) or EUCLIDEAN
        return SecantMetric(base, state.steps, state.responses)

    model = QuadraticModel(context, point, _TOLERANCE, norm)
    try:
        step, objective = model.regularized(1.0), context.objective
    except (torch.linalg.LinAlgError, NonFiniteCurvature):  # type: ignore[attr-defined]
        # Rounding has cost B its positive definiteness.
        return None, None
    if not step.min_curvature > -_CONVEX:
        return None, None
    line = line_minimum(objective, point, step.target)
    end, multiple = line.found.point, line.length
    if end is point or torch.equal(end.x, point.x):
        return None, None

    moved, change = end.x - point.x, end.gradient - point.gradient
    response = change - multiple * step.product
    smooth = float(moved @ response) <= EXPLAINED**2 * abs(float(moved @ change))
    idle = end.loss > point.loss - loss_noise(point)
    state = replace(state, smooth=smooth * (state.smooth + 1), idle=idle * (state.idle + 1))
    if not smooth:
        kept = min(_PAIRS, max(2, basis_limit(point.x) // 4))
        steps = torch.cat([state.steps, moved[None]])[-kept:]
        responses = torch.cat([state.responses, response[None]])[-kept:]
        state = replace(state, steps=steps, responses=responses)
    H = H_for_damping(1.0, model.grad_norm or 1.0)
    outcome = Outcome(end, None, H, step.damping, 1, step.min_curvature)
    return None if state.smooth >= _SMOOTH_STEPS or state.idle >= min(
        _PATIENCE * len(point.x), _MAX_PATIENCE
    ) else state, outcome
