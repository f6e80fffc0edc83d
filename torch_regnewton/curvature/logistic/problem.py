"""F(x) = cross-entropy + ½xᵀdiag(ridge)x + tiltᵀx + Σ lassoⱼ|xⱼ| + constant."""

import operator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from ...linalg.operator import precise_dtype
from .blocks import Blocks
from .loss import Odds, Targets

_KEPT_ODDS = 2**23  # entries: more are worked out again, to save their memory


@dataclass(frozen=True)
class Data:
    """Features and labels. A vector x holds the weights, row by row, and then any biases."""

    blocks: Blocks
    targets: list[Targets]
    has_bias: bool

    @property
    def outputs(self) -> int:
        return self.targets[0].outputs

    def zeros(self) -> Tensor:
        return self.blocks.like.new_zeros(self.outputs * (self.blocks.width + self.has_bias))

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the weights, and of the biases as one column or none."""
        cut = self.outputs * self.blocks.width
        return x[:cut].view(self.outputs, -1), x[cut:].view(self.outputs, int(self.has_bias))

    def join(self, weights: Tensor, biases: Tensor) -> Tensor:
        flat = weights.reshape(-1)
        return torch.cat([flat, biases.reshape(-1)]) if self.has_bias else flat

    def on_columns(self, x: Tensor, columns: Tensor) -> Tensor:
        weights, biases = self.split(x)
        return self.join(weights.index_select(1, columns), biases)

    def logits(self, X: Tensor, x: Tensor) -> Tensor:
        weights, biases = self.split(x)
        logits = self.blocks.times(X, weights)
        return logits.add_(biases) if self.has_bias else logits

    def pull(self, X: Tensor, slopes: Tensor) -> Tensor:
        """The transpose of `logits`."""
        return self.join(self.blocks.combine(X, slopes), slopes.sum(1))

    def margins(self, x: Tensor) -> list[Tensor]:
        return [t.margins_(self.logits(X, x)) for X, t in zip(self.blocks, self.targets)]

    def moves(self, step: Tensor) -> list[Tensor]:
        """How a step changes the margins."""
        return [t.relative_(self.logits(X, step)) for X, t in zip(self.blocks, self.targets)]


class Reading(NamedTuple):
    """F and its first two derivatives along a line."""

    value: float
    slope: float
    bend: float
    errors: float
    """Σᵢ cᵢ·(the probability of a wrong class), which is about the trace of the curvature."""
    odds: list[Odds]
    """For each block, if they take little memory."""


@dataclass(frozen=True)
class Problem:
    """The cross-entropy is summed over a rank's rows, and averaged over ranks."""

    data: Data
    ridge: Tensor
    lasso: Tensor | None = None
    tilt: Tensor | None = None
    constant: float = 0.0

    def read(
        self,
        x: Tensor,
        margins: list[Tensor],
        step: Tensor | None = None,
        moves: list[Tensor] | None = None,
        length: float = 0.0,
    ) -> Reading:
        """At x + length·step, from what is known of the margins. It takes no product with X."""
        blocks, kept, sums = self.data.blocks, [], []
        keeps = blocks.height * self.data.outputs <= _KEPT_ODDS
        for number, (targets, at) in enumerate(zip(self.data.targets, margins)):
            odds = Odds.at(at if moves is None else torch.add(at, moves[number], alpha=length))
            rows = [odds.losses, odds.rest / odds.total]
            if moves is not None:
                moved = odds.rivals * moves[number]
                mean = moved.sum(0).div_(odds.total)
                square = moved.mul_(moves[number]).sum(0).div_(odds.total)
                rows += [mean, square.addcmul_(mean, mean, value=-1)]
            sums.append(torch.stack(rows).mul_(targets.weights).sum(1).to(self._wide))
            kept += [odds] * keeps
        totals = blocks.ranks.mean(sums[0] if len(sums) == 1 else torch.stack(sums).sum(0))
        end = x if step is None else torch.add(x, step, alpha=length)
        penalty = self._penalty(end, step, length > 0).to(totals.dtype)
        numbers = torch.cat([totals, penalty]).tolist()
        (loss, errors, *along), (value, *changes) = numbers[: len(totals)], numbers[len(totals) :]
        slope, bend = map(operator.add, along, changes) if changes else (0.0, 0.0)
        return Reading(loss + (value + self.constant), slope, bend, errors, kept)

    def smooth_slope(self, x: Tensor, loss_gradient: Tensor) -> Tensor:
        """The gradient of F without the lasso."""
        gradient = torch.addcmul(loss_gradient, self.ridge, x)
        return gradient if self.tilt is None else gradient.add_(self.tilt)

    def slope_along(self, x: Tensor, loss_gradient: Tensor, step: Tensor) -> Tensor:
        gradient = self.smooth_slope(x, loss_gradient)
        if self.lasso is not None:
            gradient.addcmul_(x.where(x != 0, step).sign_(), self.lasso)
        return gradient @ step

    def on_columns(self, columns: Tensor) -> "Problem":
        """With all other weights held at zero."""
        data = replace(self.data, blocks=self.data.blocks.on_columns(columns))
        lasso, tilt = (
            None if v is None else self.data.on_columns(v, columns) for v in (self.lasso, self.tilt)
        )
        return Problem(data, self.data.on_columns(self.ridge, columns), lasso, tilt, self.constant)

    def slope(self, x: Tensor, loss_gradient: Tensor) -> Tensor:
        """The shortest subgradient of F."""
        gradient = self.smooth_slope(x, loss_gradient)
        if self.lasso is None:
            return gradient
        at_zero = gradient.clamp(-self.lasso, self.lasso).neg_()
        return gradient.add_(at_zero.where(x == 0, x.sign() * self.lasso))

    def _penalty(self, x: Tensor, step: Tensor | None, arrived: bool) -> Tensor:
        pull = self.ridge * x
        terms = [vecdot(pull, x) / 2]
        if step is not None:
            terms += [vecdot(pull, step), vecdot(self.ridge * step, step)]
        # At a zero of the lasso, the slope is the one that led there, or that leads on.
        sides = None if self.lasso is None else x.sign() * self.lasso
        if self.lasso is not None and sides is not None and step is not None:
            sides = sides.where(x != 0, (-step if arrived else step).sign() * self.lasso)
        for linear in (self.tilt, sides):
            if linear is not None:
                terms[0] += vecdot(linear, x)
                if step is not None:
                    terms[1] += vecdot(linear, step)
        return torch.stack(terms)

    @cached_property
    def _wide(self) -> torch.dtype:
        return precise_dtype(self.ridge.device)
