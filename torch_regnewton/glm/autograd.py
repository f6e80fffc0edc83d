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
from .rivals import Rivalry
from .sampling import BlockSample, Sample, Sampler, Sampling


@dataclass(frozen=True)
class Autograd(Family):
    name = "autograd"
    in_blocks = False
    loss: Callable[[Tensor], Tensor]
    """Of all outputs, over the one value that all `weights` have."""
    is_diagonal: bool
    labels: Tensor | None = None
    gain: float = 1.0
    """Both are those of a `Rivalry`, if that is the curvature's shape."""

    @property
    def classes(self) -> Tensor | None:
        return self.labels

    @classmethod
    def match(cls, seen: Observation) -> Match | None:
        size, recorded = float(seen.bends.abs().mean()), seen.record()  # all ranks must record
        if recorded is None or not size > 0:
            return None
        loss, margins = recorded[0], recorded[1].to(seen.slopes)
        weights = margins.new_full(margins.shape[1:], size)
        family = cls(weights, lambda m: loss(m) / size, seen.is_diagonal, *seen.rivals or ())
        error = torch.dist(family.at(margins).slopes, seen.slopes)
        fits = error <= AGREEMENT * seen.slopes.norm() + rounding_of(weights)
        return Match(family, margins) if fits else None

    def at(self, margins: Tensor) -> "_Graph":
        return _Graph(self, margins)

    def length(self, margins: Tensor) -> float:
        graph = self.at(margins)
        return float(graph.slopes.abs().sum() / graph.sums(None)[1])


class _Graph:
    """All is NaN outside the loss's domain, and where autograd has no second derivative."""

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
            sums += [(self.slopes * moves).sum(), self._bend_along(moves)]
        return torch.stack(sums)

    def diagonal(self) -> Tensor:
        if self._family.is_diagonal:
            return self._rough_diagonal
        return (self._rivalry.diagonal() if self._rivalry else self._blocks.diagonal().mT).abs()

    def expand(
        self, sampler: Sampler, number: int, sampling: Sampling
    ) -> tuple[Tensor, Sample, Tensor | None]:
        if self._rivalry:
            return self.slopes, *self._rivalry.sample(sampler, number, sampling)
        diagonal, is_diagonal = self.diagonal(), self._family.is_diagonal
        curvature = diagonal if is_diagonal else self._blocks
        curvature, rows = sampler.thinned(diagonal.amax(0), curvature, number, sampling)
        return self.slopes, (Sample if is_diagonal else BlockSample)(sampler.data, curvature), rows

    def _bend_along(self, moves: Tensor) -> Tensor:
        if self._rivalry:
            return self._rivalry.bend_along(moves)
        bends = self._rough_diagonal * moves if self._family.is_diagonal else self._times(moves)
        return (bends * moves).sum()

    @cached_property
    def _rough_diagonal(self) -> Tensor:
        """Its sizes, from one product. They are exact if there is nothing off it."""
        if self._family.is_diagonal:
            return self._times(torch.ones_like(self.slopes)).abs()
        if self._rivalry:
            return self._rivalry.radial.abs()
        return self._times(random_signs(self.slopes.shape, self.slopes, seed=12)).abs()

    @cached_property
    def _rivalry(self) -> Rivalry | None:
        family = self._family
        return None if family.labels is None else Rivalry.of(self.slopes, family.gain, self._times)

    @cached_property
    def _blocks(self) -> Tensor:
        units = identity(len(self.slopes), self.slopes)
        return torch.stack([self._times(unit[:, None].expand_as(self.slopes)) for unit in units])

    def _times(self, moves: Tensor) -> Tensor:
        if not self._slopes.requires_grad:
            return moves * math.nan
        (product,) = torch.autograd.grad(self._slopes, self._leaf, moves, retain_graph=True)
        # (1 − p)^γ has no second derivative where p has been rounded to 1.
        return product.nan_to_num_(0.0, 0.0, 0.0)
