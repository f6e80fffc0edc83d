"""The objective's value and slope at one place, and what a run has learned about its closure."""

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


@dataclass
class Findings:
    """Choices that a run makes once and keeps. They are saved, so a resumed run makes the same."""

    inspected: bool = False
    custom_functions: str = ""
    """Those whose second derivatives need checking from time to time."""
    differenced: bool = False
    """Autograd's curvature cannot be had or trusted."""
    linear: bool = True
    """The tuned path has not been ruled out."""
    checks_passed: int = 0
    """Steps on the present objective at which the linear structure held."""
    softmax: bool = False
    softmax_weight: float = 0.0
    """The softmax's factor, if it is the same for all rows."""
    precision: int = 0
    """How many of the cheap dtypes have proved too coarse."""
    full_preconditioner: bool = False
    """The low-rank preconditioner has proved too weak."""
