"""Contracting proximal Newton (Doikov and Nesterov 2023, 46)."""

from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from ..geometry import Metric
from ..objective.point import Point
from ..search import auto
from .context import Outcome, StepContext
from .contraction import ContractedModel, Contraction
from .descent import Descent, bounded, descend
from .learning_rate import scale_by_lr
from .model import Norm
from .regularized import regularized_step
from .restarts import first_constant, is_worse, mix

_MAX_INNER_STEPS = 100  # only a guard: h is uniformly convex, so a few suffice
_GAIN = 0.1  # one digit, for a stage's gradient and for h's: more would cost more than a restart
_SOLVER_TOLERANCE = 0.03  # below `_GAIN`, so that one good Newton step is enough
_IDLE = 1e-8  # of the curvature: less damping only lets rounding move x along flat directions
# Newton gains a digit in a step or two where it is local, so many more mean that b is too large.
_EASY, _HARD = 3, 8
"""Inner steps to gain `_GAIN`, for which a searched L falls or rises."""


@dataclass(frozen=True)
class AcceleratedRegularized:
    given_L: float | None
    restart: bool


@dataclass(frozen=True)
class ProximalStage:
    """The sequences that a restart forgets."""

    x0: Tensor
    v: Tensor
    k: int
    B: float
    goal: float
    """The gradient norm at which the stage ends."""


@dataclass(frozen=True)
class AcceleratedRegularizedState:
    L: float | None = None
    stage: ProximalStage | None = None


def accelerated_regularized_step(
    method: AcceleratedRegularized,
    context: StepContext,
    point: Point,
    state: AcceleratedRegularizedState,
) -> tuple[AcceleratedRegularizedState, Outcome | None]:
    """bₖ = k²/(9L),  vₖ₊₁ = argmin h,  xₖ₊₁ = (bₖ₊₁vₖ₊₁ + Bₖxₖ)/Bₖ₊₁."""
    objective, stage, L = context.objective, state.stage, method.given_L or state.L
    k, B, v, x0 = (stage.k + 1, stage.B, stage.v, stage.x0) if stage else (1, 0.0, point.x, point.x)
    alpha = k * k / (k * k + 9 * L * B) if L else 1.0
    z = objective.evaluate(mix(objective, point.x, v, alpha)) if stage else point
    idle = context.history.idle_steps > 0 if method.restart else context.history.out_of_patience
    if not z.finite or (stage and idle):
        return state, None
    model = ContractedModel(context, z, _SOLVER_TOLERANCE, Norm.KEPT if stage else Norm.IF_NEEDED)
    metric = model.geometry
    assert isinstance(metric, Metric)
    L = L or first_constant(point, metric)
    b = k * k / (9 * L)

    h = Contraction(objective, metric, x0, point.x, v, alpha, b, latest=z)
    z, descent, trials, effort = _minimize_inner(h, model, exactly=not method.restart)
    v, halt = descent.point.x, None if effort or stage else descent.halt
    if stage and method.restart and (not effort or is_worse(objective, z, point)):
        return state, None

    # z mixes points on different faces of ψ, so ψ′ is taken at v.
    penalty = objective.penalty
    slope = z.gradient if penalty is None else penalty.subgradient(v, z.gradient)
    goal = stage.goal if stage else _GAIN * metric.dual_norm(point.subgradient)
    over = halt or (method.restart and metric.dual_norm(slope) <= goal)
    may_fall = effort <= _EASY and descent.trial.damping > _IDLE * descent.trial.curvature
    next_L = bounded(L / 8 if may_fall else 4 * L if effort >= _HARD else L)
    stage = None if over else ProximalStage(x0, v, k, B + b, goal)
    outcome = Outcome(scale_by_lr(objective, point, z), halt, L, descent.step.damping, trials)
    return AcceleratedRegularizedState(next_L, stage), outcome


def _minimize_inner(
    h: Contraction, model: ContractedModel, exactly: bool
) -> tuple[Point, Descent, int, int]:
    """RegNewton on h. Returns xₖ₊₁, the last descent, the trials and the effort in steps."""
    context, z, trials, effort = model.context, h.latest, 0, 0
    here = h.lift(h.v, z)
    first_size = h.metric.dual_norm(here.subgradient)
    H = bounded(5 / h.b)  # the Lipschitz constants: 1 for f's part, 4 for φ
    for _ in range(_MAX_INNER_STEPS):
        model.contract(h, here)
        size = h.metric.dual_norm(here.subgradient)
        propose = partial(regularized_step, model, size)
        descent = descend(
            context, here, propose, auto, H, h.metric, cubic=False, evaluate=h.evaluate
        )
        trials += descent.trial.attempt + 1
        z = z if descent.point is here else h.latest
        if descent.halt:
            break
        step = descent.step
        context.curvatures.accept(model.curvature, step.vector, step.product / h.alpha)
        context = replace(context, history=context.history.after_step(here, descent.point))
        effort += size > _GAIN * first_size
        here, H = descent.point, descent.next_H
        rounding = here.eps**0.85 * max(first_size, h.metric.dual_norm(z.gradient))
        if h.metric.dual_norm(here.subgradient) <= (rounding if exactly else _GAIN * first_size):
            break
        model = ContractedModel(context, z, _SOLVER_TOLERANCE, Norm.KEPT)
    return z, descent, trials, effort
