"""What RegNewton and CubicNewton share: their arguments."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch.optim.optimizer import ParamsT

from ..checkpoint.schema import RunState
from ..curvature.base import Request
from ..methods.adaptive import AdaptiveMethod, SearchState
from ..methods.context import Outcome, StepContext
from ..methods.descent import StepRule
from ..methods.mixed import suits_own_norm
from ..monitor.report import Logger
from ..objective.caller import Recording
from ..objective.capture import Closure
from ..objective.point import Point
from ..search import NAMES, Search, named_search, refines
from ..stochastic.switch import AdaptiveState, expects_minibatch, switching_step
from .arguments import (
    Options,
    check_choice,
    check_flag,
    check_H,
    check_loggers,
)
from .base import NewtonOptimizer

_CURVATURES = "auto", "hessian", "gauss-newton", "secant"


@dataclass(frozen=True, kw_only=True)
class AdaptiveOptions(Options):
    H: float | None
    search: str | Search
    curvature: str
    minibatch: bool | None


class AdaptiveNewton(NewtonOptimizer):
    """A subclass names its step `_rule`."""

    _State = AdaptiveState
    _Options = AdaptiveOptions
    _options: AdaptiveOptions
    _rule: ClassVar[StepRule]

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        H: float | None = None,
        search: str | Search = "auto",
        geometry: Any = "auto",
        curvature: str = "auto",
        minibatch: bool | None = None,
        weight_decay: float = 0.0,
        prox: Any = None,
        solver: str = "auto",
        tuned: bool = True,
        low_memory: bool = False,
        process_group: Any = None,
        logger: Logger | list[Logger] | None = None,
    ) -> None:
        if search == "fixed" and H is None:
            raise ValueError('search="fixed" needs a value of H. Pass H=..., or use search="auto".')
        if minibatch is not None and check_flag("minibatch", minibatch) and search != "auto":
            raise ValueError(
                "minibatch=True sets H by its own rule, since a search would fit each batch. "
                'Use search="auto".'
            )
        options = AdaptiveOptions(
            H=check_H(H),
            search=search if callable(search) else check_choice("search", search, NAMES),
            geometry=geometry,
            curvature=check_choice("curvature", curvature, _CURVATURES),
            minibatch=minibatch if search == "auto" else False,
            solver=solver,
            tuned=tuned,
            low_memory=low_memory,
            loggers=check_loggers(logger),
        )
        defaults = {"lr": lr, "weight_decay": weight_decay, "prox": prox}
        super().__init__(params, defaults, options, process_group)

    def _advance(
        self, context: StepContext, point: Point, state: AdaptiveState
    ) -> tuple[AdaptiveState, Outcome]:
        return switching_step(self._adaptive_method, self._options.minibatch, context, point, state)

    @property
    def _adaptive_method(self) -> AdaptiveMethod:
        search, H = self._options.search, self._options.H
        if isinstance(search, str):
            return AdaptiveMethod(self._rule, named_search(search, H), H, fixed=search == "fixed")
        return AdaptiveMethod(self._rule, search, H)

    def _is_self_tuning(self, state: AdaptiveState, minimizing: bool) -> bool:
        batches = expects_minibatch(self._options.minibatch, state, minimizing)
        return refines(self._adaptive_method.search) and not batches

    def _after_detour(self, state: AdaptiveState, end: Point, trusted: bool) -> AdaptiveState:
        return AdaptiveState(
            SearchState(state.search.H if trusted else None),
            evidence=state.evidence.leaving(end, careful=False),
            mixed=state.mixed,
            squares=state.squares,
            logistic=state.logistic,
        )

    def _request(self) -> Request:
        options, name = self._options, self._options.curvature
        if name == "auto" and not suits_own_norm(
            self._adaptive_method, options.geometry, options.solver
        ):
            name = "hessian"
        return replace(super()._request(), name=name, structured=options.tuned)

    def _recording(self, run: RunState, closure: Closure | None) -> Recording:
        state, minimizing = run.method or AdaptiveState(), self._minimizing is not None
        if closure is not None and expects_minibatch(self._options.minibatch, state, minimizing):
            # Such a step needs only gradients, so no graph has to outlive its backward().
            return Recording(keep_graph=False, watch_layers=False)
        recording, request = super()._recording(run, closure), self._request()
        if closure is not None and state.squares.has_turn and not recording.watch_layers:
            return replace(recording, on_demand=True, residuals=True)
        linear = recording.watch_layers and run.curvature.has_met_linear
        all_exact = run.curvature.exact_steps > 0 and state.mixed is None
        if closure is None or linear or all_exact or not request.tries_secant:
            return recording
        survey = request.structured and (state.mixed is None or state.mixed.memory.start is None)
        return replace(recording, on_demand=True, survey=survey)

    def _check_closure_free(self) -> None:
        grads = [p.grad for group in self.param_groups for p in group["params"]]
        if not any(grad is not None and grad.requires_grad for grad in grads):
            super()._check_closure_free()
        options = self._options
        if options.curvature == "secant":
            raise RuntimeError(
                'curvature="secant" learns from trial points, which need a closure. Pass one to '
                'step(), or use curvature="auto".'
            )
        needs_trials = options.minibatch or options.search not in ("auto", "adan+", "fixed")
        if needs_trials or options.low_memory:
            raise RuntimeError(
                "Without a closure there are no trial points and no second passes. Pass a closure "
                'to step(), or use search="adan+" or "fixed", without low_memory and minibatch.'
            )
