"""An optimizer's run: where it is kept between steps, and how it is saved, loaded and pickled."""

import operator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from torch.optim.optimizer import Optimizer

from ..checkpoint import containers, schema
from ..checkpoint.schema import KEY
from ..engines.state import RunState
from ..monitor import messages
from ..monitor.account import Account
from ..monitor.journal import Journal
from ..monitor.report import StepReport
from ..monitor.warnings import warn
from ..objective.objective import Objective
from ..objective.point import Point
from ..objective.ranks import Ranks
from ..objective.torch_compat import is_torch_attribute
from ..objective.watch import Watch
from .arguments import Options

_NOT_PICKLED = "_options", "_ranks", "_warned", "_cache", "_live", "_constructed"


@dataclass
class Minimizing:
    """What the steps of one `minimize` call pass along."""

    steps_left: int
    gtol: float | None = None
    tol: float | None = None
    last: tuple[Point, Objective] | None = None


@dataclass
class Live:
    """What changes but is never saved. It is one object, so a wrapper like Fabric's shares it."""

    account: Account
    journal: Journal = field(default_factory=Journal)
    """Of the step under way."""
    written: tuple[RunState, list[Any]] = field(default_factory=lambda: (RunState(), []))
    timed: StepReport | None = None
    """The last report with its times, which would make the states of equal runs differ."""
    minimizing: Minimizing | None = None
    watch: Watch | None = None


class PersistentOptimizer(Optimizer):
    state: Any
    _State: ClassVar[type[Any]]
    _Options: ClassVar[type[Options]] = Options

    @property
    def report(self) -> StepReport | None:
        """The last step's report; None before the first."""
        timed, saved = self._live.timed, self._run.report
        return timed if timed and saved and timed.step == saved.step else saved

    def state_dict(self) -> dict[str, Any]:
        def pack(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            return containers.pack(saved, self._run, self._method, self.param_groups)

        # As a hook, so that the user's own hooks see the state dict as it is saved.
        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        def unpack(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            unpacked = containers.unpack(saved, self._method, self._State, self.param_groups)
            self._cache.clear()
            self._live.timed, self._live.account = None, Account(self._name)
            return unpacked

        with self.register_load_state_dict_pre_hook(unpack):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only groups and state; hooks and schedulers' patches stay behind likewise.
        of_subclass = {
            name: value
            for name, value in vars(self).items()
            if name.startswith("_") and not is_torch_attribute(name) and name not in _NOT_PICKLED
        }
        attributes = of_subclass | super().__getstate__()
        seconds = report.seconds if (report := self.report) else None
        return containers.pack_pickle(attributes, self._run, self._options, self._warned, seconds)

    def __setstate__(self, state: dict[str, Any]) -> None:
        seconds = None
        if containers.is_pickle(state):
            state, options, warned, seconds = containers.unpack_pickle(
                state, self._method, self._State, self._Options
            )
            self._set_up(options, Ranks(), warned)
        super().__setstate__(state)
        for group in (self.defaults, *self.param_groups):  # formats 1 and 2 lack it
            group.setdefault("maximize", False)
        if seconds and (report := self._run.report):
            self._live.timed = replace(report, seconds=seconds)

    def _set_up(self, options: Options, ranks: Ranks, warned: set[str]) -> None:
        self._options, self._ranks, self._warned = options, ranks, warned
        self._cache: dict[str, Any] = {}
        self._live = Live(Account(self._name))
        self._constructed = True

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(f"{message} {messages.SEE_EXPLAIN}")

    @property
    def _run(self) -> RunState:
        # Reading takes as long as a small model's step, so it is done only if `state` has changed.
        plain, (run, written) = self.state.get(KEY, {}), self._live.written
        if len(plain) == len(written) and all(map(operator.is_, plain.values(), written)):
            return run
        return schema.read_run(plain, self._State)

    @_run.setter
    def _run(self, run: RunState) -> None:
        self.state[KEY] = plain = schema.write_run(run)
        self._live.written = run, list(plain.values())
        if run.counters.func_evals or run.counters.n_iter:  # where LBFGS has them
            first = next(p for group in self.param_groups for p in group["params"])
            counters = {"n_iter": run.counters.n_iter, "func_evals": run.counters.func_evals}
            self.state.setdefault(first, {}).update(counters)

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _method(self) -> str:
        """The public class, also for a user's subclass of it."""
        package = __name__.partition(".")[0] + "."
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith(package))
