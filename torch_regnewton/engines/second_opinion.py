"""Check a halt with a model that owes nothing to the method's norm, solves or history.

The norm is measured afresh, so no parameter can hide behind its units. The solve is exact enough
that what it leaves could not matter over a step as long as x itself. Whatever gain the model
promises, also much further away, is then tried on the closure.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch

from ..iteration.context import Halt, StepContext
from ..iteration.learning_rate import scale_by_lr
from ..iteration.model import Norm, QuadraticModel
from ..iteration.precision import negligible_change
from ..iteration.refine import line_minimum
from ..linalg.operator import Operator, floats, random_signs
from ..objective.objective import Objective
from ..objective.point import Point
from ..subproblem.step import Step

_MARGIN = 16  # over the rounding of x, for that of all the operations which follow
_NOISE = 2  # roundings that a gradient along a flat direction may amount to
_FLAT = 1e-13  # in float64 there are digits to spare, so allow for hundreds of roundings
_DIGITS = 1e-10  # of the loss: over so long a reach, even float64's rounding can promise this
_NOISE_PROBES = 2  # one may round just as x does
_MOST_UNGUIDED = 256  # parameters, for which a Lanczos basis is whole after as many products
_MOST_GUIDED = 200  # products, as in such a basis
_MAX_CORNERS = 4  # rounding takes a few of a minimum's rows out of their corners
_FADING = 0.25  # of the slope: less than the 1/e that a Newton step leaves of an exponential
_SHRINKING = 0.98  # of the gradient: rounding error along a flat direction stays as it is
_LONG = 1e-3  # of the largest entry. A tail that takes such steps leads to infinity
_STRIDE = 10  # from one trial's length to the next: a kink or a wall may be at any distance
_MAX_LONGER, _MAX_SHORTER = 4, 16  # as many decades as float32 can use, and as a double has


@dataclass(frozen=True)
class Opinion:
    solved: bool
    """No step can gain more than rounding error."""
    better: Point | None = None
    step: Step | None = None
    """Newton's, if it is solved and that is more than rounding."""
    end: Point | None = None
    """Of that step, if it has been tried."""
    is_long: bool = False
    """It would still move x much, as towards a minimum at infinity."""

    def polished(self, objective: Objective, point: Point) -> Point:
        """The step's end if the gradient is smaller there, and otherwise the judged `point`."""
        if self.step is None:
            return point
        end = self.end or objective.evaluate(self.step.target)
        is_no_worse = end.finite and end.loss <= point.loss + negligible_change(point)
        return end if is_no_worse and end.gradient_size < point.gradient_size else point


@dataclass(frozen=True)
class _Yardsticks:
    stiffness: float
    """The typical size of G relative to B."""
    reach: float
    """As long as x, or as it takes for a typical direction to change the loss by itself."""
    blur: float
    """How far rounding moves x."""
    negligible: float
    """A change of the loss."""

    @staticmethod
    def of(model: QuadraticModel) -> "_Yardsticks":
        point, geometry, stiffness = model.point, model.geometry, model.stiffness
        # What cancels has been given the largest scale, but rounding it changes nothing.
        cancels = model.context.curvatures.state.cancels
        x = point.x if cancels is None or cancels.shape != point.x.shape else point.x * ~cancels
        size, reach = geometry.norm(x), model.extent
        if stiffness:
            reach = max(size, math.sqrt(abs(point.loss) / stiffness), model.grad_norm / stiffness)
        blur = point.eps * max(size, point.eps * model.context.history.largest_entry)
        return _Yardsticks(stiffness, reach, blur, negligible_change(point) + stiffness * blur**2)


def second_opinion(context: StepContext, point: Point, insists: bool = True) -> Opinion:
    """The secant matrix may speed the solve up. If that settles nothing, it `insists` without."""
    if (guide := _guide(context, point)) is not None or not insists:
        opinion = _opinion(context, point, 0, guide)
        if opinion.solved or opinion.better is not None or not insists:
            return opinion
    return _opinion(context, point, _MAX_CORNERS, None)


def _guide(context: StepContext, point: Point) -> Operator | None:
    objective, curvatures = context.objective, context.curvatures
    suits = objective.penalty is None and objective.is_judged and len(point.x) > _MOST_UNGUIDED
    matrix = curvatures.secant(point) if suits and curvatures.has_secant else None
    return matrix.precondition if matrix and matrix.pairs else None


