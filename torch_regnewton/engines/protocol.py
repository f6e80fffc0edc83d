"""What an engine is. It never sets a status, and never calls another engine."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any, ClassVar, Generic, TypeVar

from ..iteration.context import Outcome
from ..monitor.report import StepReport
from ..objective.caller import Recording
from ..objective.point import Point
from .step import CurrentStep

Memory = TypeVar("Memory")


class Then(Enum):
    """What follows an engine's move within the same step."""

    END = 1
    AGAIN = 2
    """The same engine, if it is still its turn."""
    NEXT = 3
    """The rest of the table."""


@dataclass(frozen=True)
class Moved:
    outcome: Outcome
    then: Then = Then.END
    cost: float | None = None
    """In closure calls, if it is more than the calls and the products that were counted."""


@dataclass(frozen=True)
class Declined:
    """The engine has tried, and has found no better point."""

    reason: str


@dataclass(frozen=True)
class OnBatch:
    """A step on one batch of many. It leaves no point to judge."""

    report: StepReport | None
    """None if there was no gradient."""


@dataclass(frozen=True)
class Terms:
    """On which an engine takes turns with those below it in the table. All are in closure calls."""

    first_wait: float
    trial: float
    """How much it may spend without gaining faster than they did."""
    wait_factor: float = 2.0
    """Of a lost trial's cost, for the wait that follows: so a trial in vain adds half."""
    enough: float = math.inf
    """A gain of the loss's logarithm for each call, at which it keeps its turn in any case."""


@dataclass(frozen=True)
class Stateless:
    pass


class Engine(Generic[Memory]):
    """One is made for each step. It writes `obstacle` and `run`, and the rest if it needs them."""

    name: ClassVar[str]
    summary: ClassVar[str] = ""
    """A sentence for `explain()`."""
    purpose: ClassVar[str | None] = None
    """What it is the best for, if a user would want to know why it has declined."""
    reason: str | None = None
    """A sentence that `run` may set, on why it applies."""
    State: ClassVar[type[Any]] = Stateless
    """A frozen dataclass whose fields all have defaults. It is saved under `name`."""
    serves_any_method: ClassVar[bool] = False
    """And not only RegNewton and CubicNewton."""

    def __init__(self, step: CurrentStep, state: Memory) -> None:
        self.step, self.state = step, state

    def obstacle(self) -> str | None:
        """Why it does not apply to `step.point`, and if there is one the cure; or None."""
        raise NotImplementedError

    def run(self) -> Moved | Declined | OnBatch:
        """Iterate from `step.point`, and set `self.state`.

        A move is one iteration, unless the engine has noted its own with `step.record`.
        """
        raise NotImplementedError

    def terms(self) -> Terms | None:
        """None if it runs whenever it applies."""
        return None

    def needs_point(self) -> bool:
        """False if it is sure to run, and has no use for a first closure call."""
        return True

    def recording(self, usual: Recording) -> Recording | None:
        """What the step's first closure call should keep, if this engine expects to run."""
        return None

    def observe(self, outcome: Outcome) -> None:
        """See how a full-batch step has ended, whichever engine took it."""

    def sees_a_way_on(self, point: Point) -> bool:
        """Whether it can go on from a point at which the run would stall."""
        return False
