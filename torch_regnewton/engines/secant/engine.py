"""Secant iterations in a row: how many make a step, and when they have nothing more to give."""

import math
from dataclasses import dataclass, replace

from ...curvature.hessian import HessianCurvature
from ...curvature.secant.matrix import SecantCurvature
from ...iteration.adaptive import SearchState, adaptive_step, model_at
from ...iteration.context import Outcome
from ...iteration.learning_rate import has_lr, scale_by_lr
from ...iteration.model import MAX_AUTO_DENSE_SIZE
from ...methods.cubic import is_saddle
from ...objective.caller import Recording
from ...objective.point import Point
from ...objective.work import WORK_PER_PARAMETER
from ..protocol import Declined, Engine, Moved, Then
from ..step import CALLS_IN_A_STEP
from .iteration import secant_iteration

_TINY_WORK = 8e5  # under a millisecond, so that even a whole Hessian is no expense
_MOST_ITERATIONS = 400  # as many as a Newton step may take products
_MOST_TAPED = 60
_FIXED_WORK = 1e6  # of an iteration, besides the closure's
_BRIEF_SHARE = 6  # a brief step has a sixth as many iterations as all before it
_BRIEF_WORK, _BRIEF_RANGE = 1e7, (2, 5)  # or as many as make a step's fixed cost small
_NEWTON_GAIN = 0.1  # of the gradient: what a Newton step leaves where its model holds
_STEADY = 0.02  # asymmetry of the pairs, below which the loss is as good as quadratic
_EXTENT_PERIOD = 5  # iterations: ‖x‖ is only a rough bound on steps
_PATIENCE = 12  # iterations that the loss cannot show, and that do not halve the gradient either


@dataclass(frozen=True)
class SecantState:
    H: float | None = None
    """For secant iterations, whose norm is their own."""
    owed: int = 0
    """Iterations that a short first step has left to this one."""
    unseen: int = 0
    """Iterations too fine for the loss to show, since the gradient was `least_gradient`."""
    least_gradient: float = math.inf


