"""When a loss gets Gauss-Newton iterations, and in how many directions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ...curvature.gauss_newton.assembly import Plan
from ...curvature.gauss_newton.curvature import GaussNewtonCurvature
from ...curvature.gauss_newton.linearization import Linearization, NotSquares, require_squares
from ...curvature.hessian import HessianCurvature
from ...iteration.adaptive import SearchState
from ...iteration.context import Outcome
from ...iteration.learning_rate import has_lr, scale_by_lr
from ...iteration.model import MAX_AUTO_DENSE_SIZE
from ...linalg.memory import is_out_of_memory
from ...objective.caller import Recording
from ...search import bold
from ...subproblem.damping import H_for_damping
from ..protocol import Declined, Engine, Moved, Terms, Then
from ..schedule import log_gain
from ..step import CALLS_IN_A_STEP
from .iteration import H_to_start, gauss_newton_iteration

_FIRST_WAIT = 6  # iterations' cost: a turn in vain then adds at most half to the run so far
_SHORT_WAIT, _PASSES = 3, 6  # the same for a few parameters, and an iteration's calls besides J
_TRIAL, _LONG_TRIAL = 3, 8  # iterations
_FAST = 0.01  # of the loss, for each iteration
_FIRST_DIRECTIONS = 768  # on a network these gain almost as much as an exact step, until late
_CRAWL, _PATIENCE = 0.15, 3  # a gain, and how many iterations below it call for more directions
_OMITTED = 100  # times the damping: weaker directions would hardly move
_MOST_DIRECTIONS = 2**16  # more than memory allows
_COARSE = 1e-6  # rounding error, at which J is no better than secant curvature


@dataclass(frozen=True)
class SquaresState:
    ruled_out: str | None = None
    """Why, if the loss has proved unsuitable."""
    cost: float | None = None
    """Of an iteration, in closure calls. None before the first look."""
    favoured: bool = False
    """A curve or a differential equation, on which other curvature seldom does as well."""
    directions: int = _FIRST_DIRECTIONS
    crawled: int = 0
    """Slow iterations in a row that more directions might have helped."""
    H: float | None = None
    damping: float | None = None
    """Format 2 has this in place of H."""
    scales: Tensor | None = None
    plan: Plan | None = None

    def widened(self, slow: bool) -> "SquaresState":
        if slow and self.crawled + 1 >= _PATIENCE:
            return replace(self, directions=min(_MOST_DIRECTIONS, 2 * self.directions), crawled=0)
        return replace(self, crawled=self.crawled + 1 if slow else 0)


class LeastSquares(Engine[SquaresState]):
    name = "least squares"
    summary = "It takes Gauss-Newton iterations on a sum of squares."
    purpose = "a sum of squares"
    State = SquaresState
    _model: Linearization | None = None
    _spent = 0.0
    _shortage: str | None = None

    def recording(self, usual: Recording) -> Recording | None:
        turn = self.step.run.choice.turns.get(self.name)
        if self.state.ruled_out or turn is None or turn.wait > 0 or usual.watch_layers:
            return None
        return replace(usual, on_demand=True, residuals=True)

    def obstacle(self) -> str | None:
        if reason := self.state.ruled_out or self._obstacle_of_options():
            return reason
        if self.state.cost is None:
            self._rule_out_on_failure(self._first_look)
        return self.state.ruled_out or self._shortage

    def terms(self) -> Terms | None:
        if (cost := self.state.cost) is None:
            return None
        if self._is_asked_for:
            return Terms(0.0, _LONG_TRIAL * cost, 3 / 4, enough=-math.inf)
        if self.state.favoured:
            wait = _SHORT_WAIT * cost if self._lets_secant_lead else 0.0
            return Terms(wait, _LONG_TRIAL * cost, 1 / _LONG_TRIAL, enough=_FAST / cost)
        return Terms(_FIRST_WAIT * cost, _TRIAL * cost)

    def run(self) -> Moved | Declined:
        self.step.use_tape()
        result = self._rule_out_on_failure(self._iteration)
        return result or Declined(
            self.state.ruled_out or self._shortage or "its last steps gained nothing"
        )

    @property
    def _is_asked_for(self) -> bool:
        return self.step.task.request.name == GaussNewtonCurvature.name

    @property
    def _lets_secant_lead(self) -> bool:
        """Of a few parameters, where J takes a long pass for each, or leaves something out."""
        objective = self.step.objective
        is_few = objective.layout.size <= MAX_AUTO_DENSE_SIZE and not self._is_asked_for
        return is_few and (objective.is_long or objective.traits.detaches)

    def _obstacle_of_options(self) -> str | None:
        step, objective = self.step, self.step.objective
        if self._is_asked_for:
            if restriction := step.adaptive.restriction(step.task.geometry, step.task.solver):
                return f"{restriction} leaves the Gauss-Newton matrix to the newton engine"
            if len(step.point.x) <= MAX_AUTO_DENSE_SIZE:
                return "for so few parameters, the newton engine forms the Gauss-Newton matrix"
        elif not step.task.request.is_auto:
            return step.task.request.obstacle
        if step.linear() is not None:
            return "exact steps are cheap for one linear layer"
        if objective.penalty is not None:
            return (
                "it takes no prox, and no masked gradient. Write a bounded parameter as the exp or "
                "the sigmoid of a free one"
            )
        if not objective.recording.keep_graph:
            return "it needs the closure's graph. Leave out low_memory=True"
        if objective.traits.differenced:
            return "it needs autograd's second derivatives, which this closure lacks"
        if step.point.eps >= _COARSE:
            return "half precision is too coarse for a Jacobian. Use float32 or float64"
        return None

    def _rule_out_on_failure(self, attempt: Callable[[], Moved | None]) -> Moved | None:
        objective = self.step.objective
        try:
            with objective.keeping_residuals():
                return attempt()
        except NotSquares as error:
            self.state = SquaresState(str(error))
        except (RuntimeError, MemoryError) as error:
            if objective.ranks.group is not None or not is_out_of_memory(error):
                raise
            self._shortage = "its matrices did not fit in memory at its last turn. Use fewer rows"
        return None

    def _linearized(self) -> Linearization:
        directions = math.inf if self._is_asked_for else self.state.directions
        return Linearization(self.step.objective, self.step.point, directions)

    def _first_look(self) -> None:
        objective, point = self.step.objective, self.step.point
        require_squares(objective, point)
        if self._lets_secant_lead:  # a closer look may never be needed
            self.state = SquaresState(None, _PASSES + len(point.x), favoured=True)
            return
        model = self._linearized()
        favoured = (
            self._is_asked_for or model.has_derivatives or len(point.x) <= MAX_AUTO_DENSE_SIZE
        )
        self.state = SquaresState(None, model.form.cost, favoured)
        self._model = model if favoured else None
        if favoured and objective.traits.custom_functions:
            HessianCurvature(objective, point).audit_gradient()

    def _cancelling(self) -> Tensor:
        """Such a column of J is rounding error, and its own scale would send its entry far out."""
        objective, curvatures = self.step.objective, self.step.context.curvatures
        known, point = curvatures.state.cancels, self.step.point
        if known is not None and known.shape == point.x.shape:
            return known
        return curvatures.cancelling(
            HessianCurvature(objective, objective.with_graph(point)), False
        )

    def _iteration(self) -> Moved | None:
        step, objective, state = self.step, self.step.objective, self.state
        model, self._model = self._model or self._linearized(), None
        if not model.differentiate(state.plan, state.scales):
            if self._is_asked_for:
                raise NotSquares("the Jacobian has failed its check")
            return None
        if model.has_faint_columns:
            model.hold_back(self._cancelling())
        state = replace(state, plan=model.plan, scales=model.scales, cost=model.form.cost)
        H = step.H_to_try(state.H) or H_to_start(model, state.damping)
        search = step.adaptive.given_search or bold
        done = gauss_newton_iteration(step.context, model, H, search)
        state = replace(state, H=done.next_H if done else None, damping=None)
        if done is None:
            self.state = replace(state, crawled=_PATIENCE).widened(model.omitted > 0)
            return None
        trial, slow = done.trial, log_gain(step.point, done.point) < _CRAWL
        self.state = state.widened(slow and model.omitted > _OMITTED * trial.damping)
        # Near a minimum, a first guess of H would let rounding move x along flat directions.
        length = trial.step_norm if step.adaptive.rule.cubic else None
        step.method = SearchState(H_for_damping(trial.damping, trial.grad_norm, length))
        step.pass_on(done.next_H)
        end, name = scale_by_lr(objective, step.point, done.point), GaussNewtonCurvature.name
        self._spent += model.form.cost
        over = self._spent >= CALLS_IN_A_STEP or step.task.brief or has_lr(objective)
        outcome = Outcome(end, None, trial.H, trial.damping, trial.attempt + 1, curvature=name)
        return Moved(outcome, Then.END if over else Then.AGAIN, model.form.cost)
