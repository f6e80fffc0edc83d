"""Look beyond the reach of any model at one point: off a plateau, down a slope, to infinity."""

from dataclasses import replace

import torch
from torch import Tensor

from ..iteration.context import StepContext
from ..iteration.precision import negligible_change
from ..linalg.operator import floats
from ..monitor import messages
from ..objective.objective import Objective
from ..objective.point import Point

_SHRINKAGE, _MAX_SHRINKS = 8, 6
_GAINS, _STEADY = (1e-2, 1e-3), 10  # of the loss, and times its rounding error
_NAMED = 3  # entries of a tensor
_SHARE = 0.3  # of a direction's largest entry


def off_plateau(objective: Objective, point: Point) -> Point | None:
    """A lower point nearer to zero, if some entry has no slope at all, as behind a saturation."""
    if not (point.loss and ((point.gradient == 0) & (point.x != 0)).any()):
        return None
    noise = negligible_change(point)
    for shrinks in range(1, _MAX_SHRINKS + 1):
        nearer = objective.evaluate(objective.feasible(point.x / _SHRINKAGE**shrinks))
        if not (nearer.finite and nearer.loss <= point.loss + noise):
            return None
        if nearer.loss < point.loss - noise:
            return nearer
    return None


def follows_its_slope(objective: Objective, point: Point) -> bool:
    """False if the gradient stays steep over a move that should gain much, and the loss does not.

    At a corner the gradient would turn, and rounding hides far less.
    """
    if not (point.gradient_size and point.loss):
        return True
    for share in _GAINS:
        length = share * abs(point.loss) / point.gradient_size**2
        new = objective.evaluate(objective.feasible(point.x - length * point.subgradient))
        move = new.x - point.x
        first, last = floats(point.subgradient @ move, new.subgradient @ move)
        if new.finite and -first > _STEADY * negligible_change(point) and last < first / 2:
            return new.loss - point.loss < first / 4
    return True


def warn_if_running_off(context: StepContext, point: Point, direction: Tensor) -> None:
    """A minimum has walls. Here is one as far back along `direction` as x is long, and none ahead.

    Without a slope, the loss is level from here on, as a hinge is.
    """
    objective = context.objective
    is_far_out = point.sizes.largest_entry > context.history.largest_entry / 2
    if objective.traits.runs_off or not (
        point.gradient_size and is_far_out and direction @ point.x > 0
    ):
        return
    move, noise = (
        direction * (point.x.abs().max() / direction.abs().max()),
        negligible_change(point),
    )
    if objective.penalty is not None and not torch.equal(
        objective.feasible(point.x + move), point.x + move
    ):
        return
    if not objective.evaluate(point.x + move).loss <= point.loss + noise:
        return
    if objective.evaluate(objective.feasible(point.x - move)).loss > point.loss + 100 * noise:
        objective.traits = replace(objective.traits, runs_off=True)
        objective.warn_once(messages.runs_off(_largest_entries(objective, direction)))


def largest_on_a_tail(objective: Objective, point: Point) -> Tensor | None:
    """The largest entries, if the first still slopes outwards, by less than the loss can show.

    So far out the curvature has underflowed, and Newton's step shows nothing.
    """
    if objective.decay is not None:
        return None
    sizes = point.x.abs()
    slope = float((point.subgradient * point.x)[sizes.argmax()])
    if not -point.eps * abs(point.loss) < slope < 0:
        return None
    return point.x.sign() * (sizes > point.sizes.largest_entry / 2)


def _largest_entries(objective: Objective, direction: Tensor) -> str:
    least, names = _SHARE * direction.abs().max(), []
    for position, part in zip(objective.used, direction.split(objective.layout.sizes)):
        if part.abs().max() >= least:
            # The loss may ignore a shift of all, as of ratings.
            places = ((part - part.median()).abs() >= least).nonzero()[:, 0].tolist()
            few = f" at the flat indices {places}" if 0 < len(places) <= _NAMED else ""
            names.append(objective.described(position) + few)
    return ", ".join(names)
