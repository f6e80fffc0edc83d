"""Hold some entries of a tensor where they are."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .sets import Box
from .sparsity import L1
from .term import Face, Term


def can_pin(prox: Any, parameter: Tensor) -> bool:
    """Only a ψ that treats each entry on its own leaves the others' problem as it was."""
    return (prox is None or type(prox) in (Box, L1)) and not parameter.is_complex()


@dataclass(frozen=True)
class Pinned(Term):
    """`free` for the other entries."""

    free: Term
    pins: Box
    """Without bounds, but for the held entries."""
    held: Tensor
    separable = True

    @staticmethod
    def of(free: Term | None, parameter: Tensor, held: Tensor) -> "Pinned":
        here = parameter.detach() if free is None else free.project(parameter.detach())
        return Pinned(
            free or Box(), Box(here.where(held, -torch.inf), here.where(held, torch.inf)), held
        )

    def value(self, x: Tensor) -> float:
        return self.free.value(x)

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        return self.pins.project(self.free.prox(x, step))

    def project(self, x: Tensor) -> Tensor:
        return self.pins.project(self.free.project(x))

    def subgradient(self, x: Tensor, gradient: Tensor, step: Tensor) -> Tensor:
        return self.free.subgradient(x, gradient, step).masked_fill(self.held, 0)

    def face(self, x: Tensor, slope: Tensor, step: Tensor) -> Face:
        face = self.free.face(x, slope, step)
        return replace(
            face,
            weights=face.weights.masked_fill(self.held, 0),
            land=lambda v, guess: face.land(v.masked_fill(self.held, 0), guess),
        )

    def stop_at_corners(self, x: Tensor, y: Tensor, subgradient: Tensor) -> Tensor:
        return self.pins.project(self.free.stop_at_corners(x, y, subgradient))

    def reach(self, direction: Tensor) -> float:
        return self.free.reach(direction)

    def straddle(self, x: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        return self.free.straddle(x, move.masked_fill(self.held, 0))
