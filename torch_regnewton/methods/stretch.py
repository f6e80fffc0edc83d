"""Secant iterations in a row: how many make a step, and when they have nothing more to give."""

import math
from dataclasses import dataclass, replace

from ..curvature.secant.estimate import Estimate, SecantCurvature
from ..iteration.context import Outcome, StepContext
from ..iteration.learning_rate import has_lr, scale_by_lr
from ..iteration.model import MAX_AUTO_DENSE_SIZE
from ..objective.point import Point
from .secant import secant_iteration

ITERATIONS = 20  # in a step, as in one of torch's LBFGS
_MOST_ITERATIONS = 400  # as many as a Newton step may take products
_MOST_TAPED = 60
_OWN_WORK = 1e6, 50  # of an iteration besides the closure's: fixed, and for each entry of x
_BRIEF_SHARE = 6  # a brief step has a sixth as many iterations as all before it
_BRIEF_WORK, _BRIEF_RANGE = 1e7, (2, 5)  # or as many as make a step's fixed cost small
_NEWTON_GAIN = 0.1  # of the gradient: what a Newton step leaves where its model holds
_STEADY = 0.02  # asymmetry of the pairs, below which the loss is as good as quadratic
_EXTENT_PERIOD = 5  # iterations: ‖x‖ is only a rough bound on steps
_PATIENCE = 12  # iterations that the loss cannot show, and that do not halve the gradient either


@dataclass(frozen=True)
class Pace:
    H: float | None = None
    """For secant iterations, whose norm is their own."""
    owed: int = 0
    """Iterations that a careful step has left to this one."""
    unseen: int = 0
    """Iterations too fine for the loss to show, since the gradient was `least_gradient`."""
    least_gradient: float = math.inf


class Stretch:
    def __init__(
        self, context: StepContext, estimate: Estimate, point: Point, pace: Pace, cubic: bool
    ) -> None:
        self._context, self._estimate, self._cubic = context, estimate, cubic
        self.outcome = Outcome(point)
        self.pace = pace if context.continued else Pace(pace.H, pace.owed)
        self.iterations, self.rate, self.halted = 0, 0.0, False
        """`rate` is the latest iterations' gain for each closure call."""
        self._first: Point | None = None
        self._extent = 1.0

    def run(self) -> None:
        objective, start = self._context.objective, self.outcome.point
        self._iterate(self._count())
        while self._newton_would_go_on(start):
            self._iterate(ITERATIONS)
        end = scale_by_lr(objective, start, self.outcome.point)
        if self._first and end.loss > start.loss:  # the chord of a long path crosses a ridge
            end = scale_by_lr(objective, start, self._first)
        self.outcome = replace(self.outcome, point=end)

    def _count(self) -> int:
        context, objective = self._context, self._context.objective
        if objective.can_tape and (context.continued or context.minimizing):
            # As many as cost what the step's real closure calls do.
            each = objective.work + _OWN_WORK[0] + _OWN_WORK[1] * objective.layout.size
            count = min(_MOST_TAPED, round(objective.traits.frozen_work / each))
            return max(count, ITERATIONS // 2 if context.brief else ITERATIONS + self.pace.owed)
        if not context.brief:
            return ITERATIONS + self.pace.owed
        fewest, most = _BRIEF_RANGE
        least = min(most, max(fewest, round(_BRIEF_WORK / (objective.work or 1.0))))
        return min(ITERATIONS, max(least, self._estimate.seen // _BRIEF_SHARE))

    def _newton_would_go_on(self, start: Point) -> bool:
        """On an ill-conditioned quadratic, its solver takes far more than twenty products."""
        return (
            not (self.halted or self._context.brief)
            and len(start.x) > MAX_AUTO_DENSE_SIZE
            and self.iterations < _MOST_ITERATIONS
            and self.outcome.point.gradient_size > _NEWTON_GAIN * start.gradient_size
            and self._estimate.pairs.asymmetry() < _STEADY
        )

    def _iterate(self, count: int) -> None:
        objective, point, pace = self._context.objective, self.outcome.point, self.pace
        loss, calls, name = point.loss, 0, SecantCurvature.name
        for _ in range(count):
            if self.iterations % _EXTENT_PERIOD == 0:
                self._extent = max(1.0, point.sizes.x_norm)
            fine = pace.unseen < _PATIENCE and not self._context.history.is_at_floor(point)
            done = secant_iteration(
                objective, self._estimate, point, pace.H, self._cubic, self._extent, fine
            )
            if done is None:
                self.halted, pace = True, Pace(unseen=_PATIENCE)
                break
            point, calls, self.iterations = done.point, calls + done.trials, self.iterations + 1
            if done.visible or point.gradient_size < pace.least_gradient / 2:
                pace = Pace(done.next_H, least_gradient=point.gradient_size)
            else:
                pace = Pace(done.next_H, 0, pace.unseen + 1, pace.least_gradient)
            self.outcome = Outcome(point, None, done.H, done.damping, done.trials, curvature=name)
            if self.iterations == 1 and has_lr(objective):
                self._first = point
        self.pace, self.rate = pace, (loss - point.loss) / max(calls, 1)
