"""What the two methods for self-concordant functions share: the local norm and Newton's step."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from ..geometry import EUCLIDEAN, Metric
from ..linalg.operator import floats
from ..objective.point import Point
from ..search import Trial
from ..subproblem.newton import NewtonSystem, NotPositiveDefinite
from ..subproblem.smooth import EXACT_TOLERANCE
from ..subproblem.step import Step
from .context import Outcome, StepContext
from .descent import descend
from .learning_rate import scale_by_lr
from .model import QuadraticModel

_ADAPTIVE_TOLERANCE = 1e-4  # ν sets the step's length, so it needs more digits than a direction
_SUFFICIENT_DECREASE = 0.25  # Armijo's test; a full Newton step near the minimum gains ½
_FAR = 100.0  # times the largest entry so far; inside a barrier, a step at most doubles one
_SUSPICIOUS_DECREMENT = 100.0  # damped steps gain O(1) each, so this would take thousands


@dataclass(frozen=True)
class Concordant:
    M: float
    adaptive: bool


class LocalNorm(QuadraticModel):
    """Solves with the Hessian at one point, for the norm ‖u‖ₓ* = √(uᵀG⁻¹u)."""

    def __init__(self, method: Concordant, context: StepContext, point: Point) -> None:
        tolerance = _ADAPTIVE_TOLERANCE if method.adaptive else EXACT_TOLERANCE
        context = replace(context, geometry="auto")  # here a norm only preconditions the solves
        super().__init__(context, point, max(tolerance, min(100 * point.eps, _ADAPTIVE_TOLERANCE)))

    def solve(self, u: Tensor) -> Tensor:
        return self._guarded(lambda: self._system.solve(u))

    def _build(self) -> None:
        super()._build()
        # A self-concordant function's Hessian is regular everywhere or nowhere, so past the
        # first point only rounding can make it look singular.
        slack = self.curvature.noise if self.context.continued else 0.0
        assert isinstance(self.geometry, Metric)
        self._system = NewtonSystem(
            self.curvature, self.point.x, self.geometry, self._solver, self._tolerance, slack
        )


def local_norm(u: Tensor, solved: Tensor) -> float:
    """‖u‖ₓ*, given G⁻¹u."""
    return math.sqrt(abs(float(u @ solved)))


def omega_star(t: float) -> float:
    return -t - math.log1p(-t) if t < 1 else math.inf


def working_constant(
    method: Concordant, context: StepContext, point: Point, direction: Tensor, last_M: float | None
) -> tuple[float, float]:
    """ν and the M to work with. M has units, so the default yields where it proves absurd."""
    _require_regular(context, point, direction)
    M, nu = last_M or method.M, local_norm(point.gradient, direction)
    if method.adaptive and method.M == 1 and M * nu > _SUSPICIOUS_DECREMENT:
        # Over a short step of local length r, the curvature changes by about the factor Mr.
        r = max(0.5 / M, point.eps**0.5 * nu)
        probe = context.objective.evaluate(point.x - r / nu * direction)
        ratio = float(direction @ (point.gradient - probe.gradient)) / (r * nu)
        if (generous := 4 * abs(ratio - 1) / r) < M / 30:
            M = max(generous, 1 / nu)
    return nu, M


def _require_regular(context: StepContext, point: Point, direction: Tensor) -> None:
    """A Krylov solver does not see a singular G. It just sends rounding error far out along it."""
    terms, history = point.gradient * direction, context.history
    total, sizes, longest = floats(terms.sum(), terms.abs().sum(), direction.abs().max())
    spent = context.continued and history.has_small_gradient(point)
    if abs(total) < point.eps ** (2 / 3) * sizes or (
        spent and longest > _FAR * history.largest_entry
    ):
        raise NotPositiveDefinite


def newton_step(
    method: Concordant,
    context: StepContext,
    point: Point,
    direction: Tensor,
    M: float,
    fraction: float,
) -> tuple[Outcome, float]:
    """x − fraction·G⁻¹g, with `direction` = G⁻¹g. Returns also the fraction after halving."""
    nu = local_norm(point.gradient, direction)

    def propose(divisor: float) -> Step:
        # In the metric B = G this is a regularized step, with λ = divisor − 1.
        s, r = -direction / divisor, nu / divisor
        change, product = r * r / 2 - r * nu, -point.gradient / divisor
        return Step(point.x + s, s, product, r, divisor - 1, change, math.nan)

    def search(trial: Trial) -> tuple[bool, float]:
        r = trial.step_norm
        bound = -r * nu + omega_star(M * r) / M / M  # (4.2)
        # With a true M the bound always holds; the other test is for an M that is too small.
        descends = trial.change <= max(min(bound, 0.0), -_SUFFICIENT_DECREASE * r * nu)
        return descends or not method.adaptive, 2 * trial.H

    descent = descend(context, point, propose, search, 1 / fraction, EUCLIDEAN, cubic=False)
    end, trial = scale_by_lr(context.objective, point, descent.point), descent.trial
    outcome = Outcome(end, descent.halt, 2 * M, max(0.0, trial.damping), trial.attempt + 1)
    return outcome, 1 / trial.H
