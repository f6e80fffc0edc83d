"""Read a logistic regression's labels and weights off a closure's first two derivatives.

It is a guess from one point. Whoever acts on it must have the closure confirm the result.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...objective.backward import vector_jacobian
from ...objective.layers import LayerCall
from ..linear.curvature import LinearCurvature
from ..linear.packing import Packing
from .blocks import Blocks, suits_float32
from .loss import Odds, Targets
from .problem import Data, Problem
from .sparse import SparseBlocks

_SATURATED = 1e-3  # chance of the other classes, below which a row's curvature is much rounding
_UNSEEN = 1e-15  # and below which its slope may have underflowed too
_AGREEMENT = 1e-3  # relative: far above float32's rounding, and far below another loss


@dataclass(frozen=True)
class Recognized:
    """Up to a constant, the objective at θ is `unit` times the problem's F at `inward(θ)`."""

    problem: Problem
    margins: list[Tensor]
    unit: float
    gain: float
    """What the closure multiplies the layer's outputs by, as with a temperature."""
    packing: Packing

    def inward(self, theta: Tensor) -> Tensor:
        data, (weights, biases) = self.problem.data, self.packing.split(theta)
        if data.blocks.offset is not None:
            biases = biases + (weights @ data.blocks.offset.to(weights))[:, None]
        return (data.join(weights, biases) * self.gain).to(data.blocks.like)

    def outward(self, x: Tensor, like: Tensor) -> Tensor:
        data, theta = self.problem.data, torch.empty_like(like)
        (weights, biases), (new_weights, new_biases) = self.packing.split(theta), data.split(x)
        weights.copy_(new_weights), biases.copy_(new_biases)
        if data.blocks.offset is not None:
            biases -= (weights @ data.blocks.offset.to(weights))[:, None]
        return theta.div_(self.gain)


def recognize(curvature: LinearCurvature) -> Recognized | None:
    """A softmax with hard or soft labels, or one sigmoid with hard ones; rows may be weighted."""
    objective, point, packing = curvature.objective, curvature.point, curvature.design.packing
    ranks, calls, like = objective.ranks, point.backward.live_layers, curvature.rows.weights
    ridge, bias_ridge = packing.split(curvature.ridge)
    by_output = packing.matrix(curvature.ridge)
    even = torch.allclose(by_output, by_output[:1], rtol=1e-4, atol=0)
    lasso = None if objective.penalty is None else objective.penalty.l1_weights(point.x)
    suits = even and curvature.convex and (objective.penalty is None or lasso is not None)
    gain = _gain(calls) if suits else None
    found = None if gain is None else _targets(curvature, calls, gain)
    if not ranks.all(found is not None, like) or found is None or gain is None:
        return None
    targets, margins, excess = found
    has_excess = not ranks.all(excess is None, like)
    # A bias that is pulled somewhere cannot make up for an offset.
    may_centre = packing.has_bias and not bias_ridge.any()
    may_centre &= lasso is None or not packing.split(lasso)[1].any()
    X = curvature.design.features.exact
    kind = Blocks if X.layout == torch.strided else SparseBlocks
    blocks = kind(X, packing.outputs, like, ranks, may_centre=may_centre)
    unit = ranks.mean_of(float(targets.weights.sum()), like) / blocks.height
    if not (0 < unit < math.inf and (like.dtype == torch.float64 or suits_float32(blocks))):
        return None
    parts = zip(targets.labels.split(blocks.sizes), (targets.weights / unit).split(blocks.sizes))
    data = Data(blocks, [Targets(*part, packing.outputs) for part in parts], packing.has_bias)

    tilt = _own_pull(curvature, data, gain)
    if has_excess:
        slopes = (torch.zeros_like(margins) if excess is None else excess).split(blocks.sizes, 1)
        pull = ranks.mean(sum(map(data.pull, blocks, slopes), data.zeros()))
        tilt = pull if tilt is None else tilt + pull
    ridges = (data.join(ridge, bias_ridge) / (unit * gain**2)).to(like)
    if lasso is not None:
        lasso = (data.join(*packing.split(lasso)) / (unit * gain)).to(like)
    problem = Problem(data, ridges, lasso, None if tilt is None else tilt / unit)
    margins_by_block = [part.contiguous() for part in margins.split(blocks.sizes, 1)]
    return Recognized(problem, margins_by_block, unit, gain, packing)


