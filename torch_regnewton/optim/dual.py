"""Nesterov's dual Newton method for monotone variational inequalities."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..curvature.base import Request
from ..iteration.context import Outcome, StepContext
from ..iteration.restarts import with_restarts
from ..methods.dual import Dual, DualState, dual_step
from ..monitor.report import Logger
from ..objective.layout import Layout
from ..objective.monotone import MinMaxObjective, OperatorObjective
from ..objective.objective import Objective
from ..objective.point import Point
from .arguments import RestartOptions, check_flag, check_H, check_loggers
from .base import NewtonOptimizer
from .descriptions import other_arguments_as_in
from .regularized import RegNewton


@dataclass(frozen=True, kw_only=True)
class DualOptions(RestartOptions):
    operator: bool


@other_arguments_as_in(RegNewton)
class DualNewton(NewtonOptimizer):
    """Newton's method for convex-concave games and monotone operators.

    Let g be the loss's gradient, negated for the maximizing player. The iteration of Nesterov 2006
    (5.5) is

        sₖ = sₖ₋₁ − g(xₖ),    vₖ = π_6L(sₖ),    xₖ₊₁ = T_5L(vₖ)

    where T solves the variational inequality of g's linear model with a cubic regularizer.

    Args:
        params: The tensors to train, or groups of them as dicts. A group with `"maximize": True`
            raises the loss. A group may also set `lr`, `weight_decay` and `prox`.
        H: Fixes L, the Lipschitz constant of g's Jacobian. By default L is searched for.
        restart: Start afresh from xₖ or from the average, once either has a residual no larger than
            the last start's. Near the solution every step does, and converges quadratically (5.11).
            With False, the paper's guarantee holds for `average()`.
        operator: Whether the closure returns g itself, one tensor for each parameter, in place of a
            loss.
        weight_decay: Adds (weight_decay/2)·‖p‖² to each player's own loss.
        solver: How the step is computed. `"gmres"` needs only products with the Jacobian. `"dense"`
            forms it, for up to 4,096 parameters. `"auto"` chooses by size.
        tuned: Without effect here.

    Examples:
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

    def _obstacle_to_tol(self) -> str | None:
        is_game = self._options.operator or any(group["maximize"] for group in self.param_groups)
        return "a game or an operator has none" if is_game else None

    def _objective_kind(self) -> type[Objective]:
        return OperatorObjective if self._options.operator else MinMaxObjective

    def _check_directions(self) -> None:
        """Its groups are the players."""
