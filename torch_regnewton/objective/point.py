"""The objective's value and slope at one place."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor
from torch.linalg import vector_norm

from ..linalg.operator import floats
from .backward import Backward

LEAST_GRADIENT = 1e-120
"""A smaller norm counts as zero, since its square would underflow in a fitted norm."""


class Sizes(NamedTuple):
    """What the rules for stopping ask of a point, read from the device at once."""

    x_norm: float
    x_sum: float
    largest_entry: float
    gradient_norm: float
    leverage: float
    """Σ|gᵢxᵢ|, the loss's change for a given relative change of all entries."""
    outward_slope: float
    """gᵀx."""

    @staticmethod
    def unread(x: Tensor, gradient: Tensor) -> list[Tensor]:
        terms = gradient * x
        of_x = [vector_norm(x), x.sum(), vector_norm(x, math.inf)]
        return [*of_x, vector_norm(gradient), vector_norm(terms, 1), terms.sum()]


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
        return Sizes(*floats(*Sizes.unread(self.x, self.gradient)))

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.gradient_size)
