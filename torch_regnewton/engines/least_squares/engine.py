"""When a loss gets Gauss-Newton iterations, and in how many directions."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ...curvature.gauss_newton.assembly import Plan
from ...curvature.gauss_newton.curvature import MAX_MATRIX_SIZE, GaussNewtonCurvature
from ...curvature.gauss_newton.holding import MOST_HELD, held_entries
from ...curvature.gauss_newton.linearization import (
    Linearization,
    NotSquares,
    has_squares,
    read_squares,
)
from ...curvature.hessian import HessianCurvature
from ...iteration.adaptive import SearchState
from ...iteration.context import Outcome
from ...iteration.learning_rate import has_lr, scale_by_lr
from ...iteration.model import MAX_AUTO_DENSE_SIZE
from ...linalg.memory import is_out_of_memory
from ...monitor import messages
from ...objective.caller import Recording
from ...search import bold
from ...subproblem.damping import H_for_damping, damping_for_H
from ..protocol import Declined, Engine, Moved, Terms, Then
from ..step import CALLS_IN_A_STEP
from .iteration import H_to_start, gauss_newton_iteration

_FIRST_WAIT = 6  # iterations' cost: a turn in vain then adds at most half to the run so far
_SHORT_WAIT, _PASSES = 3, 6  # the same for a few parameters, and an iteration's calls besides J
_LEAST_WAIT = _FIRST_WAIT * _PASSES  # whatever J costs, so until then no call is spent to find out
_TRIAL, _LONG_TRIAL = 3, 8  # iterations
_FAST = 0.01  # of the loss, for each iteration
_FIRST_DIRECTIONS = 384  # on a network these gain almost as much as an exact step, until late
_SHORTFALL, _PATIENCE = 1.0, 2  # beyond it, twice the directions gain about twice as much
_WIDE = 3000  # parameters, beyond which secant iterations make a faster start on an equation
_MOST_DIRECTIONS = 2**16  # more than memory allows
_COARSE = 1e-6  # rounding error, at which J is no better than secant curvature
_TOO_SOON = "it waits until the run is long enough to pay for a closer look at the loss"
_NO_JACOBIAN = (
    "no Jacobian has passed its check. Each residual must depend on a few rows of data, and not on "
    "all of them, as it does under BatchNorm or after a Fourier transform"
)


@dataclass(frozen=True)
class SquaresState:
    ruled_out: str | None = None
    """Why, if the loss has proved unsuitable."""
    cost: float | None = None
    """Of an iteration, in closure calls. None before the first look."""
    favoured: bool = False
    """A curve or a small differential equation, on which other curvature seldom does as well."""
    directions: int = _FIRST_DIRECTIONS
    crawled: int = 0
    """Iterations in a row that more directions or rows would have helped."""
    H: float | None = None
    damping: float | None = None
    """A network has this in place of H, since its ‖g‖ jumps with the distance from the valley."""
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
    _hitch: str | None = None
    """Why it has failed in this step, which need not last."""

    def recording(self, usual: Recording) -> Recording | None:
        turn = self.step.run.choice.turns.get(self.name)
        if self.state.ruled_out or turn is None or turn.wait > 0 or usual.watch_layers:
            return None
        return replace(usual, on_demand=True, residuals=True)

    def obstacle(self) -> str | None:
        if reason := self._obstacle_of_options():
            return reason
        reason = self.state.ruled_out or self._obstacle_of_objective()
        if reason is None and self.state.cost is None:
            self._rule_out_on_failure(self._first_look)
            reason = _TOO_SOON if self.state == SquaresState() else None
        return self._told(reason or self.state.ruled_out or self._hitch)

    def terms(self) -> Terms | None:
        if (cost := self.state.cost) is None:
            return None
        if self._is_asked_for:
            return Terms(0.0, _LONG_TRIAL * cost, 3 / 4, enough=-math.inf)
        if self.state.favoured:
            wait = _SHORT_WAIT * cost if self._lets_secant_lead else 0.0
            return Terms(wait, _LONG_TRIAL * cost, 1 / _LONG_TRIAL, enough=_FAST / cost)
        return Terms(_FIRST_WAIT * cost - _LEAST_WAIT, _TRIAL * cost)

    def run(self) -> Moved | Declined:
        self.step.use_tape()
        result = self._rule_out_on_failure(self._iteration)
        return result or Declined(
            self._told(self.state.ruled_out or self._hitch) or "its last steps gained nothing"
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

    def _told(self, reason: str | None) -> str | None:
        """Whoever asks for these steps on a large sum of squares must know if they get others."""
        objective, point = self.step.objective, self.step.point
        is_missed = reason and self._is_asked_for and len(point.x) > MAX_MATRIX_SIZE
        if is_missed and has_squares(objective, point):
            objective.warn_once(messages.inexact_gauss_newton(str(reason)))
        return reason

    def _obstacle_of_options(self) -> str | None:
        step = self.step
        if self._is_asked_for:
            if restriction := step.adaptive.restriction(step.task.geometry, step.task.solver):
                return f"{restriction} leaves the Gauss-Newton matrix to the newton engine"
            if len(step.point.x) <= MAX_AUTO_DENSE_SIZE:
                return "for so few parameters, the newton engine forms the Gauss-Newton matrix"
        elif not step.task.request.is_auto:
            return step.task.request.obstacle
        if step.linear() is not None:
            return "exact steps are cheap for one linear layer"
        if not step.objective.recording.keep_graph:
            return "it needs the closure's graph. Leave out low_memory=True"
        return None

    def _obstacle_of_objective(self) -> str | None:
        step, objective = self.step, self.step.objective
        if not objective.is_separable:
            return "it takes no prox but Box and L1"
        if objective.penalty is not None and len(held_entries(step.point)) > MOST_HELD:
            return f"over {MOST_HELD} entries rest at a bound or a zero, or have a masked gradient"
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
            self._hitch = "its matrices did not fit in memory at its last turn. Use fewer rows"
        return None

    def _linearized(self) -> Linearization:
        directions = math.inf if self._is_asked_for else self.state.directions
        return Linearization(self.step.objective, self.step.point, directions)

    def _first_look(self) -> None:
        objective, point = self.step.objective, self.step.point
        is_few = len(point.x) <= MAX_AUTO_DENSE_SIZE
        is_likely = self._is_asked_for or is_few or objective.traits.differentiates
        if not is_likely and 0 < self.step.run.iterations < _LEAST_WAIT:
            return
        is_plain = not any(term.reweighted for term in read_squares(objective, point))
        if is_few and not objective.ranks.all(is_plain, point.x):
            raise NotSquares(
                "exact steps suit a few parameters better, under a function of squares"
            )
        if self._lets_secant_lead:  # a closer look may never be needed
            self.state = SquaresState(None, _PASSES + len(point.x), favoured=True)
            return
        if not (is_likely or self.step.run.iterations):
            return
        model = self._linearized()
        is_wide = model.is_reduced and len(point.x) > _WIDE
        favoured = self._is_asked_for or is_few or (objective.traits.differentiates and not is_wide)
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
                raise NotSquares(_NO_JACOBIAN)
            self._hitch = _NO_JACOBIAN
            return None
        if model.has_faint_columns:
            model.hold_back(self._cancelling())
        state = replace(state, plan=model.plan, scales=model.scales, cost=model.form.cost)
        search = step.adaptive.given_search or bold
        H = step.H_to_try(state.H) or H_to_start(model, state.damping)
        done = gauss_newton_iteration(step.context, model, H, search)
        state = replace(state, H=None, damping=None)
        if done is None:
            self.state = replace(state, crawled=_PATIENCE).widened(not model.is_exact)
            return None
        trial = done.trial
        if model.is_network:
            state = replace(state, damping=damping_for_H(done.next_H, trial.grad_norm))
        else:
            state = replace(state, H=done.next_H)
        self.state = state.widened(done.shortfall > _SHORTFALL)
        # Near a minimum, a first guess of H would let rounding move x along flat directions.
        length = trial.step_norm if step.adaptive.rule.cubic else None
        step.method = SearchState(H_for_damping(trial.damping, trial.grad_norm, length))
        step.pass_on(done.next_H)
        end, name = scale_by_lr(objective, step.point, done.point), GaussNewtonCurvature.name
        self._spent += model.form.cost
        over = self._spent >= CALLS_IN_A_STEP or step.task.brief or has_lr(objective)
        outcome = Outcome(end, None, trial.H, trial.damping, trial.attempt + 1, curvature=name)
        return Moved(outcome, Then.END if over else Then.AGAIN, model.form.cost)
