"""What RegNewton and CubicNewton share: a step whose H comes from a search."""

import math
from dataclasses import replace
from typing import Any, ClassVar

from torch.optim.optimizer import ParamsT

from ..monitor.report import Logger
from ..objective.capture import Closure
from ..objective.objective import Objective
from ..objective.point import Findings, Point
from ..search import NAMES, Search, auto, named_search, observed_H
from ..subproblem.smooth import EXACT_TOLERANCE
from ..subproblem.step import Step
from .arguments import check_choice, check_flag, check_number
from .base import NewtonOptimizer
from .checkpoint import KEY
from .descent import Descent, bounded, descend
from .local import Local
from .minibatch.changes import Changes
from .minibatch.step import minibatch_step
from .run import Outcome, Run, lr_scaler, scale_by_lr

_LOOSEST_TOLERANCE = 0.2
_TIGHTEST_TOLERANCE = 0.01
_FIRST_REACH = 30.0
_CAREFUL_GAIN = 0.02
_FEW_PARAMETERS = 32


class SearchedNewton(NewtonOptimizer):
    """A method implements `_propose`."""

    _cubic: ClassVar[bool]

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        H: float | None = None,
        search: str | Search = "auto",
        geometry: Any = "auto",
        curvature: str = "hessian",
        minibatch: bool | None = None,
        weight_decay: float = 0.0,
        prox: Any = None,
        solver: str = "auto",
        tuned: bool = True,
        low_memory: bool = False,
        process_group: Any = None,
        logger: Logger | list[Logger] | None = None,
    ) -> None:
        self._given_H = None if H is None else check_number("H", H)
        self._search = search if callable(search) else check_choice("search", search, NAMES)
        if search == "fixed" and H is None:
            raise ValueError('search="fixed" needs a value of H. Pass H=..., or use search="auto".')
        self._minibatch = None if minibatch is None else check_flag("minibatch", minibatch)
        if search != "auto":
            if minibatch:
                raise ValueError(
                    "minibatch=True sets H by its own rule, since a search would fit each batch. "
                    'Use search="auto".'
                )
            self._minibatch = False
        super().__init__(
            params,
            {"lr": lr, "weight_decay": weight_decay, "prox": prox},
            geometry=geometry,
            solver=solver,
            tuned=tuned,
            low_memory=low_memory,
            process_group=process_group,
            logger=logger,
        )
        self._settings.gauss_newton = (
            check_choice("curvature", curvature, ("hessian", "gauss-newton")) == "gauss-newton"
        )

    def _propose(self, local: Local, H: float, grad_norm: float) -> Step:
        """The method's step for this H, given ‖F′‖*."""
        raise NotImplementedError

    def _objective(self, closure: Closure | None, findings: Findings) -> Objective:
        settings = self._settings
        if closure is not None and self._expects_minibatch():
            # Such a step needs only gradients, so no graph has to outlive its backward().
            settings = replace(settings, tuned=False, low_memory=True, gauss_newton=False)
        return Objective(closure, self.param_groups, settings, findings)

    def _expects_minibatch(self) -> bool:
        """Whether the coming step is a mini-batch step whatever the closure returns."""
        if self._minibatch is not None:
            return self._minibatch
        own = self.state.get(KEY, {}).get("own", {})
        return self._session is None and Changes(**own.get("changes", {})).form_a_pattern

    def _advance(self, run: Run, point: Point) -> Outcome:
        if run.objective.closure is None:
            return self._advance_without_trials(run, point, self._local(run, point))
        minibatch, changes, careful = self._expects_minibatch(), Changes(), False
        if self._minibatch is None and not run.minimizing:
            changes = Changes(**run.state.get("changes", {})).after(point, run.loss_jump)
            careful = changes.just_jumped and point.gradient_size > 0  # else it is a saddle
            minibatch |= careful and changes.form_a_pattern
        averaged = run.state.pop("minibatch", {})
        if minibatch:
            parameters = [p for group in self.param_groups for p in group["params"]]
            outcome, averaged = minibatch_step(
                run.objective, point, parameters, averaged, changes.fallback
            )
            run.state["minibatch"] = averaged
        elif careful and self._may_be_pretrained(point):
            outcome = self._advance_carefully(run, point)
        else:
            outcome = self._advance_on_full_batch(run, point)
        if self._minibatch is None:
            run.state["changes"] = {**vars(changes), "gradient": outcome.point.gradient}
        return outcome

    def _may_be_pretrained(self, point: Point) -> bool:
        """Whether a full step on what may be one small batch could destroy anything."""
        return self._given_H is None and len(point.x) > _FEW_PARAMETERS and bool(point.x.any())

    def _advance_carefully(self, run: Run, point: Point) -> Outcome:
        """A step with so large an H that it gains only a small part of the loss."""
        local = self._local(run, point)
        grad_norm = self._measure(run, point, local)
        length = min(
            _CAREFUL_GAIN * (abs(point.loss) or grad_norm) / grad_norm,
            _CAREFUL_GAIN * local.geometry.norm(point.x),
        )
        descent = descend(
            run,
            point,
            lambda H: self._propose(local, H, grad_norm),
            auto,
            bounded(3 * grad_norm / length / length),
            local.geometry,
            cubic=self._cubic,
        )
        step, trial = descent.step, descent.trial
        end = point if descent.point is point else scale_by_lr(run.objective, point, descent.point)
        return Outcome(end, "running", trial.H, step.damping, trial.attempt + 1, step.min_curvature)

    def _advance_on_full_batch(self, run: Run, point: Point) -> Outcome:
        local = self._local(run, point)
        escaping = point.gradient_size == 0 and local.finds_negative_curvature()
        descent = self._descend(run, point, local, escaping)
        stuck = descent.status != "running" and not escaping
        if stuck and self._cubic and local.finds_negative_curvature():
            descent = self._descend(run, point, local, escaping=True)
        step, trial = descent.step, descent.trial
        end = point if descent.point is point else scale_by_lr(run.objective, point, descent.point)

        if descent.status == "running":
            local.curvature.review(step.vector, step.product)
        # Solving more exactly than the model predicts the gradient is wasted (Eisenstat, Walker).
        # Half the root of that error was fastest on logistic problems.
        surprise = trial.gradient_error / (trial.grad_norm or math.inf)
        tolerance = min(_LOOSEST_TOLERANCE, max(_TIGHTEST_TOLERANCE, math.sqrt(surprise) / 2))
        exact_slope = end is descent.point and self._search != "auto"
        slope = step.penalty_slope if exact_slope else None
        run.state.update(H=descent.next_H, tolerance=tolerance, penalty_slope=slope)
        H = trial.H if descent.status == "running" else descent.next_H
        return Outcome(end, descent.status, H, step.damping, trial.attempt + 1, step.min_curvature)

    def _local(self, run: Run, point: Point) -> Local:
        # The papers' searches and constants assume one fixed norm, and their tests exact steps.
        tolerance = run.state.get("tolerance", _LOOSEST_TOLERANCE)
        geometry = self._geometry
        if self._search != "auto":
            geometry = "euclidean" if geometry == "auto" else geometry
            tolerance = EXACT_TOLERANCE if self._search == "fixed" else _TIGHTEST_TOLERANCE
        return Local(
            run, point, geometry, self._solver, tolerance, rescale=run.objective.closure is not None
        )

    def _descend(self, run: Run, point: Point, local: Local, escaping: bool) -> Descent:
        grad_norm = self._measure(run, point, local)
        H = run.state.get("H") or self._given_H or self._first_H(run, point, local, grad_norm)
        if escaping and self._search != "fixed" and (self._given_H is None or "H" in run.state):
            # An H from the approach to the saddle knows nothing of the way out of it.
            H = bounded(-2 * local.cubic(H).min_curvature / self._extent(point, local))
        search = self._search
        return descend(
            run,
            point,
            lambda H: self._propose(local, H, grad_norm),
            named_search(search, self._given_H) if isinstance(search, str) else search,
            H,
            local.geometry,
            cubic=self._cubic,
            escaping=escaping,
            curvature=local.curvature,
        )

    def _measure(self, run: Run, point: Point, local: Local) -> float:
        """‖F′‖*, from the last step's own subgradient where Doikov and Nesterov (13) applies."""
        slope = run.state.get("penalty_slope") if run.continued else None
        return local.geometry.dual_norm(
            point.subgradient if slope is None else point.gradient + slope
        )

    def _first_H(self, run: Run, point: Point, local: Local, grad_norm: float) -> float:
        """Start where damping only rules out absurdly long steps; a rejection corrects it."""
        reach = _FIRST_REACH * self._extent(point, local)
        guess = bounded(3 * grad_norm / reach / reach) if grad_norm else 1.0
        if self._search == "auto" or run.objective.closure is None or grad_norm == 0:
            return guess
        # The slower searches need a closer start: Mishchenko's estimate from one probe step.
        probe = self._propose(local, guess * (100 * _FIRST_REACH) ** 2, grad_norm)
        seen = run.objective.evaluate(probe.target)
        if not seen.finite:
            return guess
        error = local.geometry.dual_norm(seen.gradient - point.gradient - probe.product)
        return bounded(observed_H(error, probe.norm, guess))

    def _extent(self, point: Point, local: Local) -> float:
        return max(1.0, local.geometry.norm(point.x))

    def _check_closure_free(self) -> None:
        grads = [p.grad for group in self.param_groups for p in group["params"]]
        if not any(grad is not None and grad.requires_grad for grad in grads):
            super()._check_closure_free()
        needs_trials = self._minibatch or self._search not in ("auto", "adan+", "fixed")
        if needs_trials or self._settings.low_memory:
            raise RuntimeError(
                "Without a closure there are no trial points and no second passes. Pass a closure "
                'to step(), or use search="adan+" or "fixed", without low_memory and minibatch.'
            )

    def _advance_without_trials(self, run: Run, point: Point, local: Local) -> Outcome:
        """After backward(create_graph=True): "adan+" judges each step by the next gradient."""
        grad_norm = local.geometry.dual_norm(point.subgradient)
        if point.gradient_size == 0:
            local.finds_negative_curvature()
        H = run.state.get("H") or self._given_H
        if H is None:  # no trial can correct a first step that is too long
            H = self._first_H(run, point, local, grad_norm) * _FIRST_REACH**2
        expected = run.state.get("expected_gradient")
        if self._search != "fixed" and expected is not None and expected.shape == point.x.shape:
            error = local.geometry.dual_norm(point.gradient - expected)
            H = bounded(observed_H(error, run.state["step_norm"], H))
        step = self._propose(local, H, grad_norm)
        x, product = step.target, step.product
        if any(group["lr"] != 1 for group in run.objective.groups):
            x = lr_scaler(run.objective, point)(x)
            product = local.curvature(x - point.x)
        step_norm = local.geometry.norm(x - point.x)
        run.state.update(H=H, expected_gradient=point.gradient + product, step_norm=step_norm)
        return Outcome(replace(point, x=x), "running", H, step.damping, 0, step.min_curvature)
