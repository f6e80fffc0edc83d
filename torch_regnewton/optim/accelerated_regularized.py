"""Gradient-regularized Newton, accelerated by contracting proximal steps."""

from functools import partial
from typing import Any

from torch.optim.optimizer import ParamsT

from ..methods.accelerated_regularized import (
    AcceleratedRegularized,
    AcceleratedRegularizedState,
    accelerated_regularized_step,
)
from ..methods.context import Outcome, StepContext
from ..methods.restarts import with_restarts
from ..monitor.report import Logger
from ..objective.point import Point
from .arguments import RestartOptions, check_H, check_loggers, geometry_for
from .base import NewtonOptimizer


class AcceleratedRegNewton(NewtonOptimizer):
    """Contracting proximal Newton for convex losses (Doikov and Nesterov 2023, 46).

        bₖ = k²/(9L),    Bₖ = Σbᵢ,    xₖ₊₁ = (bₖ₊₁vₖ₊₁ + Bₖxₖ)/Bₖ₊₁
        vₖ₊₁ = argmin Bₖ₊₁f((bₖ₊₁v + Bₖxₖ)/Bₖ₊₁) + bₖ₊₁ψ(v) + β_φ(vₖ; v)

    with φ(v) = ⅔‖v − x₀‖³. Each step finds v by a few steps of RegNewton, and the rate is
    O(1/k³). `H` fixes L, which otherwise falls while v is easy to find. It restarts when the
    gradient has shrunk tenfold or the loss would rise. With `restart=False` it finds v to
    rounding.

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
        defaults = {"lr": lr, "weight_decay": weight_decay, "prox": prox}
        super().__init__(params, defaults, options, process_group)

    def _advance(
        self, context: StepContext, point: Point, state: AcceleratedRegularizedState
    ) -> tuple[AcceleratedRegularizedState, Outcome]:
        method = AcceleratedRegularized(self._options.H, self._options.restart)
        return with_restarts(partial(accelerated_regularized_step, method), context, point, state)
