"""Check a halt with a model that owes nothing to the method's norm, solves or history.

The norm is measured afresh, so no parameter can hide behind its units. The solve is exact enough
that what it leaves could not matter over a step as long as x itself.
"""

import math
from dataclasses import dataclass, replace

from ..linalg.operator import random_signs
from ..objective.point import Point
from ..subproblem.step import Step
from .context import StepContext
from .learning_rate import scale_by_lr
from .model import Norm, QuadraticModel
from .precision import negligible_change

_MARGIN = 16  # over the rounding of x, for that of all the operations which follow
_DIGITS = 1e-10  # of the loss: solves under a prox cannot prove more, even in float64
_SHORTER = 10  # from one trial to the next: a kink or a wall may be at any distance
_MAX_TRIALS = 16  # as many decades as a double has


@dataclass(frozen=True)
class Opinion:
    solved: bool
    """No step can gain more than rounding error."""
    better: Point | None = None


def second_opinion(context: StepContext, point: Point) -> Opinion:
    context = replace(context, geometry="auto", solver="auto")
    model = QuadraticModel(context, point, tolerance=1.0, norm=Norm.MEASURED)
    stiffness, size, grad_norm = _stiffness(model), model.geometry.norm(point.x), model.grad_norm
    # Over this length a typical direction changes the loss by as much as it is.
    reach = model.extent
    if stiffness:
        reach = max(size, math.sqrt(abs(point.loss) / stiffness), grad_norm / stiffness)
    rounding = _MARGIN * point.eps * max(size, point.eps * context.history.largest_entry)
    negligible = negligible_change(point) + stiffness * rounding * rounding
    if grad_norm * reach <= negligible:  # on a convex loss, this bounds the gain within reach
        return Opinion(solved=True)
    if not context.objective.is_minimized:
        # Without a loss to judge steps by, the residual must be what rounding x explains.
        return Opinion(solved=grad_norm <= _MARGIN * point.eps**0.75 * stiffness * reach)

    damping = grad_norm / reach
    model.tighten(math.sqrt(negligible / (grad_norm * reach)) / 2)
    step = model.regularized(damping)
    # What the solve left could all lie where the loss is flat, although it seldom does.
    unsolved = max(0.0, step.residual - stiffness * rounding) ** 2 / (2 * damping)
    solved = _slope_gain(step) <= negligible and unsolved <= max(
        negligible, _DIGITS * abs(point.loss)
    )
    solved |= context.history.has_vanished(point, point)
    for _ in range(_MAX_TRIALS):
        if -step.change <= negligible:
            break
        new = context.objective.evaluate(step.target)
        if new.finite and new.loss < point.loss - negligible:
            if context.history.has_vanished(point, new):
                break
            new = scale_by_lr(context.objective, point, new)
            return Opinion(solved=False, better=new if new.loss < point.loss else None)
        solved |= new.loss == point.loss  # the loss is too coarse to show all that is left
        damping = _SHORTER * max(damping, -step.change / step.norm / step.norm)
        step = model.regularized(damping)
    return Opinion(solved)


def _stiffness(model: QuadraticModel) -> float:
    """The typical size of G relative to B."""
    x, geometry = model.point.x, model.geometry
    v = random_signs(x.shape, x, seed=9) * geometry.diagonal(x).rsqrt()
    return geometry.dual_norm(model.times(v)) / geometry.norm(v)


def _slope_gain(step: Step) -> float:
    """Negative curvature that no trial confirms is rounding error, or a bend in a flat valley."""
    return -step.change + min(0.0, float(step.vector @ step.product)) / 2
