"""What the tuned path keeps from step to step."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LinearMemory:
    ruled_out: bool = False
    """The closure has proved not to be a linear model."""
    checks_passed: int = 0
    """Steps on the present objective at which the linear structure held."""
    softmax: bool = False
    softmax_weight: float = 0.0
    """The softmax's factor, if it is the same for all rows."""
    coarse_dtypes: int = 0
    """How many of the cheap dtypes have proved too coarse."""
    full_preconditioner: bool = False
    """The low-rank preconditioner has proved too weak."""
