"""What all the optimizers share: groups, rollback, reports and `minimize`."""

import operator
import time
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch.optim.optimizer import Optimizer, ParamsT

from ..checkpoint import schema
from ..checkpoint.schema import KEY, RunState
from ..curvature.base import Request
from ..curvature.choice import Curvatures, CurvatureState
from ..geometry import check_geometry
from ..methods.context import Outcome, StepContext
from ..methods.driver import Method, drive
from ..methods.fingerprint import Fingerprint, changes_since
from ..methods.precision import RunHistory
from ..methods.reporting import report_of
from ..methods.stopping import StoppingRule
from ..monitor import messages
from ..monitor.progress import progress_bar
from ..monitor.report import StepReport
from ..monitor.warnings import warn
from ..objective.backward import release
from ..objective.caller import Recording
from ..objective.capture import Closure
from ..objective.hooks import muted_hooks
from ..objective.objective import Objective
from ..objective.point import Point
from ..objective.ranks import Ranks
from ..objective.traits import ClosureTraits, TraitsChanged
from .arguments import (
    Options,
    RestartOptions,
    check_choice,
    check_count,
    check_dense_size,
    check_group,
    check_number,
)

_SMALL_LR = 0.1  # between the defaults of Adam or SGD and any sensible damping of a Newton step
_AMPLE_STEPS = 200  # left to `minimize`: beside so many, a few brief ones cost it nothing


@dataclass
class _Minimizing:
    """What the steps of one `minimize` call pass along."""

    gtol: float | None
    steps_left: int
    last: tuple[Point, Objective] | None = None


