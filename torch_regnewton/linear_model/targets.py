"""What the rows should predict, and how much each counts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from ..objective.ranks import Ranks
from .inputs import as_tensor, as_weights

ABSENT = 1e-13  # the share of a class that has no rows
_SUM_SLACK = 0.02  # probabilities that were stored in bfloat16 add up to 1 no better
_BLOCK_ENTRIES = 2**22


@dataclass(frozen=True)
class Targets:
    """The loss is −Σ mass·log p, where mass = weight·factor·((1 − ε)·y + ε/classes).

    Tensors are on the CPU. Their leading dimensions are those of separate problems, of which
    multi-label targets have one for each column, with two classes.
    """

    labels: Tensor
    """(…, rows): the likeliest class."""
    weights: Tensor
    """(…, rows), in float64."""
    classes: int
    chances: Tensor | None = None
    """y as (…, rows, classes), unless the labels say all."""
    factors: Tensor | None = None
    """(…, 1, classes)"""
    smoothing: float = 0.0
    is_multilabel: bool = False

    @classmethod
    def read(cls, y: Any, sample_weight: Any, shape: tuple[int, ...], multilabel: bool) -> Self:
        """`shape` is that of X without its features. Rows of weight zero may hold anything."""
        y, weights = as_tensor(y, "y").cpu().to_dense(), as_weights(sample_weight, shape)
        y = _by_rows(y, shape, multilabel)
        counts = (weights > 0)[..., None]
        if len(shape) == 1 == y.shape[-1] and not multilabel:  # such a row still adds its class
            counts = counts | ((y >= 0) & y.isfinite())
        y = y.where(counts, y.new_zeros(()))
        if multilabel:
            return cls._of_columns(y, weights)
        if y.shape[-1] > 1:
            return cls._of_chances(y, weights)
        labels = y[..., 0].long()
        if (labels != y[..., 0]).any() or labels.min() < 0:
            raise ValueError(
                "y must hold class numbers 0, 1, 2, …, and no NaN, or a row of probabilities for "
                "each row of X. Number other labels with unique(y, return_inverse=True), or use "
                "LogisticRegression, which takes any."
            )
        return cls(labels, weights, max(2, int(labels.max()) + 1))

    @classmethod
    def _of_chances(cls, y: Tensor, weights: Tensor) -> Self:
        y = y if y.dtype == torch.float64 else y.float()
        sums = y.sum(-1)[weights > 0]
        if not (y.min() >= 0 and ((sums - 1).abs() <= _SUM_SLACK).all()):
            raise ValueError(
                "Each row of y must hold probabilities that add up to 1. Pass logits through a "
                "softmax first. If a row may have several labels or none, pass multilabel=True."
            )
        largest, labels = y.max(-1)
        is_hard = bool((largest[weights > 0] == 1).all() and (sums == 1).all())
        return cls(labels, weights, y.shape[-1], None if is_hard else y)

    @classmethod
    def _of_columns(cls, y: Tensor, weights: Tensor) -> Self:
        y = (y if y.dtype == torch.float64 else y.float()).mT.contiguous()
        if not (y.min() >= 0 and y.max() <= 1):
            raise ValueError(
                "With multilabel=True, y must hold 0 or 1 for each row and label, or a probability."
            )
        labels = (y > 0.5).long()
        chances = None if (labels == y).all() else torch.stack([1 - y, y], -1)
        return cls(labels, weights[..., None, :].expand(y.shape), 2, chances, is_multilabel=True)

    def reweighted(self, class_weight: Any, smoothing: float, ranks: Ranks, like: Tensor) -> Self:
        """As `cross_entropy` has it. The ranks also agree on the number of classes."""
        classes = int(ranks.largest(self.classes, like))
        columns = [*self.labels.shape[:-1], 0 if self.chances is None else self.classes]
        widest = int(ranks.largest(columns[-1], like))
        if not ranks.agree(columns[:-1], like) or not ranks.all(columns[-1] in (0, widest), like):
            raise ValueError("y must have the same number of columns on all ranks.")
        targets, factors = replace(self, classes=classes), None
        if isinstance(class_weight, str) and class_weight == "balanced":
            totals = ranks.total(targets.totals())
            factors = totals.mean(-1, keepdim=True) / totals.where(totals > 0, torch.inf)
        elif class_weight is not None:
            factors = _given_factors(class_weight, classes, self.labels.shape[:-1])
        factors = None if factors is None else factors[..., None, :]
        return replace(targets, factors=factors, smoothing=smoothing)

    @property
    def is_soft(self) -> bool:
        return self.chances is not None or self.smoothing > 0

    def __getitem__(self, problem: int) -> Self:
        chances, factors = (None if t is None else t[problem] for t in (self.chances, self.factors))
        labels, weights = self.labels[problem], self.weights[problem]
        return replace(self, labels=labels, weights=weights, chances=chances, factors=factors)

    def rows(self, numbers: Any) -> Self:
        labels, weights = self.labels[..., numbers], self.weights[..., numbers]
        chances = None if self.chances is None else self.chances[..., numbers, :]
        return replace(self, labels=labels, weights=weights, chances=chances)

    def masses(self) -> Tensor:
        """(…, rows, classes)"""
        y = F.one_hot(self.labels, self.classes) if self.chances is None else self.chances
        masses = y.to(torch.float64, copy=True)
        if self.smoothing:
            masses.mul_(1 - self.smoothing).add_(self.smoothing / self.classes)
        masses *= self.weights[..., None]
        return masses if self.factors is None else masses.mul_(self.factors)

    def row_masses(self) -> Tensor:
        """(…, rows)"""
        if self.is_soft:
            return torch.cat([part.masses().sum(-1) for part in self._blocks()], -1)
        if self.factors is None:
            return self.weights
        return self.weights * self.factors[..., 0, :].gather(-1, self.labels)

    def totals(self) -> Tensor:
        """(…, classes)"""
        totals = self.weights.new_zeros(*self.labels.shape[:-1], self.classes)
        if self.is_soft:
            return sum((part.masses().sum(-2) for part in self._blocks()), totals)
        return totals.scatter_add_(-1, self.labels, self.row_masses())

    def require_two_classes(self, ranks: Ranks) -> None:
        """A column of multi-label targets may have one, as a rare label's often does."""
        counts = ranks.total(self.totals()).count_nonzero(-1)
        counts = 2 * counts.amin(-1) if self.is_multilabel else counts
        if counts.min() < 2:
            where = f" in problem {int(counts.argmin())}" if counts.dim() else ""
            raise ValueError(
                f"A fit needs rows of at least 2 classes, but there is only one class{where}."
                if counts.min()
                else f"sample_weight is zero for all rows{where}. Some weight must be positive."
            )

    def _blocks(self) -> list[Self]:
        rows = self.labels.shape[-1]
        count = max(1, _BLOCK_ENTRIES * rows // (self.labels.numel() * self.classes))
        return [self.rows(slice(first, first + count)) for first in range(0, rows, count)]


def _by_rows(y: Tensor, shape: tuple[int, ...], multilabel: bool) -> Tensor:
    """With one more dimension than `shape`. Problems may share their y."""
    forms = [shape, shape[-1:]]
    for own in forms[:: -1 if multilabel and y.dim() == 2 else 1]:
        if own in (y.shape, y.shape[:-1]) and y.numel():
            return (y[..., None] if y.shape == own else y).expand(*shape, -1)
    expected = f"{shape[-1]} rows" if len(shape) == 1 else f"{shape} problems and rows"
    raise ValueError(
        f"y must have one entry for each of the {expected} of X, or a row of entries for each, but "
        f"has the shape {tuple(y.shape)}."
    )


def _given_factors(given: Any, classes: int, problems: tuple[int, ...]) -> Tensor:
    if isinstance(given, Mapping):
        if not set(given) <= set(range(classes)):
            raise ValueError(
                f"class_weight has the keys {list(given)}, but the classes are 0 to {classes - 1}."
            )
        given = [given.get(label, 1.0) for label in range(classes)]
    if isinstance(given, str):
        raise ValueError(
            f'class_weight must be "balanced", a dict or a number for each class, but is {given!r}.'
        )
    factors, shape = as_tensor(given, "class_weight").cpu().double(), (*problems, classes)
    if not factors.dim() or factors.shape != shape[-factors.dim() :]:
        own = f", or the shape {shape} for each fit's own" if problems else ""
        raise ValueError(
            f"class_weight must have a number for each of the {classes} classes of a fit{own}, but "
            f"has the shape {tuple(factors.shape)}."
        )
    if not (factors.isfinite().all() and factors.min() >= 0):
        raise ValueError(f"class_weight must be finite and zero or more, but is {given!r}.")
    return factors.expand(shape)
