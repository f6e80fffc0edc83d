"""Gradient-regularized Newton, accelerated by contracting proximal steps."""

from functools import partial
from typing import Any

from torch.optim.optimizer import ParamsT

from ..iteration.context import Outcome, StepContext
from ..iteration.restarts import with_restarts
from ..methods.accelerated_regularized import (
    AcceleratedRegularized,
    AcceleratedRegularizedState,
    accelerated_regularized_step,
)
from ..monitor.report import Logger
from ..objective.point import Point
from .arguments import RestartOptions, check_H, check_loggers, geometry_for
from .base import NewtonOptimizer
from .descriptions import other_arguments_as_in
from .regularized import RegNewton


@other_arguments_as_in(RegNewton)
class AcceleratedRegNewton(NewtonOptimizer):
    """`RegNewton` with momentum, for convex losses on the full batch.

    It is the contracting proximal method of Doikov and Nesterov 2023 (46), whose error after k
    steps is O(1/k³). With φ(v) = ⅔‖v − x₀‖³ and the penalty ψ,

        bₖ = k²/(9L),    Bₖ = Σbᵢ,    xₖ₊₁ = (bₖ₊₁vₖ₊₁ + Bₖxₖ)/Bₖ₊₁
        vₖ₊₁ = argmin Bₖ₊₁f((bₖ₊₁v + Bₖxₖ)/Bₖ₊₁) + bₖ₊₁ψ(v) + β_φ(vₖ; v)

    Each step finds v by a few steps of `RegNewton`.

    Args:
        H: Fixes L, the Hessian's Lipschitz constant. By default L is adjusted as the run goes.
        restart: Drop the momentum when the gradient has shrunk tenfold or the loss would rise, and
            find v only roughly. False finds v to rounding, as the rate needs.
        geometry: How the length of a step is measured: `"euclidean"` or a `Metric`. `"auto"` fits a
            norm to the parameters' scales, but is Euclidean if `H` is given.

    Examples:
        >>> import torch
        >>> x = torch.tensor([30.0, -40.0], requires_grad=True)
        >>> report = AcceleratedRegNewton([x]).minimize(lambda: (1 + (x - 2) ** 2).sqrt().sum())
        >>> report.converged, x.detach()
        (True, tensor([2., 2.]))
    """

    _State = AcceleratedRegularizedState
    _Options = RestartOptions
    _options: RestartOptions

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        H: float | None = None,
        restart: bool = True,
        geometry: Any = "auto",
        maximize: bool = False,
        weight_decay: float = 0.0,
        prox: Any = None,
        solver: str = "auto",
        tuned: bool = True,
        low_memory: bool = False,
        process_group: Any = None,
        logger: Logger | list[Logger] | None = None,
    ) -> None:
        options = RestartOptions(
            H=check_H(H),
            restart=restart,
            geometry=geometry_for(H, geometry),
            solver=solver,
            tuned=tuned,
            low_memory=low_memory,
            loggers=check_loggers(logger),
        )
        defaults = {"lr": lr, "weight_decay": weight_decay, "prox": prox, "maximize": maximize}
        super().__init__(params, defaults, options, process_group)

    def _advance(
        self, context: StepContext, point: Point, state: AcceleratedRegularizedState
    ) -> tuple[AcceleratedRegularizedState, Outcome]:
        method = AcceleratedRegularized(self._options.H, self._options.restart)
        return with_restarts(partial(accelerated_regularized_step, method), context, point, state)
