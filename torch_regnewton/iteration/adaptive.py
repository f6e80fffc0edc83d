"""The iteration that RegNewton and CubicNewton share: a step rule, with H from a search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import torch
from torch import Tensor

from ..curvature.base import ClosureCurvature
from ..geometry import Metric
from ..objective.point import Point
from ..search import Search, auto, observed_H, refines
from ..subproblem.damping import REACH, H_for_length, bounded, first_H
from ..subproblem.smooth import EXACT_TOLERANCE
from ..subproblem.step import Step
from .context import Halt, Outcome, StepContext
from .descent import MAX_TRIALS, Descent, StepRule, descend
from .learning_rate import scale_by_lr
from .model import Norm, QuadraticModel
from .precision import negligible_change

# Far from a minimum a rough solve gives as good a step; near one, two digits a step are plenty.
_LOOSEST_TOLERANCE, TIGHTEST_TOLERANCE = 0.2, 0.01
_UNTRIED_REACH = 2.0  # times ‖x‖: enough to cross the origin
_PROBE_REACH = 0.01  # times ‖x‖: short enough for a local estimate of L


@dataclass(frozen=True)
class AdaptiveMethod:
    rule: StepRule
    search: Search
    given_H: float | None = None
    fixed: bool = False
    """H is the user's word on L, so the steps are the papers' own."""

    def restriction(self, geometry: object, solver: str) -> str | None:
        """The argument that asks for the method's own steps; None if any engine may stand in."""
        if not refines(self.search):
            return "a search without refine=True"
        if self.given_H is not None:
            return "a given H"
        if geometry != "auto":
            return "a given geometry"
        return None if solver == "auto" else f'solver="{solver}"'

    @property
    def given_search(self) -> Search | None:
        """The user's own, which every engine must obey."""
        return None if self.search is auto else self.search


@dataclass(frozen=True)
class SearchState:
    H: float | None = None
    """Where the next search starts."""
    tolerance: float = _LOOSEST_TOLERANCE
    penalty_slope: Tensor | None = None
    """The subgradient of ψ that the last step yielded (Doikov and Nesterov 2023, 13)."""


def adaptive_step(
    method: AdaptiveMethod,
    context: StepContext,
    point: Point,
    state: SearchState,
    curvature: ClosureCurvature | None = None,
    norm: Metric | None = None,
) -> tuple[SearchState, Outcome]:
    """`curvature` and `norm` stand in for those that would be chosen."""
    model = model_at(method, context, point, state, curvature, norm)
    escaping = point.gradient_size == 0 and model.finds_negative_curvature()
    descent = _search(method, model, state, escaping)
    if refines(method.search) and not (escaping or descent.halt) and _has_drifted(model, descent):
        descent = replace(descent, point=point, halt=Halt.SOLVED)
    may_escape = method.rule.cubic and not (escaping or context.history.idle_beyond_patience)
    if descent.halt and may_escape and model.finds_negative_curvature():
        descent = _search(method, model, state, escaping=True)
    step, trial = descent.step, descent.trial
    end = scale_by_lr(context.objective, point, descent.point)
    if not descent.halt:
        context.curvatures.accept(model.curvature, step.vector, step.product)

    # Solving more exactly than the model predicts the gradient is wasted (Eisenstat, Walker).
    # Half the root of that error was fastest on logistic problems.
    surprise = trial.gradient_error / (trial.grad_norm or math.inf)
    tolerance = min(_LOOSEST_TOLERANCE, max(TIGHTEST_TOLERANCE, math.sqrt(surprise) / 2))
    exact_slope = end is descent.point and not refines(method.search)
    state = SearchState(descent.next_H, tolerance, step.penalty_slope if exact_slope else None)
    return state, descent.outcome(end, descent.next_H if descent.halt else trial.H)


