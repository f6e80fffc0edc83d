"""Newton's method with gradient regularization (Mishchenko 2021; Doikov and Nesterov 2023)."""

from ..iteration.descent import StepRule
from ..iteration.model import QuadraticModel
from ..subproblem.damping import damping_for_H
from ..subproblem.step import Step


def regularized_step(model: QuadraticModel, grad_norm: float, H: float) -> Step:
    """λ = √(H‖F′‖*/3)/σ (16), and x₊ = argmin q(y − x) + λρ(x, y) + ψ(y) (11)."""
    damping = damping_for_H(H, grad_norm) / model.geometry.sigma
    return model.regularized(damping)


REGULARIZED = StepRule(regularized_step, cubic=False)