def _opinion(context: StepContext, point: Point, corners: int, guide: Operator | None) -> Opinion:
    model, sizes, flat_slope = _fresh_model(context, point, guide)
    grad_norm, objective = model.grad_norm, context.objective
    if grad_norm <= flat_slope:
        if grad_norm and context.looks_far:
            return _beyond_the_model(model, grad_norm / sizes.reach, sizes)
        return Opinion(solved=True)
    if not objective.is_minimized:
        # Without a loss to judge steps by, the residual must be what rounding x explains.
        return Opinion(
            grad_norm <= _MARGIN * sizes.stiffness * max(sizes.blur, point.eps**0.75 * sizes.reach)
        )

    damping = grad_norm / sizes.reach
    _tighten(model, sizes, flat_slope)
    solved = _leaves_little(model.regularized(damping), damping, sizes, point)
    damping = _least_useful_damping(model, damping, flat_slope)
    solved &= _slope_gain(model, model.regularized(damping), flat_slope) <= _allowed(sizes, point)
    solved |= context.history.has_vanished(point, point)
    failed = None
    for step in _ever_shorter(model, damping) if objective.closure else ():
        if -step.change <= sizes.negligible:
            break
        new, failed = objective.evaluate(step.target), step
        if new.finite and new.loss < point.loss - sizes.negligible - flat_slope * step.norm:
            if context.history.has_vanished(point, new):
                break
            new = scale_by_lr(objective, point, new)
            return Opinion(solved=False, better=new if new.loss < point.loss else None)
        # The loss may be too coarse to show all that is left. It cannot hide a large slope.
        is_slight = -step.change <= point.eps**0.5 * abs(point.loss)
        solved |= new.loss == point.loss and is_slight and context.history.has_small_gradient(point)
    # With TF32 or bfloat16 products, the gradient is that of rounded parameters and inputs.
    scale = math.sqrt(sizes.stiffness * abs(point.loss)) + sizes.stiffness * sizes.blur / point.eps
    solved |= grad_norm <= objective.product_eps * scale
    if solved and context.looks_far:
        return _beyond_the_model(model, damping, sizes)
    if solved or failed is None or not (corners and model.curvature.convex):
        return Opinion(solved)
    # A corner that G does not show has stopped the trials. G shows it at their lowest point, and
    # what holds there holds here, since the loss is the same but for rounding.
    del model
    inside = line_minimum(objective, point, failed.target).found.point
    if torch.equal(inside.x, point.x) or inside.loss < point.loss - sizes.negligible:
        return Opinion(solved=False)
    return _opinion(context, inside, corners - 1, None)


def promises_less(context: StepContext, point: Point, gain: float) -> bool:
    """Whether the same model has no more than `gain` to offer, and holds over its own step."""
    # The run may go on, and must not then follow the norm that is measured here.
    known = context.curvatures.state
    try:
        model, sizes, flat_slope = _fresh_model(context, point, _guide(context, point))
        if model.grad_norm <= flat_slope:
            return True
        sizes = replace(sizes, negligible=max(sizes.negligible, gain))
        _tighten(model, sizes, flat_slope)
        damping = model.grad_norm / sizes.reach
        if not _leaves_little(model.regularized(damping), damping, sizes, point):
            return False
        step = model.regularized(_least_useful_damping(model, damping, flat_slope))
    finally:
        context.curvatures.state = known
    if -step.change > gain:
        return False
    new = context.objective.evaluate(step.target)
    return new.finite and not _fades(point, step, new) and point.loss - new.loss <= gain


def _fades(point: Point, step: Step, new: Point) -> bool:
    """Curvature that fades along a step, as a single far row's does, hides the gain beyond it."""
    error = new.gradient - point.gradient - step.product
    along, kept = floats(error @ step.vector, error @ point.subgradient)
    return along < 2 * _FADING * step.change or kept > _FADING * point.gradient_size**2


def _beyond_the_model(model: QuadraticModel, damping: float, sizes: _Yardsticks) -> Opinion:
    """The model promises nothing. That counts only if it holds over its own step."""
    point, objective, step = model.point, model.context.objective, model.regularized(damping)
    moves, steepest = step.vector.abs(), point.subgradient.abs().argmax()
    along = step.vector @ step.product, point.subgradient @ step.vector
    longest, move, entry, bend, slope = floats(
        moves.max(), moves[steepest], point.x[steepest].abs(), *along
    )
    # In a valley whose curvature is lost in the products' rounding, a real slope may lead anywhere.
    is_lost = bend < _MARGIN * point.eps * sizes.stiffness * step.norm * step.norm
    is_sloping = -slope > 2 * _flat_slope(point, sizes) * step.norm
    has_vanished = model.context.history.has_vanished(point, point)
    if is_lost and is_sloping and -step.change > point.eps * abs(point.loss) and not has_vanished:
        return Opinion(solved=False)
    if longest > _LONG * point.sizes.largest_entry:
        return Opinion(solved=True, step=step, is_long=True)
    # A far row gives its weight so large a scale that the whole step looks like rounding.
    is_real = model.grad_norm > _MARGIN * sizes.stiffness * sizes.blur or move > _LONG * entry
    if is_real and step.norm:
        new = objective.evaluate(step.target)
        is_no_worse = new.finite and new.loss <= point.loss + sizes.negligible
        shrinks = new.gradient_size < _SHRINKING * point.gradient_size
        if is_no_worse and shrinks and _fades(point, step, new):
            return Opinion(solved=False, better=scale_by_lr(objective, point, new))
        return Opinion(solved=True, step=step, end=new)
    return Opinion(solved=True)