def model_at(
    method: AdaptiveMethod,
    context: StepContext,
    point: Point,
    state: SearchState,
    curvature: ClosureCurvature | None = None,
    norm: Metric | None = None,
) -> QuadraticModel:
    if norm is not None:
        return QuadraticModel(context, point, state.tolerance, lambda _: norm, curvature)
    if refines(method.search):
        # Without trial points, nothing would catch an H that a new norm has made too small.
        fitted = Norm.KEPT if context.objective.closure is None else Norm.ADAPTIVE
        return QuadraticModel(context, point, state.tolerance, fitted, curvature)
    # The papers' searches and constants assume one fixed norm, and their tests exact steps.
    if context.geometry == "auto":
        context = replace(context, geometry="euclidean")
    tolerance = EXACT_TOLERANCE if method.fixed else TIGHTEST_TOLERANCE
    return QuadraticModel(context, point, tolerance, curvature=curvature)


def _search(
    method: AdaptiveMethod, model: QuadraticModel, state: SearchState, escaping: bool
) -> Descent:
    point, slope = model.point, state.penalty_slope if model.context.continued else None
    grad_norm = (
        model.grad_norm if slope is None else model.geometry.dual_norm(point.gradient + slope)
    )
    H = state.H or method.given_H or _first_H(method, model, grad_norm)
    if escaping and not method.fixed and (state.H or method.given_H is None):
        # An H from the approach to the saddle knows nothing of the way out of it.
        H = bounded(-2 * model.cubic(H).min_curvature / model.extent)
    propose = lru_cache(1)(partial(method.rule.propose, model, grad_norm))
    if refines(method.search) and not escaping:
        H = H_within_reach(model, propose, H, method.rule.cubic, not (state.H or method.given_H))
    return descend(
        model.context,
        point,
        propose,
        method.search,
        H,
        model.geometry,
        cubic=method.rule.cubic,
        grad_norm=model.grad_norm,
        escaping=escaping,
        refine_with=model.curvature if refines(method.search) else None,
    )


def _has_drifted(model: QuadraticModel, descent: Descent) -> bool:
    """Whether the step only followed the gradient's rounding error far along a flat direction.

    A run that begins at its minimum has seen no gradient beside which that one would look small.
    """
    start, end = model.point, descent.point
    if start.loss - end.loss > negligible_change(start):
        return False
    has_leapt = end.sizes.largest_entry > _UNTRIED_REACH * start.sizes.largest_entry
    if has_leapt and model.context.history.has_small_gradient(start):
        return True  # on an exponential tail, the curvature has underflowed before the slope
    if end.gradient_size < start.gradient_size / 2:
        return False
    far = torch.dist(start.x, end.x) > start.eps**0.25 * start.sizes.x_norm
    return bool(far) and model.gradient_is_rounding


def H_within_reach(
    model: QuadraticModel, propose: Callable[[float], Step], H: float, cubic: bool, first: bool
) -> float:
    """Raise H until the step has a plausible length: far out, a closure may fail or take hours."""
    if model.curvature.linear_model and model.curvature.convex:
        return H
    for _ in range(MAX_TRIALS):
        step = propose(H)
        # Along negative curvature nothing but H limits the length, and H has not been tried there.
        untried = first or (cubic and step.min_curvature < -step.damping / 2)
        excess = step.norm / ((_UNTRIED_REACH if untried else REACH) * model.extent)
        if not 1 < excess < math.inf:
            break
        H = bounded(2 * H * excess)
    return H


def _first_H(method: AdaptiveMethod, model: QuadraticModel, grad_norm: float) -> float:
    """Start where damping only rules out absurdly long steps; a rejection corrects it."""
    guess = first_H(model.extent, grad_norm)
    if refines(method.search) or grad_norm == 0:
        return guess
    # The slower searches need a closer start: Mishchenko's estimate from one probe step.
    probe_H = H_for_length(_PROBE_REACH * model.extent, grad_norm)
    probe = method.rule.propose(model, grad_norm, probe_H)
    seen = model.context.objective.evaluate(probe.target)
    if not seen.finite:
        return guess
    error = model.geometry.dual_norm(seen.gradient - model.point.gradient - probe.product)
    return bounded(observed_H(error, probe.norm, guess))
