"""Try values of H at one point until a search accepts."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..curvature.base import ClosureCurvature
from ..geometry import Geometry, Metric
from ..linalg.operator import floats
from ..monitor.journal import Journal
from ..objective.point import Point
from ..search import Search, Trial
from ..subproblem.damping import bounded
from ..subproblem.step import Step
from .context import Halt, Outcome, StepContext
from .model import QuadraticModel, slope_norm
from .precision import Comparison, compare, loss_noise
from .refine import adjust_length, follow_valley

MAX_TRIALS = 100  # doublings that cover 30 decades of H


@dataclass(frozen=True)
class StepRule:
    propose: Callable[[QuadraticModel, float, float], Step]
    """(model, ‖F′‖*, H) ↦ the step."""
    cubic: bool
    """λ = H‖s‖/2, and the step can follow negative curvature."""


@dataclass(frozen=True)
class Descent:
    point: Point
    """The accepted point, or the old one."""
    halt: Halt | None
    step: Step
    trial: Trial
    next_H: float

    def outcome(self, end: Point, H: float) -> Outcome:
        step = self.step
        return Outcome(end, self.halt, H, step.damping, self.trial.attempt + 1, step.min_curvature)


def descend(
    context: StepContext,
    point: Point,
    propose: Callable[[float], Step],
    search: Search,
    first_H: float,
    geometry: Geometry,
    *,
    cubic: bool,
    grad_norm: float | None = None,
    escaping: bool = False,
    evaluate: Callable[[Tensor], Point] | None = None,
    refine_with: ClosureCurvature | None = None,
) -> Descent:
    """`escaping` means that the gradient is spent, and only negative curvature can gain.

    `evaluate` stands in for the objective, to descend on another function. Given a curvature to
    `refine_with`, trial points are improved by further closure calls.
    """
    H, curvature = first_H, refine_with
    grad_norm = grad_norm or slope_norm(context.objective, geometry, point)
    for attempt in range(MAX_TRIALS):
        step = propose(H)
        new = (evaluate or context.objective.evaluate)(step.target)
        if curvature is not None:
            new = follow_valley(context.objective, curvature, point, new, step)
        comparison = compare(point, new, step, context.history)
        trial = _trial(
            H, first_H, attempt, point, new, step, comparison, geometry, grad_norm, cubic
        )
        if escaping:
            if attempt and -comparison.predicted <= loss_noise(point):
                return Descent(point, Halt.SOLVED, step, trial, first_H)
        elif halt := _reason_to_halt(context, point, step, trial, comparison):
            # At the floor a long step is rounding error along flat directions.
            harmless = context.history.is_within(step.vector, point, point.eps**0.5)
            better = harmless and new.finite and new.gradient_size < point.gradient_size
            return Descent(new if better else point, halt, step, trial, first_H)

        accept, next_H = judge(context.journal, search, trial)
        if accept:
            if curvature is not None:
                new = adjust_length(context.objective, point, new)
            return Descent(new, None, step, trial, next_H)
        H = next_H
        del new  # free its graph before the next one is recorded
    return Descent(point, Halt.STUCK, step, trial, first_H)


def judge(journal: Journal, search: Search, trial: Trial) -> tuple[bool, float]:
    """Every trial of every engine passes here. One that is not finite fails, and raises H."""
    answer = search(trial)
    try:
        accept, next_H = answer
        accept, next_H = bool(accept), float(next_H)
    except (TypeError, ValueError):
        raise TypeError(
            f"A search must return (accept, next_H), but returned {answer!r}."
        ) from None
    if not next_H > 0:
        raise ValueError(f"A search must return a next_H above zero, but returned {next_H!r}.")
    if trial.change == math.inf:
        accept, next_H = False, next_H if next_H > trial.H else 4 * trial.H
    journal.rejections += not accept
    return accept, bounded(next_H)


def _reason_to_halt(
    context: StepContext, point: Point, step: Step, trial: Trial, comparison: Comparison
) -> Halt | None:
    """Whether no step can gain anything any more, and if so whether this is a minimum."""
    newton_like = trial.damping <= trial.curvature or trial.step_norm == 0
    if not (comparison.at_floor or context.history.out_of_patience):
        # A short step that is short because of the first H only means that H should fall.
        forced = newton_like or trial.attempt > 0
        if not (forced and context.history.is_within(step.vector, point, point.eps)):
            return None
    solved = (newton_like and trial.attempt == 0) or context.history.has_small_gradient(point)
    return Halt.SOLVED if solved else Halt.STUCK


def _trial(
    H: float,
    first_H: float,
    attempt: int,
    point: Point,
    new: Point,
    step: Step,
    comparison: Comparison,
    geometry: Geometry,
    grad_norm: float,
    cubic: bool,
) -> Trial:
    r, slopes = step.norm, (new.subgradient, comparison.gradient_error)
    unread = step.vector @ step.product
    if not new.finite:
        new_grad_norm, error, bend = math.inf, math.inf, float(unread)
    elif isinstance(geometry, Metric):
        *squares, bend = floats(*(g @ geometry.solve(g) for g in slopes), unread)
        new_grad_norm, error = (math.sqrt(abs(square)) for square in squares)
    else:
        new_grad_norm, error, bend = *map(geometry.dual_norm, slopes), float(unread)
    return Trial(
        H=H,
        first_H=first_H,
        attempt=attempt,
        loss=point.loss,
        change=comparison.change,
        quadratic_change=comparison.predicted,
        step_norm=r,
        grad_norm=grad_norm,
        new_grad_norm=new_grad_norm,
        gradient_error=error,
        damping=step.felt_damping,
        curvature=bend / r / r if r else 0.0,
        min_curvature=step.min_curvature,
        residual=step.residual,
        cubic=cubic,
    )
