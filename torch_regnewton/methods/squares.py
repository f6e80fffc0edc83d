"""Give Gauss-Newton iterations their turns on a sum of squares, for as long as they pay."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..curvature.gauss_newton.assembly import Plan
from ..curvature.gauss_newton.curvature import GaussNewtonCurvature
from ..curvature.gauss_newton.linearization import Linearization, may_be_squares
from ..iteration.context import Outcome, StepContext
from ..iteration.learning_rate import has_lr, scale_by_lr
from ..iteration.model import MAX_AUTO_DENSE_SIZE
from ..objective.call import is_out_of_memory
from ..objective.point import Point
from .marquardt import marquardt_iteration
from .stretch import ITERATIONS

_FIRST_WAIT = 6  # iterations' cost: a turn in vain then adds at most half to the run so far
_WINDOW, _LONG_WINDOW = 3, 8  # iterations between verdicts
_FAST = 0.01  # of the loss, for each iteration
_FIRST_DIRECTIONS = 768  # on a network these gain almost as much as an exact step, until late
_CRAWL, _PATIENCE = 0.15, 3  # a gain, and how many iterations below it call for more directions
_OMITTED = 100  # times the damping: weaker directions would hardly move
_RIVAL_TRIAL = 40  # closure calls: the first secant iterations only return to the valley's floor
_MOST_DIRECTIONS = 2**16  # more than memory allows
_MOST_DOUBLINGS = 6
_COARSE = 1e-6  # rounding error, at which J is no better than secant curvature


@dataclass(frozen=True)
class SquaresState:
    first_wait: float | None = None
    """In closure calls of other curvature. None before the first look; infinite if ruled out."""
    wait: float = 0.0
    lost: int = 0
    """Turns in a row."""
    rival_rate: float = math.inf
    """What other curvature last gained of the loss's logarithm, for each closure call."""
    iterations: int = 0
    gain: float = 0.0
    cost: float = 0.0
    """Of the iterations since the last verdict."""
    directions: int = _FIRST_DIRECTIONS
    crawled: int = 0
    """Slow iterations in a row that more directions might have helped."""
    damping: float | None = None
    scales: Tensor | None = None
    plan: Plan | None = None

    @property
    def has_turn(self) -> bool:
        return self.first_wait is not None and self.wait <= 0

    def after_rival(self, old: Point, new: Point, cost: float) -> "SquaresState":
        if self.wait == math.inf:
            return self
        rate, share = _gain(old, new) / max(cost, 1), min(1.0, cost / ITERATIONS)
        rate += 0 if self.rival_rate == math.inf else (1 - share) * (self.rival_rate - rate)
        return replace(self, wait=self.wait - cost, rival_rate=rate)

    def after_iteration(self, gain: float, cost: float) -> "SquaresState":
        count, gain, cost = self.iterations + 1, self.gain + gain, self.cost + cost
        favoured = self.first_wait == 0
        if count < (_LONG_WINDOW if favoured else _WINDOW):
            return replace(self, iterations=count, gain=gain, cost=cost)
        if gain > self.rival_rate * cost or (favoured and gain > _FAST * count):
            return replace(self, lost=0, iterations=0, gain=0.0, cost=0.0)
        return self.giving_way(cost / 8 if favoured else 2 * cost)

    def widened(self, slow: bool) -> "SquaresState":
        if slow and self.crawled + 1 >= _PATIENCE:
            return replace(self, directions=min(_MOST_DIRECTIONS, 2 * self.directions), crawled=0)
        return replace(self, crawled=self.crawled + 1 if slow else 0)

    def giving_way(self, cost: float) -> "SquaresState":
        wait = max(_RIVAL_TRIAL, cost) * 2 ** min(self.lost, _MOST_DOUBLINGS)
        return replace(self, wait=wait, lost=self.lost + 1, iterations=0, gain=0.0, cost=0.0)


_RULED_OUT = SquaresState(math.inf, math.inf)


def squares_step(
    context: StepContext, point: Point, state: SquaresState, cubic: bool
) -> tuple[SquaresState, Outcome | None]:
    """No outcome means that other curvature is to take this step."""
    objective = context.objective
    if not context.continued and state.first_wait is not None:
        state = replace(state, wait=min(state.wait, state.first_wait), lost=0)
    if state.wait > 0 or not _is_possible(context, point):
        return state, None
    if state.first_wait is None and not objective.ranks.all(may_be_squares(point), point.x):
        return _RULED_OUT, None
    try:
        with objective.keeping_residuals():
            state, outcome = _iterations(context, point, state, cubic)
    except (RuntimeError, MemoryError) as error:
        if objective.ranks.group is not None or not is_out_of_memory(error):
            raise
        return _RULED_OUT, None
    if outcome is None:
        return state, None
    return state, replace(outcome, point=scale_by_lr(objective, point, outcome.point))


def _is_possible(context: StepContext, point: Point) -> bool:
    objective = context.objective
    plain = objective.penalty is None and not objective.traits.differenced
    return plain and objective.recording.keep_graph and point.eps < _COARSE


def _iterations(
    context: StepContext, point: Point, state: SquaresState, cubic: bool
) -> tuple[SquaresState, Outcome | None]:
    """As many as cost what a step of secant iterations does."""
    objective, outcome, spent = context.objective, None, 0.0
    asked = context.curvatures.request.name == GaussNewtonCurvature.name
    while True:
        model = Linearization(objective, point, math.inf if asked else state.directions)
        if model.form is None:
            return _RULED_OUT, outcome
        cost = model.form.cost
        if state.first_wait is None:
            favoured = asked or model.has_derivatives or len(point.x) <= MAX_AUTO_DENSE_SIZE
            wait = 0.0 if favoured else _FIRST_WAIT * cost
            state = SquaresState(wait, wait)
            if wait:
                return state, None
        if not model.differentiate(state.plan, state.scales):
            return _RULED_OUT if asked else state.giving_way(_FIRST_WAIT * cost), outcome
        state, cost = replace(state, plan=model.plan, scales=model.scales), model.form.cost
        if (done := marquardt_iteration(objective, model, state.damping, cubic)) is None:
            state = replace(state, damping=None, crawled=_PATIENCE).widened(model.omitted > 0)
            return state.giving_way(_FIRST_WAIT * cost), outcome
        gain, narrow = _gain(point, done.point), model.omitted > _OMITTED * done.damping
        state = replace(state, damping=done.next_damping).widened(narrow and gain < _CRAWL)
        state = state if asked else state.after_iteration(gain, cost)
        point, spent, name = done.point, spent + cost, GaussNewtonCurvature.name
        outcome = Outcome(point, None, done.H, done.damping, done.trials, curvature=name)
        if spent >= ITERATIONS or context.brief or state.wait > 0 or has_lr(objective):
            return state, outcome
        del model  # free its graph


def _gain(old: Point, new: Point) -> float:
    """The fall of the logarithm of a positive loss, and something like it for any other."""
    share = (old.loss - new.loss) / (max(abs(old.loss), abs(new.loss)) or 1.0)
    return -math.log1p(-min(share, 0.999))
