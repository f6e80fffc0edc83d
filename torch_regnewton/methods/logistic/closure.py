"""A step that solves the logistic regression seen in a closure, and calls that only to confirm."""

import math
from dataclasses import dataclass, field, replace
from itertools import islice

from ...curvature.linear.curvature import LinearCurvature
from ...curvature.logistic.recognition import recognize
from ...iteration.context import Outcome, StepContext
from ...iteration.precision import loss_noise, negligible_change
from ...objective.point import Point
from .newton import LogisticNewton
from .tuning import Tuning

# Relative gaps at which a step ends and reports: an answer to use, and then nearly every digit.
# The last digits and the verdict are left to Newton steps on the closure itself.
_FLOAT32_GOALS, _FLOAT64_GOALS = (4e-5, 1e-8), (4e-7, 1e-11)
_ITERATIONS, _MOST_STEPS = 15, 6  # a fit that needs more is held back by float32 or by the sample
_MISS = 0.02  # of the forecast gain
_VANISHED = 1e-8  # mean loss: separable classes without a penalty have no minimum


@dataclass(frozen=True)
class LogisticState:
    refuted: bool = False
    """The closure has proved to be no logistic regression."""
    gap: float = math.inf
    steps: int = 0
    tuning: Tuning = field(default_factory=Tuning)


def logistic_step(
    context: StepContext, point: Point, state: LogisticState, curvature: LinearCurvature
) -> tuple[LogisticState, Outcome | None]:
    """No outcome means that an ordinary step has to be taken."""
    objective = context.objective
    goals = _FLOAT64_GOALS if point.eps < 1e-10 else _FLOAT32_GOALS
    goal = next((goal for goal in goals if goal < state.gap), None)
    if state.refuted or goal is None or state.steps >= _MOST_STEPS:
        return state, None
    done_with = replace(state, gap=0.0)
    if (found := recognize(curvature)) is None:
        return done_with, None

    newton = LogisticNewton(found.problem, found.inward(point.x), found.margins, state.tuning)
    if found.problem.tilt is not None:  # gaps are relative, so F must have the closure's level
        level = point.loss / found.unit - newton.reading.value
        newton.aim_at(replace(found.problem, constant=level))
    forecast = 0.0
    for last in islice(newton.iterations(goal), _ITERATIONS):
        objective.hvps += last.products
        forecast += last.gain * found.unit
        vanished = abs(newton.reading.value) <= _VANISHED * found.problem.data.blocks.height
        if last.gap <= goal or vanished:
            break
    if not loss_noise(point) < forecast < math.inf:  # it could only add float32's rounding
        return done_with, None
    target, tuning, unit = found.outward(newton.x, point.x), newton.tuning, found.unit
    del newton, found  # before the closure needs the memory

    end, noise = objective.evaluate(target), negligible_change(point)
    gain = point.loss - end.loss if end.finite else -math.inf
    refuted = abs(gain - forecast) > _MISS * forecast + noise
    if gain < forecast / 2 - noise:
        objective.move_to(point.x)
        return replace(state, refuted=True), None
    gap = 0.0 if vanished or not last.gain else last.gap
    H, damping, bend = (value * unit for value in (last.H, last.damping, last.bend))
    outcome = Outcome(end, None, H, damping, last.trials, bend, curvature.name)
    return LogisticState(refuted, gap, state.steps + 1, tuning), outcome
