"""The objective's value and slope at one place."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .backward import Backward


class Sizes(NamedTuple):
    """What the rules for stopping ask of a point, read from the device at once."""

    x_norm: float
    x_sum: float
    largest_entry: float
    gradient_norm: float
    leverage: float
    """Σ|gᵢxᵢ|, the loss's change for a given relative change of all entries."""


@dataclass(frozen=True)
class Point:
    x: Tensor
    """The parameters as they were stored, so after rounding to their dtype."""
    loss: float
    """The whole objective: the closure's loss, weight decay and penalties."""
    gradient: Tensor
    """Of the smooth part, weight decay included."""
    subgradient: Tensor
    """The least-norm subgradient of the whole objective; `gradient` without a penalty."""
    gradient_size: float
    """Euclidean norm of `subgradient`."""
    eps: float
    """Machine epsilon of the coarsest dtype among the loss and the parameters."""
    closure_gradient: Tensor
    """Of the closure's loss alone."""
    backward: Backward

    @cached_property
    def sizes(self) -> Sizes:
        x, gradient = self.x, self.gradient
        parts = [
            *(vector_norm(x), x.sum(), vector_norm(x, math.inf)),
            *(vector_norm(gradient), vector_norm(gradient * x, 1)),
        ]
        return Sizes(*torch.stack(parts).tolist())

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.gradient_size)
