"""A mini-batch step with a closure. Now and then a second call checks it, and measures κ."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from torch import Tensor
from torch.linalg import vector_norm

from ...monitor.report import StepReport
from ...objective.call import is_numerical
from ...objective.caller import Group
from ...subproblem.damping import bounded
from .calls import BatchCalls
from .evidence import BatchEvidence
from .sample import Sample, read, used_positions
from .stacks import trainable_positions
from .step import MAX_SURPRISE, BatchStep, Departure, MinibatchState

_MAX_TRIALS = 12  # each at least halves the step; a batch that needs more is skipped

Result = tuple[MinibatchState, BatchEvidence | None, StepReport]


@dataclass(frozen=True)
class _Trial:
    end: Sample | None = None
    found: Mapping[str, float] | None = None
    curvature: float = math.inf
    """Along the step and relative to B."""
    weight: float = 0.0
    overshoot: float = math.inf
    """The step's length over the distance to the model's minimum, at this batch's curvature."""
    error: Exception | None = None


def closure_step(
    calls: BatchCalls,
    groups: Sequence[Group],
    state: MinibatchState,
    evidence: BatchEvidence | None,
) -> Result | None:
    """None if the closure gave no loss. `evidence` is None if the user has promised batches."""
    try:
        return _step(calls, groups, state, evidence)
    except Exception as error:
        if state.departure is None or calls.count > 1 or not is_numerical(error):
            raise
    # The last step was not checked, so it may have left the loss's domain.
    return _step(calls, groups, state.taken_back(groups), evidence)


def _step(
    calls: BatchCalls,
    groups: Sequence[Group],
    state: MinibatchState,
    evidence: BatchEvidence | None,
) -> Result | None:
    measures = state.averages.measures_next or (evidence is not None and evidence.unchanged > 0)
    with calls.step(repeated=measures):
        made, positions = calls(), trainable_positions(groups)
        if not (used := used_positions(made, positions, calls.ranks, calls.parameters[0])):
            return None
        step = BatchStep(groups, used, made, state, calls.ranks, calls.traits.masked)
        start, left = step.start, None
        jump = evidence.jump_to(start.gradient, step.unit) if evidence else None
        found = step.begin(**evidence.questions(jump) if evidence and jump is not None else {})
        if not step.grad_norm:
            return state, evidence, step.report(found, 0.0, 0.0)
        stiffness, departure = step.averages.stiffness(step.grad_norm), None
        if measures:
            report, left = _checked_move(calls, positions, step, stiffness, found)
        else:
            length = float(vector_norm(step.move(stiffness).vector))
            report = step.report(found, stiffness, length)
            departure = Departure(step.stacks.keys, start.x, found["loss"])
    evidence = evidence and evidence.on_batches(jump, found, left)
    return MinibatchState(step.averages, step.moments, departure), evidence, report


def _checked_move(
    calls: BatchCalls,
    positions: Sequence[int],
    step: BatchStep,
    first: float,
    at_start: Mapping[str, float],
) -> tuple[StepReport, Tensor | None]:
    """Shorten the step until it does not overshoot. Also returns the gradient at its end."""
    trial, stiffness, trials = _try(calls, positions, step, first), first, 1
    while trial.overshoot > 1 and trials < _MAX_TRIALS:
        stiffness = bounded(stiffness * 2 * min(trial.overshoot, MAX_SURPRISE))
        trial, trials = _try(calls, positions, step, stiffness), trials + 1
    if trial.error is not None:
        raise trial.error  # no shorter step has cured it
    report = replace(step.report(at_start, stiffness, 0.0), trials=trials)
    if trial.overshoot <= 1 and trial.found and trial.end:
        report = step.report(trial.found, stiffness, trial.found["length"])
        report = replace(report, trials=trials, min_curvature=trial.curvature)
        if step.penalty is None:
            change = trial.found["loss"] - at_start["loss"]
            step.averages = step.averages.with_step(step.unit * trial.found["arrival"], change)
    else:
        step.stacks.layout.write(step.start.x)
    report = replace(report, rejections=trials - (trial.overshoot <= 1))
    if trial.weight > 0:
        # At a kink, the shorter the step the larger the curvature seems.
        measured = min(abs(trial.curvature), MAX_SURPRISE * first)
        step.averages = step.averages.with_curvature(measured, trial.weight)
    if stiffness >= 2 * MAX_SURPRISE * first:
        step.averages = replace(step.averages, calm=0)
    return report, trial.end.gradient * step.unit if trial.end and trial.overshoot <= 1 else None


def _try(calls: BatchCalls, positions: Sequence[int], step: BatchStep, stiffness: float) -> _Trial:
    """Step with κ + λ = `stiffness`; the change of the batch's gradient gives the curvature."""
    move, start, unit = step.move(stiffness), step.start, step.unit
    try:
        used_positions(made := calls(), positions, calls.ranks, start.x)
    except Exception as error:
        if not is_numerical(error):
            raise
        return _Trial(error=error)
    end, s = step.sample(made), move.vector
    if start.unclipped is None or end.unclipped is None or start.clipping is None:
        bend = s @ (end.gradient - start.gradient)
    else:  # clipping would hide the change, and scales the step as it would scale the loss
        bend = s @ (end.unclipped - start.unclipped) * start.clipping
        if any(step.stacks.decays):
            bend = bend + s @ step.stacks.scaled(s, step.stacks.decays) / unit
    of_step = {"bend": bend, "arrival": s @ end.gradient, "length": vector_norm(s)}
    found = read(**step.summary(end), **of_step, gain=move.gain, weight=move.weight)
    if not math.isfinite(sum(found.values())):
        return _Trial(weight=step.grad_norm**2)
    if found["gain"] <= 0 or found["weight"] <= 0:
        return _Trial(end, found, math.nan, overshoot=0.0)
    ratio = found["bend"] * (stiffness / unit)
    curvature, weight = ratio / found["weight"] * stiffness, found["weight"] * unit * unit
    return _Trial(end, found, curvature, weight, abs(ratio) / found["gain"])
