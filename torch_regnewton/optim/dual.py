"""Nesterov's dual Newton method for monotone variational inequalities."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..geometry import EUCLIDEAN
from ..monitor.report import Logger, StepReport
from ..objective.capture import Closure
from ..objective.layout import Layout
from ..objective.monotone import MinMaxObjective, OperatorObjective
from ..objective.objective import Objective
from ..objective.point import Findings, Point
from ..subproblem.support import support_point
from .arguments import check_flag
from .checkpoint import KEY
from .monotone_step import monotone_step
from .run import Outcome, Run, scale_by_lr
from .staged import Stage, StagedNewton, first_constant, mix


class DualNewton(StagedNewton):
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
        self._operator = check_flag("operator", operator)
        check_flag("tuned", tuned)  # the tuned path is built on a symmetric Hessian
        super().__init__(
            params,
            lr,
            H=H,
            restart=restart,
            geometry="euclidean",
            weight_decay=weight_decay,
            prox=prox,
            solver=solver,
            tuned=False,
            low_memory=low_memory,
            process_group=process_group,
            logger=logger,
        )

    def average(self) -> list[Tensor]:
        """x̂ₖ = (x₁ + Σᵢxᵢ)/(k + 1) since the last restart, one tensor per parameter."""
        averages = [p.detach().clone() for p in self._parameters]
        state: dict[Any, Any] = self.state
        if stage := state.get(KEY, {}).get("own", {}).get("stage"):
            moving = [averages[i] for i in stage["positions"]]
            Layout(moving).write(stage["average"])
        return averages

    def _iterate(self, run: Run, point: Point, stage: Stage) -> Outcome | None:
        objective, players = run.objective, [group["maximize"] for group in self.param_groups]
        if stage and stage["players"] != players:
            return None
        v = objective.evaluate(stage["v"]) if stage else point
        if not v.finite:
            return None
        goal = stage.get(
            "goal", (1 + 4 * point.eps) * point.gradient_size if self._restart else -1.0
        )
        L = self._constant(run) or first_constant(point, EUCLIDEAN)
        outcome, run.state["H"] = monotone_step(run, v, L, self._solver, bool(self._given_H), goal)
        T = outcome.point
        if stage and outcome.status == "stalled":
            return None

        # Lemma 5 with the weights 1/L, so that L may change. x₁ counts twice.
        weight = (1 if stage else 2) / outcome.H
        total, x0 = stage.get("total", 0.0) + weight, stage.get("x0", point.x)
        s = stage.get("s", 0.0) - weight * T.gradient
        average = mix(objective, stage.get("average", T.x), T.x, weight / total)
        if stage and T.gradient_size > goal >= 0:
            middle = objective.evaluate(average)
            T = middle if middle.finite and middle.gradient_size <= goal else T
        if outcome.status == "running" and T.gradient_size > goal:
            moving = {id(p) for p in objective.layout.parameters}
            run.state["stage"] = {
                "x0": x0,
                "s": s,
                "v": support_point(x0, s / total, 6 / total, EUCLIDEAN, objective.penalty),
                "total": total,
                "average": average,
                "goal": goal,
                "players": players,
                "positions": [i for i, p in enumerate(self._parameters) if id(p) in moving],
            }
        return replace(outcome, point=point if T is point else scale_by_lr(objective, point, T))

    @property
    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    @property
    def _own_defaults(self) -> dict[str, Any]:
        return {"maximize": False}

    def _check_group(self, group: dict[str, Any]) -> None:
        check_flag("maximize", group["maximize"])
        super()._check_group(group)

    def _objective(self, closure: Closure | None, findings: Findings) -> Objective:
        kind = OperatorObjective if self._operator else MinMaxObjective
        return kind(closure, self.param_groups, self._settings, findings)

    def _report(self, run: Run, start: Point, outcome: Outcome) -> StepReport:
        report = super()._report(run, start, outcome)
        return replace(report, loss=math.nan) if self._operator else report
