"""The curvature of any function of a row's cross-entropy, such as the focal loss.

In the margins m it is Σₖ tₖ(mₖ − m̄)² + radial·m̄², where tₖ is the slope by rival k's logit and m̄
the mean under those. So one product with the loss's Hessian, which moves the label, gives it all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .design import Design
from .sampling import EntrySample, Sample, Sampler, Sampling, by_output


@dataclass(frozen=True)
class Rivalry:
    labels: Tensor
    terms: Tensor
    """t, as (outputs, rows). It is zero at the labels."""
    radial: Tensor

    @classmethod
    def of(cls, slopes: Tensor, gain: float, times: Callable[[Tensor], Tensor]) -> Self:
        """`gain` is that of the logits over the outputs, and `times` multiplies by the Hessian."""
        labels = slopes.min(0, keepdim=True).indices
        radial = times(torch.zeros_like(slopes).scatter_(0, labels, 1)).gather(0, labels)
        terms = slopes.clamp_min(0).scatter_(0, labels, 0).mul_(gain)
        return cls(labels[0], terms.hardshrink(torch.finfo(terms.dtype).tiny ** 0.5), radial[0])

    @property
    def excess(self) -> Tensor:
        """The curvature is diag(t) + excess·ttᵀ/Σt."""
        totals = self.terms.sum(0)
        return (self.radial / totals - 1).where(totals > 0, 0)

    def diagonal(self) -> Tensor:
        shares = _shares(self.terms, self.terms.sum(0), self.excess)
        diagonal = torch.addcmul(self.terms, self.terms, shares)
        return diagonal.scatter_(0, self.labels[None], self.radial[None])

    def bend_along(self, moves: Tensor) -> Tensor:
        moves = moves - moves.gather(0, self.labels[None])
        moved, totals = self.terms * moves, self.terms.sum(0)
        pulls = moved.sum(0)
        return moved.mul_(moves).sum() + _shares(pulls, totals, self.excess) @ pulls

    def rows(self, which: Tensor | slice, factor: Tensor | float) -> Self:
        terms, radial = self.terms[:, which] * factor, self.radial[which] * factor
        return replace(self, labels=self.labels[which], terms=terms, radial=radial)

    def sample(
        self, sampler: Sampler, number: int, sampling: Sampling
    ) -> tuple[Sample, Tensor | None]:
        """Of a convex stand-in, with its rows unless it has all."""
        convex, data = replace(self, radial=self.radial.abs()), sampler.data
        if sampler.takes_all:
            return RivalRows(data, convex), None
        rates = sampler.rates(number, sampling, by_rows=not sampler.takes_pairs)
        excess, totals = convex.excess, self.terms.sum(0)
        rates = rates * (1 + excess.clamp_min(0))
        chances = (totals * rates).clamp_max_(1)
        if sampler.takes_pairs and (
            drawn := sampler.pairs(self.terms, rates, chances, sampling, self.labels)
        ):
            return _RivalPairs(data, *drawn, self.labels, excess), None
        rows = sampler.draw(chances, sampling)
        return RivalRows(
            data, convex if rows is None else convex.rows(rows, 1 / chances[rows])
        ), rows


def _shares(terms: Tensor, totals: Tensor, excess: Tensor) -> Tensor:
    return terms * (excess / totals).where(totals > 0, 0)


class RivalRows(Sample):
    def __init__(self, data: Design, rivalry: Rivalry) -> None:
        super().__init__(data, rivalry.diagonal().abs_())
        self._rivalry = rivalry
        self._shares = _shares(rivalry.terms, rivalry.terms.sum(0), rivalry.excess)

    def respond_(self, moves: Tensor) -> Tensor:
        labels = self._rivalry.labels[None]
        moves -= moves.gather(0, labels)
        moves.add_((self._shares * moves).sum(0)).mul_(self._rivalry.terms)
        return moves.scatter_(0, labels, moves.sum(0, keepdim=True).neg_())

    def _couplings(self, rows: Tensor) -> Tensor:
        rivalry, terms = self._rivalry, by_output(self._rivalry.terms, rows)
        own = torch.zeros_like(rivalry.terms).scatter_(0, rivalry.labels[None], 1)
        with_label = by_output(own.mul_(-1 - rivalry.excess), rows).mT @ terms
        return torch.addmm(with_label + with_label.mT, by_output(self._shares, rows).mT, terms)


class _RivalPairs(EntrySample):
    def __init__(
        self,
        data: Design,
        classes: Tensor,
        rows: Tensor,
        terms: Tensor,
        labels: Tensor,
        excess: Tensor,
    ) -> None:
        super().__init__(data, classes, rows, terms, len(labels))
        self._own, self._anchors = self.anchors(labels)
        self._terms, excess = terms.index_fill(0, self._own, 0), excess.index_select(0, rows)
        totals = self.row_sums(self._terms)
        self._shares = _shares(self._terms, totals, excess)
        self.weights = torch.addcmul(self._terms, self._terms, self._shares).clamp_min_(0)
        self.weights.index_copy_(0, self._own, (totals * (1 + excess))[self._own])

    def respond_(self, moves: Tensor) -> Tensor:
        moves = moves - moves.index_select(0, self._anchors)
        moves.add_(self.row_sums(self._shares * moves)).mul_(self._terms)
        return moves.index_copy_(0, self._own, self.row_sums(moves)[self._own].neg_())