class Secant(Engine[SecantState]):
    name = "secant"
    summary = "It learns curvature from gradients, as LBFGS does."
    State = SecantState

    def recording(self, usual: Recording) -> Recording | None:
        request, known = self.step.task.request, self.step.run.curvature
        linear = usual.watch_layers and known.has_met_linear
        all_exact = known.exact_steps > 0 and known.secant is None
        if linear or all_exact or not request.tries_secant:
            return None
        survey = request.structured and (known.secant is None or known.secant.start is None)
        return replace(usual, on_demand=True, survey=survey)

    def obstacle(self) -> str | None:
        request, objective = self.step.task.request, self.step.objective
        if not request.is_auto:
            return None if request.tries_secant else request.obstacle
        if self.step.linear() is not None:
            return "exact steps are cheap for one linear layer"
        traits, size = objective.traits, objective.layout.size
        tiny = traits.frozen_work + traits.trained_work <= _TINY_WORK
        if tiny and size <= MAX_AUTO_DENSE_SIZE and not traits.detaches:
            return "exact steps are cheap for so small a fit, and sturdier"
        return None if objective.is_separable else "a prox that ties entries needs a solve anyway"

    def run(self) -> Moved | Declined:
        step, context, objective = self.step, self.step.context, self.step.objective
        objective.expect_products(False)
        if objective.traits.custom_functions and not context.curvatures.has_secant:
            HessianCurvature(objective, step.point).audit_gradient()
        step.use_tape()
        self._matrix = context.curvatures.secant(step.point)
        self._outcome, self._iterations, self._halted = Outcome(step.point), 0, True
        restriction = step.adaptive.restriction(context.geometry, context.solver)
        if objective.is_separable and not restriction:
            self._run_iterations()
        moved = self._outcome.point is not step.point
        if not self._halted or (moved and has_lr(objective)):  # lr scales one move
            return Moved(self._outcome)
        if not step.task.request.is_auto:
            return Moved(self._solver_iterations(self._outcome.point))
        return Moved(self._outcome, Then.NEXT) if moved else Declined("its steps gain nothing")

    def observe(self, outcome: Outcome) -> None:
        if self.step.is_short and outcome.curvature == SecantCurvature.name:
            self.state = SecantState(owed=CALLS_IN_A_STEP)

    def _run_iterations(self) -> None:
        objective, start = self.step.objective, self.step.point
        if not self.step.context.continued:
            self.state = SecantState(self.state.H, self.state.owed)
        self._halted, self._extent = False, 1.0
        self._first: Point | None = None
        self._iterate(self._count())
        while self._newton_would_go_on(start):
            self._iterate(CALLS_IN_A_STEP)
        end = scale_by_lr(objective, start, self._outcome.point)
        if self._first and end.loss > start.loss:  # the chord of a long path crosses a ridge
            end = scale_by_lr(objective, start, self._first)
        self._outcome = replace(self._outcome, point=end)

    def _count(self) -> int:
        context, objective, brief = self.step.context, self.step.objective, self.step.task.brief
        if objective.can_tape and (context.continued or self.step.task.minimizing):
            # As many as cost what the step's real closure calls do.
            each = objective.work + _FIXED_WORK + WORK_PER_PARAMETER * objective.layout.size
            count = min(_MOST_TAPED, round(objective.traits.frozen_work / each))
            return max(count, CALLS_IN_A_STEP // 2 if brief else CALLS_IN_A_STEP + self.state.owed)
        if not brief:
            return CALLS_IN_A_STEP + self.state.owed
        fewest, most = _BRIEF_RANGE
        least = min(most, max(fewest, round(_BRIEF_WORK / (objective.work or 1.0))))
        return min(CALLS_IN_A_STEP, max(least, self._matrix.seen // _BRIEF_SHARE))

    def _newton_would_go_on(self, start: Point) -> bool:
        """On an ill-conditioned quadratic, its solver takes far more than twenty products."""
        return (
            not (self._halted or self.step.task.brief)
            and len(start.x) > MAX_AUTO_DENSE_SIZE
            and self._iterations < _MOST_ITERATIONS
            and self._outcome.point.gradient_size > _NEWTON_GAIN * start.gradient_size
            and self._matrix.pairs.asymmetry() < _STEADY
        )

    def _iterate(self, count: int) -> None:
        step, context, point, state = self.step, self.step.context, self._outcome.point, self.state
        for _ in range(count):
            if self._iterations % _EXTENT_PERIOD == 0:
                self._extent = max(1.0, point.sizes.x_norm)
            fine = state.unseen < _PATIENCE and not context.history.is_at_floor(point)
            H, matrix = step.H_to_try(state.H), self._matrix
            done = secant_iteration(step.adaptive, context, matrix, point, H, self._extent, fine)
            if done is None:
                self._halted, state = True, SecantState(unseen=_PATIENCE)
                break
            self._outcome, point = done.outcome, done.outcome.point
            self._iterations += 1
            step.pass_on(done.next_H)
            if done.visible or point.gradient_size < state.least_gradient / 2:
                state = SecantState(done.next_H, least_gradient=point.gradient_size)
            else:
                state = SecantState(done.next_H, 0, state.unseen + 1, state.least_gradient)
            if not has_lr(step.objective):  # or else they only find the step's one move
                step.record(self.name, done.outcome)
            elif self._iterations == 1:
                self._first = point
        self.state = state

    def _solver_iterations(self, point: Point) -> Outcome:
        """Newton's own iteration on B, for any prox, geometry or search, and below rounding."""
        step, context, method = self.step, self.step.context, self.step.adaptive
        for _ in range(CALLS_IN_A_STEP):
            curvature = SecantCurvature(step.objective, point, self._matrix.metric(point.gradient))
            step.method, outcome = adaptive_step(method, context, point, step.method, curvature)
            if not outcome.halt or outcome.point is not point:
                step.record(self.name, replace(outcome, curvature=SecantCurvature.name))
            if ended := outcome.halt or not outcome.point.gradient_size:
                break
            self._matrix.learn_step(point, outcome.point)
            point = outcome.point
        if ended and method.rule.cubic:  # B is positive definite, also at a saddle
            model = model_at(method, context, outcome.point, step.method)
            if is_saddle(model, step.method.H):
                step.method, outcome = adaptive_step(
                    method, context, outcome.point, SearchState(), model.curvature
                )
                step.record(self.name, outcome)
                return outcome
        return replace(outcome, curvature=SecantCurvature.name)
