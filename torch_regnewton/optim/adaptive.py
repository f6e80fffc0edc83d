"""What RegNewton and CubicNewton share: their arguments."""

from dataclasses import replace
from typing import Any, ClassVar

from torch.optim.optimizer import ParamsT

from ..checkpoint.schema import RunState
from ..curvature.base import Request
from ..iteration.adaptive import AdaptiveMethod, SearchState
from ..iteration.context import Outcome, StepContext
from ..iteration.descent import StepRule
from ..methods.mixed import suits_own_norm
from ..monitor.report import Logger
from ..objective.caller import Recording
from ..objective.capture import Closure
from ..objective.objective import solves_in_one_step
from ..objective.point import Point
from ..search import NAMES, Search, named_search, refines
from ..stochastic.switch import AdaptiveState, expects_minibatch, switching_step
from .arguments import (
    check_choice,
    check_flag,
    check_H,
    check_loggers,
)
from .lbfgs import given_keywords
from .loops import AdaptiveOptions, AnyLoopOptimizer

_CURVATURES = "auto", "hessian", "gauss-newton", "secant"


class AdaptiveNewton(AnyLoopOptimizer):
    """A subclass names its step `_rule`."""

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
        max_iter: int | None = None,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = None,
        line_search_fn: str | None = None,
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
        defaults |= given_keywords(
            max_iter=max_iter,
            max_eval=max_eval,
            tolerance_grad=tolerance_grad,
            tolerance_change=tolerance_change,
            history_size=history_size,
            line_search_fn=line_search_fn,
        )
        if minibatch and solves_in_one_step(defaults):
            raise ValueError(
                "With max_iter or max_eval each step solves its closure's problem, which would fit "
                "each batch. Leave them out, or leave out minibatch=True."
            )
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
        state, watch = run.method or AdaptiveState(), self._live.watch
        if closure is None and watch is not None:
            return replace(super()._recording(run, closure), losses=watch.observed.losses)
        if closure is not None and self._options.minibatch:
            # This call only shows what the closure does, so no graph has to outlive it.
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
