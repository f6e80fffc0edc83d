"""Everything that one step hands to the next."""

import math
from dataclasses import dataclass, field
from typing import Any

from ..curvature.choice import CurvatureState
from ..iteration.precision import Fingerprint, RunHistory
from ..monitor.report import StepReport
from ..objective.traits import ClosureTraits


@dataclass(frozen=True)
class Turn:
    """Where an engine stands that takes turns with those below it in the table."""

    wait: float = 0.0
    """Closure calls that those have left before its next turn."""
    lead: int = 0
    """1 if it won its last trial. Otherwise minus the trials that it has lost in a row."""
    rival_rate: float = math.inf
    """What the others last gained of the loss's logarithm, for each closure call."""
    gain: float = 0.0
    cost: float = 0.0
    """Of the present trial."""


@dataclass(frozen=True)
class Choice:
    engine: str | None = None
    """The last that has run."""
    declined: dict[str, str] = field(default_factory=dict)
    """Why each other one did not, when it was last asked."""
    turns: dict[str, Turn] = field(default_factory=dict)
    reason: str | None = None
    """For the last engine, if there is more to say than that those above it have declined."""


@dataclass(frozen=True)
class Counters:
    """LBFGS's own, which scripts read."""

    n_iter: int = 0
    func_evals: int = 0
    was_idle: bool = False

    def after(self, iterations: int, closure_calls: int) -> "Counters":
        """The first idle step counts one. Some loops end at that, and others at none."""
        n_iter = self.n_iter + (iterations or int(not self.was_idle))
        return Counters(n_iter, self.func_evals + closure_calls, not iterations)


@dataclass(frozen=True)
class RunState:
    report: StepReport | None = None
    method: Any = None
    """The state of the optimizer's own method; None before it has any."""
    curvature: CurvatureState = field(default_factory=CurvatureState)
    closure: ClosureTraits = field(default_factory=ClosureTraits)
    history: RunHistory = field(default_factory=RunHistory)
    fingerprint: Fingerprint | None = None
    rest: str | None = None
    """The status that holds until the objective or the parameters change."""
    engines: dict[str, Any] = field(default_factory=dict)
    """The state of each that has any, by its name."""
    choice: Choice = field(default_factory=Choice)
    iterations: int = 0
    """Of all steps so far."""
    ending: str | None = None
    """Why the report has its status, unless that is "running"."""
    dtypes: str | None = None
    """Of the parameters."""
    counters: Counters = field(default_factory=Counters)

    def for_dtypes(self, dtypes: str) -> "RunState":
        """What was learned in other dtypes has their rounding in it, and is learned again."""
        if self.dtypes in (None, dtypes):
            return self
        return RunState(self.report, iterations=self.iterations, counters=self.counters)
