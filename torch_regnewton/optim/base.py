"""What all the optimizers share: groups, state, rollback, reports and `minimize`."""

import math
import time
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch.optim.optimizer import Optimizer, ParamsT

from ..geometry import EUCLIDEAN, check_geometry
from ..monitor.progress import progress_bar
from ..monitor.report import Logger, StepReport
from ..monitor.warnings import warn
from ..objective.backward import release
from ..objective.capture import Closure, Handlers, twice_differentiable
from ..objective.objective import Objective, Settings
from ..objective.point import Findings, Point
from ..objective.ranks import Ranks
from . import checkpoint, diagnosis
from .arguments import (
    check_choice,
    check_count,
    check_dense_size,
    check_flag,
    check_group,
    check_loggers,
    check_number,
)
from .checkpoint import KEY, State
from .precision import Scales
from .run import Outcome, Run, compare_fingerprints, fingerprint


class _Session:
    """What the steps of one `minimize` call pass along."""

    def __init__(self, gtol: float | None) -> None:
        self.gtol = gtol
        self.last: tuple[Point, Objective] | None = None
        self.steps_left = 0


class NewtonOptimizer(Optimizer):
    """A method implements `_advance`, and inherits the rest."""

    state: Any
    _solvers: ClassVar[tuple[str, ...]] = ("auto", "cg", "lanczos", "dense")
    _takes_scaling_functions: ClassVar[bool] = False

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        *,
        geometry: Any,
        solver: str,
        tuned: bool,
        low_memory: bool,
        process_group: Any,
        logger: Logger | list[Logger] | None,
    ) -> None:
        self._geometry = geometry
        self._solver = check_choice(f"solver of {self._name}", solver, self._solvers)
        self._loggers = check_loggers(logger)
        low_memory = check_flag("low_memory", low_memory)
        tuned = check_flag("tuned", tuned) and not low_memory and solver != "dense"
        self._settings = Settings(low_memory, tuned, Ranks.given(process_group))
        self._session: _Session | None = None
        self._warned: set[str] = set()
        self._constructed = False
        super().__init__(params, defaults)
        self._check_parameters()
        self._constructed = True

    @property
    def report(self) -> StepReport | None:
        """The last step's report; None before the first."""
        saved = self.state.get(KEY, {}).get("report")
        return saved and StepReport(**saved)

    def step(self, closure: Closure | None = None) -> Any:
        """Take one accepted step, and return what the closure's first call returned.

        After any exception, parameters and state are as they were before the call.
        """
        started = time.perf_counter()
        if closure is None:
            self._check_closure_free()
        elif not callable(closure):
            raise diagnosis.not_callable(closure)
        state: State = self.state.get(KEY, {})
        objective = self._objective(closure, Findings(**state.get("findings", {})))
        try:
            with torch.no_grad(), twice_differentiable():
                point = self._first_point(objective)
                if point is None:
                    return objective.returned
                new_state = self._take_step(objective, point, state)
            new_state["report"]["seconds"] = time.perf_counter() - started
            self.state[KEY] = new_state
        except BaseException:
            self.state[KEY] = state
            self._settings.cache.clear()
            objective.abort()
            raise
        finally:
            if self._session is None:
                self._announce_changes()
                release([objective.returned])
        for logger in self._loggers:
            logger(StepReport(**new_state["report"]))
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
            raise diagnosis.not_callable(closure)
        session = _Session(None if gtol is None else check_number("gtol", gtol, zero_allowed=True))
        session.steps_left = check_count("max_steps", max_steps)
        self._session = session
        try:
            with progress_bar(self._name, progress) as advance_bar:
                while True:
                    session.steps_left -= 1
                    before = self.state.get(KEY)
                    self.step(closure)
                    if (report := self.report) is None or self.state[KEY] is before:
                        raise diagnosis.no_loss()
                    advance_bar(report)
                    if report.status != "running":
                        break
        finally:
            self._session = None
            self._announce_changes()
        if not report.converged:
            warn(diagnosis.not_converged(self._name, report, gtol))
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
        if self.param_groups[-1]["lr"] < 0.1:
            self._warn_once(diagnosis.SMALL_LR)
        if KEY in self.state:  # a new group may bring new kinds of layers
            self.state[KEY] = {**self.state[KEY], "findings": {}}

    def state_dict(self) -> dict[str, Any]:
        return checkpoint.pack(super().state_dict(), self._method, self.param_groups)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(checkpoint.unpack(state_dict, self._method, self.param_groups))
        self._settings.cache.clear()

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only groups and state; hooks and schedulers' patches stay behind likewise.
        own = {
            name: value
            for name, value in vars(self).items()
            if name.startswith("_") and not name.startswith("_optimizer_")
        }
        fresh = {"_settings": replace(self._settings, cache={}), "_session": None}
        return {**own, **fresh, **super().__getstate__()}

    # What a method may override.

    def _advance(self, run: Run, point: Point) -> Outcome:
        """One step from `point`."""
        raise NotImplementedError

    def _is_saddle(self, run: Run, point: Point) -> bool:
        """Whether to go on from a point whose gradient is small enough to stop."""
        return False

    def _watchers(self, objective: Objective) -> Handlers:
        """Torch functions to intercept during the step's first closure call."""
        return {}

    def _objective(self, closure: Closure | None, findings: Findings) -> Objective:
        return Objective(closure, self.param_groups, self._settings, findings)

    def _check_closure_free(self) -> None:
        raise diagnosis.missing_closure(self._name)

    def _check_group(self, group: dict[str, Any]) -> None:
        check_group(group, self._name, self.defaults)

    def _grad_norm(self, point: Point) -> float:
        if isinstance(self._geometry, str):
            return point.gradient_size
        return float(self._geometry.dual_norm(point.subgradient))

    # The phases of a step.

    def _first_point(self, objective: Objective) -> Point | None:
        if self._session is not None and self._session.last is not None:
            last, self._session.last = self._session.last, None
            if point := objective.resume(*last):
                return point
            del last
        point = objective.start(self._watchers(objective))
        if point is not None and not point.finite:
            raise diagnosis.not_finite(point)
        if point is not None and point.backward.found_gradients:
            self._warn_once(diagnosis.EARLIER_GRADIENTS)
        return point

    def _take_step(self, objective: Objective, point: Point, state: State) -> State:
        scales = Scales(**state.get("scales", {}))
        loss_jump, continued = compare_fingerprints(state.get("fingerprint"), point, scales)
        if not objective.ranks.all(continued, point.x):
            continued, scales = False, Scales()
            objective.forget()
        scales.observe(point)
        number = state.get("report", {}).get("step", 0) + 1
        own = dict(state.get("own", {}))
        run = Run(objective, own, scales, number, loss_jump, continued, self._session is not None)

        rest = state.get("rest") if continued else None
        last_H = state.get("report", {}).get("H", math.nan)
        if rest is not None or self._meets_gtol(run, point):
            outcome = Outcome(point, rest or "converged", H=last_H)
            if not continued:  # the method has not seen the change, and must at its next step
                own = {name: value for name, value in own.items() if name == "H"}
        else:
            outcome = self._advance(run, point)
            scales.observe_step(point, outcome.point)
            if outcome.status != "converged" and scales.has_run_away(outcome.point):
                outcome = replace(outcome, status="unbounded")
            rest = None if outcome.status == "running" else outcome.status
        report = self._report(run, point, outcome)

        objective.finish(outcome.point)
        if self._session is not None:
            self._session.last = outcome.point, objective
        return {
            "report": dict(vars(report)),
            "own": own,
            "scales": dict(vars(scales)),
            "findings": dict(vars(objective.findings)),
            "fingerprint": None if objective.closure is None else fingerprint(outcome.point),
            "rest": rest,
        }

    def _meets_gtol(self, run: Run, point: Point) -> bool:
        gtol = None if self._session is None else self._session.gtol
        small = point.gradient_size == 0 or (gtol is not None and self._grad_norm(point) <= gtol)
        return small and not self._is_saddle(run, point)

    def _report(self, run: Run, start: Point, outcome: Outcome) -> StepReport:
        end, status, session = outcome.point, outcome.status, self._session
        grad_norm = self._grad_norm(end)
        if session is not None and session.gtol is not None:
            if status == "converged" and grad_norm > session.gtol:
                status = "stalled"
            elif status != "converged" and self._meets_gtol(run, end):
                status = "converged"
        if status == "running" and session is not None and session.steps_left == 0:
            status = "max_steps"
        geometry = EUCLIDEAN if isinstance(self._geometry, str) else self._geometry
        return StepReport(
            step=run.step_number,
            loss=math.nan if run.objective.closure is None else end.loss,
            grad_norm=grad_norm,
            step_norm=float(geometry.norm(end.x - start.x)),
            H=outcome.H,
            damping=outcome.damping,
            trials=outcome.trials,
            hvps=run.objective.hvps,
            closure_calls=run.objective.closure_calls,
            min_curvature=outcome.min_curvature,
            seconds=0.0,
            status=status,
            converged=status == "converged",
        )

    def _announce_changes(self) -> None:
        """Steps write past autograd's version counters; let stale graphs fail as they should."""
        moved = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        torch.autograd.graph.increment_version(moved)

    def _check_parameters(self) -> None:
        entries = [(group["prox"], p) for group in self.param_groups for p in group["params"]]
        if self._solver == "dense":
            check_dense_size([p for _, p in entries])
        trainable = [(prox, p) for prox, p in entries if p.requires_grad]
        metric_only = not self._takes_scaling_functions
        self._geometry = check_geometry(self._geometry, trainable, metric_only=metric_only)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _method(self) -> str:
        """The public class, also for a user's subclass of it."""
        package = __name__.partition(".")[0] + "."
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith(package))
