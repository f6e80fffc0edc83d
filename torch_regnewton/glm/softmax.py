"""Cross-entropy as Σᵢ cᵢ·log(1 + Σₖ exp mₖᵢ), where a margin m is a logit less the label's.

In this form a loss of 10⁻⁹ keeps all its digits. A row's curvature, c·(diag(p) − ppᵀ), has a term
c·p for each rival class. Most are tiny, so a sample may keep single terms in place of whole rows.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .design import Design
from .family import AGREEMENT, BLEND, Derivatives, Family, Match, Observation, rounding_of
from .sampling import EntrySample, Sample, Sampler, Sampling, by_output

_LOG2_E = 1 / math.log(2)
_LEAST_EXPONENT = -64.0  # products of anything smaller are subnormal, which is slow on a CPU
_SATURATED = 1e-3  # chance of the other classes, below which a row's curvature is much rounding
_UNSEEN = 1e-15  # and below which its slope may have underflowed too


@dataclass(frozen=True)
class Softmax(Family):
    name = "softmax"
    labels: Tensor

    @classmethod
    def match(cls, seen: Observation) -> Match | None:
        """Soft labels and label smoothing are hard labels and a linear term."""
        if (p := seen.probabilities) is None:
            return None
        weights, labels = seen.bends.sum(0), likeliest_labels(seen.slopes, seen.bends, p)
        margins = cls(weights, labels).margins_(seen.outputs)
        odds = _Odds.at(cls(weights, labels), margins)
        if not seen.is_uniform:
            pushes, wrong = seen.slopes.clamp_min(0).sum(0), odds.rest / odds.total
            by_slopes = (pushes / wrong).where(wrong > _UNSEEN, pushes.sum() / wrong.sum())
            sure = p.amax(0) < 1 - _SATURATED
            weights = weights.where(sure, by_slopes.clamp_max(2 * weights.max()))
        family, size = cls(weights, labels), seen.slopes.norm()
        excess = family.absolute_(odds.rivals.mul_(-weights / odds.total)).add_(seen.slopes)
        is_hard = excess.norm() <= AGREEMENT / 10 * size + rounding_of(weights)
        return Match(family, margins, None if is_hard else excess)

    def at(self, margins: Tensor) -> Derivatives:
        return _Odds.at(self, margins)

    def margins_(self, outputs: Tensor) -> Tensor:
        """The label is no rival of its own, so its margin is −∞."""
        return self.relative_(outputs).scatter_(0, self.labels[None], -math.inf)

    def relative_(self, moves: Tensor) -> Tensor:
        return moves.sub_(moves.gather(0, self.labels[None]))

    def absolute_(self, slopes: Tensor) -> Tensor:
        """The transpose of `relative_`: from derivatives by margins to those by logits."""
        return slopes.scatter_add_(0, self.labels[None], slopes.sum(0, keepdim=True).neg_())

    @property
    def classes(self) -> Tensor:
        return self.labels


def likeliest_labels(slopes: Tensor, bends: Tensor, probabilities: Tensor) -> Tensor:
    """From slopes = c·(p − y) and bends = c·p. A row without weight gets its best class."""
    weights = bends.sum(0)
    weights = weights.maximum(1e-6 * weights.max())
    return torch.addcmul(slopes, probabilities, weights, value=-1).min(0).indices


@dataclass(frozen=True)
class _Odds:
    """The other classes' probabilities at some margins, as `rivals / total`."""

    family: Softmax
    rivals: Tensor
    own: Tensor
    """The label's share of `total`."""
    rest: Tensor
    """The rivals' share."""
    total: Tensor
    top: Tensor
    """The greatest margin, or zero."""

    @classmethod
    def at(cls, family: Softmax, margins: Tensor) -> Self:
        top = margins.amax(0).clamp_min_(0)
        exponents = torch.add(top * -_LOG2_E, margins, alpha=_LOG2_E)  # exp2 is the faster
        rivals = exponents.clamp_min_(_LEAST_EXPONENT).exp2_()
        own, rest = top.mul(-_LOG2_E).clamp_min_(_LEAST_EXPONENT).exp2_(), rivals.sum(0)
        return cls(family, rivals, own, rest, own + rest, top)

    def sums(self, moves: Tensor | None) -> Tensor:
        rows = [(self.own - 1).add_(self.rest).log1p_().add_(self.top), self.rest / self.total]
        if moves is not None:
            moved = self.rivals * moves
            mean = moved.sum(0).div_(self.total)
            square = moved.mul_(moves).sum(0).div_(self.total)
            rows += [mean, square.addcmul_(mean, mean, value=-1)]
        return torch.stack(rows).mul_(self.family.weights).sum(1)

    def diagonal(self) -> Tensor:
        misses = self.family.absolute_(self.rivals / self.total).abs_()
        return (1 - misses).mul_(misses).mul_(self.family.weights)

    def expand(
        self, sampler: Sampler, number: int, sampling: Sampling
    ) -> tuple[Tensor, Sample, Tensor | None]:
        family, factor = self.family, self.family.weights / self.total
        terms = self.rivals * factor
        sample, rows = _sample(family, terms, self.own * factor, sampler, number, sampling)
        return family.absolute_(terms.clone()), sample, rows


