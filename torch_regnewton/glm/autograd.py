"""The family of all other sums over rows, whose derivatives come from autograd."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.memory import raise_if_out_of_memory
from ..linalg.operator import identity, random_signs
from .family import AGREEMENT, Family, Match, Observation, rounding_of
from .sampling import BlockSample, Sample, Sampler, Sampling


@dataclass(frozen=True)
class Autograd(Family):
    name = "autograd"
    in_blocks = False
    loss: Callable[[Tensor], Tensor]
    """Of all outputs, over the one value that all `weights` have."""
    is_diagonal: bool

    @classmethod
    def match(cls, seen: Observation) -> Match | None:
        size, recorded = float(seen.bends.abs().mean()), seen.record()  # all ranks must record
        if recorded is None or not size > 0:
            return None
        loss, margins = recorded[0], recorded[1].to(seen.slopes)
        weights = margins.new_full(margins.shape[1:], size)
        family = cls(weights, lambda m: loss(m) / size, seen.is_diagonal)
        error = torch.dist(family.at(margins).slopes, seen.slopes)
        fits = error <= AGREEMENT * seen.slopes.norm() + rounding_of(weights)
        return Match(family, margins) if fits else None

    def at(self, margins: Tensor) -> "_Graph":
        return _Graph(self, margins)

    def length(self, margins: Tensor) -> float:
        graph = self.at(margins)
        return float(graph.slopes.abs().sum() / graph.sums(None)[1])


class _Graph:
    """All is NaN outside the loss's domain, and where the loss has no second derivative."""

    def __init__(self, family: Autograd, margins: Tensor) -> None:
        self._family, self._leaf = family, margins.detach().requires_grad_()
        try:
            with torch.enable_grad():
                value = family.loss(self._leaf).to(margins) * family.weights[0]
                (self._slopes,) = torch.autograd.grad(value, self._leaf, create_graph=True)
        except (
            RuntimeError
        ) as error:  # if the closure raises it too, the next engine will show that
            raise_if_out_of_memory(error)
            value, self._slopes = margins.new_full((), math.nan), margins * math.nan
        self._value, self.slopes = value.detach(), self._slopes.detach()

    def sums(self, moves: Tensor | None) -> Tensor:
        sums = [self._value, self._rough_diagonal.sum()]
        if moves is not None:
            bends = self._rough_diagonal * moves if self._family.is_diagonal else self._times(moves)
            sums += [(self.slopes * moves).sum(), (bends * moves).sum()]
        return torch.stack(sums)

    def diagonal(self) -> Tensor:
        return (
            self._rough_diagonal if self._family.is_diagonal else self._blocks.diagonal().mT.abs()
        )

    def expand(
        self, sampler: Sampler, number: int, sampling: Sampling
    ) -> tuple[Tensor, Sample, Tensor | None]:
        diagonal, is_diagonal = self.diagonal(), self._family.is_diagonal
        curvature = diagonal if is_diagonal else self._blocks
        curvature, rows = sampler.thinned(diagonal.amax(0), curvature, number, sampling)
        return self.slopes, (Sample if is_diagonal else BlockSample)(sampler.data, curvature), rows

    @cached_property
    def _rough_diagonal(self) -> Tensor:
        """Its sizes, from one product. They are exact if there is nothing off it."""
        if self._family.is_diagonal:
            return self._times(torch.ones_like(self.slopes)).abs()
        return self._times(random_signs(self.slopes.shape, self.slopes, seed=12)).abs()

    @cached_property
    def _blocks(self) -> Tensor:
        units = identity(len(self.slopes), self.slopes)
        return torch.stack([self._times(unit[:, None].expand_as(self.slopes)) for unit in units])

    def _times(self, moves: Tensor) -> Tensor:
        if not self._slopes.requires_grad:
            return moves * math.nan
        return torch.autograd.grad(self._slopes, self._leaf, moves, retain_graph=True)[0]
