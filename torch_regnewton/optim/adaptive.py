"""What RegNewton and CubicNewton share: their arguments, and steps without a closure."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch.optim.optimizer import ParamsT

from ..curvature.base import Request
from ..engines.select import watch_needs
from ..iteration.adaptive import AdaptiveMethod, SearchState, adaptive_step
from ..iteration.context import Outcome, StepContext
from ..iteration.descent import StepRule
from ..monitor import messages
from ..monitor.report import Logger
from ..objective.call import has_graph
from ..objective.capture import Closure
from ..objective.grads import hold_foreign_gradients
from ..objective.objective import solves_in_one_step
from ..objective.point import Point
from ..objective.watch import Needs, Observed, Watch
from ..search import NAMES, Search, named_search, refines
from .arguments import (
    Options,
    check_choice,
    check_flag,
    check_H,
    check_loggers,
)
from .base import NewtonOptimizer
from .lbfgs import given_keywords

_CURVATURES = "auto", "hessian", "gauss-newton", "secant"


@dataclass(frozen=True, kw_only=True)
class AdaptiveOptions(Options):
    H: float | None
    search: str | Search
    curvature: str
    minibatch: bool | None


class AdaptiveNewton(NewtonOptimizer):
    """A subclass names its step `_rule`."""

    _rule: ClassVar[StepRule]
    _State = SearchState
    _Options = AdaptiveOptions
    _options: AdaptiveOptions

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
        maximize: bool = False,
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
        defaults = {"lr": lr, "weight_decay": weight_decay, "prox": prox, "maximize": maximize}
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

    @contextmanager
    def watch(self) -> Iterator[None]:
        """Inside it, `loss.backward(); optimizer.step()` trains without a closure.

        Put it around the whole loop, or around the call that starts a trainer. Accumulation,
        clipping, a GradScaler and schedulers work as they do with Adam. A closure that is passed
        anyway is called once a step.

        Examples:
            >>> import torch
            >>> from torch_regnewton import RegNewton
            >>> x = torch.zeros(2, requires_grad=True)
            >>> optimizer = RegNewton([x])
            >>> with optimizer.watch():
            ...     for _ in range(20):
            ...         optimizer.zero_grad()
            ...         (x - 1).cosh().sum().backward()
            ...         optimizer.step()
            >>> x.detach().round(decimals=3)
            tensor([1., 1.])
        """
        if self._live.watch is not None:
            yield
            return
        if self._options.minibatch is False and (obstacle := self._needs_trials()):
            raise obstacle
        self._live.watch = watch = Watch(lambda: self._trainable, self._needs, self._ranks)
        try:
            with watch.running():
                yield
        finally:
            self._live.watch = None

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        if self._live.watch is not None:
            self._live.watch.forget()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if self._live.watch is not None:  # a trainer resumes inside watch()
            self._live.watch.expect()

    def _advance(
        self, context: StepContext, point: Point, state: SearchState
    ) -> tuple[SearchState, Outcome]:
        return adaptive_step(self._adaptive_method, context, point, state)

    @property
    def _adaptive_method(self) -> AdaptiveMethod:
        search, H = self._options.search, self._options.H
        if isinstance(search, str):
            return AdaptiveMethod(self._rule, named_search(search, H), H, fixed=search == "fixed")
        return AdaptiveMethod(self._rule, search, H)

    @property
    def _minibatch(self) -> bool | None:
        return self._options.minibatch

    def _is_self_tuning(self) -> bool:
        return refines(self._adaptive_method.search)

    def _after_detour(self, state: SearchState, trusted: bool) -> SearchState:
        return SearchState(state.H if trusted else None)

    def _request(self) -> Request:
        options, name = self._options, self._options.curvature
        request = replace(super()._request(), name=name, structured=options.tuned)
        restriction = self._adaptive_method.restriction(options.geometry, options.solver)
        if name == "auto" and restriction:
            return replace(request, name="hessian", implied_by=restriction)
        return request

    def _one_step(self, closure: Closure | None) -> Any:
        if (watch := self._live.watch) is not None and self._live.minimizing is None:
            return self._watched_step(watch, closure)
        if closure is not None or not any(has_graph(p.grad) for p in self._trainable):
            return super()._one_step(closure)
        if obstacle := self._needs_trials():
            raise obstacle
        return self._take_step(None)

    def _missing_closure(self) -> RuntimeError:
        return messages.missing_closure(self._name, can_watch=True)

    def _needs(self) -> Needs:
        without_trials = not self._needs_trials()
        return watch_needs(self.param_groups, self._run, self._options.minibatch, without_trials)

    def _watched_step(self, watch: Watch, closure: Closure | None) -> Any:
        returned = None
        if closure is not None:
            with torch.enable_grad():
                returned = closure()
                if not watch.observed.losses and has_graph(returned):
                    self.zero_grad()
                    returned.backward()
        with watch.paused():
            self._step_on(watch.observed)
        return returned

    def _step_on(self, observed: Observed) -> None:
        self._ranks.check(parameters := self._trainable)
        like = torch.empty(0, device=parameters[0].device)
        if observed.needs.differentiates and not self._ranks.all(observed.failure is None, like):
            observed.failure = observed.failure or RuntimeError("it failed on another rank.")
            cause = str(observed.failure).splitlines()[0]
            if observed.needs.graph:
                raise messages.no_second_derivative(cause) from observed.failure
            self._warn_once(messages.guessed_curvature(cause))
        if not observed.losses and self._ranks.group is None:
            if hold_foreign_gradients(parameters):
                raise messages.unseen_backward()
        elif not observed.needs.graph or observed.gradients is not None:
            self._take_step(None, observed)

    def _needs_trials(self) -> RuntimeError | None:
        """Why there can be no Newton step without a closure."""
        options = self._options
        if options.curvature == "secant":
            return RuntimeError(
                'curvature="secant" learns from trial points, which need a closure. Pass one to '
                'step(), or use curvature="auto".'
            )
        searches = options.search not in ("auto", "adan+", "fixed")
        if searches or options.minibatch or options.low_memory:
            return RuntimeError(
                "Without a closure there are no trial points and no second passes. Pass a closure "
                'to step(), or use search="adan+" or "fixed", without low_memory and minibatch.'
            )
        return None
