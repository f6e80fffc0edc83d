"""Nesterov's dual Newton method for monotone variational inequalities."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..curvature.base import Request
from ..methods.context import Outcome, StepContext
from ..methods.dual import Dual, DualState, dual_step
from ..methods.restarts import with_restarts
from ..monitor.report import Logger
from ..objective.layout import Layout
from ..objective.monotone import MinMaxObjective, OperatorObjective
from ..objective.objective import Objective
from ..objective.point import Point
from .arguments import RestartOptions, check_flag, check_H, check_loggers
from .base import NewtonOptimizer


@dataclass(frozen=True, kw_only=True)
class DualOptions(RestartOptions):
    operator: bool


class DualNewton(NewtonOptimizer):
    """Dual Newton for min-max problems and monotone operators (Nesterov 2006, 5.5).

        sₖ = sₖ₋₁ − g(xₖ),    vₖ = π_6L(sₖ),    xₖ₊₁ = T_5L(vₖ)

    g is the gradient of the loss, negated in groups that set `maximize=True`. With
    `operator=True` the closure returns g itself, one tensor per parameter. T solves the
    variational inequality of g's linear model with a cubic regularizer. `H` fixes L, which is
    otherwise searched for.

    With `restart=False` the parameters hold xₖ, and the guarantee is for `average()`. By default
    the method starts afresh from xₖ or from the average once either has a residual no larger
    than x₀'s. When that happens at every step, it is the quadratic finish x₊ = T(x) (5.11).

    >>> import torch
    >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    >>> optimizer = DualNewton([{"params": [x]}, {"params": [y], "maximize": True}])
    >>> report = optimizer.minimize(lambda: ((x - 2) * (y + 3)).sum())
    >>> report.converged, x.detach(), y.detach()
    (True, tensor([2.]), tensor([-3.]))
    """

    _State = DualState
    _Options = DualOptions
    _options: DualOptions
    _solvers = ("auto", "gmres", "dense")

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        H: float | None = None,
        restart: bool = True,
        operator: bool = False,
        weight_decay: float = 0.0,
        prox: Any = None,
        solver: str = "auto",
        tuned: bool = True,
        low_memory: bool = False,
        process_group: Any = None,
        logger: Logger | list[Logger] | None = None,
    ) -> None:
        options = DualOptions(
            H=check_H(H),
            restart=restart,
            geometry="auto" if H is None and restart else "euclidean",
            operator=check_flag("operator", operator),
            solver=solver,
            tuned=tuned,
            low_memory=low_memory,
            loggers=check_loggers(logger),
        )
        defaults = {"lr": lr, "weight_decay": weight_decay, "prox": prox, "maximize": False}
        super().__init__(params, defaults, options, process_group)

    def average(self) -> list[Tensor]:
        """x̂ₖ = (x₁ + Σᵢxᵢ)/(k + 1) since the last restart, one tensor per parameter."""
        averages = [p.detach().clone() for group in self.param_groups for p in group["params"]]
        if stage := (self._run.method or DualState()).stage:
            Layout([averages[i] for i in stage.positions]).write(stage.average)
        return averages

    def _advance(
        self, context: StepContext, point: Point, state: DualState
    ) -> tuple[DualState, Outcome]:
        players = [group["maximize"] for group in self.param_groups]
        method = Dual(self._options.H, self._options.restart, players)
        return with_restarts(partial(dual_step, method), context, point, state)

    def _request(self) -> Request:
        return Request(tuned=False)  # the tuned path is built on a symmetric Hessian

    def _objective_kind(self) -> type[Objective]:
        return OperatorObjective if self._options.operator else MinMaxObjective

    def _check_group(self, group: dict[str, Any]) -> None:
        check_flag("maximize", group["maximize"])
        super()._check_group(group)
