"""The losses that the solver knows. The first that matches a closure's is used."""

import math
from dataclasses import dataclass
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from .autograd import Autograd
from .family import BLEND, Entrywise, Family, Observation
from .softmax import Softmax

_LEAST_MARGIN = -44.0  # products of a smaller one's exponential are subnormal, which is slow
_HUBER_REACH = 30  # times the last gain's share of a residual: with less, steps stop at corners
_LINEAR = 40.0  # beyond it, log(1 + eᵐ) is m to a double's precision


@dataclass(frozen=True)
class Logistic(Entrywise):
    """log(1 + exp(t·z)), with t = 1 for the label 0 and t = −1 for the label 1."""

    name = "logistic"

    @classmethod
    def guess(cls, seen: Observation) -> tuple[Self, Tensor]:
        z = seen.outputs
        signs = seen.slopes.where(seen.slopes != 0, -z)
        return cls(torch.ones_like(z), torch.ones_like(z).copysign_(signs)), z

    def formulas(self, m: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        m = (m * self.targets).clamp_min_(_LEAST_MARGIN)
        wrong, right = m.sigmoid(), m.neg().clamp_min_(_LEAST_MARGIN).sigmoid_()
        return F.softplus(m, threshold=_LINEAR), wrong * self.targets, right.mul_(wrong)

    def least_bend(self, m: Tensor, last_gain: float) -> Tensor:
        wrong = (m * self.targets).clamp_min_(_LEAST_MARGIN).sigmoid_().mul_(1 - BLEND * last_gain)
        return wrong * (1 - wrong)


@dataclass(frozen=True)
class Poisson(Entrywise):
    """exp(z) − y·z, less its least value."""

    name = "poisson"

    @classmethod
    def guess(cls, seen: Observation) -> tuple[Self, Tensor] | None:
        if (loss := seen.naming(F.poisson_nll_loss)) is None:
            return None
        return cls(torch.ones_like(loss.target), loss.target), loss.input

    def formulas(self, m: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        y, mean = self.targets, m.clamp_min(_LEAST_MARGIN).exp_()
        slope = mean - y
        return slope + torch.xlogy(y, y.abs()).addcmul_(y, m, value=-1), slope, mean


@dataclass(frozen=True)
class SquaredError(Entrywise):
    """r²/2, for the residual r = z − y."""

    name = "squares"

    @classmethod
    def guess(cls, seen: Observation) -> tuple[Self, Tensor] | None:
        if (loss := seen.naming(F.mse_loss)) is None:
            return None
        return cls(torch.ones_like(loss.target), loss.target), loss.input

    def margins_(self, outputs: Tensor) -> Tensor:
        return outputs.sub_(self.targets)

    def formulas(self, m: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return m.square() / 2, m, torch.ones_like(m)

    def length(self, margins: Tensor) -> float:
        return math.inf


@dataclass(frozen=True)
class Huber(SquaredError):
    """r²/2 up to |r| = δ, and δ(|r| − δ/2) beyond."""

    name = "huber"
    delta: float = 1.0

    @classmethod
    def guess(cls, seen: Observation) -> tuple[Self, Tensor] | None:
        if (loss := seen.naming(F.huber_loss, F.smooth_l1_loss)) is None:
            return None
        delta = float(loss.options.get("delta", loss.options.get("beta", 1.0)))
        return cls(torch.ones_like(loss.target), loss.target, delta), loss.input

    def formulas(self, m: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        slope = m.clamp(-self.delta, self.delta)
        return (m - slope / 2).mul_(slope), slope, (m.abs() < self.delta).to(m.dtype)

    def least_bend(self, m: Tensor, last_gain: float) -> Tensor:
        """That of reweighted least squares within reach of a step, and a log barrier's beyond."""
        size = m.abs().clamp_min_(self.delta)
        reach = _HUBER_REACH * last_gain * size.mean()
        return (reach / size).clamp_max_(1).mul_(self.delta).div_(size)

    def length(self, margins: Tensor) -> float:
        return max(self.delta, float(margins.abs().mean()))


FAMILIES: list[type[Family]] = [Softmax, Poisson, SquaredError, Huber, Logistic, Autograd]