def _gain(calls: list[LayerCall]) -> float | None:
    """Of the logits over the layer's outputs, if it is one number."""
    if all(call.logits is call.output for call in calls):
        return 1.0
    ones = [torch.ones_like(call.logits) for call in calls]
    slopes = vector_jacobian([c.logits for c in calls], [c.edge for c in calls], ones)
    if any(slope is None for slope in slopes):
        return None
    least, most = map(float, torch.cat([s.flatten() for s in slopes if s is not None]).aminmax())
    return most if least == most > 0 else None


def _targets(
    curvature: LinearCurvature, calls: list[LayerCall], gain: float
) -> tuple[Targets, Tensor, Tensor | None] | None:
    """With the margins, and what hard labels leave unexplained of the slopes by the logits."""
    rows, outputs = curvature.rows, curvature.design.packing.outputs
    if outputs > 1 and rows.probabilities is None:
        return None

    def by_output(tensors: list[Tensor]) -> Tensor:
        columns = [tensor.detach().reshape(-1, outputs).mT for tensor in tensors]
        return torch.cat(columns, 1, out=rows.weights.new_empty(rows.weights.shape))

    logits = by_output([call.logits for call in calls])
    slopes = by_output([call.slope for call in calls if call.slope is not None]).div_(gain)
    bends = rows.weights.sum(0).mul_(rows.scale / gain**2)
    if rows.probabilities is None:
        labels = (slopes < 0).where(slopes != 0, logits > 0)[0].long()
    else:
        weights = bends.clamp_min(1e-6 * rows.scale / gain**2)
        labels = torch.addcmul(slopes, rows.probabilities, weights, value=-1).min(0).indices
    blank = Targets(labels, bends, outputs)
    odds = Odds.at(margins := blank.margins_(logits))
    wrong = odds.rest / odds.total

    weights = bends
    if rows.probabilities is None or rows.weights is not rows.probabilities:
        pushes = slopes[0].abs() if outputs == 1 else slopes.clamp_min(0).sum(0)
        seen = wrong > _UNSEEN
        weights = (pushes / wrong).where(seen, pushes.sum() / wrong.sum())
        if rows.probabilities is None:
            error = torch.dist(bends, weights * wrong * odds.own / odds.total)
            fits = error <= _AGREEMENT * bends.norm() + _rounding(weights)
            return (Targets(labels, weights, 1), margins, None) if fits else None
        sure = rows.probabilities.amax(0) < 1 - _SATURATED
        weights = bends.where(sure, weights.clamp_max(2 * rows.scale / gain**2))
    targets = Targets(labels, weights, outputs)
    size = slopes.norm()
    excess = slopes.sub_(targets.absolute_(odds.rivals.mul_(weights / odds.total)))
    is_hard = excess.norm() <= _AGREEMENT / 10 * size + _rounding(weights)
    return targets, margins, None if is_hard else excess


def _own_pull(curvature: LinearCurvature, data: Data, gain: float) -> Tensor | None:
    """The gradient at zero of the closure's penalty, as when it pulls towards earlier weights."""
    objective, point = curvature.objective, curvature.point
    pull = objective.ranks.mean(objective.gather(point.backward.direct).detach())
    pull = pull if objective.decay is None else pull + objective.decay * point.x
    shrinkage = curvature.ridge * point.x
    if torch.dist(pull, shrinkage) <= 100 * point.eps * shrinkage.norm():
        return None
    weights, biases = curvature.design.packing.split((pull - shrinkage) / gain)
    if data.blocks.offset is not None:
        weights = weights - biases * data.blocks.offset.to(weights)
    return data.join(weights, biases).to(data.blocks.like)


def _rounding(weights: Tensor) -> Tensor:
    return 8 * torch.finfo(weights.dtype).eps * weights.norm()
