"""The user's own penalty or constraint, known only by its value and its proximal map."""

import math
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from ..linalg.operator import random_normal
from .term import Face, Term

_MAPPING_REACH = 0.01
"""The gradient mapping looks this far from x, relative to ‖x‖: near, yet clear of rounding."""


@runtime_checkable
class Prox(Protocol):
    """A convex penalty or constraint ψ on one tensor: any object with these two methods.

    Both get a tensor of the parameter's shape, usually in float64.

    Examples:
        >>> class NonNegativeL1:
        ...     def value(self, x):
        ...         return 0.1 * x.sum()
        ...     def prox(self, x, step):
        ...         return (x - 0.1 * step).clamp_min(0)
        >>> isinstance(NonNegativeL1(), Prox)
        True
    """

    def value(self, x: Tensor) -> float | Tensor:
        """ψ(x), for an x that is feasible up to rounding. A plain constraint returns 0."""
        ...

    def prox(self, x: Tensor, step: float) -> Tensor:
        """argmin over y of ψ(y) + ‖y − x‖²/(2·step), for any step > 0."""
        ...


class CustomTerm(Term):
    """Finds the rest of a `Term` by calling the proximal map."""

    one_step = True
    blur = 1 / _MAPPING_REACH

    def __init__(self, own: Prox) -> None:
        self._own = own

    def value(self, x: Tensor) -> float:
        value = float(self._own.value(x.clone()))
        if not math.isfinite(value):
            raise ValueError(
                f"{type(self._own).__name__}.value returned {value}. It is only asked about points "
                "that are feasible up to rounding, so it should not test feasibility."
            )
        return value

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        y = self._own.prox(x.clone(), float(step))
        if not isinstance(y, Tensor) or y.shape != x.shape:
            raise ValueError(
                f"{type(self._own).__name__}.prox must return a tensor of its argument's shape, "
                f"{tuple(x.shape)}"
            )
        return y.detach().to(x)

    def project(self, x: Tensor) -> Tensor:
        # As the step vanishes, a proximal map becomes the projection on ψ's domain.
        return self.prox(x, torch.finfo(x.dtype).tiny ** 0.5)

    def subgradient(self, x: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        """The gradient mapping (Nesterov 2013), which is zero exactly where x is stationary."""
        size = float(x.norm()) or 1.0
        steepness = float(gradient.norm()) + abs(self.value(x)) / size
        t = _MAPPING_REACH * size / (steepness or 1.0)
        return (x - self.prox(x - t * gradient, t)) / t

    def face(self, x: Tensor, slope: Tensor, step: Tensor) -> Face:
        """Semismooth Newton on z, where x = prox(z), with the Jacobian J by differences.

        With S = J the system is (JAJ + (J − J²)/t)·v.
        """
        size, steepness = float(x.norm()), float(slope.norm())
        # A step this long sets z well apart from the kinks, and stops a move at the first of them.
        t = size / steepness if size and steepness else float(step)
        z = x + t * slope
        z += x - self.prox(z, t)  # undo the rounding error in `slope`, which t magnifies
        base = self.prox(z, t)
        width = torch.finfo(x.dtype).eps ** 0.5 * (float(z.norm()) or 1.0)

        def jacobian(v: Tensor) -> Tensor:
            h = width / (float(v.norm()) or 1.0)
            return (self.prox(z + h * v, t) - base) / h

        def land(v: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
            y = self.prox(z + v, t)
            return y, (z + v - y) / t

        # One product shows which entries are held, and how much J shrinks the others.
        probe = random_normal(x.shape, x, seed=0)
        image = jacobian(probe)
        free = (image != 0).to(x.dtype)
        weights = free * (image.norm() / (free * probe).norm()).nan_to_num(0).clamp_max(1)
        return Face(
            weights,
            land,
            slope=(z - base) / t,
            spread=jacobian,
            bend=lambda v: jacobian(v - jacobian(v)) / t,
            bend_diagonal=weights * (1 - weights) / t,
        )
