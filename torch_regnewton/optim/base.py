"""What all the optimizers share: groups, rollback, reports and `minimize`."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch.optim.optimizer import ParamsT

from ..checkpoint.schema import KEY
from ..curvature.base import Request
from ..curvature.choice import CurvatureState
from ..engines.state import RunState
from ..engines.step import Method, Task
from ..engines.verdict import STOPPED, StoppingRule
from ..geometry import check_geometry
from ..iteration.adaptive import AdaptiveMethod
from ..iteration.context import Outcome, StepContext
from ..monitor import messages
from ..monitor.account import Account
from ..monitor.journal import Journal
from ..monitor.progress import progress_bar
from ..monitor.report import StepReport
from ..monitor.warnings import warn
from ..objective.backward import release
from ..objective.caller import Recording
from ..objective.capture import Closure
from ..objective.objective import Objective, rate_of, solves_in_one_step
from ..objective.point import Point
from ..objective.ranks import Ranks
from ..objective.replicas import refuse_zero_redundancy
from ..objective.torch_compat import never_compiled
from ..objective.traits import ClosureTraits
from ..objective.watch import Observed
from .arguments import (
    Options,
    RestartOptions,
    check_choice,
    check_count,
    check_dense_size,
    check_group,
    check_number,
    check_one_direction,
)
from .explanation import describe_choices
from .lbfgs import SolveLimits
from .loop import Loop
from .persistent import Minimizing, PersistentOptimizer

_SMALL_LR = 0.1  # between the defaults of Adam or SGD and any sensible damping of a Newton step
_AMPLE_STEPS = 200  # left to `minimize`: beside so many, a few brief ones cost it nothing


class NewtonOptimizer(PersistentOptimizer):
    """A subclass names its method's `_State`, and runs the method in `_advance`."""

    _solvers: ClassVar[tuple[str, ...]] = ("auto", "cg", "lanczos", "dense")
    _takes_scaling_functions: ClassVar[bool] = False
    _takes_prox: ClassVar[bool] = True

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], options: Options, process_group: Any = None
    ) -> None:
        check_choice(f"solver of {self._name}", options.solver, self._solvers)
        refuse_zero_redundancy()
        self._set_up(options, Ranks.given(process_group), set())
        self._constructed = False
        super().__init__(params, defaults)
        self._check_parameters()
        self._constructed = True

    @never_compiled
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step. After any exception, parameters and state are those of the last step.

        Args:
            closure: Computes the loss and returns it. It may call `backward()`, as for LBFGS, but
                need not. It is called several times, so fetch a new batch outside it. Inside
                `watch()`, leave it out.

        Returns:
            What the closure's first call returned. The loss after the step is `report.loss`.

        Examples:
            >>> from torch_regnewton import RegNewton
            >>> x = torch.zeros(2, requires_grad=True)
            >>> optimizer = RegNewton([x])
            >>> optimizer.step(lambda: (x - 1).square().sum()).item()
            2.0
            >>> optimizer.report.loss < 2
            True
        """
        if closure is not None and not callable(closure):
            raise messages.not_callable(closure)
        if not self._trainable:
            self._warn_once(messages.ALL_FROZEN)
            with torch.enable_grad():
                return closure and closure()
        self._check_directions()
        if self._live.minimizing is not None:
            return self._logged_step(closure)
        try:
            if closure is not None and solves_in_one_step(self.param_groups[0]):
                return self._solve(closure, SolveLimits.of(self.param_groups[0]))
            return self._logged_step(closure)
        finally:
            self._announce_changes()

    def minimize(
        self,
        closure: Closure,
        *,
        max_steps: int = 1000,
        gtol: float | None = None,
        tol: float | None = None,
        progress: bool = False,
    ) -> StepReport:
        """Step until the run has converged. It is faster than a loop of `step` calls.

        Args:
            closure: As for `step`. It must compute the same loss throughout.
            max_steps: The most steps to take.
            gtol: Stop once `report.grad_norm` is at most this. By default the run goes on until
                only rounding error is left.
            tol: Stop once Newton's model promises a gain below this share of the objective. For a
                convex loss, that is the relative distance to the least value. The first of `tol`,
                `gtol` and `tolerance_grad` to be met ends the run.
            progress: Show a progress bar.

        Returns:
            The last step's report. If the run did not converge, a warning gives the cause. A logger
            may end the run by raising `StopIteration`; the status is then `"stopped"`.

        Examples:
            >>> from torch_regnewton import RegNewton
            >>> x = torch.zeros(2, requires_grad=True)
            >>> RegNewton([x]).minimize(lambda: (x - 1).cosh().sum(), gtol=1e-4).status
            'converged'
        """
        if not callable(closure):
            raise messages.not_callable(closure)
        gtol = None if gtol is None else check_number("gtol", gtol, zero_allowed=True)
        tol = None if tol is None else check_number("tol", tol, zero_allowed=True)
        if tol and (obstacle := self._obstacle_to_tol()):
            raise ValueError(f"tol is a share of the objective, but {obstacle}. Use gtol.")
        steps = check_count("max_steps", max_steps)
        self._live.minimizing = minimizing = Minimizing(steps, gtol, tol)
        try:
            with progress_bar(self._name, progress) as advance_bar, self._unwatched():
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
            self._live.minimizing = None
            self._announce_changes()
        is_explained = report.status == "stalled" and self._run.closure.runs_off
        if report.status not in ("converged", "stopped") and not is_explained:
            warn(messages.not_converged(self._name, report, gtol))
        return report

    def explain(self) -> str:
        """Say which engine runs, why no better one does, where the time went and why the run ended.

        Tensors are called by their names if the optimizer was given `named_parameters()`.

        Examples:
            >>> from torch_regnewton import RegNewton
            >>> x = torch.zeros(2, requires_grad=True)
            >>> optimizer = RegNewton([x])
            >>> _ = optimizer.minimize(lambda: (x - 1).cosh().sum())
            >>> optimizer.explain().startswith("RegNewton has converged")
            True
        """
        return self._account(self.report).explain()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
            self._check_directions()
            if self._constructed:
                self._check_parameters()
        except BaseException:
            self.param_groups.pop()
            raise
        if 0 < rate_of(self.param_groups[-1]) < _SMALL_LR:
            self._warn_once(messages.SMALL_LR)
        if KEY in self.state:  # a new group may bring new kinds of layers
            self._run = replace(self._run, closure=ClosureTraits(), curvature=CurvatureState())

    # What a subclass may override.

    def _advance(self, context: StepContext, point: Point, state: Any) -> tuple[Any, Outcome]:
        """One step of the method from `point`."""
        raise NotImplementedError

    def _is_saddle(self, context: StepContext, point: Point, state: Any) -> bool:
        """Whether to go on from a point whose gradient is small enough to stop."""
        return False

    def _is_self_tuning(self) -> bool:
        """The user asked for a minimum, and not for a paper's iterates, so any step is welcome."""
        options = self._options
        return isinstance(options, RestartOptions) and options.H is None and options.restart

    def _after_detour(self, state: Any, trusted: bool) -> Any:
        """What still holds of the method's state after a step that was not its own."""
        return self._State()

    def _one_step(self, closure: Closure | None) -> Any:
        """Move the parameters and set `_run`, or change nothing."""
        if closure is not None:
            return self._take_step(closure)
        # torch.distributed.checkpoint steps with lr=0 to have the state set up.
        if any(group["lr"] for group in self.param_groups):
            raise self._missing_closure()

    @property
    def _adaptive_method(self) -> AdaptiveMethod | None:
        return None

    @property
    def _minibatch(self) -> bool | None:
        return False

    def _request(self) -> Request:
        options = self._options
        return Request(tuned=options.tuned and not options.low_memory and options.solver != "dense")

    def _obstacle_to_tol(self) -> str | None:
        return "with minibatch=True each step has another" if self._minibatch else None

    def _objective_kind(self) -> type[Objective]:
        return Objective

    def _missing_closure(self) -> RuntimeError:
        return messages.missing_closure(self._name)

    def _check_group(self, group: dict[str, Any]) -> None:
        check_group(group, self._name, self.defaults)

    def _check_directions(self) -> None:
        check_one_direction(self.param_groups, self._name)

    # The phases of a step.

    def _solve(self, closure: Closure, limits: SolveLimits) -> Any:
        """What one `step` of LBFGS does: iterate until a limit is reached."""
        self._live.minimizing = minimizing = Minimizing(limits.steps)
        first, previous, calls = None, None, 0
        try:
            with self._unwatched():
                while True:
                    minimizing.steps_left -= 1
                    before, returned = self.state.get(KEY), self._logged_step(closure)
                    first = first if previous else returned
                    if (report := self.report) is None or self.state[KEY] is before:
                        return first
                    calls += report.closure_calls
                    if report.status != "running" or limits.are_reached(calls, previous, report):
                        return first
                    previous = report
        finally:
            self._live.minimizing = None
            release([first])

    def _logged_step(self, closure: Closure | None) -> Any:
        live, before = self._live, self.state.get(KEY)
        live.journal = journal = Journal()
        returned = self._one_step(closure)
        if self.state.get(KEY) is before or not (saved := self._run.report):
            return returned
        live.timed = report = journal.completed(saved)
        live.account.add(report, journal.closure_seconds)
        if loggers := self._options.loggers:
            stop = STOPPED if live.minimizing else None
            live.timed = self._account(report).publish(loggers, stop)
            if live.timed is not report:
                saved = replace(saved, status=STOPPED.status, converged=False)
                self._run = replace(self._run, report=saved, ending=STOPPED.reason)
        return returned

    def _account(self, report: StepReport | None) -> Account:
        """Brought up to date with the run."""
        account, run = self._live.account, self._run
        account.report, account.ending, account.iterations = report, run.ending, run.iterations
        if report is not None:
            facts = run.choice, report.curvature, run.closure.why_differenced, self._warned
            account.choices = partial(describe_choices, *facts)
        return account

    def _take_step(self, closure: Closure | None, observed: Observed | None = None) -> Any:
        groups, minimizing = self.param_groups, self._live.minimizing
        task, before = self._task(closure, observed), self.state.get(KEY)
        dtypes = " ".join(dict.fromkeys(str(p.dtype) for p in task.parameters))
        run = self._run.for_dtypes(dtypes)
        limits = minimizing or Minimizing(steps_left=1)
        largest_slope = groups[0].get("tolerance_grad")
        rule = StoppingRule(limits.gtol, not limits.steps_left, largest_slope, limits.tol)
        wants_layers = run.curvature.wants_layers(task.request)
        recording = Recording(not self._options.low_memory, wants_layers, self._takes_prox)
        loop = Loop(task, rule, recording, partial(self._objective, closure))

        def store(following: RunState) -> None:
            calls = following.report.closure_calls if following.report else 0
            counters = run.counters.after(following.iterations - run.iterations, calls)
            self._run = replace(following, dtypes=dtypes, counters=counters)

        returned = loop.take_step(run, store, lambda: self.state.get(KEY) is not before)
        if minimizing is not None:
            minimizing.last = loop.end
        return returned

    def _task(self, closure: Closure | None, observed: Observed | None) -> Task:
        options, minimizing = self._options, self._live.minimizing
        hooks = self._advance, self._is_saddle, self._after_detour
        return Task(
            method=Method(self._State, *hooks, self._is_self_tuning(), self._adaptive_method),
            closure=closure,
            observed=observed,
            groups=self.param_groups,
            parameters=self._trainable,
            ranks=self._ranks,
            request=self._request(),
            geometry=options.geometry,
            solver=options.solver,
            minibatch=self._minibatch,
            minimizing=minimizing is not None,
            brief=minimizing is not None and minimizing.steps_left >= _AMPLE_STEPS,
            tol=minimizing.tol if minimizing else None,
            warn_once=self._warn_once,
            journal=self._live.journal,
        )

    def _objective(
        self, closure: Closure | None, recording: Recording, traits: ClosureTraits
    ) -> tuple[Objective, Point | None]:
        """Within `minimize` that may be the last step's, with the point where it ended."""
        groups, minimizing = self.param_groups, self._live.minimizing
        if minimizing is not None and minimizing.last is not None:
            (point, last), minimizing.last = minimizing.last, None
            same = last.closure is closure and last.traits is traits
            if same and last.resumes(point, groups, recording):
                return last, point
        kind = self._objective_kind()
        objective = kind(
            closure, groups, recording, traits, self._ranks, self._cache, self._warn_once
        )
        return objective, None

    def _unwatched(self) -> AbstractContextManager[None]:
        return nullcontext() if self._live.watch is None else self._live.watch.paused()

    def _announce_changes(self) -> None:
        """Steps write past autograd's version counters; let stale graphs fail as they should."""
        torch.autograd.graph.increment_version(self._trainable)

    @property
    def _trainable(self) -> list[torch.Tensor]:
        groups = self.param_groups
        return [p for group in groups for p in group["params"] if p.requires_grad and p.numel()]

    def _check_parameters(self) -> None:
        entries = [(group["prox"], p) for group in self.param_groups for p in group["params"]]
        if self._options.solver == "dense":
            check_dense_size([p for _, p in entries])
        trainable = [(prox, p) for prox, p in entries if p.requires_grad]
        metric_only = not self._takes_scaling_functions
        geometry = check_geometry(self._options.geometry, trainable, metric_only=metric_only)
        self._options = replace(self._options, geometry=geometry)
