"""Regularized Newton for softmaxes with a ridge, on so little data that only fixed costs count.

Many problems go through each operation together, and each has its own damping and line search.
Nothing is sampled, and with fewer rows than features the weights are sought in the rows' span.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..linalg.cg import solve_each
from ..linalg.portable import cholesky_solve, eigh

_MOST_DENSE, _MOST_DENSE_WORK = 160, 2e7  # unknowns, and the multiplications of their Hessians
_MOST_ROWS, _MOST_ENTRIES = 128, 2**20  # of one problem, whose span is worth an eigenproblem
_MOST_SPAN, _MOST_PRODUCT = 256, 2e6  # the same for each of many, and its product's multiplications
_CACHED_ENTRIES = 2**19  # of X in float64
_MOST_CONDITION = 1e10  # of the Hessian: beyond it the rounding of XXᵀ rivals the ridge
_M = 1e-4  # λ = M‖g‖*, as in the other solver's first iteration
_TOLERANCE = 0.03  # of CG
_SHORT = 0.5  # of a margin: over such a move its curvature changes by less than a factor of 2
_UNSEEN = 1e-13  # of the objective
_SUFFICIENT, _HALVINGS = 0.1, 40


class SmallIteration(NamedTuple):
    """Each tensor has a number for each problem that took part."""

    start_value: Tensor
    value: Tensor
    grad_square: Tensor
    step_square: Tensor
    damping: Tensor
    bend: Tensor
    gap: Tensor
    """At its start, relative to the value; inf unless the model is known to hold that far."""
    products: int
    trials: int


def is_small(problems: int, rows: int, width: int, classes: int) -> bool:
    if problems > 1:
        span = min(rows, width)
        return span <= _MOST_SPAN and classes * rows * span <= _MOST_PRODUCT
    is_wide = rows <= min(width, _MOST_ROWS) and rows * width <= _MOST_ENTRIES
    return is_wide or _suits_dense(rows, classes * (width + 1))


def _suits_dense(rows: int, size: int) -> bool:
    return size <= _MOST_DENSE and rows * size * size <= _MOST_DENSE_WORK


class SmallSolver:
    """For −Σ mass·log p + ridge·‖W‖²/2 in float64. W has a row for each class."""

    @torch.inference_mode()
    def __init__(self, X: Tensor, masses: Tensor, biases: Tensor | None) -> None:
        """X is (problems, rows, width), and `masses` (problems, classes, rows).

        Rows without mass may hold anything. The masses of a row are about 1 in all.
        """
        self._X, self._masses, self._has_bias = X, masses, biases is not None
        self._weights = masses.sum(1, keepdim=True)
        (problems, rows, width), classes = X.shape, masses.shape[1]
        self._is_wide, self._turn = rows <= width, None
        self._is_dense = not self._is_wide and _suits_dense(problems * rows, classes * (width + 1))
        if not self._is_dense:
            features, self._turn = self._on_principal_axes()
        else:
            features = torch.cat([centred for centred, _ in self._pieces()])
        self.sizes = (self._weights @ features.square()).sum((1, 2))
        """The loss's curvature is less. NaN if X is not finite."""
        self._features = F.pad(features, (0, int(self._has_bias)), value=1.0)
        self._is_weight = F.pad(features.new_ones(features.shape[2]), (0, int(self._has_bias)))
        self._x = features.new_zeros(problems, classes, len(self._is_weight))
        """A row for each class: its weights on the features, and then any bias."""
        if biases is not None:
            self._x[..., -1] = biases

    def is_well_conditioned(self, ridges: Tensor) -> bool:
        return bool(((self.sizes <= _MOST_CONDITION * ridges) & ridges.isfinite()).all())

    @torch.inference_mode()  # which saves a fifth of each small operation
    def iterate(self, ridges: Tensor, chosen: Tensor | None) -> SmallIteration:
        """Of the `chosen` problems, or of all."""
        parts = self._x, self._features, self._masses, self._weights, ridges
        x, features, masses, weights, ridge = (p if chosen is None else p[chosen] for p in parts)
        ridge, rows = ridge[:, None, None] * self._is_weight, features.shape[1]

        def value_of(x: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
            logs = logits.log_softmax(1)
            return torch.add(_dots(masses, logs).neg_(), _dots(x, x * ridge), alpha=0.5), logs

        start, logs = value_of(x, logits := x @ features.mT)
        chances, squares = logs.exp_(), features.square()
        weighted = chances * weights
        gradient = torch.baddbmm(x * ridge, weighted - masses, features)
        metric = torch.baddbmm(ridge, weights, squares).div_(rows)
        # A shift of all biases has no curvature, so there is a least damping.
        damping = _dots(gradient, gradient / metric).sqrt_().mul_(_M).clamp_min_(1e-12 * rows)
        shift = torch.addcmul(ridge, damping[:, None, None], metric)
        if self._is_dense:
            step, products = _dense_step(features, chances, weighted, gradient, shift), 1
        else:
            step, products = _step_by_cg(features, squares, chances, weighted, gradient, shift)

        moves, promise = step @ features.mT, _dots(gradient, step).neg_()
        unseen, end, moved = _UNSEEN * start, x + step, logits + moves
        needed = torch.add(start + unseen, promise, alpha=-_SUFFICIENT)
        bend = (promise / _dots(step, step * metric)).nan_to_num_(0.0) - damping
        for trials in range(1, _HALVINGS + 1):
            value, _ = value_of(end, moved)
            if trials == _HALVINGS or (is_enough := value <= needed).all():
                break
            back = (~is_enough).to(value) / 2
            needed.lerp_(start + unseen, back)
            end.lerp_(x, back[:, None, None]), moved.lerp_(logits, back[:, None, None])
        step = end - x
        self._x = end if chosen is None else self._x.index_copy_(0, chosen, end)

        is_short = moves.mul_(weights > 0).abs_().amax((1, 2)) <= _SHORT
        holds = is_short & ((damping <= bend) | (promise <= unseen))
        gap = (promise / start).where(holds, torch.inf)
        lengths = _dots(gradient, gradient), _dots(step, step)
        return SmallIteration(start, value, *lengths, damping, bend, gap, products, trials)

    def solution(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        x, first, weights, biases = self._x, 0, [], []
        turned = x[..., : x.shape[2] - self._has_bias]
        turned = turned if self._turn is None else turned @ self._turn.mT
        for centred, mean in self._pieces():
            own = slice(first, first := first + len(centred))
            weight = turned[own] @ centred if self._is_wide else turned[own]
            bias = x[own, :, -1] * self._has_bias - (weight @ mean.mT)[..., 0]
            weights.append(weight.to(dtype, copy=True))
            biases.append((bias - bias.mean(1, keepdim=True)).to(dtype))
        return torch.cat(weights), torch.cat(biases)

    def _pieces(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Some problems' centred rows and their mean. All at once would be slower, and large."""
        count = max(1, _CACHED_ENTRIES // self._X[0].numel())
        for X, weights in zip(self._X.split(count), self._weights.split(count)):
            X, is_padding = X.to(weights, copy=True), weights.mT == 0
            is_padded = bool(is_padding.any())
            X = X.masked_fill_(is_padding, 0) if is_padded else X
            mean = (weights * (self._has_bias / X.shape[1])) @ X
            X -= mean
            yield X.masked_fill_(is_padding, 0) if is_padded else X, mean

    def _on_principal_axes(self) -> tuple[Tensor, Tensor]:
        """The features there, and the way back: to weights, or to a combination of the rows."""
        features, turns = [], []
        for X, _ in self._pieces():
            gram = X @ X.mT if self._is_wide else X.mT @ X
            # Whoever finds `sizes` not finite does not go on, but `eigh` would raise first.
            values, vectors = eigh(gram.nan_to_num(0.0, 0.0, 0.0))
            if self._is_wide:
                seen = values > values.shape[1] * torch.finfo(values.dtype).eps * values[:, -1:]
                vectors *= values.rsqrt().where(seen, 0)[:, None]
            features.append((gram if self._is_wide else X) @ vectors)
            turns.append(vectors)
        return torch.cat(features), torch.cat(turns)


def _dots(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum((1, 2))


def _dense_step(
    features: Tensor, chances: Tensor, weighted: Tensor, gradient: Tensor, shift: Tensor
) -> Tensor:
    """−(G + diag(shift))⁻¹g, for G = Σ weight·(diag(p) − ppᵀ) ⊗ xxᵀ."""
    problems, classes, width = gradient.shape
    left, right = (
        (p[:, :, None] * features.mT[:, None]).flatten(1, 2) for p in (weighted, chances)
    )
    matrix = (left @ right.mT).neg_()
    blocks = (left @ features).view(problems, classes, width, width)
    blocks.diagonal(dim1=2, dim2=3).add_(shift)
    by_class = matrix.view(problems, classes, width, classes, width)
    by_class.diagonal(dim1=1, dim2=3).add_(blocks.permute(0, 2, 3, 1))
    factor = torch.linalg.cholesky_ex(matrix)[0]
    return cholesky_solve(-gradient.view(problems, -1, 1), factor).view_as(gradient)


def _step_by_cg(
    features: Tensor,
    squares: Tensor,
    chances: Tensor,
    weighted: Tensor,
    gradient: Tensor,
    shift: Tensor,
) -> tuple[Tensor, int]:
    columns = features.mT.contiguous()

    def times(v: Tensor) -> Tensor:
        moves = v @ columns
        moves -= (moves * chances).sum(1, keepdim=True)
        return torch.baddbmm(v * shift, moves.mul_(weighted), features)

    # With one diagonal for all classes, a shift of them all stays out of the search.
    diagonal = torch.baddbmm(shift, (weighted * (1 - chances)).mean(1, keepdim=True), squares)
    return solve_each(
        times, -gradient, diagonal.reciprocal_().mul, _TOLERANCE, 4 * gradient[0].numel()
    )
