"""The one outer loop: look at the point, let the engines move it, ask the verdict, and report."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from ..curvature.hessian import HessianCurvature
from ..engines import verdict
from ..engines.minibatch.engine import Minibatch
from ..engines.protocol import OnBatch
from ..engines.select import Selection
from ..engines.state import Choice, RunState
from ..engines.step import CurrentStep, Task
from ..engines.verdict import StoppingRule, Verdict
from ..geometry import EUCLIDEAN
from ..iteration.context import Outcome
from ..iteration.precision import Fingerprint
from ..linalg.operator import NonFiniteCurvature
from ..monitor import messages
from ..monitor.report import StepReport
from ..objective.backward import release
from ..objective.caller import Recording
from ..objective.hooks import muted_hooks
from ..objective.objective import Objective
from ..objective.point import Point
from ..objective.traits import ClosureTraits, TraitsChanged


class Loop:
    """One call of `step`. After any exception, parameters and state are those of the last step."""

    def __init__(
        self,
        task: Task,
        rule: StoppingRule,
        recording: Recording,
        new_objective: Callable[[Recording, ClosureTraits], tuple[Objective, Point | None]],
    ) -> None:
        """`new_objective` may give the last step's, with the point where that ended."""
        self._task, self._rule, self._recording = task, rule, recording
        self._new_objective = new_objective
        self._objective: Objective | None = None
        self.end: tuple[Point, Objective] | None = None
        """Of a full-batch step."""

    def take_step(
        self, run: RunState, store: Callable[[RunState], None], is_stored: Callable[[], bool]
    ) -> Any:
        """Returns what the closure's first call returned."""
        while True:
            step = CurrentStep(self._task, run)
            try:
                with step.full_batch:
                    if (following := self._attempt(step)) is not None:
                        store(following)
                    return step.returned
            except BaseException as error:
                if is_stored():  # Ctrl-C can come at any moment
                    raise
                if step.undo is not None:
                    step.undo()
                if (objective := self._objective) is not None:
                    objective.abort()
                if objective is None or not isinstance(error, TraitsChanged):
                    raise
                run = replace(run, closure=objective.traits)  # start again, knowing better
                objective.clear_grads()
                self._task.journal.take_back(0)
            finally:
                if step.has_begun:
                    self._task.journal.closure_seconds += step.objective.seconds
                if not (self._task.minimizing and self.end):
                    release([step.returned])

    def _attempt(self, step: CurrentStep) -> RunState | None:
        """None if there is no loss."""
        engines = Selection(step)
        if engines.needs_point() and not self._begin(step, engines.recording(self._recording)):
            return None
        start = step.point if step.has_begun else None
        try:
            if start and (ended := verdict.before_step(self._rule, step)):
                # What the engines know is of an objective that has changed unseen.
                stale = not step.context.continued and self._task.closure is not None
                if ended.outcome.point is not start:
                    step.record("second opinion", ended.outcome)
                kept = None if stale or ended.misled else engines
                return self._finish(step, start, ended, kept, idle=True)
            outcome = engines.run()
            if isinstance(outcome, OnBatch):
                report = outcome.report
                return None if report is None else self._finish_batch(step, report, engines)
            outcome = step.confirmed(outcome)
            judged = verdict.after_step(self._rule, step, outcome, engines.sees_a_way_on)
            if judged.outcome.point is not outcome.point:
                step.record("second opinion", Outcome(judged.outcome.point))
            if judged.misled:
                step.method = self._task.method.after_detour(step.method, False)
            engines.observe(judged.outcome)
        except NonFiniteCurvature:
            assert start is not None
            self._task.journal.take_back(int(step.origin is not start))  # all but a new start
            return self._finish(step, start, verdict.after_breakdown(step), None, idle=False)
        assert start is not None
        return self._finish(step, start, judged, engines, idle=False)

    def _begin(self, step: CurrentStep, recording: Recording) -> bool:
        """The step's first closure call. False if it gives no loss."""
        abandoned, (objective, point) = self._objective, self._new_objective(recording, step.traits)
        self._objective = objective
        if abandoned is not None:
            objective.closure_calls, objective.hvps = abandoned.closure_calls, abandoned.hvps
            objective.restarts = abandoned.restarts + 1
        hooked = () if step.traits.own_gradient else objective.trainable
        for setting in torch.no_grad(), objective.kernels(), muted_hooks(hooked):
            step.full_batch.enter_context(setting)
        if (observed := self._task.observed) is not None:
            step.full_batch.enter_context(observed.as_grads(self._task.parameters))
        if point is None:
            try:
                point = objective.start()
            finally:
                step.returned = objective.returned
            if point is None:
                return False
            # The step that led to a watched loss can still be taken back.
            if not point.finite and not recording.losses:
                raise messages.not_finite(point.loss)
            if point.backward.found_gradients:
                self._task.warn_once(messages.EARLIER_GRADIENTS)
        step.begin(objective, point)
        return True

    def _finish(
        self,
        step: CurrentStep,
        start: Point,
        judged: Verdict,
        engines: Selection | None,
        idle: bool,
    ) -> RunState:
        """Without `engines`, they and the method start afresh."""
        objective, end = step.objective, judged.outcome.point
        objective.finish(end)
        self.end = end, objective
        # Without a closure, nothing is known of the point that a step has moved to.
        unseen = objective.closure is None and end is not start
        return RunState(
            _report(step, start, judged, idle),
            engines and step.method,
            step.context.curvatures.finish(),
            objective.traits,
            judged.history,
            None if unseen else Fingerprint.of(end, objective.rates),
            judged.rest,
            engines.states if engines else {},
            engines.choice if engines else Choice(),
            step.run.iterations + len(self._task.journal.iterations),
            judged.reason,
        )

    def _finish_batch(self, step: CurrentStep, report: StepReport, engines: Selection) -> RunState:
        status, reason = verdict.after_batch(self._rule, report.grad_norm)
        report = replace(report, step=step.number, status=status, converged=status == "converged")
        journal = self._task.journal
        if report.step_norm and report.trials:
            figures = report.loss, report.grad_norm, report.H, report.damping, report.trials
            journal.add(Minibatch.name, report.curvature, *figures)
        curvature = step.run.curvature
        return RunState(
            report,
            step.run.method,
            replace(curvature, secant=None) if curvature.secant else curvature,
            step.traits,
            engines=engines.states,
            choice=engines.choice,
            iterations=step.run.iterations + len(journal.iterations),
            ending=reason,
        )


def _report(step: CurrentStep, start: Point, judged: Verdict, idle: bool) -> StepReport:
    context, objective, last = step.context, step.objective, step.run.report
    outcome, end = judged.outcome, judged.outcome.point
    geometry = EUCLIDEAN if isinstance(context.geometry, str) else context.geometry
    curvature = outcome.curvature or context.curvatures.latest_name
    has_loss = objective.has_loss or objective.recording.losses
    return StepReport(
        step=step.number,
        loss=end.loss if has_loss else math.nan,
        grad_norm=verdict.grad_norm(context, end),
        step_norm=0.0 if end.x is start.x else float(geometry.norm(end.x - start.x)),
        H=last.H if idle and last else outcome.H,
        damping=outcome.damping,
        trials=outcome.trials,
        hvps=objective.hvps,
        closure_calls=objective.closure_calls,
        min_curvature=outcome.min_curvature,
        seconds=0.0,
        status=judged.status,
        converged=judged.status == "converged",
        curvature=curvature or (last.curvature if last else HessianCurvature.name),
        start_loss=start.loss if has_loss else math.nan,
        rejections=context.journal.rejections,
    )
