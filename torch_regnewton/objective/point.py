"""The objective's value and slope at one place."""

import math
from dataclasses import dataclass

from torch import Tensor

from .backward import Backward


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

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.gradient_size)
