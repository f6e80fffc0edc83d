"""Look beyond the reach of any model at one point: off a plateau, down a slope, to infinity."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..iteration.context import StepContext
from ..iteration.model import MAX_AUTO_DENSE_SIZE, Norm, QuadraticModel
from ..iteration.precision import negligible_change
from ..linalg.operator import floats, random_signs
from ..monitor import messages
from ..objective.objective import Objective
from ..objective.point import Point

_SHRINKAGE, _MAX_SHRINKS = 8, 6
_FLAT = 1e-8  # of the loss: what an entry's curvature makes of a move as long as the largest entry
_INWARDS = 1.0, 2.0  # times x: to zero, and as far beyond it
_OUTWARDS = 1.0, 32.0, 1024.0  # times the largest entry
_BISECTIONS, _NARROW = 20, 0.05  # of the distance from either end, at which an edge counts as found
_CUT = 0.382  # of an interval. Its middle may lie level on the far side of a symmetric valley
_NEARBY = 1e-3  # of the largest entry
_GAINS = 1e-2, 1e-3, 1e-4, 1e-6, 1e-8  # of the loss
_SAME = 0.3  # by which two shortfalls may differ, relative to one
_VANISHING = 1e-3  # of the largest loss at half of x, and its square at x
_MARGIN = 4  # the least that a row on such a tail has at half of x
_MAX_HALVINGS = 8  # of x, until a loss that has underflowed shows again
_PLAIN = 0.01  # of the loss: more than a normalization's epsilon makes of a change of scale
_LEVEL = 1e-9  # of the loss: a direction is never found to all the digits of a double
_NAMED = 3  # entries of a tensor
_SHARE = 0.3  # of a direction's largest entry


def off_plateau(context: StepContext, point: Point) -> Point | None:
    """A lower point, if some entries have neither slope nor curvature, as behind a saturation."""
    objective, x, noise = context.objective, point.x, negligible_change(point)
    flat, bends = point.gradient == 0, context.curvatures.state.diagonal
    faint, level = torch.zeros_like(flat), noise
    if bends is not None and bends.shape == x.shape:
        faint = bends * point.sizes.largest_entry**2 <= _FLAT * abs(point.loss)
        flat, level = flat | faint, noise + 4 * float((bends * faint) @ x.square())
    if not (point.loss and (x * flat).any()):
        return None
    if point.gradient_size and (by_chance := flat & ~faint).any():  # rounding gives zeros too
        beside = objective.evaluate(objective.feasible(x - _NEARBY * x * by_chance))
        flat = faint | (flat & (beside.gradient == 0))
    if not (inwards := -x * flat).any():
        return None
    # A saturated sum can depend on entries that are not flat, such as weights under a penalty.
    for shrinks in range(1, _MAX_SHRINKS + 1):
        nearer = objective.evaluate(objective.feasible(x / _SHRINKAGE**shrinks))
        if not (nearer.finite and nearer.loss <= point.loss + noise):
            break
        if nearer.loss < point.loss - noise:
            return nearer
    edge = _past_the_edge(objective, point, inwards, _INWARDS, level)
    return edge if edge and edge.loss < point.loss else None


def around_level_start(objective: Objective, point: Point) -> Point | None:
    """Where no entry has a slope, here or nearby: the lowest point seen that is not level.

    None if this is no plateau, or if the loss is the same everywhere.
    """
    unit, noise = max(1.0, point.sizes.largest_entry), negligible_change(point)
    near = point.x + _NEARBY * unit * random_signs(point.x.shape, point.x, seed=2)
    if not point.loss or objective.evaluate(objective.feasible(near)).gradient_size != 0:
        return None
    directions = (torch.full_like(point.x, sign * unit) for sign in (1, -1))
    edges = (_past_the_edge(objective, point, each, _OUTWARDS, noise) for each in directions)
    return min(filter(None, edges), key=lambda edge: edge.loss, default=None)


def _past_the_edge(
    objective: Objective, point: Point, direction: Tensor, lengths: Sequence[float], level: float
) -> Point | None:
    """The first point along a line that is lower, or else one that is more than `level` higher.

    A valley may lie between the level part and a higher point, so the interval is narrowed.
    """

    def at(length: float) -> Point:
        return objective.evaluate(objective.feasible(point.x + length * direction))

    def is_lower(seen: Point) -> bool:
        return seen.finite and seen.loss < point.loss - negligible_change(point)

    inner = 0.0
    for outer in lengths:
        if is_lower(edge := at(outer)):
            return edge
        if not edge.finite:
            return None
        if edge.loss > point.loss + level:
            break
        inner = outer
    else:
        return None
    first, last = inner, outer
    for _ in range(_BISECTIONS):
        if outer - inner <= _NARROW * min(inner - first, last - outer):
            break
        if is_lower(seen := at(middle := inner + _CUT * (outer - inner))):
            return seen
        inner, outer = (middle, outer) if seen.loss <= point.loss + level else (inner, middle)
    return edge


def follows_its_slope(objective: Objective, point: Point) -> bool:
    """False if the gradient stays steep over a move, and the loss does not fall by it.

    At a corner the gradient would turn, and rounding hides far less.
    """
    if not (point.gradient_size and point.loss):
        return True
    for share in _GAINS:
        length = share * abs(point.loss) / point.gradient_size**2
        new = objective.evaluate(objective.feasible(point.x - length * point.subgradient))
        move = new.x - point.x
        first, last = floats(point.subgradient @ move, new.subgradient @ move)
        if new.finite and last < first / 2 < 0:
            if new.loss - point.loss < first / 4 + negligible_change(point):
                return True
            # Rounding would not fall short by the same amount on the way back.
            back = objective.evaluate(objective.feasible(point.x - move))
            missing = new.loss - point.loss - (first + last) / 2
            extra = point.loss - back.loss - (first + float(back.subgradient @ move)) / 2
            return not abs(extra - missing) < _SAME * missing
    return True


def warn_if_running_off(
    context: StepContext, point: Point, long_step: Tensor | None = None
) -> None:
    """At the end of a run. `long_step` is Newton's, if that would still move x much."""
    objective = context.objective
    is_far_out = point.sizes.largest_entry > context.history.largest_entry / 2
    has_decay = objective.decay is not None and bool(objective.decay.all())
    if objective.traits.runs_off or has_decay or not is_far_out:
        return
    for direction in _ways_out(context, point, long_step):
        if direction @ point.x > 0 and _is_open(objective, point, direction):
            objective.traits = replace(objective.traits, runs_off=True)
            objective.warn_once(messages.runs_off(_largest_entries(objective, direction)))
            return


