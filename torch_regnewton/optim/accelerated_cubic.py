"""Nesterov's accelerated cubic Newton method."""

from dataclasses import replace
from typing import Any

from torch.optim.optimizer import ParamsT

from ..geometry import Metric
from ..monitor.report import Logger
from ..objective.point import Point
from ..search import Trial, auto, fixed
from ..subproblem.smooth import EXACT_TOLERANCE
from .descent import Descent, descend
from .estimate import Estimate
from .local import Local
from .run import Outcome, Run, scale_by_lr
from .schedule import Schedule
from .staged import Stage, StagedNewton, first_constant, is_worse, judge_constant, mix

_LOOSE_TOLERANCE = 0.01
_WATCHFUL_HALVINGS, _MAX_HALVINGS = 5, 50


class AcceleratedCubicNewton(StagedNewton):
    """Accelerated cubic Newton for convex losses (Nesterov 2006, 4.12).

        sₖ = sₖ₋₁ − ½k(k+1)∇f(xₖ),    vₖ = π_27L(sₖ),    xₖ₊₁ = T_5L((k·xₖ + 3vₖ)/(k + 3))

    T is the cubic step, and F(xₖ) − F* ≤ 54L‖x₀ − x*‖³/(k(k+1)(k+2)). `H` fixes L, which is
    otherwise searched for. It restarts whenever the momentum would raise the loss.
    Given `H`, `strong_convexity` and a `lower_bound` on the loss, it restarts instead on the
    multi-stage schedule of Dvurechensky and Nesterov 2018 (5.8).

    >>> import torch
    >>> x = torch.tensor([30.0, -40.0], requires_grad=True)
    >>> report = AcceleratedCubicNewton([x]).minimize(lambda: (1 + (x - 2) ** 2).sqrt().sum())
    >>> report.converged, x.detach()
    (True, tensor([2., 2.]))
    """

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
        weight_decay: float = 0.0,
        prox: Any = None,
        solver: str = "auto",
        tuned: bool = True,
        low_memory: bool = False,
        process_group: Any = None,
        logger: Logger | list[Logger] | None = None,
    ) -> None:
        self._schedule = None
        if strong_convexity is not None or lower_bound is not None:
            if H is None or not restart:
                raise ValueError("The multi-stage schedule needs H and restart=True. Pass both.")
            self._schedule = Schedule(H, strong_convexity, lower_bound)
        super().__init__(
            params,
            lr,
            H=H,
            restart=restart,
            geometry=geometry,
            weight_decay=weight_decay,
            prox=prox,
            solver=solver,
            tuned=tuned,
            low_memory=low_memory,
            process_group=process_group,
            logger=logger,
        )

    def _iterate(self, run: Run, point: Point, stage: Stage) -> Outcome | None:
        objective, k = run.objective, stage.get("k", 0)
        estimate = Estimate(**stage["estimate"]) if stage else Estimate(point.x, point.x)
        watchful = self._restart and not self._schedule  # restarts when the loss would rise
        textbook_L = None if watchful else self._given_H

        a = (k + 1) * (k + 2) / 2 / textbook_L if textbook_L else stage.get("weight", 0.0)
        y = point
        if stage:  # with the paper's weights a/(A + a) = 3/(k + 3)
            y = objective.evaluate(mix(objective, point.x, estimate.v, a / (estimate.A + a)))
            if not y.finite or (watchful and is_worse(objective, y, point)):
                return None
            # x may stand still for many steps while v travels, which is no sign of convergence.
            run = replace(run, scales=replace(run.scales, idle_steps=0))
        descent, metric = self._cubic_step(run, y, watchful)
        T, step, trial = descent.point, descent.step, descent.trial
        rose = is_worse(objective, T, point) and descent.status == "running"
        if stage and (descent.status == "stalled" or (watchful and rose)):
            return None
        stays = T is point or (stage and rose and not textbook_L)
        end = point if stays else scale_by_lr(objective, point, T)

        L = self._given_H or trial.H / 5
        over = self._schedule and self._schedule.ends_stage(run.state, point.loss, k + 1)
        if descent.status == "running" and T.gradient_size > 0 and not over:
            weights = [a] if textbook_L else _bold_weights(a, descent, metric, watchful)
            for weight in weights:
                new = estimate.adding(weight, T, metric, objective.penalty)  # sₖ and vₖ
                if textbook_L or new.certifies(end.loss):
                    weight = max(weight, new.safe_weight(L))
                    run.state["stage"] = {"k": k + 1, "estimate": vars(new), "weight": weight}
                    break
        return Outcome(end, descent.status, L, step.damping, trial.attempt + 1, step.min_curvature)

    def _cubic_step(self, run: Run, y: Point, watchful: bool) -> tuple[Descent, Metric]:
        """T_5L(y). Where no restart watches over the momentum, it must be exact and obey (3.4)."""
        tolerance = _LOOSE_TOLERANCE if watchful else EXACT_TOLERANCE
        local = Local(run, y, self._geometry, self._solver, tolerance)
        metric = local.geometry
        assert isinstance(metric, Metric)
        M = 5 * (self._constant(run) or first_constant(y, metric))
        search = fixed(M) if self._given_H else auto if watchful else _lipschitz_search
        descent = descend(run, y, local.cubic, search, M, metric, cubic=True)
        if descent.status == "running":
            local.curvature.review(descent.step.vector, descent.step.product)
        run.state["H"] = descent.next_H / 5
        return descent, metric


def _bold_weights(planned: float, descent: Descent, metric: Metric, watchful: bool) -> list[float]:
    """Weights to try, largest first. The paper's leave v behind x for dozens of steps."""
    # In a stage's first step, this one puts v a third of the step beyond T.
    first = 48 * descent.step.norm**2 / metric.dual_norm(descent.point.subgradient)
    count = _WATCHFUL_HALVINGS if watchful else _MAX_HALVINGS
    return [(4 * planned or first) / 2**halvings for halvings in range(count)]


def _lipschitz_search(trial: Trial) -> tuple[bool, float]:
    holds, L = judge_constant(trial.H / 5, trial.gradient_error, trial.step_norm)
    return holds, 5 * L
