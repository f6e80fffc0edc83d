"""The problems that are being worked on. They go along the last dimension of every tensor."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass
class Pool:
    which: Tensor
    x: Tensor
    trial: Tensor
    value: Tensor
    """NaN until the first trial, which is the start."""
    gradient: Tensor
    curvature: Tensor
    metric: Tensor
    largest_metric: Tensor
    H: Tensor
    damping: Tensor
    promise: Tensor
    bend: Tensor
    """The curvature along the step, relative to B."""
    gain: Tensor
    """Of the last accepted step, relative to the loss."""
    least_loss: Tensor
    """One that is as good as zero."""
    farthest: Tensor
    steps: Tensor
    idle: Tensor
    """Long steps in a row that had nothing to gain."""
    is_corrected: Tensor
    """The trial is the second try at its step."""

    @classmethod
    def at(cls, which: Tensor, x: Tensor) -> Self:
        x, zeros = x.mT, x.new_zeros(x.shape[::-1])
        one, count = x.new_ones(len(which)), torch.zeros_like(which)
        return cls(
            *(which, x, x, one * math.nan, zeros, zeros.expand(len(zeros), -1, -1), zeros, zeros),
            *(one, one, one, one, one, one, one, count - 1, count, count > 0),
        )

    def __len__(self) -> int:
        return len(self.which)

    def taken(self, places: Tensor) -> Self:
        return type(self)(*(taken_at(part, places) for part in vars(self).values()))

    def joined(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values())
        return type(self)(*(torch.cat(pair, -1) for pair in pairs))


def taken_at(part: Tensor, places: Tensor) -> Tensor:
    return part.gather(-1, places.expand(*part.shape[:-1], -1))
