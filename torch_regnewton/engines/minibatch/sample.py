"""What a pass over one batch gave, averaged over the ranks, as flat vectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...objective.backward import Tensors
from ...objective.call import is_numerical, on_another_rank
from ...objective.caller import maximizes
from ...objective.grads import signed
from ...objective.ranks import Ranks
from ...objective.replicas import Refusal
from .stacks import Stacks


@dataclass(frozen=True)
class Pass:
    """On this rank. The lists have an entry for each trainable parameter."""

    losses: Sequence[Tensor] = ()
    gradients: Tensors = field(default_factory=list)
    """What it left in `.grad`."""
    unclipped: Tensors | None = None
    """What backward() had put there, if anybody looked."""
    error: Exception | None = None


@dataclass(frozen=True)
class Sample:
    x: Tensor
    loss: Tensor
    """With weight decay, like `gradient`."""
    gradient: Tensor
    """In the step's unit, like `unclipped`."""
    unclipped: Tensor | None
    """Without weight decay."""
    clipping: Tensor | None
    """The factor by which the script has scaled the gradient."""


def used_positions(made: Pass, positions: Sequence[int], ranks: Ranks, like: Tensor) -> list[int]:
    """Of the tensors that have a gradient on any rank. If one rank has failed, all raise."""
    fatal = made.error is not None and not is_numerical(made.error)
    flags = [part is not None for part in made.gradients] or [False] * len(positions)
    verdict: list[float] = [fatal, made.error is not None, *flags]
    if ranks.group is not None:
        verdict = ranks.mean(
            torch.tensor(verdict, dtype=torch.float32, device=like.device)
        ).tolist()
    if verdict[0]:
        raise made.error if fatal and made.error else Refusal(*on_another_rank().args)
    if verdict[1]:
        raise made.error or on_another_rank()
    return [position for position, flag in zip(positions, verdict[2:]) if flag]


def sample_of(
    made: Pass, positions: Sequence[int], stacks: Stacks, ranks: Ranks, unit: float | None
) -> tuple[Sample, float]:
    """Without a `unit`, the gradient's largest entry is taken for it."""
    x = stacks.layout.read()
    terms = [term.to(x.device, x.dtype) for term in made.losses] or [x.new_zeros(())]
    negated = maximizes(stacks.groups)
    loss = signed(ranks.mean(sum(terms[1:], terms[0]).reshape(())), negated)
    gradient = ranks.mean(stacks.flatten(dict(zip(positions, made.gradients))))
    if unit is None:
        largest = float(vector_norm(gradient, math.inf))
        unit = largest if 0 < largest < math.inf else 1.0
    unit = max(unit, torch.finfo(x.dtype).tiny)  # so that 1/unit is in range
    gradient /= (divisor := -unit if negated else unit)
    unclipped = clipping = None
    if made.unclipped is not None:
        unclipped = ranks.mean(stacks.flatten(dict(zip(positions, made.unclipped)))).div_(divisor)
        clipping = (vector_norm(gradient) / vector_norm(unclipped)).nan_to_num_(1.0, 1.0)
    if any(stacks.decays):
        shrinkage = stacks.scaled(x, stacks.decays)
        loss = torch.add(loss, shrinkage @ x, alpha=0.5)
        gradient.add_(shrinkage, alpha=1 / unit)
    return Sample(x, loss, gradient, unclipped, clipping), unit


def read(**scalars: Tensor) -> dict[str, float]:
    """In one transfer, since each makes the host wait for the device."""
    return dict(zip(scalars, torch.stack(list(scalars.values())).tolist()))
