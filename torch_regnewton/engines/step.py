"""One step under way: what the optimizer has asked for, and where the engines have got to."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..curvature.base import Request
from ..curvature.choice import Curvatures
from ..curvature.linear.curvature import LinearCurvature
from ..iteration.adaptive import AdaptiveMethod, SearchState
from ..iteration.context import Outcome, StepContext
from ..iteration.learning_rate import has_lr
from ..iteration.precision import RunHistory, changes_since
from ..monitor.journal import Journal
from ..objective.caller import Group
from ..objective.capture import Closure
from ..objective.objective import Objective
from ..objective.point import Point
from ..objective.ranks import Ranks
from ..objective.watch import Observed
from .state import RunState

CALLS_IN_A_STEP = 20  # as in one of torch's LBFGS
_PRODUCT_COST = 2  # closure calls


@dataclass(frozen=True)
class Method:
    """The papers' method of an optimizer class."""

    State: type[Any]
    advance: Callable[[StepContext, Point, Any], tuple[Any, Outcome]]
    is_saddle: Callable[[StepContext, Point, Any], bool]
    after_detour: Callable[[Any, bool], Any]
    """(state, whether the method was doing well) ↦ what still holds."""
    self_tuning: bool
    adaptive: AdaptiveMethod | None
    """The rule and the search of RegNewton or CubicNewton, for which all engines can stand in."""


@dataclass(frozen=True)
class Task:
    """What an optimizer asks of a step."""

    method: Method
    closure: Closure | None
    observed: Observed | None
    """Inside `watch()`, what stands in for the closure."""
    groups: Sequence[Group]
    parameters: list[Tensor]
    """Those that are trained."""
    ranks: Ranks
    request: Request
    geometry: Any
    solver: str
    minibatch: bool | None
    """The user's word on whether each step sees a new batch."""
    minimizing: bool
    brief: bool
    """So many steps are left that this one may end early, to report."""
    tol: float | None
    """A relative gap to the least value that is small enough."""
    warn_once: Callable[[str], None]
    journal: Journal

    @property
    def is_certain(self) -> bool:
        """Nobody has to find out whether the objective is one batch of many."""
        return self.minibatch is not None or self.minimizing


class CurrentStep:
    """Engines read it, and set `method`. It is thrown away if the step fails."""

    context: StepContext
    point: Point
    """The latest. It and `context` are there once `begin` has been called."""
    origin: Point
    """Against which the step's progress is judged."""

    def __init__(self, task: Task, run: RunState) -> None:
        self.task, self.run = task, run
        self.method = run.method or task.method.State()
        self.traits = run.closure
        self.engine = run.choice.engine
        """The last that has run, in this step or an earlier one."""
        self.has_begun = False
        self.is_untested = self.is_short = False
        """Nothing is known yet of whether the objective is a batch; and the step was kept short."""
        self.may_idle = False
        """The engine makes progress that neither the loss nor the gradient shows."""
        self.is_last_resort = False
        """The engine runs out of turn, since those below it cannot go on."""
        self.returned: Any = None
        self.undo: Callable[[], None] | None = None
        """For an engine that moves the parameters without `objective`."""
        self.full_batch = ExitStack()
        """What holds from the first closure call until the step ends, or leaves for a batch."""
        self._tape: ExitStack | None = None

    def begin(self, objective: Objective, point: Point) -> None:
        task, run = self.task, self.run
        history, curvature = run.history, run.curvature
        loss_jump, continued = changes_since(run.fingerprint, point, history)
        if not (continued := objective.ranks.all(continued, point.x)):
            history, curvature = RunHistory(), curvature.after_change()
            objective.cache.clear()  # the features may be among what changed
        self.context = StepContext(
            objective,
            Curvatures(objective, task.request, curvature, self.number),
            task.journal,
            task.geometry,
            task.solver,
            history.including(point),
            loss_jump,
            continued,
            task.method.self_tuning,
        )
        self.point = self.origin = point
        self.has_begun = True

    @property
    def number(self) -> int:
        return self.run.report.step + 1 if self.run.report else 1

    @property
    def objective(self) -> Objective:
        return self.context.objective

    @property
    def adaptive(self) -> AdaptiveMethod:
        assert self.task.method.adaptive is not None
        return self.task.method.adaptive

    @property
    def is_settled(self) -> bool:
        """Any number of iterations may be spent on this objective, and no `lr` scales them."""
        return (self.context.continued or self.task.is_certain) and not has_lr(self.objective)

    @property
    def cost(self) -> int:
        """So far, in closure calls."""
        return self.objective.evaluations + _PRODUCT_COST * self.objective.hvps

    def linear(self) -> LinearCurvature | None:
        """The curvature at `point`, if it is ours to choose and the closure is one linear layer."""
        return self.context.curvatures.linear_at(self.point) if self.task.request.is_auto else None

    def is_saddle(self, point: Point) -> bool:
        return self.task.method.is_saddle(self.context, point, self.method)

    def H_to_try(self, own: float | None) -> float | None:
        """An engine's norm is its own, and so is its H. But a user's search has one for all."""
        return self.method.H if self.adaptive.given_search else own

    def pass_on(self, H: float) -> None:
        """What the search has answered last."""
        if self.adaptive.given_search:
            self.method = SearchState(H)

    def record(self, engine: str, outcome: Outcome) -> None:
        """Note an iteration, unless the method has halted where it stood."""
        point, context = outcome.point, self.context
        if outcome.halt and point is self.point:
            return
        curvature = outcome.curvature or context.curvatures.latest_name or "none"
        grad_norm = point.gradient_size if isinstance(context.geometry, str) else math.nan
        context.journal.add(
            engine, curvature, point.loss, grad_norm, outcome.H, outcome.damping, outcome.trials
        )

    def use_tape(self) -> None:
        """From here on a tape stands in for the closure, if a frozen part makes that worthwhile."""
        if self._tape is None and self.objective.can_tape:
            self._tape = self.full_batch.enter_context(ExitStack())
            self._tape.enter_context(self.objective.on_tape())

    def confirmed(self, outcome: Outcome) -> Outcome:
        """Leave the tape, with the closure's own word on the point reached."""
        if self._tape is None:
            return outcome
        with self._tape:
            return replace(outcome, point=self.objective.confirmed(outcome.point))
