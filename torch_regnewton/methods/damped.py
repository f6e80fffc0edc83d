"""Damped Newton for self-concordant functions (Dvurechensky and Nesterov 2018, 2.12 and 4.2)."""

from dataclasses import dataclass

from ..iteration.context import Outcome, StepContext
from ..iteration.local_norm import Concordant, LocalNorm, newton_step, working_constant
from ..objective.point import Point


@dataclass(frozen=True)
class DampedState:
    M: float | None = None
    decrement: float | None = None
    """ν where the last step started."""
    tau: float = 1.0


def damped_step(
    method: Concordant, context: StepContext, point: Point, state: DampedState
) -> tuple[DampedState, Outcome]:
    """ν = √(gᵀG⁻¹g),  x₊ = x − τG⁻¹g/(1 + Mν)."""
    direction = LocalNorm(method, context, point).solve(point.gradient)
    nu, M = working_constant(method, context, point, direction, state.M)
    # In the region of quadratic convergence a τ above 1 would overshoot.
    tau = 2 * state.tau if method.adaptive and M * nu > 1 / 2 else 1.0
    while tau > 1 and M * tau * nu / (1 + M * nu) >= 1:
        tau /= 2
    outcome, fraction = newton_step(method, context, point, direction, M, tau / (1 + M * nu))
    return DampedState(M, nu, fraction * (1 + M * nu)), outcome
