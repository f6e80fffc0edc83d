"""Solve the generalized linear model that is seen in a closure, and call that only to confirm."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

from ...curvature.linear.curvature import LinearCurvature
from ...glm.autograd import Autograd
from ...glm.solver import GlmSolver, Iteration, Tuning
from ...iteration.adaptive import TIGHTEST_TOLERANCE, SearchState
from ...iteration.context import Outcome
from ...iteration.descent import judge
from ...iteration.learning_rate import has_lr
from ...iteration.precision import loss_noise, negligible_change
from ...linalg.operator import NonFiniteCurvature
from ...objective.point import Point
from ...search import Trial
from ...subproblem.damping import H_for_damping
from ..protocol import Declined, Engine, Moved, Terms
from .recognition import Recognized, recognize

# Relative gaps at which a step ends and reports: an answer to use, and then nearly every digit.
# The last digits and the verdict are left to Newton steps on the closure itself.
_FLOAT32_GOALS, _FLOAT64_GOALS = (4e-5, 1e-8), (4e-7, 1e-11)
_ITERATIONS, _MOST_STEPS = 15, 6  # a fit that needs more is held back by float32 or by the sample
_OF_TOL = 0.2  # a gap at which the verdict will most likely find `tol` met
_IN_LOSS_UNITS = (
    *("H", "first_H", "change", "quadratic_change", "grad_norm", "new_grad_norm"),
    *("gradient_error", "damping", "curvature", "min_curvature", "residual"),
)
_SUPERLINEAR = 0.02  # a gain over the one before, which no sampled Hessian reaches
_MISS = 0.02  # of the forecast gain
_HARMLESS = 1e-3  # of the curvature: a damping that costs the exact steps nothing
# A matrix for each row costs so much that secant iterations reach a usable answer sooner.
_COUPLED_WAIT = 80  # closure calls
_NOT_LINEAR = "the loss is no sum over the rows of one linear layer on fixed inputs"
_SCALED = "lr can scale only a single iteration. Use lr=1"
_UNSETTLED = (
    "the objective is new, and may be one batch of many. Use minimize(), or minibatch=False"
)
_REFUTED = "further on, the closure's loss was not the one that its derivatives had suggested"
_DONE = "it has done its part, and the last digits are left to steps on the closure itself"
_VANISHED = 1e-8  # of the mean loss: separable classes without a penalty have no minimum


@dataclass(frozen=True)
class GlmState:
    refuted: bool = False
    """The closure has proved to be another loss than was recognized."""
    gap: float = math.inf
    steps: int = 0
    tuning: Tuning = field(default_factory=Tuning)
    cause: str | None = None
    """Why this objective was not recognized."""
    by_autograd: bool = False
    """A family's formulas have been refuted, but the closure's own loss may still serve."""

    def after_miss(self, found: Recognized) -> "GlmState":
        is_last = isinstance(found.problem.families[0], Autograd)
        return replace(self, refuted=True) if is_last else GlmState(by_autograd=True)


class Glm(Engine[GlmState]):
    name = "glm"
    summary = "It solves a generalized linear model without the closure."
    purpose = "one linear layer under a convex loss"
    State = GlmState
    _has_run = False

    def obstacle(self) -> str | None:
        step, request = self.step, self.step.task.request
        if not request.is_auto:
            return request.obstacle
        if not request.tuned:
            return "tuned=False or low_memory=True rules it out. Leave that at its default"
        if step.linear() is None and not step.context.curvatures.may_be_coupled:
            return step.context.curvatures.why_not_linear or _NOT_LINEAR
        jump = step.context.loss_jump
        if not self._has_run and (jump is None or abs(jump) > negligible_change(step.point)):
            self.state = GlmState(self.state.refuted, by_autograd=self.state.by_autograd)
        if not step.is_settled:
            return _SCALED if has_lr(step.objective) else _UNSETTLED
        if step.context.curvatures.may_be_coupled:
            return None
        if self.state.refuted:
            return _REFUTED
        if self._goal is None or self.state.steps >= _MOST_STEPS:
            return self.state.cause or _DONE
        return None

    def terms(self) -> Terms | None:
        waits = self.step.context.curvatures.may_be_coupled
        return Terms(_COUPLED_WAIT, math.inf) if waits else None

    def run(self) -> Moved | Declined:
        step, objective, curvatures = self.step, self.step.objective, self.step.context.curvatures
        self._has_run = True
        if curvatures.may_be_coupled:
            step.point, self.state = curvatures.admit_coupled(step.point), GlmState()
        point, curvature, state = step.point, step.linear(), self.state
        if curvature is None:
            return Declined(curvatures.why_not_linear or _NOT_LINEAR)
        objective.expect_products(True)
        if isinstance(found := recognize(curvature, state.by_autograd), str):
            self.state = replace(state, gap=0.0, cause=found)
            return Declined(found)
        self.reason = f"The family of the loss is {type(found.problem.families[0]).__name__}."
        search = self._judge if step.adaptive.given_search else None
        unit = self._unit = found.unit
        H = step.H_to_try(state.tuning.H and state.tuning.H * unit)
        tuning = replace(state.tuning, H=H and H / unit)
        solver = GlmSolver(found.problem, found.inward(point.x), found.margins, tuning, search)
        # Gaps are relative, so the problem must have about the closure's level.
        level = point.loss / found.unit - solver.reading.value
        if abs(level) > _MISS * abs(solver.reading.value):
            solver.aim_at(replace(found.problem, constant=level))
        self._offset = point.loss - unit * solver.reading.value
        done, gap = self._iterate(solver)
        target, tuning = found.outward(solver.x, point.x), solver.tuning
        forecast = unit * sum(iteration.gain for iteration, _ in done)
        if not loss_noise(point) < forecast < math.inf:
            self.state = replace(state, gap=0.0)  # it could only add float32's rounding
            return Declined(_DONE)
        usual_bend = unit * solver.reading.trace / found.problem.data.outputs
        missed = state.after_miss(found)
        del solver, found  # before the closure needs the memory
        end, noise = objective.evaluate(target), negligible_change(point)
        gain = point.loss - end.loss if end.finite else -math.inf
        if gain < forecast / 2 - noise:
            objective.move_to(point.x)
            self.state = missed
            return Declined(_REFUTED)
        self.state = replace(state, gap=gap, steps=state.steps + 1, tuning=tuning)
        if abs(gain - forecast) > _MISS * forecast + noise:
            self.state, gap = missed, math.inf
        last = self._record(done, end)
        H, damping, bend = (value * unit for value in (last.H, last.damping, last.bend))
        next_H = self._H_for_exact_steps(curvature, max(usual_bend, damping))
        step.method = SearchState(next_H, TIGHTEST_TOLERANCE)
        step.pass_on(unit * (tuning.H or last.H))
        if 0 < tuning.rate < _SUPERLINEAR:  # the verdict may as well look now
            gap = min(gap, tuning.last_gain * tuning.rate)
        return Moved(Outcome(end, None, H, damping, last.trials, bend, curvature.name, gap))

    @property
    def _goal(self) -> float | None:
        goals = _FLOAT64_GOALS if self.step.point.eps < 1e-10 else _FLOAT32_GOALS
        first = max(goals[0], _OF_TOL * (self.step.task.tol or 0.0))
        # Where they cost much, the last digits are left to the verdict's own step.
        last = max(goals[1], self.step.point.eps**0.75 / 16 * self.step.objective.is_costly)
        return next((goal for goal in (first, last) if goal < self.state.gap), None)

    def _judge(self, trial: Trial) -> tuple[bool, float]:
        """Show the user's search a trial in the closure's units."""
        scaled = {name: self._unit * getattr(trial, name) for name in _IN_LOSS_UNITS}
        trial = replace(trial, loss=self._unit * trial.loss + self._offset, **scaled)
        accept, H = judge(self.step.context.journal, self.step.adaptive.search, trial)
        return accept, H / self._unit

    def _record(self, done: list[tuple[Iteration, float]], end: Point) -> Iteration:
        """Count their losses back from the closure's own at the `end`. Returns the last."""
        unit, journal = self._unit, self.step.context.journal
        moves = [(iteration, ended) for iteration, ended in done if iteration.gain]
        for index, (iteration, ended) in enumerate(moves, 1):
            loss = end.loss + unit * sum(later.gain for later, _ in moves[index:])
            figures = unit * iteration.H, unit * iteration.damping, iteration.trials
            journal.add(self.name, LinearCurvature.name, loss, math.nan, *figures, ended)
        return moves[-1][0]

    def _H_for_exact_steps(self, curvature: LinearCurvature, stiffness: float) -> float:
        """One that damps the run's largest gradient a little, as if those steps had led here.

        Near a minimum, a first guess of H would let rounding move x along flat directions.
        """
        step, point = self.step, self.step.point
        growth = step.context.history.largest_gradient / (point.gradient_size or math.inf)
        slope = growth * curvature.metric().dual_norm(point.subgradient) or 1.0
        cubic = step.adaptive.rule.cubic
        return H_for_damping(_HARMLESS * stiffness, slope, slope / stiffness if cubic else None)

    def _iterate(self, solver: GlmSolver) -> tuple[list[tuple[Iteration, float]], float]:
        """Each iteration with the time of its end, and the gap that they leave."""
        goal, done = self._goal or 0.0, []
        vanished = _VANISHED * min(solver.problem.data.blocks.height, abs(solver.reading.value))
        with suppress(NonFiniteCurvature):  # out of float32's range; exact steps have more
            for last in islice(solver.iterations(goal), _ITERATIONS):
                done.append((last, time.perf_counter()))
                self.step.objective.hvps += last.products
                if abs(solver.reading.value) <= vanished or not last.gain > 0:
                    return done, 0.0
                if last.gap <= goal:
                    break
            return done, last.gap
        return done, 0.0
