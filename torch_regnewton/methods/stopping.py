"""The one place that decides a run's status."""

from collections.abc import Callable
from dataclasses import dataclass

from ..objective.point import Point
from .context import Halt, Outcome, StepContext

_STATUS = {Halt.SOLVED: "converged", Halt.STUCK: "stalled", Halt.DIVERGED: "unbounded"}


@dataclass(frozen=True)
class StoppingRule:
    context: StepContext
    is_saddle: Callable[[Point], bool]
    """Whether the method would go on from a point whose gradient is small enough to stop."""
    gtol: float | None = None
    last_step: bool = False
    """`minimize` allows no more."""

    def grad_norm(self, point: Point) -> float:
        geometry = self.context.geometry
        if isinstance(geometry, str):
            return point.gradient_size
        return float(geometry.dual_norm(point.subgradient))

    def is_met(self, point: Point) -> bool:
        """Whether the gradient alone ends the run here."""
        return (point.gradient_size == 0 or self._within_gtol(point)) and not self.is_saddle(point)

    def rest(self, outcome: Outcome) -> str | None:
        """The status that holds until something changes, if the method can go no further."""
        if outcome.halt is not Halt.SOLVED and self._has_run_away(outcome.point):
            return "unbounded"
        return outcome.halt and _STATUS[outcome.halt]

    def status(self, end: Point, rest: str | None) -> str:
        """What to report. With `gtol`, that alone means converged."""
        if self.gtol is not None:
            if rest == "converged":
                return rest if self._within_gtol(end) else "stalled"
            if self.is_met(end):
                return "converged"
        return rest or ("max_steps" if self.last_step else "running")

    def _within_gtol(self, point: Point) -> bool:
        return self.gtol is not None and self.grad_norm(point) <= self.gtol

    def _has_run_away(self, point: Point) -> bool:
        """The parameters or the loss are heading for overflow."""
        lowest = -1e130 if point.eps < 1e-10 else -1e34  # squares must still fit the solver's dtype
        far = min(point.eps, 1e-7) ** -2
        return point.loss < lowest or (point.loss < 0 and self.context.history.largest_entry > far)
