"""What the two methods for self-concordant functions share: the local norm and Newton's step."""

import math
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..geometry import EUCLIDEAN
from ..monitor.report import Logger
from ..objective.capture import Closure
from ..objective.objective import Objective
from ..objective.point import Findings, Point
from ..search import Trial
from ..subproblem.newton import NewtonSystem, NotPositiveDefinite
from ..subproblem.smooth import EXACT_TOLERANCE
from ..subproblem.step import Model, Step
from .arguments import check_flag, check_number
from .base import NewtonOptimizer
from .checkpoint import KEY
from .descent import descend
from .local import Local
from .run import Outcome, Run, scale_by_lr

_ADAPTIVE_TOLERANCE = 1e-4
_SUFFICIENT_DECREASE = 0.25
_SUSPICIOUS_DECREMENT = 100.0
_NO_CHEAP_DTYPES = 2


class LocalNorm(Local):
    """Solves with the Hessian at one point, for the norm ‖u‖ₓ* = √(uᵀG⁻¹u)."""

    def __init__(self, run: Run, point: Point, solver: str, tolerance: float) -> None:
        # A self-concordant function's Hessian is regular everywhere or nowhere, so past the
        # first point only rounding can make it look singular.
        self._forgiving = run.continued
        super().__init__(run, point, "euclidean", solver, tolerance)

    def solve(self, u: Tensor) -> Tensor:
        return self._guarded(lambda: self._system.solve(u))

    def _build(self) -> Model:
        slack = self.curvature.noise if self._forgiving else 0.0
        self._system = NewtonSystem(
            self.curvature, self._point.x, self._solver, self._tolerance, slack
        )
        return super()._build()


def local_norm(u: Tensor, solved: Tensor) -> float:
    """‖u‖ₓ*, given G⁻¹u."""
    return math.sqrt(abs(float(u @ solved)))


def omega_star(t: float) -> float:
    return -t - math.log1p(-t) if t < 1 else math.inf


class ConcordantNewton(NewtonOptimizer):
    """A method implements `_iterate`."""

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        M: float = 1.0,
        adaptive: bool = True,
        weight_decay: float = 0.0,
        prox: None = None,
        solver: str = "auto",
        tuned: bool = True,
        low_memory: bool = False,
        process_group: Any = None,
        logger: Logger | list[Logger] | None = None,
    ) -> None:
        self._M, self._adaptive = check_number("M", M), check_flag("adaptive", adaptive)
        super().__init__(
            params,
            {"lr": lr, "weight_decay": weight_decay, "prox": prox},
            geometry="euclidean",
            solver=solver,
            tuned=tuned,
            low_memory=low_memory,
            process_group=process_group,
            logger=logger,
        )

    @property
    def decrement(self) -> float | None:
        """ν = √(gᵀG⁻¹g) at the point from which the last step started; None before the first."""
        state: dict[Any, Any] = self.state
        return state.get(KEY, {}).get("own", {}).get("decrement")

    def _iterate(self, run: Run, point: Point) -> Outcome:
        raise NotImplementedError

    def _advance(self, run: Run, point: Point) -> Outcome:
        if not run.continued:
            run.state.clear()
        try:
            outcome = self._iterate(run, point)
        except NotPositiveDefinite:
            raise self._not_positive_definite() from None
        if outcome.status == "converged":
            self._is_saddle(run, outcome.point)
        return outcome

    def _is_saddle(self, run: Run, point: Point) -> bool:
        """A Krylov space grown from g can miss negative curvature, so look before stopping."""
        if self._local(run, point).finds_negative_curvature():
            raise self._not_positive_definite()
        return False

    def _local(self, run: Run, point: Point) -> LocalNorm:
        tolerance = _ADAPTIVE_TOLERANCE if self._adaptive else EXACT_TOLERANCE
        tolerance = max(tolerance, min(100 * point.eps, _ADAPTIVE_TOLERANCE))
        return LocalNorm(run, point, self._solver, tolerance)

    def _constant(self, run: Run, point: Point, direction: Tensor) -> tuple[float, float]:
        """ν and the M to work with. M has units, so the default yields where it proves absurd."""
        M, nu = run.state.get("M", self._M), local_norm(point.gradient, direction)
        if self._adaptive and self._M == 1 and M * nu > _SUSPICIOUS_DECREMENT:
            # Over a short step of local length r, the curvature changes by about the factor Mr.
            r = max(0.5 / M, point.eps**0.5 * nu)
            probe = run.objective.evaluate(point.x - r / nu * direction)
            ratio = float(direction @ (point.gradient - probe.gradient)) / (r * nu)
            if (generous := 4 * abs(ratio - 1) / r) < M / 30:
                M = max(generous, 1 / nu)
        run.state.update(M=M, decrement=nu)
        return nu, M

    def _newton_step(
        self, run: Run, point: Point, direction: Tensor, M: float, fraction: float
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
            return descends, 2 * trial.H

        judge = search if self._adaptive else lambda trial: (True, 2 * trial.H)
        descent = descend(run, point, propose, judge, 1 / fraction, EUCLIDEAN, cubic=False)
        trial = descent.trial
        end = point if descent.point is point else scale_by_lr(run.objective, point, descent.point)
        outcome = Outcome(end, descent.status, 2 * M, max(0.0, trial.damping), trial.attempt + 1)
        return outcome, 1 / trial.H

    def _objective(self, closure: Closure | None, findings: Findings) -> Objective:
        # Step lengths come from the Hessian itself here, so its products must be exact.
        findings.precision = _NO_CHEAP_DTYPES
        return super()._objective(closure, findings)

    def _check_group(self, group: dict[str, Any]) -> None:
        if group["prox"] is not None:
            raise ValueError(
                f"{self._name} takes no prox, because its steps need a smooth objective. Put a "
                "barrier into the loss, or use RegNewton or CubicNewton."
            )
        super()._check_group(group)

    def _not_positive_definite(self) -> RuntimeError:
        return RuntimeError(
            f"{self._name} needs a positive definite Hessian, and this one is indefinite, or "
            "singular to the precision of its dtype. Use CubicNewton, which takes any Hessian. "
            "If the loss is convex, weight_decay also helps."
        )
