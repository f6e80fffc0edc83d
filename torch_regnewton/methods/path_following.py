"""Path following for self-concordant functions (Dvurechensky and Nesterov 2018, 3.5 and 4.1)."""

from dataclasses import dataclass

from torch import Tensor

from ..iteration.context import Halt, Outcome, StepContext
from ..iteration.learning_rate import scale_by_lr
from ..iteration.local_norm import Concordant, LocalNorm, local_norm, newton_step, working_constant
from ..iteration.precision import loss_noise
from ..objective.point import Point
from ..subproblem.newton import NotPositiveDefinite

BETA, GAMMA = 0.026, 0.1125  # (3.3)
_MAX_TRIALS = 60  # halvings that exhaust a double's precision


@dataclass(frozen=True)
class PathPosition:
    """Where x stands to the path of points with ∇f = tc."""

    c: Tensor
    t: float
    correction: Tensor
    """G⁻¹(g − tc)."""
    tangent: Tensor
    """G⁻¹c."""


@dataclass(frozen=True)
class PathState:
    M: float | None = None
    decrement: float | None = None
    """ν where the last step started."""
    gamma: float = GAMMA
    position: PathPosition | None = None


def path_following_step(
    method: Concordant, context: StepContext, point: Point, state: PathState
) -> tuple[PathState, Outcome]:
    """t₊ = max(0, t − γ/(M‖c‖ₓ*)),  x₊ = x − G⁻¹(g − t₊c)."""
    at = state.position or _new_path(point, LocalNorm(method, context, point).solve(point.gradient))
    direction = at.correction + at.t * at.tangent
    nu, M = working_constant(method, context, point, direction, state.M)
    off_path = PathState(M, nu, state.gamma)
    if M * nu <= 1 / 2 if method.adaptive else at.t == 0 or M * nu <= BETA:
        return off_path, newton_step(method, context, point, direction, M, 1.0)[0]

    gamma = 2 * state.gamma if method.adaptive else GAMMA
    for trials in range(1, _MAX_TRIALS + 1):
        t = max(0.0, at.t - gamma / (M * local_norm(at.c, at.tangent)))  # (3.5)
        new = context.objective.evaluate(point.x - at.correction - (at.t - t) * at.tangent)
        descends = new.loss <= point.loss + loss_noise(point) or not method.adaptive
        if new.finite and descends and (reached := _locate(method, context, new, at.c, t, M)):
            end = scale_by_lr(context.objective, point, new)
            # A step scaled by lr leaves the path, and the next starts one of its own.
            state = PathState(M, nu, gamma, reached if end is new else None)
            return state, Outcome(end, H=2 * M, trials=trials)
        if gamma <= GAMMA or at.t == 0:  # by Theorem 2, M is too small; x is on a path of its own
            at = _new_path(point, direction)
        gamma /= 2
        context.journal.rejections += 1
    return off_path, Outcome(point, Halt.STUCK, 2 * M, trials=_MAX_TRIALS)


def _locate(
    method: Concordant, context: StepContext, point: Point, c: Tensor, t: float, M: float
) -> PathPosition | None:
    """None if an adaptive step to this point is to be rejected."""
    norm, offset = LocalNorm(method, context, point), point.gradient - t * c
    try:
        correction = norm.solve(offset)
        if method.adaptive and local_norm(offset, correction) > BETA / M:  # (3.4)
            return None
        return PathPosition(c, t, correction, norm.solve(c) if t else correction)
    except NotPositiveDefinite:
        if method.adaptive:  # a long step may have crossed the edge of the domain
            return None
        raise


def _new_path(point: Point, direction: Tensor) -> PathPosition:
    """The path that starts at `point`, given G⁻¹g there."""
    return PathPosition(point.gradient, 1.0, 0 * direction, direction)