class NewtonOptimizer(Optimizer):
    """A subclass names its method's `_State`, and runs the method in `_advance`."""

    state: Any
    _minimizing: _Minimizing | None
    _State: ClassVar[type[Any]]
    _Options: ClassVar[type[Options]] = Options
    _solvers: ClassVar[tuple[str, ...]] = ("auto", "cg", "lanczos", "dense")
    _takes_scaling_functions: ClassVar[bool] = False

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], options: Options, process_group: Any = None
    ) -> None:
        check_choice(f"solver of {self._name}", options.solver, self._solvers)
        self._set_up(options, Ranks.given(process_group), set())
        self._constructed = False
        super().__init__(params, defaults)
        self._check_parameters()
        self._constructed = True

    @property
    def report(self) -> StepReport | None:
        """The last step's report; None before the first."""
        return self._run.report

    def step(self, closure: Closure | None = None) -> Any:
        """Take one accepted step, and return what the closure's first call returned.

        After any exception, parameters and state are as they were before the call.
        """
        started = time.perf_counter()
        if closure is None:
            self._check_closure_free()
        elif not callable(closure):
            raise messages.not_callable(closure)
        before = run = self._run
        after = objective = None
        while after is None:
            objective, point = self._objective(closure, run, objective)
            try:
                hooked = () if run.closure.own_gradient else objective.trainable
                with torch.no_grad(), objective.kernels(), muted_hooks(hooked):
                    if (point := point or self._first_point(objective)) is None:
                        return objective.returned
                    self._run = after = self._take_step(objective, point, run, started)
            except BaseException as error:
                self._run = before
                self._cache.clear()
                objective.abort()
                if not isinstance(error, TraitsChanged):
                    raise
                run = replace(run, closure=objective.traits)
                objective.clear_grads()
            finally:
                if self._minimizing is None:
                    self._announce_changes()
                    release([objective.returned])
        assert after.report is not None and objective is not None
        for logger in self._options.loggers:
            logger(after.report)
        return objective.returned

    def minimize(
        self,
        closure: Closure,
        *,
        max_steps: int = 1000,
        gtol: float | None = None,
        progress: bool = False,
    ) -> StepReport:
        """Step until `grad_norm <= gtol`, by default until the dtype allows no more.

        Returns the last report, and warns with the cause if the run did not converge.
        """
        if not callable(closure):
            raise messages.not_callable(closure)
        gtol = None if gtol is None else check_number("gtol", gtol, zero_allowed=True)
        self._minimizing = minimizing = _Minimizing(gtol, check_count("max_steps", max_steps))
        try:
            with progress_bar(self._name, progress) as advance_bar:
                while True:
                    minimizing.steps_left -= 1
                    before = self.state.get(KEY)
                    self.step(closure)
                    if (report := self.report) is None or self.state[KEY] is before:
                        raise messages.no_loss()
                    advance_bar(report)
                    if report.status != "running":
                        break
        finally:
            self._minimizing = None
            self._announce_changes()
        if not report.converged:
            warn(messages.not_converged(self._name, report, gtol))
        return report

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
            if self._constructed:
                self._check_parameters()
        except BaseException:
            self.param_groups.pop()
            raise
        if self.param_groups[-1]["lr"] < _SMALL_LR:
            self._warn_once(messages.SMALL_LR)
        if KEY in self.state:  # a new group may bring new kinds of layers
            self._run = replace(self._run, closure=ClosureTraits(), curvature=CurvatureState())

    def state_dict(self) -> dict[str, Any]:
        return schema.pack(super().state_dict(), self._run, self._method, self.param_groups)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        groups = self.param_groups
        super().load_state_dict(schema.unpack(state_dict, self._method, self._State, groups))
        self._cache.clear()

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only groups and state; hooks and schedulers' patches stay behind likewise.
        ours = (
            "_options",
            "_ranks",
            "_warned",
            "_cache",
            "_written",
            "_minimizing",
            "_constructed",
        )
        of_subclass = {
            name: value
            for name, value in vars(self).items()
            if name.startswith("_") and not name.startswith("_optimizer_") and name not in ours
        }
        attributes = of_subclass | super().__getstate__()
        return schema.pack_pickle(attributes, self._run, self._options, self._warned)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if schema.is_pickle(state):
            state, options, warned = schema.unpack_pickle(
                state, self._method, self._State, self._Options
            )
            self._set_up(options, Ranks(), warned)
        super().__setstate__(state)

    # What a subclass may override.

    def _advance(self, context: StepContext, point: Point, state: Any) -> tuple[Any, Outcome]:
        """One step of the method from `point`."""
        raise NotImplementedError

    def _is_saddle(self, context: StepContext, point: Point, state: Any) -> bool:
        """Whether to go on from a point whose gradient is small enough to stop."""
        return False

    def _is_self_tuning(self, state: Any, minimizing: bool) -> bool:
        """The user asked for a minimum, and not for a paper's iterates, so any step is welcome."""
        options = self._options
        return isinstance(options, RestartOptions) and options.H is None and options.restart

    def _after_detour(self, state: Any, end: Point, trusted: bool) -> Any:
        """What still holds of the method's state after a step that was not its own."""
        return self._State()

    def _request(self) -> Request:
        options = self._options
        return Request(tuned=options.tuned and not options.low_memory and options.solver != "dense")

    def _recording(self, run: RunState, closure: Closure | None) -> Recording:
        return Recording(not self._options.low_memory, run.curvature.wants_layers(self._request()))

    def _objective_kind(self) -> type[Objective]:
        return Objective

    def _check_closure_free(self) -> None:
        raise messages.missing_closure(self._name)

    def _check_group(self, group: dict[str, Any]) -> None:
        check_group(group, self._name, self.defaults)

    # The phases of a step.

    def _objective(
        self, closure: Closure | None, run: RunState, abandoned: Objective | None
    ) -> tuple[Objective, Point | None]:
        """Within `minimize` that may be the last step's, with the point where it ended."""
        recording, groups = self._recording(run, closure), self.param_groups
        if self._minimizing is not None and self._minimizing.last is not None:
            (point, last), self._minimizing.last = self._minimizing.last, None
            same = last.closure is closure and last.traits is run.closure
            if same and last.resumes(point, groups, recording):
                return last, point
        objective = self._objective_kind()(
            closure, groups, recording, run.closure, self._ranks, self._cache, self._warn_once
        )
        if abandoned is not None:
            objective.closure_calls, objective.hvps = abandoned.closure_calls, abandoned.hvps
            objective.restarts = abandoned.restarts + 1
        return objective, None

    def _first_point(self, objective: Objective) -> Point | None:
        point = objective.start()
        if point is not None and not point.finite:
            raise messages.not_finite(point.loss)
        if point is not None and point.backward.found_gradients:
            self._warn_once(messages.EARLIER_GRADIENTS)
        return point

    def _take_step(
        self, objective: Objective, point: Point, run: RunState, started: float
    ) -> RunState:
        number = run.report.step + 1 if run.report else 1
        context = self._context(objective, point, run, number)
        state, rest = run.method or self._State(), run.rest
        gtol, last_step = None, False
        if self._minimizing is not None:
            gtol, last_step = self._minimizing.gtol, self._minimizing.steps_left == 0
        method = Method(self._advance, self._is_saddle, self._after_detour)
        rule = StoppingRule(gtol, last_step)
        progress = drive(method, rule, context, point, state, run.detours, rest)

        end = progress.outcome.point
        objective.finish(end)
        if self._minimizing is not None:
            self._minimizing.last = end, objective
        report = report_of(context, point, progress, run.report, time.perf_counter() - started)
        fingerprint = None if objective.closure is None else Fingerprint.of(end)
        curvature = context.curvatures.state
        return RunState(
            report,
            progress.state,
            curvature,
            objective.traits,
            progress.history,
            fingerprint,
            progress.rest,
            progress.detours,
        )

    def _context(
        self, objective: Objective, point: Point, run: RunState, number: int
    ) -> StepContext:
        history, curvature, options = run.history, run.curvature, self._options
        minimizing = self._minimizing is not None
        loss_jump, continued = changes_since(run.fingerprint, point, history)
        if not (continued := objective.ranks.all(continued, point.x)):
            history, curvature = RunHistory(), curvature.after_change()
            self._cache.clear()  # the features may be among what changed
        return StepContext(
            objective,
            Curvatures(objective, self._request(), curvature, number),
            options.geometry,
            options.solver,
            history.including(point),
            loss_jump,
            continued,
            minimizing,
            self._is_self_tuning(run.method or self._State(), minimizing),
            brief=self._minimizing is not None and self._minimizing.steps_left >= _AMPLE_STEPS,
        )

    def _announce_changes(self) -> None:
        """Steps write past autograd's version counters; let stale graphs fail as they should."""
        moved = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        torch.autograd.graph.increment_version(moved)

    def _set_up(self, options: Options, ranks: Ranks, warned: set[str]) -> None:
        self._options, self._ranks, self._warned = options, ranks, warned
        self._cache: dict[str, Any] = {}
        self._written: tuple[RunState, list[Any]] = RunState(), []
        self._minimizing = None
        self._constructed = True

    def _check_parameters(self) -> None:
        entries = [(group["prox"], p) for group in self.param_groups for p in group["params"]]
        if self._options.solver == "dense":
            check_dense_size([p for _, p in entries])
        trainable = [(prox, p) for prox, p in entries if p.requires_grad]
        metric_only = not self._takes_scaling_functions
        geometry = check_geometry(self._options.geometry, trainable, metric_only=metric_only)
        self._options = replace(self._options, geometry=geometry)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    @property
    def _run(self) -> RunState:
        # Reading takes as long as a small model's step, so it is done only if `state` has changed.
        plain, (run, written) = self.state.get(KEY, {}), self._written
        if len(plain) == len(written) and all(map(operator.is_, plain.values(), written)):
            return run
        return schema.read_run(plain, self._State)

    @_run.setter
    def _run(self, run: RunState) -> None:
        self.state[KEY] = plain = schema.write_run(run)
        self._written = run, list(plain.values())

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _method(self) -> str:
        """The public class, also for a user's subclass of it."""
        package = __name__.partition(".")[0] + "."
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith(package))
