"""Nesterov's accelerated cubic Newton method."""

import math
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

from torch.optim.optimizer import ParamsT

from ..iteration.context import Outcome, StepContext
from ..iteration.restarts import with_restarts
from ..methods.accelerated_cubic import (
    AcceleratedCubic,
    AcceleratedCubicState,
    Schedule,
    accelerated_cubic_step,
)
from ..monitor.report import Logger
from ..objective.point import Point
from .accelerated_regularized import AcceleratedRegNewton
from .arguments import (
    RestartOptions,
    check_H,
    check_loggers,
    check_number,
    geometry_for,
)
from .base import NewtonOptimizer
from .descriptions import other_arguments_as_in


@dataclass(frozen=True, kw_only=True)
class AcceleratedCubicOptions(RestartOptions):
    schedule: Schedule | None = None


@other_arguments_as_in(AcceleratedRegNewton)
class AcceleratedCubicNewton(NewtonOptimizer):
    """`CubicNewton` with momentum, for convex losses on the full batch.

    With the cubic step T, the iteration of Nesterov 2006 (4.12) is

        sₖ = sₖ₋₁ − ½k(k+1)∇f(xₖ),    vₖ = π_27L(sₖ),    xₖ₊₁ = T_5L((k·xₖ + 3vₖ)/(k + 3))

    and the error after k steps is at most 54L‖x₀ − x*‖³/(k(k+1)(k+2)).

    Args:
        restart: Drop the momentum whenever it would raise the loss. False, with `H`, gives the
            paper's iterates.
        strong_convexity: A lower bound on the Hessian's eigenvalues. With `H` and `lower_bound`,
            restarts follow the schedule of Dvurechensky and Nesterov 2018 (5.8).
        lower_bound: Any number below the least loss, for that schedule.
        solver: How the step is computed. `"lanczos"` needs only Hessian-vector products. `"dense"`
            forms the matrix and is exact, for up to 4,096 parameters. `"auto"` chooses by size.

    Examples:
        >>> import torch
        >>> x = torch.tensor([30.0, -40.0], requires_grad=True)
        >>> report = AcceleratedCubicNewton([x]).minimize(lambda: (1 + (x - 2) ** 2).sqrt().sum())
        >>> report.converged, x.detach()
        (True, tensor([2., 2.]))
    """

    _State = AcceleratedCubicState
    _Options = AcceleratedCubicOptions
    _options: AcceleratedCubicOptions
    _solvers = ("auto", "lanczos", "dense")

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        H: float | None = None,
        restart: bool = True,
        geometry: Any = "auto",
        strong_convexity: float | None = None,
        lower_bound: float | None = None,
        maximize: bool = False,
        weight_decay: float = 0.0,
        prox: Any = None,
        solver: str = "auto",
        tuned: bool = True,
        low_memory: bool = False,
        process_group: Any = None,
        logger: Logger | list[Logger] | None = None,
    ) -> None:
        options = AcceleratedCubicOptions(
            H=check_H(H),
            restart=restart,
            schedule=_check_schedule(H, restart, strong_convexity, lower_bound),
            geometry=geometry_for(H, geometry),
            solver=solver,
            tuned=tuned,
            low_memory=low_memory,
            loggers=check_loggers(logger),
        )
        defaults = {"lr": lr, "weight_decay": weight_decay, "prox": prox, "maximize": maximize}
        super().__init__(params, defaults, options, process_group)

    def _advance(
        self, context: StepContext, point: Point, state: AcceleratedCubicState
    ) -> tuple[AcceleratedCubicState, Outcome]:
        options = self._options
        method = AcceleratedCubic(options.H, options.restart, options.schedule)
        return with_restarts(partial(accelerated_cubic_step, method), context, point, state)


def _check_schedule(
    H: Any, restart: bool, strong_convexity: Any, lower_bound: Any
) -> Schedule | None:
    if strong_convexity is None and lower_bound is None:
        return None
    if H is None or not restart:
        raise ValueError("The multi-stage schedule needs H and restart=True. Pass both.")
    if strong_convexity is None or lower_bound is None:
        raise ValueError(
            "The multi-stage schedule needs strong_convexity and lower_bound. Pass both, or "
            "neither for adaptive restarts."
        )
    if not isinstance(lower_bound, Real) or not math.isfinite(lower_bound):
        error = ValueError if isinstance(lower_bound, Real) else TypeError
        raise error(f"lower_bound must be a finite number, but is {lower_bound!r}.")
    sigma = check_number("strong_convexity", strong_convexity)
    return Schedule(check_number("H", H) / (2 * sigma**1.5), float(lower_bound))
