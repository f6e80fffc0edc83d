"""Contracting proximal Newton (Doikov and Nesterov 2023, §6 and 46)."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..geometry import Metric
from ..iteration.context import Outcome, StepContext
from ..iteration.descent import Descent, descend
from ..iteration.learning_rate import scale_by_lr
from ..iteration.model import Norm, QuadraticModel
from ..iteration.restarts import first_constant, is_worse, mix
from ..linalg.operator import Curvature, InnerProduct, Operator, to_matrix
from ..objective.objective import Objective
from ..objective.point import Point
from ..search import auto
from ..subproblem.damping import bounded
from .regularized import regularized_step

_MAX_INNER_STEPS = 100  # only a guard: h is uniformly convex, so a few suffice
_GAIN = 0.1  # one digit, for a stage's gradient and for h's: more would cost more than a restart
_SOLVER_TOLERANCE = 0.03  # below `_GAIN`, so that one good Newton step is enough
_IDLE = 1e-8  # of the curvature: less damping only lets rounding move x along flat directions
# Newton gains a digit in a step or two where it is local, so many more mean that b is too large.
_EASY, _HARD = 3, 8
"""Inner steps to gain `_GAIN`, for which a searched L falls or rises."""


@dataclass
class Contraction:
    """h(v)/b = f(z)/α + ψ(v) + β_φ(vₖ; v)/b, up to a constant.

    Here z = xₖ + α(v − xₖ) with α = bₖ₊₁/Bₖ₊₁, and φ(v) = ⅔‖v − x₀‖³.
    """

    objective: Objective
    metric: Metric
    x0: Tensor
    x: Tensor
    v: Tensor
    alpha: float
    b: float
    latest: Point
    """The objective at the z of the last evaluation."""

    def evaluate(self, v: Tensor) -> Point:
        self.latest = self.objective.evaluate(mix(self.objective, self.x, v, self.alpha))
        return self.lift(self.latest.x if self.alpha == 1 else v, self.latest)

    def lift(self, v: Tensor, z: Point) -> Point:
        """h at v, from the objective at its z."""
        if not z.finite:
            return replace(z, x=v)
        (r, image), (old_r, old_image) = self.radius(v), self.radius(self.v)
        old_slope = 2 * old_r * old_image
        loss = z.loss / self.alpha + (2 / 3 * r * r * r - float(old_slope @ (v - self.v))) / self.b
        subgradient = gradient = z.gradient + (2 * r * image - old_slope) / self.b
        if (penalty := self.objective.penalty) is not None:
            loss += penalty.value(v) - penalty.value(z.x) / self.alpha
            subgradient = penalty.subgradient(v, gradient)
        size = float(subgradient.norm())
        return replace(
            z, x=v, loss=loss, gradient=gradient, subgradient=subgradient, gradient_size=size
        )

    def radius(self, v: Tensor) -> tuple[float, Tensor]:
        """‖v − x₀‖ and B(v − x₀)."""
        half_square, image = self.metric.bregman(self.x0, v)
        return (2 * abs(half_square)) ** 0.5, image


class ContractedCurvature(Curvature):
    """αG + ∇²φ(v)/b, where ∇²φ(v) = 2r(B + uuᵀ) with r = ‖v − x₀‖ and u = B(v − x₀)/r."""

    def __init__(self, curvature: Curvature, h: Contraction, v: Tensor) -> None:
        r, image = h.radius(v)
        self._curvature, self._metric, self._alpha = curvature, h.metric, h.alpha
        self._weight, self._unit = 2 * r / h.b, image / (r or 1.0)
        self.convex = curvature.convex

    def __call__(self, v: Tensor) -> Tensor:
        return self._alpha * self._curvature(v) + self._bowl(v)

    def dense(self, like: Tensor) -> Tensor:
        return self._alpha * self._curvature.dense(like) + to_matrix(self._bowl, like)

    def diagonal(self) -> Tensor | None:
        if (known := self._curvature.diagonal()) is None:
            return None
        return self._alpha * known + self._weight * self._metric.diagonal(known)

    def preconditioner(self, shift: float, metric: InnerProduct) -> Operator | None:
        shift = (shift + self._weight) / self._alpha
        return self._scaled(self._curvature.preconditioner(shift, metric))

    def restricted(self, shift: Tensor) -> Operator | None:
        bowl = self._weight * self._metric.diagonal(self._unit)
        return self._scaled(self._curvature.restricted((shift + bowl) / self._alpha))

    def _scaled(self, solve: Operator | None) -> Operator | None:
        return None if solve is None else lambda residual: solve(residual) / self._alpha

    def _bowl(self, v: Tensor) -> Tensor:
        return self._weight * torch.addcmul(self._metric.apply(v), self._unit, self._unit @ v)


class ContractedModel(QuadraticModel):
    """The objective's curvature at z, which `contract` turns into a model of h at v."""

    _contracted: tuple[Contraction, Point] | None = None

    def contract(self, h: Contraction, at: Point) -> None:
        self._contracted = h, at
        self._build()

    def _build(self) -> None:
        if self._contracted is None:
            return super()._build()
        h, at = self._contracted
        self._model = self._model_of(at, ContractedCurvature(self.curvature, h, at.x))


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