def _sample(
    family: Softmax, terms: Tensor, own: Tensor, sampler: Sampler, number: int, sampling: Sampling
) -> tuple[Sample, Tensor | None]:
    """`terms` holds c·p for the rivals, and `own` for the label."""
    data, labels, rest = sampler.data, family.labels, terms.sum(0)
    if blend := BLEND * sampling.last_gain:  # each row's probabilities move towards its label
        own, terms = torch.add(own, rest, alpha=blend), terms * (1 - blend)
        rest = rest * (1 - blend)
    if sampler.takes_all:
        return RowSample(data, family, terms, own + rest), None
    rates = sampler.rates(number, sampling, by_rows=not sampler.takes_pairs)
    chances = (rest * rates).clamp_max_(1)
    if sampler.takes_pairs and (drawn := sampler.pairs(terms, rates, chances, sampling, labels)):
        classes, pairs, kept = drawn
        kept = own[pairs].where(labels[pairs] == classes, kept)
        return RivalSample(data, classes, pairs, kept, labels), None
    if (rows := sampler.draw(chances, sampling)) is None:
        return RowSample(data, family, terms, own + rest), None
    boost, subset = 1 / chances[rows], Softmax(family.weights[rows], labels[rows])
    return RowSample(data, subset, terms[:, rows] * boost, (own + rest)[rows] * boost), rows


class RowSample(Sample):
    """Some rows, each with all its rivals. `terms` holds c·p and `mass` holds c."""

    def __init__(self, data: Design, family: Softmax, terms: Tensor, mass: Tensor) -> None:
        self._family, self._terms, self._mass = family, terms, mass
        self._shares = terms / mass.clamp_min(torch.finfo(mass.dtype).tiny)
        self._own = (1 - self._shares.sum(0, keepdim=True)).clamp_min_(0)
        weights = torch.addcmul(terms, terms, self._shares, value=-1).clamp_min_(0)
        super().__init__(data, weights.scatter_(0, family.labels[None], self._own * terms.sum(0)))

    def respond_(self, moves: Tensor) -> Tensor:
        moves = self._family.relative_(moves)
        moves -= (self._shares * moves).sum(0)
        return self._family.absolute_(moves.mul_(self._terms))

    def _couplings(self, rows: Tensor) -> Tensor:
        """Two classes are coupled by −c·p·p′."""
        own = self._mass * self._own.square()
        roots = (self._terms * self._shares).scatter_(0, self._family.labels[None], own)
        spread = by_output(roots.sqrt_(), rows)
        return (spread.mT @ spread).neg_()


class RivalSample(EntrySample):
    """A row that has any pair also has that with its label, whose term is c·p of the label."""

    def __init__(self, data: Design, classes: Tensor, rows: Tensor, terms: Tensor, labels: Tensor):
        super().__init__(data, classes, rows, terms, len(labels))
        self._terms, (own, self._anchors) = terms, self.anchors(labels)
        mass = self.row_sums(terms)
        self._shares = terms / mass
        rest = self.row_sums(terms.index_fill(0, own, 0))
        others = (mass - terms).index_copy_(0, own, rest[own])  # exact where it is tiny
        self.weights = others.mul_(self._shares)

    def respond_(self, moves: Tensor) -> Tensor:
        moves = moves - moves.index_select(0, self._anchors)
        return moves.sub_(self.row_sums(self._shares * moves)).mul_(self._terms)