def _ways_out(context: StepContext, point: Point, long_step: Tensor | None) -> Iterator[Tensor]:
    """Directions in which the loss may fall for ever, the cheapest to find first."""
    x, objective = point.x, context.objective
    if 0 <= point.loss <= _VANISHING**2 * context.history.largest_loss:
        if _is_on_a_tail(context, point):
            yield x
        return
    if not point.gradient_size:  # the loss is level from here on, as a hinge is
        return
    yield x.sign() * (x.abs() > point.sizes.largest_entry / 2) if long_step is None else long_step
    known = context.curvatures.latest
    is_small, is_convex = len(x) <= MAX_AUTO_DENSE_SIZE, bool(known and known.convex)
    # A tail may have flattened so far that Newton's step does not show it.
    is_worthwhile = (is_small and is_convex) if long_step is None else (is_small or is_convex)
    if objective.penalty is None and is_worthwhile and not objective.is_costly:
        yield _flat_part(context, point)


def _is_on_a_tail(context: StepContext, point: Point) -> bool:
    """Whether a loss that has vanished comes back exponentially, and not as a hinge does."""

    def halved(times: int) -> Point:
        return context.objective.evaluate(context.objective.feasible(point.x / 2**times))

    for halvings in range(1, _MAX_HALVINGS + 1):
        if (nearer := halved(halvings)).loss != 0:
            if not -nearer.sizes.outward_slope > _MARGIN * nearer.loss > 0:
                return False
            # The history may have begun afresh on the tail itself.
            usual = max(context.history.largest_loss, halved(_MAX_HALVINGS).loss)
            return nearer.loss <= _VANISHING * usual
    return False


def _flat_part(context: StepContext, point: Point) -> Tensor:
    """x − (G + λB)⁻¹Gx, which keeps of x only the directions that hardly bend the loss."""
    context = replace(context, geometry="auto", solver="auto")
    curvature, part = context.curvatures.at(point), point.x
    for _ in range(2):  # each round squares what is left of the others
        pull = curvature(part)
        pulled = replace(point, gradient=pull, subgradient=pull)
        model = QuadraticModel(context, pulled, point.eps**0.5, Norm.KEPT, curvature)
        part = part + model.regularized(_VANISHING * abs(point.loss) / model.extent**2).vector
    return part


def _is_open(objective: Objective, point: Point, direction: Tensor) -> bool:
    """A minimum has walls. Here is one as far back as x is long, and none as far ahead."""
    move = direction * (point.x.abs().max() / direction.abs().max())
    ahead, noise = point.x + move, max(negligible_change(point), _LEVEL * abs(point.loss))
    if objective.penalty is not None and not torch.equal(objective.feasible(ahead), ahead):
        return False
    if not objective.evaluate(ahead).loss <= point.loss + noise:
        return False

    def rise(back: Tensor) -> float:
        return objective.evaluate(objective.feasible(point.x - back)).loss - point.loss

    def has_scale() -> bool:
        pairs = zip(*(vector.split(objective.layout.sizes) for vector in (point.x, direction)))
        least = _SHARE * direction.abs().max()
        halves = [x / 2 * (d.abs().max() >= least) for x, d in pairs]
        return rise(torch.cat(halves)) > _PLAIN * abs(point.loss) + noise

    # A loss that ignores the scale of x, as behind a normalization, has its wall only at zero.
    part = direction * (direction @ point.x / (direction @ direction))
    return rise(move) > 100 * noise and (rise(0.75 * part) > 2 * noise or has_scale())


def _largest_entries(objective: Objective, direction: Tensor) -> str:
    least, names = _SHARE * direction.abs().max(), []
    for position, part in zip(objective.used, direction.split(objective.layout.sizes)):
        if part.abs().max() >= least:
            # The loss may ignore a shift of all, as of ratings.
            places = ((part - part.median()).abs() >= least).nonzero()[:, 0].tolist()
            few = f" at the flat indices {places}" if 0 < len(places) <= _NAMED else ""
            names.append(objective.described(position) + few)
    return ", ".join(names)
