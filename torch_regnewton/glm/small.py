"""Regularized Newton for a softmax with a ridge, on so little data that only fixed costs count.

Nothing is sampled, and with fewer rows than features the weights are sought in the rows' span.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..linalg.cg import solve_definite
from ..linalg.portable import cholesky_solve, eigh

_MOST_DENSE, _MOST_DENSE_WORK = 160, 2e7  # unknowns, and the multiplications of their Hessian
_MOST_ROWS, _MOST_ENTRIES = 128, 2**20  # whose span is worth an eigenproblem
_MOST_CONDITION = 1e10  # of the Hessian: beyond it the rounding of XXᵀ rivals the ridge
_M = 1e-4  # λ = M‖g‖*, as in the other solver's first iteration
_TOLERANCE = 0.03  # of CG
_SHORT = 0.5  # of a margin: over such a move its curvature changes by less than a factor of 2
_UNSEEN = 1e-13  # of the objective
_HALVINGS = 40


@dataclass(frozen=True)
class SmallIteration:
    start_value: float
    value: float
    gap: float
    """At its start, relative to the value; inf unless the model is known to hold that far."""
    grad_norm: float
    step_norm: float
    damping: float
    bend: float
    products: int
    trials: int


def is_small(rows: int, width: int, classes: int) -> bool:
    is_wide = rows <= min(width, _MOST_ROWS) and rows * width <= _MOST_ENTRIES
    return is_wide or _suits_dense(rows, classes * (width + 1))


def _suits_dense(rows: int, size: int) -> bool:
    return size <= _MOST_DENSE and rows * size * size <= _MOST_DENSE_WORK


class SmallSolver:
    """For Σ weight·cross-entropy + ridge·‖W‖²/2 in float64. W has a row for each class."""

    _x: Tensor
    """A row for each class: its weights on `_features`, and then any bias."""
    _least: float

    def __init__(
        self, X: Tensor, labels: Tensor, weights: Tensor, classes: int, ridge: float, has_bias: bool
    ) -> None:
        self._labels, self._weights, self._has_bias = labels, weights, has_bias
        self._mean = X.mean(0) * has_bias
        self._X, self._classes, self._strength = X - self._mean, classes, ridge

    @property
    def is_well_conditioned(self) -> bool:
        """False also for NaN. Ask this before `iterations`."""
        size = float(self._X.square().sum(1) @ self._weights)
        return size <= _MOST_CONDITION * self._strength < math.inf

    def iterations(self) -> Iterator[SmallIteration]:
        self._set_up()
        features, weights = self._features, self._weights
        targets, squares = F.one_hot(self._labels, self._classes).mT, features.square()
        metric = squares.mean(0) + self._ridge / len(features)
        value, logs = self._value(self._x, logits := self._x @ features.mT)
        while True:
            chances = logs.exp()
            gradient = torch.addmm(self._x * self._ridge, (chances - targets) * weights, features)
            damping = max(_M * math.sqrt(float((gradient.square() / metric).sum())), self._least)
            step, products = self._step(chances, gradient, self._ridge + damping * metric, squares)
            moves, length, start = step @ features.mT, 1.0, value
            promise, farthest = -float((gradient * step).sum()), float(moves.abs().max())
            for trials in range(1, _HALVINGS + 1):
                x, moved = self._x.add(step, alpha=length), logits.add(moves, alpha=length)
                value, logs = self._value(x, moved)
                if value <= start - length * promise / 10 + _UNSEEN * start or trials == _HALVINGS:
                    break
                length /= 2
            self._x, logits = x, moved
            bend = promise / (float((step.square() * metric).sum()) or math.inf) - damping
            holds = farthest <= _SHORT and (damping <= bend or promise <= _UNSEEN * start)
            yield SmallIteration(
                start_value=start,
                value=value,
                gap=promise / start if holds else math.inf,
                grad_norm=float(gradient.norm()),
                step_norm=length * float(step.norm()),
                damping=damping,
                bend=bend,
                products=products,
                trials=trials,
            )

    def solution(self) -> tuple[Tensor, Tensor]:
        weight = self._x[:, : self._x.shape[1] - self._has_bias]
        weight = weight if self._mixing is None else weight @ self._mixing.mT @ self._X
        bias = self._x[:, -1] - weight @ self._mean if self._has_bias else weight.sum(1) * 0
        return weight, bias - bias.mean()

    def _set_up(self) -> None:
        features, self._mixing = self._X, None
        if len(features) <= features.shape[1]:
            values, vectors = eigh(features @ features.mT)
            seen = values > len(values) * torch.finfo(values.dtype).eps * values[-1]
            vectors, roots = vectors[:, seen], values[seen].sqrt()
            features, self._mixing = vectors * roots, vectors / roots
        ridge = features.new_full(features.shape[1:], self._strength)
        self._features = F.pad(features, (0, int(self._has_bias)), value=1.0)
        self._ridge = F.pad(ridge, (0, int(self._has_bias)))
        self._x = features.new_zeros(self._classes, len(self._ridge))
        self._least = 1e-12 * float(self._weights.sum())  # a shift of all biases has no curvature

    def _value(self, x: Tensor, logits: Tensor) -> tuple[float, Tensor]:
        logs = logits.log_softmax(0)
        loss = logs.gather(0, self._labels[None])[0] @ self._weights
        return float((x.square() @ self._ridge).sum()) / 2 - float(loss), logs

    def _step(
        self, chances: Tensor, gradient: Tensor, shift: Tensor, squares: Tensor
    ) -> tuple[Tensor, int]:
        """−(G + diag(shift))⁻¹g, for G = Σ weight·(diag(p) − ppᵀ) ⊗ xxᵀ, and its products."""
        features, (classes, width) = self._features, gradient.shape
        weighted = chances * self._weights
        if _suits_dense(len(features), gradient.numel()):
            left, right = (part[:, None] * features.mT for part in (weighted, chances))
            matrix = (left.flatten(0, 1) @ right.flatten(0, 1).mT).neg_()
            blocks = (left @ features).add_(shift.diag()).permute(1, 2, 0)
            matrix.view(classes, width, classes, width).diagonal(dim1=0, dim2=2).add_(blocks)
            factor = torch.linalg.cholesky_ex(matrix)[0]
            return cholesky_solve(-gradient.view(-1, 1), factor).view_as(gradient), 1

        def times(v: Tensor) -> Tensor:
            moves = (rows := v.view_as(gradient)) @ features.mT
            moves -= (moves * chances).sum(0)
            return torch.addmm(rows * shift, moves.mul_(weighted), features).view(-1)

        # With one diagonal for all classes, a shift of them all stays out of the search.
        diagonal = ((weighted * (1 - chances)).mean(0) @ squares + shift).repeat(classes)
        step, products = solve_definite(
            times,
            -gradient.view(-1),
            lambda residual: residual / diagonal,
            tolerance=_TOLERANCE,
            max_iterations=4 * gradient.numel(),
            may_stop=lambda _: True,
        )
        return step.view_as(gradient), products
