"""What the two optimizers for self-concordant functions share: their arguments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch.optim.optimizer import ParamsT

from ..curvature.base import Request
from ..iteration.context import Halt, Outcome, StepContext
from ..iteration.local_norm import Concordant, LocalNorm
from ..monitor.report import Logger
from ..objective.point import Point
from ..subproblem.newton import NotPositiveDefinite
from .arguments import (
    Options,
    check_flag,
    check_loggers,
    check_number,
)
from .base import NewtonOptimizer


@dataclass(frozen=True, kw_only=True)
class ConcordantOptions(Options):
    M: float
    adaptive: bool


class ConcordantNewton(NewtonOptimizer):
    """A subclass names its method's `_step`."""

    _takes_prox = False
    _Options = ConcordantOptions
    _options: ConcordantOptions
    _step: Callable[[Concordant, StepContext, Point, Any], tuple[Any, Outcome]]

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        M: float = 1.0,
        adaptive: bool = True,
        maximize: bool = False,
        weight_decay: float = 0.0,
        prox: None = None,
        solver: str = "auto",
        tuned: bool = True,
        low_memory: bool = False,
        process_group: Any = None,
        logger: Logger | list[Logger] | None = None,
    ) -> None:
        options = ConcordantOptions(
            M=check_number("M", M),
            adaptive=check_flag("adaptive", adaptive),
            solver=solver,
            tuned=tuned,
            low_memory=low_memory,
            loggers=check_loggers(logger),
        )
        defaults = {"lr": lr, "weight_decay": weight_decay, "prox": prox, "maximize": maximize}
        super().__init__(params, defaults, options, process_group)

    @property
    def decrement(self) -> float | None:
        """ν = √(gᵀG⁻¹g) at the point from which the last step started; None before the first."""
        return (self._run.method or self._State()).decrement

    def _advance(self, context: StepContext, point: Point, state: Any) -> tuple[Any, Outcome]:
        state = state if context.continued else self._State()
        try:
            state, outcome = self._step(self._concordant, context, point, state)
        except NotPositiveDefinite:
            if not context.continued:
                raise self._not_positive_definite() from None
            # It was regular at the start. Unless it is indefinite now, rounding is the cause.
            self._is_saddle(context, point, state)
            outcome = Outcome(point, Halt.STUCK, 2 * (state.M or self._options.M))
            return self._after_detour(state, False), outcome
        if outcome.halt is Halt.SOLVED:
            self._is_saddle(context, outcome.point, state)
        return state, outcome

    def _is_saddle(self, context: StepContext, point: Point, state: Any) -> bool:
        """A Krylov space grown from g can miss negative curvature, so look before stopping."""
        if LocalNorm(self._concordant, context, point).finds_negative_curvature():
            raise self._not_positive_definite()
        return False

    @property
    def _concordant(self) -> Concordant:
        return Concordant(self._options.M, self._options.adaptive)

    def _is_self_tuning(self) -> bool:
        return self._options.adaptive

    def _after_detour(self, state: Any, trusted: bool) -> Any:
        return self._State(state.M, state.decrement)

    def _request(self) -> Request:
        # Step lengths come from the Hessian itself here, so its products must be exact.
        return replace(super()._request(), exact=True)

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
