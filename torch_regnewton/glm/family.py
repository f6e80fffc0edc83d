"""What a family is: one block's loss, as a function of its margins.

Margins are the layer's outputs in whatever form keeps the loss's digits, such as residuals. They
and all other matrices here have the shape (outputs, rows).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .sampling import EntrySample, Sample, Sampler, Sampling

AGREEMENT = 1e-3  # relative: far above float32's rounding, and far below another loss
BLEND = 0.2  # times the last relative gain: how far curvature takes probabilities to the label
_UNSEEN = 1e-30  # the square of derivatives that may have underflowed


@dataclass(frozen=True)
class NamedLoss:
    """A function of `torch.nn.functional` that the closure has applied to the outputs."""

    function: Callable[..., Tensor]
    input: Tensor
    target: Tensor
    options: Mapping[str, Any]


@dataclass(frozen=True)
class Observation:
    """What one point shows of a closure's loss on all rows."""

    outputs: Tensor
    slopes: Tensor
    bends: Tensor
    """The second derivative is diag(bends), less bends·probabilitiesᵀ if there are those."""
    probabilities: Tensor | None
    is_diagonal: bool
    """If not, and there are no probabilities, `bends` is only the diagonal of each row's matrix."""
    is_uniform: bool
    """The bends are the same multiple of the probabilities in all rows."""
    rivals: tuple[Tensor, float] | None
    """The labels and the gain of a `Rivalry`, if that is its shape."""
    named: NamedLoss | None
    record: Callable[[], tuple[Callable[[Tensor], Tensor], Tensor] | None]
    """The loss as a function of the outputs, and the outputs. It costs a closure call."""

    def naming(self, *functions: Any) -> NamedLoss | None:
        return self.named if self.named and self.named.function in functions else None


class Derivatives(Protocol):
    """Of a family's loss at some margins."""

    def sums(self, moves: Tensor | None) -> Tensor:
        """The loss and its curvature's trace; with `moves`, also two derivatives along those."""

    def diagonal(self) -> Tensor:
        """Of the curvature in the outputs."""

    def expand(
        self, sampler: Sampler, number: int, sampling: Sampling
    ) -> tuple[Tensor, Sample, Tensor | None]:
        """The slopes by the outputs, a sample of the curvature, and its rows unless it has all."""


class Match(NamedTuple):
    family: "Family"
    margins: Tensor
    excess: Tensor | None = None
    """What it leaves unexplained of the slopes, which a linear term makes up for."""


@dataclass(frozen=True)
class Family:
    """Tensors among its fields have an entry for each row, along their last dimension."""

    name: ClassVar[str]
    in_blocks: ClassVar[bool] = True
    """It can be `split`."""
    weights: Tensor

    @classmethod
    def match(cls, seen: Observation) -> Match | None:
        """None if the loss is not of this family. A closure call has to confirm the guess."""
        raise NotImplementedError

    def at(self, margins: Tensor) -> Derivatives:
        raise NotImplementedError

    def margins_(self, outputs: Tensor) -> Tensor:
        return outputs

    def relative_(self, moves: Tensor) -> Tensor:
        """The change of the margins for this change of the outputs."""
        return moves

    def length(self, margins: Tensor) -> float:
        """A change of the margins over which the curvature changes much; inf if it never does."""
        return 1.0

    @property
    def classes(self) -> Tensor | None:
        """Each row's, if the outputs compete so that a shift of them all changes nothing."""
        return None

    def split(self, sizes: list[int]) -> list[Self]:
        pieces = {name: value.split(sizes, -1) for name, value in self._tensors.items()}
        return [
            replace(self, **{name: parts[number].contiguous() for name, parts in pieces.items()})
            for number in range(len(sizes))
        ]

    def to(self, like: Tensor) -> Self:
        real = {name: value for name, value in self._tensors.items() if value.is_floating_point()}
        return replace(self, **{name: value.to(like) for name, value in real.items()})

    @property
    def _tensors(self) -> dict[str, Tensor]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}


@dataclass(frozen=True)
class Entrywise(Family):
    """Σ weight·φ(margin) over all entries. A subclass writes `guess` and `formulas`."""

    targets: Tensor

    @classmethod
    def guess(cls, seen: Observation) -> tuple[Self, Tensor] | None:
        """The one loss of this family that may have been seen, with weights of 1; and its input."""
        raise NotImplementedError

    def formulas(self, m: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """φ, φ′ and φ″ at the margins m."""
        raise NotImplementedError

    def least_bend(self, m: Tensor, last_gain: float) -> Tensor | None:
        """For a φ whose curvature vanishes far from its minimum: what a step should count on.

        `last_gain` is relative to the objective, and shows how far steps still go.
        """
        return None

    @classmethod
    def match(cls, seen: Observation) -> Match | None:
        if not seen.is_diagonal or (guess := cls.guess(seen)) is None:
            return None
        margins = guess[0].margins_(guess[1].clone()).to(seen.slopes)
        family = guess[0].to(margins)
        _, slopes, bends = family.formulas(margins)
        products = torch.addcmul(slopes * seen.slopes, bends, seen.bends)
        squares = torch.addcmul(slopes.square(), bends, bends)
        # One weight for all comes first, since a saturated entry's own is mostly rounding.
        usual = products.sum() / squares.sum()
        weights = usual.expand_as(margins)
        for _ in range(2):
            pairs = (seen.slopes, weights * slopes), (seen.bends, weights * bends)
            rounding = rounding_of(weights)
            checks = [torch.dist(a, b) <= AGREEMENT * a.norm() + rounding for a, b in pairs]
            if torch.stack([*checks, weights.min() >= 0]).all():
                return Match(replace(family, weights=weights), margins)
            weights = (products / squares).where(squares > _UNSEEN, usual)
        return None

    def at(self, margins: Tensor) -> Derivatives:
        values, slopes, bends = (part * self.weights for part in self.formulas(margins))
        return _EntrywiseDerivatives(self, margins, values.sum(), slopes, bends)


@dataclass(frozen=True)
class _EntrywiseDerivatives:
    family: Entrywise
    margins: Tensor
    value: Tensor
    slopes: Tensor
    bends: Tensor

    def sums(self, moves: Tensor | None) -> Tensor:
        sums = [self.value, vector_norm(self.bends, 1)]
        if moves is not None:
            sums += [(self.slopes * moves).sum(), (self.bends * moves).mul_(moves).sum()]
        return torch.stack(sums)

    def diagonal(self) -> Tensor:
        return self.bends.abs()

    def expand(
        self, sampler: Sampler, number: int, sampling: Sampling
    ) -> tuple[Tensor, Sample, Tensor | None]:
        bends = self.diagonal()
        if (least := self.family.least_bend(self.margins, sampling.last_gain)) is not None:
            bends = bends.maximum(least.mul_(self.family.weights))
        if sampler.takes_pairs:
            rates = sampler.rates(number, sampling, by_rows=False)
            chances = (bends.amax(0) * sampler.rates(number, sampling)).clamp_max_(1)
            if drawn := sampler.pairs(bends, rates, chances, sampling):
                return self.slopes, EntrySample(sampler.data, *drawn, len(chances)), None
        bends, rows = sampler.thinned(bends.amax(0), bends, number, sampling)
        return self.slopes, Sample(sampler.data, bends), rows


def rounding_of(weights: Tensor) -> Tensor:
    """Of derivatives whose own sizes are about 1, once they are weighted."""
    return 8 * torch.finfo(weights.dtype).eps * weights.norm()
