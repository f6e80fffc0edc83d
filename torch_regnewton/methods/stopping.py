"""The one place that decides a run's status."""

from collections.abc import Callable
from dataclasses import dataclass

from ..iteration.context import Halt, Outcome, StepContext
from ..objective.point import Point
from .second_opinion import has_no_digit_left, second_opinion

SaddleTest = Callable[[Point], bool]
"""Whether the method would go on from a point whose gradient is small enough to stop."""


def review(context: StepContext, outcome: Outcome) -> tuple[str | None, Point | None]:
    """The status that holds until something changes, if any; or a better point to go on from.

    No method's word is taken for convergence: every halt gets a second opinion.
    """
    point, halt = outcome.point, outcome.halt
    if halt is Halt.DIVERGED or (halt is not Halt.SOLVED and _has_run_away(context, point)):
        return "unbounded", None
    if halt is None:
        return None, None
    if context.objective.closure is None and not point.backward.losses:
        return "stalled", None  # only the gradient is known, and it cannot show what is left
    if has_no_digit_left(context, point, halt):
        return "converged", None
    opinion = second_opinion(context, point)
    if opinion.solved:
        return "converged", None
    context.objective.check_repeatable(point)
    return (None, opinion.better) if opinion.better and context.self_tuning else ("stalled", None)


@dataclass(frozen=True)
class StoppingRule:
    """What `minimize` adds. With `gtol`, that alone means converged."""

    gtol: float | None = None
    last_step: bool = False
    largest_slope: float | None = None
    """LBFGS's `tolerance_grad`: a gradient with no larger entry is small enough too."""

    def is_met(self, context: StepContext, point: Point, is_saddle: SaddleTest) -> bool:
        """Whether the gradient alone ends the run here."""
        small = point.gradient_size == 0 or self._within_gtol(context, point)
        if not small and self.largest_slope is not None:
            small = float(point.subgradient.abs().max()) <= self.largest_slope
        return small and not is_saddle(point)

    def status(
        self, context: StepContext, end: Point, rest: str | None, is_saddle: SaddleTest
    ) -> str:
        if self.gtol is not None and rest == "converged":
            return rest if self._within_gtol(context, end) else "stalled"
        has_target = self.gtol is not None or self.largest_slope is not None
        if has_target and self.is_met(context, end, is_saddle):
            return "converged"
        return rest or ("max_steps" if self.last_step else "running")

    def _within_gtol(self, context: StepContext, point: Point) -> bool:
        return self.gtol is not None and grad_norm(context, point) <= self.gtol


def grad_norm(context: StepContext, point: Point) -> float:
    """As reported: Euclidean, unless the user gave a geometry."""
    if isinstance(context.geometry, str):
        return point.gradient_size
    return float(context.geometry.dual_norm(point.subgradient))


def _has_run_away(context: StepContext, point: Point) -> bool:
    """The parameters or the loss are heading for overflow."""
    lowest = -1e130 if point.eps < 1e-10 else -1e34  # squares must still fit the solver's dtype
    far = min(point.eps, 1e-7) ** -2
    return point.loss < lowest or (point.loss < 0 and context.history.largest_entry > far)
