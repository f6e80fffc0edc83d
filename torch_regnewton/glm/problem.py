"""F(x) = a family's loss + ½xᵀdiag(ridge)x + linearᵀx + Σ lassoⱼ|xⱼ| + constant."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..linalg.operator import Operator, precise_dtype
from .design import Design
from .family import Derivatives, Entrywise, Family

_KEPT_DERIVATIVES = 2**23  # entries: more are worked out again, to save their memory


class Reading(NamedTuple):
    """F and its first two derivatives along a line."""

    value: float
    slope: float
    bend: float
    trace: float
    """About that of the loss's curvature in the margins."""
    derivatives: list[Derivatives]
    """For each block, if they take little memory."""


@dataclass(frozen=True)
class Problem:
    """The loss is summed over a rank's rows, and averaged over ranks."""

    data: Design
    families: list[Family]
    """For each block."""
    ridge: Tensor
    lasso: Tensor | None = None
    linear: Tensor | None = None
    constant: float = 0.0
    length: float = 1.0
    """A change of the margins over which the curvature changes much."""
    is_apart: bool = False
    """Each output is a fit of its own, and must reach the goal by itself."""

    @cached_property
    def classes(self) -> Operator | None:
        parts = [family.classes for family in self.families if family.classes is not None]
        return partial(torch.index_select, torch.cat(parts), 0) if parts else None

    @property
    def is_quadratic(self) -> bool:
        """But for the lasso."""
        return self.length == math.inf

    def margins(self, x: Tensor) -> list[Tensor]:
        pairs = zip(self.data.blocks, self.families)
        return [family.margins_(self.data.logits(X, x)) for X, family in pairs]

    def moves(self, step: Tensor) -> list[Tensor]:
        """How a step changes the margins."""
        pairs = zip(self.data.blocks, self.families)
        return [family.relative_(self.data.logits(X, step)) for X, family in pairs]

    def read(
        self,
        x: Tensor,
        margins: list[Tensor],
        step: Tensor | None = None,
        moves: list[Tensor] | None = None,
        length: float = 0.0,
        known: Sequence[Derivatives] = (),
    ) -> Reading:
        """At x + length·step, where derivatives may be `known`. It takes no product with X."""
        blocks, kept, sums = self.data.blocks, [], []
        keeps = blocks.height * self.data.outputs <= _KEPT_DERIVATIVES
        for number, (family, at) in enumerate(zip(self.families, margins)):
            move = None if moves is None else moves[number]
            at = at if move is None or not length else torch.add(at, move, alpha=length)
            derivatives = known[number] if known else family.at(at)
            sums.append(derivatives.sums(move).to(self._wide))
            kept += [derivatives] * keeps
        totals = blocks.ranks.mean(sums[0] if len(sums) == 1 else torch.stack(sums).sum(0))
        end = x if step is None else torch.add(x, step, alpha=length)
        penalty = self._penalty(end, step, length > 0).to(totals.dtype)
        numbers = torch.cat([totals, penalty]).tolist()
        (loss, trace, *along), (value, *changes) = numbers[: len(totals)], numbers[len(totals) :]
        slope, bend = map(operator.add, along, changes) if changes else (0.0, 0.0)
        return Reading(loss + (value + self.constant), slope, bend, trace, kept)

    def values_by_output(self, x: Tensor, margins: list[Tensor]) -> Tensor:
        """F in parts, for a family that is a sum over entries."""
        losses = sum(
            (family.formulas(at)[0] * family.weights).sum(1).to(self._wide)
            for family, at in zip(cast(list[Entrywise], self.families), margins)
        )
        terms = self.smooth_slope(x, self.ridge * x / -2).mul_(x)
        terms = terms if self.lasso is None else terms.addcmul_(self.lasso, x.abs())
        penalties = torch.cat(self.data.split(terms), 1).sum(1).to(self._wide)
        return self.data.blocks.ranks.mean(cast(Tensor, losses)) + penalties

    def smooth_slope(self, x: Tensor, loss_gradient: Tensor) -> Tensor:
        """The gradient of F without the lasso."""
        gradient = torch.addcmul(loss_gradient, self.ridge, x)
        return gradient if self.linear is None else gradient.add_(self.linear)

    def slope_along(self, x: Tensor, loss_gradient: Tensor, step: Tensor) -> Tensor:
        gradient = self.smooth_slope(x, loss_gradient)
        if self.lasso is not None:
            gradient.addcmul_(x.where(x != 0, step).sign_(), self.lasso)
        return gradient @ step

    def on_columns(self, columns: Tensor) -> "Problem":
        """With all other weights held at zero."""
        data = replace(self.data, blocks=self.data.blocks.on_columns(columns))
        lasso, linear = (
            None if v is None else self.data.on_columns(v, columns)
            for v in (self.lasso, self.linear)
        )
        ridge = self.data.on_columns(self.ridge, columns)
        return replace(self, data=data, ridge=ridge, lasso=lasso, linear=linear)

    def slope(self, x: Tensor, loss_gradient: Tensor) -> Tensor:
        """The shortest subgradient of F."""
        gradient = self.smooth_slope(x, loss_gradient)
        if self.lasso is None:
            return gradient
        at_zero = gradient.clamp(-self.lasso, self.lasso).neg_()
        return gradient.add_(at_zero.where(x == 0, x.sign() * self.lasso))

    def _penalty(self, x: Tensor, step: Tensor | None, arrived: bool) -> Tensor:
        pull = self.ridge * x
        terms = [pull @ x / 2]
        if step is not None:
            terms += [pull @ step, (self.ridge * step) @ step]
        # At a zero of the lasso, the slope is the one that led there, or that leads on.
        sides = None if self.lasso is None else x.sign() * self.lasso
        if self.lasso is not None and sides is not None and step is not None:
            sides = sides.where(x != 0, (-step if arrived else step).sign() * self.lasso)
        for slope in (self.linear, sides):
            if slope is not None:
                terms[0] += slope @ x
                if step is not None:
                    terms[1] += slope @ step
        return torch.stack(terms)

    @cached_property
    def _wide(self) -> torch.dtype:
        return precise_dtype(self.ridge.device)
