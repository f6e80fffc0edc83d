"""What a run has found out about its closure."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True)
class ClosureTraits:
    """They are saved, so a resumed run knows the same."""

    inspected: bool = False
    custom_functions: str = ""
    """Functions written in Python, and hooks: their derivatives are checked from time to time."""
    differenced: bool = False
    """Autograd's curvature cannot be had or trusted."""
    why_differenced: str | None = None
    own_gradient: bool = False
    """The gradient is what the closure leaves in `.grad`, and the loss is what it returns."""
    masked: dict[str, Tensor] = field(default_factory=dict)
    """Entries whose gradient the closure zeroes, by their tensor's position in the optimizer."""
    compared: bool = False
    """Two calls at one point have been compared."""
    frozen_work: float = 0.0
    """Of a call, in the units of `work.py`: the part that does not depend on the parameters."""
    trained_work: float = 0.0
    operations: float = 0.0
    """Of a call, that have a graph."""
    detaches: bool = False
    """Autograd's second derivatives are then those of another function."""
    untapeable: bool = False
    """A tape of the rest has failed to give what the closure gives."""
    kernels: list[str] | None = None
    """Which of "matmul", "conv" and "rnn" it runs."""
    own_streams: list[str] = field(default_factory=list)
    """The global random streams that it is known to draw from."""
    runs_off: bool = False
    """The user has been told that it has no finite minimum."""
    differentiates: bool = False
    """The loss holds a derivative, as a differential equation's residual does."""


class TraitsChanged(Exception):
    """The closure is not what the step took it for, so the step must start again."""
