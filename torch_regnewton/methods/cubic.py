"""Newton's method with cubic regularization (Nesterov and Polyak 2006)."""

from ..iteration.descent import StepRule
from ..iteration.model import QuadraticModel
from ..subproblem.step import Step


def cubic_step(model: QuadraticModel, grad_norm: float, H: float) -> Step:
    """s = argmin q(s) + (H/6)‖s‖³ + ψ (2.4)."""
    return model.cubic(H)


CUBIC = StepRule(cubic_step, cubic=True)


def is_saddle(model: QuadraticModel, H: float | None) -> bool:
    """By the stationarity measure of §3, which weighs curvature against the gradient.

    A network always has a little negative curvature, which gains no more than the gradient left.
    """
    if not model.finds_negative_curvature():
        return False
    if H is None or model.point.gradient_size == 0:
        return True
    least = model.cubic(H).min_curvature
    return least * least > H * model.grad_norm
