"""Read a generalized linear model off a closure's first two derivatives.

It is a guess from one point. Whoever acts on it must have the closure confirm the result.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...curvature.linear.curvature import LinearCurvature
from ...curvature.linear.layer import Packing
from ...glm.autograd import Autograd
from ...glm.design import Design, suits_float32
from ...glm.families import FAMILIES
from ...glm.family import NamedLoss, Observation
from ...glm.problem import Problem

_CONVEX_SHARE = 0.5  # of the sizes of the curvature, which its signed sum must reach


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


def recognize(curvature: LinearCurvature, by_autograd: bool = False) -> Recognized | str:
    """Or why not. `by_autograd` leaves out the families that have formulas."""
    objective, point, layer = curvature.objective, curvature.point, curvature.layer
    ranks, packing, like = objective.ranks, layer.packing, curvature.rows.weights
    ridge, bias_ridge = packing.split(curvature.ridge)
    by_output = packing.matrix(curvature.ridge)
    lasso = None if objective.penalty is None else objective.penalty.l1_weights(point.x)
    if objective.penalty is not None and lasso is None:
        return "it takes no other prox than L1, and no masked gradient"
    if not (curvature.convex or ranks.all(_is_nearly_convex(curvature), like)):
        return "the loss, or a penalty in it, is not convex in the layer's outputs here"
    if not torch.allclose(by_output, by_output[:1], rtol=1e-4, atol=0):
        return "the L2 penalty differs from output to output. Give all outputs the same"
    gain = curvature.gain
    if not ranks.all(gain is not None, like) or gain is None:
        return "the softmax's logits are no constant multiple of the layer's outputs"
    seen = _observe(curvature, gain)
    for kind in FAMILIES if curvature.convex and not by_autograd else [Autograd]:
        if ranks.all((match := kind.match(seen)) is not None, like) and match is not None:
            break
    else:
        return (
            "the loss is none of the known ones, and cannot be repeated without the closure. Keep "
            "dropout, running statistics and custom Functions out of it"
        )
    family, margins, excess = match
    del seen, match

    # A bias that is pulled somewhere cannot make up for an offset.
    centred = packing.has_bias and not bias_ridge.any()
    centred &= lasso is None or not packing.split(lasso)[1].any()
    data = layer.design(like.dtype, centred, whole=not family.in_blocks)
    blocks, sizes = data.blocks, data.blocks.sizes
    if not (like.dtype == torch.float64 or suits_float32(blocks)):
        return "float32 is too coarse for features so far from zero. Centre them"
    unit = ranks.mean_of(float(family.weights.mean()) * sum(sizes), like) / blocks.height
    if not 0 < unit < math.inf:
        return "no row has any weight"
    linear = _own_pull(curvature, data, gain)
    if not ranks.all(excess is None, like):
        slopes = (torch.zeros_like(margins) if excess is None else excess).split(sizes, 1)
        pull = ranks.mean(sum(map(data.pull, blocks, slopes), data.zeros()))
        linear = pull if linear is None else linear + pull
    problem = Problem(
        data,
        replace(family, weights=family.weights / unit).split(sizes),
        (data.join(ridge, bias_ridge) / (unit * gain**2)).to(like),
        None if lasso is None else (packing.inward(lasso) / (unit * gain)).to(like),
        None if linear is None else linear / unit,
        length=ranks.largest(family.length(margins), like) or 1.0,
    )
    margins_by_block = [part.contiguous() for part in margins.split(sizes, 1)]
    return Recognized(problem, margins_by_block, unit, gain, packing)


def _is_nearly_convex(curvature: LinearCurvature) -> bool:
    """As the focal loss is. Steps that take the curvature's size are then nearly Newton's."""
    bends = curvature.rows.weights
    return bool((bends.sum() >= _CONVEX_SHARE * bends.abs().sum()) & (curvature.ridge.min() >= 0))


def _observe(curvature: LinearCurvature, gain: float) -> Observation:
    rows, calls = curvature.rows, curvature.point.backward.live_layers
    outputs, p = len(rows.weights), rows.probabilities

    def joined(tensors: Iterable[Tensor]) -> Tensor:
        """With all their digits."""
        return torch.cat([tensor.reshape(-1, outputs).mT for tensor in tensors], 1)

    def narrow(tensors: Iterable[Tensor | None]) -> Tensor:
        """In the solver's dtype."""
        columns = [t.detach().reshape(-1, outputs).mT for t in tensors if t is not None]
        return torch.cat(columns, 1, out=rows.weights.new_empty(rows.weights.shape))

    def record() -> tuple[Callable[[Tensor], Tensor], Tensor] | None:
        if (tape := curvature.objective.record_loss(curvature.point)) is None:
            return None
        sizes = [len(call.inputs) for call in calls]
        margins = joined(tape.outputs) * gain
        return lambda z: tape.loss((z if gain == 1 else z / gain).mT.split(sizes)), margins

    named, losses = None, [call.loss for call in calls if call.loss is not None]
    if p is None and len(losses) == len(calls) and len({loss[0] for loss in losses}) == 1:
        functions, inputs, targets, options = zip(*losses)
        named = NamedLoss(functions[0], joined(inputs), joined(targets).to(inputs[0]), options[0])
    return Observation(
        outputs=narrow([call.output if p is None else call.logits for call in calls]),
        slopes=narrow([call.slope for call in calls]).div_(gain),
        bends=rows.weights * (rows.scale / gain**2),
        probabilities=p,
        is_diagonal=not rows.competes and rows.blocks is None,
        is_uniform=rows.weights is p,
        rivals=None if rows.rivalry is None else (rows.rivalry.labels, rows.gain),
        named=named,
        record=record,
    )


def _own_pull(curvature: LinearCurvature, data: Design, gain: float) -> Tensor | None:
    """The gradient at zero of the closure's penalty, as when it pulls towards earlier weights."""
    objective, point = curvature.objective, curvature.point
    pull = objective.ranks.mean(objective.gather(point.backward.direct).detach())
    pull = pull if objective.decay is None else pull + objective.decay * point.x
    shrinkage = curvature.ridge * point.x
    if torch.dist(pull, shrinkage) <= 100 * point.eps * shrinkage.norm():
        return None
    weights, biases = curvature.layer.packing.split((pull - shrinkage) / gain)
    if data.blocks.offset is not None:
        weights = weights - biases * data.blocks.offset.to(weights)
    return data.join(weights, biases).to(data.blocks.like)
