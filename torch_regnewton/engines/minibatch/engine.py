"""Find out whether each step sees a new batch, and if so take mini-batch steps."""

from dataclasses import dataclass, field, replace
from functools import partial

import torch

from ...curvature.base import ClosureCurvature
from ...curvature.secant.matrix import SecantCurvature
from ...iteration.adaptive import model_at
from ...iteration.context import Outcome
from ...iteration.descent import descend
from ...iteration.learning_rate import scale_by_lr
from ...monitor import messages
from ...monitor.report import StepReport
from ...objective.autocast import AmbientAutocast
from ...objective.caller import Recording
from ...objective.layout import Layout
from ...subproblem.damping import H_for_length
from ..protocol import Engine, Moved, OnBatch, Stateless
from .calls import BatchCalls
from .evidence import BatchEvidence
from .step import MinibatchState
from .watched import watched_step
from .with_closure import closure_step

_SHORT_GAIN = 0.02  # of the loss and of ‖x‖: too little to undo any pretraining
_FEW_PARAMETERS = 32  # a model this small is a fit, and nobody pretrains it
_TOLD = "Full-batch engines are ruled out by minibatch=True."
_WATCHED = (
    "Full-batch engines are not in use, since watch() sees the loss change from step to step, or "
    "meet corners. For a loss that stays the same, pass a closure outside watch()."
)
_GUESSED = (
    "Full-batch engines are not in use, since steps on one objective did harm to the next, as on "
    "changing batches or under dropout. If each is to be minimized, pass minibatch=False."
)


@dataclass(frozen=True)
class BatchesState:
    evidence: BatchEvidence = field(default_factory=BatchEvidence)
    minibatch: MinibatchState | None = None


class Minibatch(Engine[BatchesState]):
    name = "minibatch"
    summary = "Each step is a momentum step, whose length comes from measured curvature."
    State = BatchesState

    def needs_point(self) -> bool:
        """With a closure, one call has to show what that does besides computing a loss."""
        task = self.step.task
        if task.closure is None:
            return task.observed is None or task.observed.needs.graph
        expected = self.state.evidence.is_a_pattern and not task.minimizing
        on_batches = expected if task.minibatch is None else task.minibatch
        return not (on_batches and self.step.traits.inspected)

    def recording(self, usual: Recording) -> Recording | None:
        told = self.step.task.minibatch and self.step.task.closure is not None
        return Recording(keep_graph=False, watch_layers=False) if told else None

    def obstacle(self) -> str | None:
        step, task = self.step, self.step.task
        if not step.has_begun or task.closure is None:
            return None
        if task.minibatch:
            step.objective.check_repeatable(step.point)
            return None
        if task.is_certain:
            self.state = BatchesState()
            return "the objective is known to be the same at each step"
        step.is_untested = self.state.evidence.fallback is None
        evidence = self.state.evidence.at_step(step.number)
        jump, continued = step.context.loss_jump, step.context.continued
        evidence, step.point = evidence.after(step.objective, step.point, jump, continued)
        if evidence.is_a_pattern:
            self.state = replace(self.state, evidence=evidence)
            return None
        self.state = BatchesState(evidence)
        return "no step has harmed the next one's objective, as it would on batches"

    def run(self) -> OnBatch:
        step, task, earlier_calls = self.step, self.step.task, 0
        if step.has_begun:
            step.traits, earlier_calls = step.objective.traits, step.objective.closure_calls
            step.full_batch.close()
            step.objective.abort()  # the batch's own first call draws and counts again
            step.objective.layout.write(step.point.x)
        everything = Layout(task.parameters, widen=False)
        step.undo = partial(everything.write, everything.read())
        batches = self.state.minibatch or MinibatchState()
        self.reason = _TOLD if task.minibatch else _WATCHED if task.closure is None else _GUESSED
        if task.closure is None:
            return OnBatch(self._watched(batches))
        calls = BatchCalls(task.closure, task.parameters, step.traits, task.ranks)
        guessed = self.state.evidence if task.minibatch is None else None
        result, step.returned = closure_step(calls, task.groups, batches, guessed), calls.returned
        task.journal.closure_seconds += calls.seconds
        if result is None:
            return OnBatch(None)
        batches, evidence, report = result
        self.state = BatchesState(evidence or self.state.evidence, batches)
        return OnBatch(replace(report, closure_calls=earlier_calls + calls.count))

    def observe(self, outcome: Outcome) -> None:
        task, evidence = self.step.task, self.state.evidence
        if task.minibatch is None and task.closure is not None:
            evidence = evidence.leaving(outcome.point, self.step.is_short)
        self.state = BatchesState(evidence)

    def _watched(self, batches: MinibatchState) -> StepReport | None:
        task, last = self.step.task, self.step.run.report
        groups, parameters, observed = task.groups, task.parameters, task.observed
        assert observed is not None
        if observed.needs.graph:  # Newton steps have just been given up
            batches = MinibatchState()
        if observed.failure is not None:
            batches = replace(batches, blind=True)
        try:
            with torch.no_grad(), AmbientAutocast(parameters[0].device.type).suspended():
                result = watched_step(groups, parameters, observed, batches, task.ranks)
        except FloatingPointError:
            if batches.departure is None or last is None:
                raise
            task.warn_once(messages.TAKEN_BACK)
            result = batches.taken_back(groups), replace(last, hvps=0, trials=0, rejections=1)
        if result is None:
            return None
        self.state = replace(self.state, minibatch=result[0])
        return result[1]


class ShortStep(Engine[Stateless]):
    """A full step on what may be one small batch could destroy a pretrained model.

    So the first has so large an H that it gains only a small part of the loss.
    """

    name = "short step"
    summary = "The first step is kept short, in case it sees only one batch. The next will not be."

    def obstacle(self) -> str | None:
        step, point = self.step, self.step.point
        if not step.is_untested or step.context.continued:
            return "it is not the first step on what may be a batch"
        unset = point.sizes.x_norm <= point.eps or point.gradient_size == 0  # that is a saddle
        if unset or len(point.x) <= _FEW_PARAMETERS or step.adaptive.given_H is not None:
            return "the model cannot have been pretrained, or H is given"
        return None

    def run(self) -> Moved:
        step, context, point = self.step, self.step.context, self.step.point
        curvature: ClosureCurvature | None = step.linear()
        request = step.task.request
        suits_secant = step.objective.is_separable if request.is_auto else request.tries_secant
        flat = curvature is None and suits_secant
        step.objective.expect_products(not flat)
        if flat:  # so short a step owes nothing to curvature
            curvature = SecantCurvature(step.objective, point, None)
        method = step.adaptive
        model = model_at(method, context, point, step.method, curvature)
        geometry, rule, grad_norm = model.geometry, method.rule, model.grad_norm
        reach = min((abs(point.loss) or grad_norm) / (grad_norm or 1.0), geometry.norm(point.x))
        H = H_for_length(_SHORT_GAIN * reach, grad_norm)
        propose = partial(rule.propose, model, grad_norm)
        descent = descend(context, point, propose, method.search, H, geometry, cubic=rule.cubic)
        outcome = descent.outcome(
            scale_by_lr(step.objective, point, descent.point), descent.trial.H
        )
        step.is_short = True
        return Moved(replace(outcome, halt=None, curvature=SecantCurvature.name if flat else None))
