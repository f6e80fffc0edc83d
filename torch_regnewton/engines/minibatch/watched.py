"""A mini-batch step inside `watch()`. Now and then a Hessian-vector product measures κ."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...monitor.report import StepReport
from ...objective.backward import Tensors
from ...objective.caller import Group, maximizes
from ...objective.grads import signed
from ...objective.ranks import Ranks
from ...objective.watch import Needs, Observed
from .moments import mean_weight
from .sample import Pass, read, used_positions
from .stacks import Stacks, trainable_positions
from .step import MAX_SURPRISE, NEWEST_SHARE, BatchStep, Departure, MinibatchState

# A product sees no corner, so the L1 loss or the hinge would seem flat. But Newton's step cannot
# gain more than a share of the loss, and even less on a plateau. Where no curvature is seen at all,
# that share alone sets the step.
_MAX_GAIN, _BLIND_GAIN = 0.2, 0.07
_FORESEEN = 0.02  # of the loss's change: a new batch almost never comes so close


def needs_of(groups: Sequence[Group], state: MinibatchState) -> Needs:
    if not state.averages.measures_next:
        return Needs()
    if state.blind or not state.moments:
        return Needs(unclipped=True)
    return Needs(unclipped=True, along=partial(_likely_step, groups, state))


def watched_step(
    groups: Sequence[Group],
    parameters: Sequence[Tensor],
    observed: Observed,
    state: MinibatchState,
    ranks: Ranks,
) -> tuple[MinibatchState, StepReport] | None:
    """None if no parameter has a gradient."""
    made = Pass(observed.losses, [p.grad for p in parameters], observed.unclipped)
    if not (used := used_positions(made, trainable_positions(groups), ranks, parameters[0])):
        return None
    step = BatchStep(groups, used, made, state, ranks, {})
    start, last, questions = step.start, state.departure, {"smooth": step.start.loss}
    if start.clipping is not None:
        questions["clipping"] = start.clipping
        if last is not None and last.keys == step.stacks.keys:
            questions["arrival"] = _slope(step, start.x - last.x.to(start.x))
    if observed.needs.unclipped and state.moments:
        bends = [bend.to(start.x) for bend in observed.bends if not state.blind] or [
            start.x.new_zeros(())
        ]
        questions["bend"] = signed(ranks.mean(sum(bends[1:], bends[0])), maximizes(groups))
        questions["decay"] = step.direction @ step.stacks.scaled(step.direction, step.stacks.decays)
    found, measured = step.begin(**questions), math.nan
    if not step.grad_norm:
        # Only a Newton step can follow a penalty alone, or leave a saddle.
        state = state if state.averages.count else replace(state, foreseen=state.foreseen + 1)
        return state, step.report(found, 0.0, 0.0)
    if last is not None and "arrival" in found and step.penalty is None:
        arrival, change = step.unit * found["arrival"], found["smooth"] - last.loss
        step.averages = step.averages.with_step(arrival, change)
    if "bend" in found and math.isfinite(found["bend"]):
        measured = found["bend"] * found.get("clipping", 1.0) + found["decay"] / found["square"]
        usual, share = step.averages, _MAX_GAIN if found["bend"] else _BLIND_GAIN
        gain = share * usual.loss * min(1.0, found.get("clipping", 1.0)) / usual.plateau.factor**2
        least = usual.grad_norm / (gain or math.inf) * usual.grad_norm
        most = MAX_SURPRISE * usual.stiffness(step.grad_norm)
        taken = max(min(abs(measured), most), least)
        step.averages = usual.with_curvature(taken, step.grad_norm**2)

    stiffness = step.averages.stiffness(step.grad_norm)
    s = step.move(stiffness).vector
    moved = read(
        length=vector_norm(s), **{} if start.clipping is None else {"slope": _slope(step, s)}
    )
    slope, clipping = step.unit * moved.get("slope", math.nan), found.get("clipping", 1.0)
    departure = Departure(step.stacks.keys, start.x, found["smooth"], slope, clipping)
    foreseen = state.foreseen + 1 if last and _is_foreseen(last, found, step.unit) else 0
    report = step.report(found, stiffness, moved["length"])
    report = replace(
        report, hvps=len(observed.bends), min_curvature=math.nan if state.blind else measured
    )
    return MinibatchState(step.averages, step.moments, departure, foreseen, state.blind), report


def _slope(step: BatchStep, s: Tensor) -> Tensor:
    """Of the objective itself along s, in the step's unit."""
    start, stacks = step.start, step.stacks
    assert start.unclipped is not None
    shrinkage = stacks.scaled(start.x, stacks.decays)
    return s @ torch.add(start.unclipped, shrinkage, alpha=1 / step.unit)


def _is_foreseen(last: Departure, found: dict[str, float], unit: float) -> bool:
    """Whether the loss has changed as the trapezoid rule says that one and the same must."""
    expected = (last.slope + unit * found.get("arrival", math.nan)) / 2
    return abs(found["smooth"] - last.loss - expected) < _FORESEEN * abs(expected)


def _likely_step(
    groups: Sequence[Group], state: MinibatchState, gradients: Tensors
) -> tuple[list[Tensor | None], Tensor]:
    """From the gradient so far: a step for each trainable parameter, and its sᵀBs.

    The batch's own gradient must be in it. Its curvature is highest there, and that is what makes
    a run diverge. And so no graph has to wait for `step()`.
    """
    positions, usual = trainable_positions(groups), state.averages
    stacks, moments = Stacks.of(groups, positions, state.moments)
    share = NEWEST_SHARE + (1 - NEWEST_SHARE) * mean_weight(usual.count + 1)
    clipping = state.departure.clipping if state.departure else 1.0
    unit = math.sqrt(usual.mean_square)
    slope = stacks.flatten(dict(zip(positions, gradients))).mul_(share * clipping / unit)
    slope = signed(slope, maximizes(groups))
    direction = torch.zeros_like(slope)
    for key, mixed, solved in zip(stacks.keys, *map(stacks.matrices, (slope, direction))):
        if (own := moments.get(key)) is not None and own.mean.dtype == slope.dtype:
            own.solve(mixed.add_(own.mean, alpha=(1 - share) * own.unit / unit), solved)
    # At a step's own length the product neither overflows nor vanishes in half precision.
    length = unit / usual.stiffness(usual.grad_norm)
    size = (slope @ direction) * length**2
    steps = dict(zip(stacks.positions, stacks.layout.unflatten(direction.mul_(length))))
    return [steps[position] for position in positions], size
