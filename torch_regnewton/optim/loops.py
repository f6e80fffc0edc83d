"""Send each `step` of RegNewton and CubicNewton to the kind of step that its loop allows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..checkpoint.schema import RunState
from ..monitor import messages
from ..monitor.report import StepReport
from ..objective.autocast import AmbientAutocast
from ..objective.backward import release
from ..objective.call import has_graph
from ..objective.capture import Closure
from ..objective.grads import hold_foreign_gradients
from ..search import Search
from ..stochastic.calls import BatchCalls
from ..stochastic.step import MinibatchState
from ..stochastic.switch import AdaptiveState, BatchesBegin, expects_minibatch
from ..stochastic.watch import Needs, Observed, Watch
from ..stochastic.watched import needs_of, watched_step
from ..stochastic.with_closure import closure_step
from .arguments import Options
from .base import NewtonOptimizer

_FORESEEN_STEPS = 2  # one may be chance


@dataclass(frozen=True, kw_only=True)
class AdaptiveOptions(Options):
    H: float | None
    search: str | Search
    curvature: str
    minibatch: bool | None


class AnyLoopOptimizer(NewtonOptimizer):
    _State = AdaptiveState
    _Options = AdaptiveOptions
    _options: AdaptiveOptions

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

    def _one_step(self, closure: Closure | None) -> Any:
        run, watch, minimizing = self._run, self._live.watch, self._live.minimizing is not None
        if watch is not None and not minimizing:
            return self._watched_step(watch, closure)
        if closure is None:
            if not any(has_graph(p.grad) for p in self._trainable):
                return super()._one_step(closure)
            if obstacle := self._needs_trials():
                raise obstacle
            return self._newton_step(None, run)
        if run.closure.inspected and expects_minibatch(
            self._options.minibatch, run.method or AdaptiveState(), minimizing
        ):
            return self._minibatch_step(closure, run, 0)
        try:
            return self._newton_step(closure, run)
        except BatchesBegin as begin:
            objective, x, state = begin.objective, begin.start.x, begin.state
        try:
            objective.layout.write(x)
            run = replace(run, method=state, closure=objective.traits)
            return self._minibatch_step(closure, run, objective.closure_calls)
        except BaseException:
            objective.abort()
            raise

    def _missing_closure(self) -> RuntimeError:
        return messages.missing_closure(self._name, can_watch=True)

    def _minibatch_step(self, closure: Closure, run: RunState, earlier_calls: int) -> Any:
        state: AdaptiveState = run.method or AdaptiveState()
        calls = BatchCalls(closure, self._trainable, run.closure, self._ranks)
        guessed = state.evidence if self._options.minibatch is None else None
        result = closure_step(
            calls, self.param_groups, state.minibatch or MinibatchState(), guessed
        )
        if result is not None:
            averages, evidence, report = result
            state = replace(state, minibatch=averages, evidence=evidence or state.evidence)
            self._end_batch(run, state, replace(report, closure_calls=earlier_calls + calls.count))
        release([calls.returned])
        return calls.returned

    def _end_batch(self, run: RunState, state: AdaptiveState, report: StepReport) -> None:
        status, minimizing = "running", self._live.minimizing
        if report.grad_norm <= ((minimizing and minimizing.gtol) or 0.0):
            status = "converged"
        elif minimizing and not minimizing.steps_left:
            status = "max_steps"
        number = run.report.step + 1 if run.report else 1
        report = replace(report, step=number, status=status, converged=status == "converged")
        self._run = RunState(report, state, run.curvature, run.closure)

    # Inside `watch()`.

    def _needs(self) -> Needs:
        state: AdaptiveState = self._run.method or AdaptiveState()
        told, batches = self._options.minibatch, state.minibatch
        if batches is None:
            full = state.forecast is not None
        else:
            full = batches.foreseen >= _FORESEEN_STEPS and not (batches.blind or state.cornered)
        if told is False or (told is None and full and not self._needs_trials()):
            return Needs(graph=True)
        return needs_of(self.param_groups, batches or MinibatchState())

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
        state: AdaptiveState = self._run.method or AdaptiveState()
        if observed.needs.differentiates and not self._ranks.all(observed.failure is None, like):
            cause = str(observed.failure or "it failed on another rank.").splitlines()[0]
            if observed.needs.graph:
                raise messages.no_second_derivative(cause) from observed.failure
            self._warn_once(messages.guessed_curvature(cause))
            blind = replace(state.minibatch or MinibatchState(), blind=True)
            state = replace(state, minibatch=blind)
        if not observed.losses and self._ranks.group is None:
            if hold_foreign_gradients(parameters):
                raise messages.unseen_backward()
        elif not observed.needs.graph:
            self._watched_batch(observed, state)
        elif observed.gradients is not None:
            self._watched_newton(observed)

    def _watched_batch(self, observed: Observed, state: AdaptiveState) -> None:
        run, groups, parameters = self._run, self.param_groups, self._trainable
        batches = state.minibatch or MinibatchState()
        try:
            with torch.no_grad(), AmbientAutocast(parameters[0].device.type).suspended():
                result = watched_step(groups, parameters, observed, batches, self._ranks)
        except FloatingPointError:
            if batches.departure is None or run.report is None:
                raise
            self._warn_once(messages.TAKEN_BACK)
            result = batches.taken_back(groups), replace(run.report, hvps=0, trials=0)
        if result is not None:
            self._end_batch(run, replace(state, minibatch=result[0], forecast=None), result[1])

    def _watched_newton(self, observed: Observed) -> None:
        run, parameters = self._run, self._trainable
        left, begun = [p.grad for p in parameters], None
        if run.method is not None:
            run = replace(run, method=replace(run.method, minibatch=None))
        try:
            for p, gradient in zip(parameters, observed.gradients or ()):
                p.grad = gradient
            self._newton_step(None, run)
        except BatchesBegin as begin:
            begun = begin.state
        finally:
            for p, grad in zip(parameters, left):
                p.grad = grad
        if begun is not None:
            self._watched_batch(observed, begun)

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