def _fresh_model(
    context: StepContext, point: Point, guide: Operator | None
) -> tuple[QuadraticModel, _Yardsticks, float]:
    """Also the slope that rounding gives a direction in which the loss is flat."""
    context = replace(context, geometry="auto", solver="auto")
    curvature = context.curvatures.at(point)
    if guide is not None:
        curvature.guide, curvature.most_products = guide, _MOST_GUIDED
    model = QuadraticModel(context, point, 1.0, Norm.MEASURED, curvature)
    sizes = _Yardsticks.of(model)
    return model, sizes, _flat_slope(point, sizes)


def _flat_slope(point: Point, sizes: _Yardsticks) -> float:
    return max(_NOISE * point.eps, _FLAT) * math.sqrt(sizes.stiffness * abs(point.loss))


def _tighten(model: QuadraticModel, sizes: _Yardsticks, flat_slope: float) -> None:
    needed = math.sqrt(sizes.negligible / (model.grad_norm * sizes.reach)) / 2
    # A valley can hide in the gradient's last digits. The tuned path's norm has none, and under a
    # prox a solve to those digits costs too many products.
    deep = model.context.objective.penalty is None and not model.curvature.linear_model
    finest = max(flat_slope / model.grad_norm, model.point.eps**0.5) if deep else 0.5
    model.tighten(min(needed, finest))


def has_no_digit_left(context: StepContext, point: Point, halt: Halt) -> bool:
    """Whether the loss is zero but for rounding, as a divergence is at its minimum.

    A model would then be judged by noise, and its solves would run on a gradient that is noise.
    """
    objective, history = context.objective, context.history
    if not objective.is_minimized:
        return False
    if not point.loss and halt is Halt.SOLVED:
        return True
    suspect = history.has_small_gradient(point) and history.may_be_rounding(point, math.inf)
    if not (suspect and objective.closure):
        return False
    for seed in range(_NOISE_PROBES):
        jitter = _MARGIN * point.eps * random_signs(point.x.shape, point.x, seed)
        near = objective.evaluate(objective.feasible(point.x * (1 + jitter)))
        change = objective.smooth_loss(near) - objective.smooth_loss(point)
        noise = change - float((near.gradient + point.gradient) @ (near.x - point.x)) / 2
        if near.finite and history.may_be_rounding(point, abs(noise)):
            return True
    return False


def _allowed(sizes: _Yardsticks, point: Point) -> float:
    """The gain that a solved problem may promise: more if the loss is itself only rounding."""
    rounding = sizes.stiffness * (_MARGIN * sizes.blur) ** 2
    loss = abs(point.loss)
    return max(sizes.negligible, _DIGITS * loss, rounding if loss <= _MARGIN * rounding else 0.0)


def _slope_gain(model: QuadraticModel, step: Step, flat_slope: float) -> float:
    """What a step promises beyond rounding, and leaving negative curvature aside.

    Where no trial confirms that, it is rounding error too, or a bend in a flat valley.
    """
    point, penalty = model.point, model.context.objective.penalty
    slope, bend = floats(point.gradient @ step.vector, step.vector @ step.product)
    drop = -slope - flat_slope * step.norm
    if penalty is not None:
        drop += penalty.value(point.x) - penalty.value(step.target)
    return drop - max(0.0, bend) / 2


def _leaves_little(step: Step, damping: float, sizes: _Yardsticks, point: Point) -> bool:
    """What the solve left could all lie where the loss is flat, although it seldom does."""
    left = max(0.0, step.residual - _MARGIN * sizes.stiffness * sizes.blur)
    return left * left / (2 * damping) <= _allowed(sizes, point)


def _least_useful_damping(model: QuadraticModel, damping: float, flat_slope: float) -> float:
    """A column far from zero makes a valley that is much longer than x."""
    gain, least = _slope_gain(model, model.regularized(damping), flat_slope), damping
    # Under a prox each damping takes a solve of its own, so only the longest is tried.
    for decades in range(
        1 if model.context.objective.penalty is None else _MAX_LONGER, _MAX_LONGER + 1
    ):
        longer = _slope_gain(model, model.regularized(damping / _STRIDE**decades), flat_slope)
        if longer > 2 * max(gain, 0):
            gain, least = longer, damping / _STRIDE**decades
    return least


def _ever_shorter(model: QuadraticModel, damping: float) -> Iterator[Step]:
    for _ in range(_MAX_SHORTER):
        if not (step := model.regularized(damping)).norm:
            return
        yield step
        damping = _STRIDE * max(damping, -step.change / step.norm / step.norm)
