"""A user's rows, labels and weights, checked and laid out for the solver."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..glm.design import Blocks, Design
from ..glm.families import Logistic
from ..glm.family import Family
from ..glm.problem import Problem
from ..glm.softmax import Softmax
from ..linalg.operator import precise_dtype
from ..objective.autocast import AmbientAutocast
from ..objective.ranks import Ranks
from .inputs import as_features, as_labels, as_weights, has_far_entries, rows_of
from .layout import lay_out, widened

_ABSENT = 1e-13  # the share of a class that has no rows


@dataclass(frozen=True)
class Settings:
    fit_intercept: bool
    tol: float
    max_iter: int
    device: Any
    process_group: Any = None

    def device_for(self, X: Any) -> torch.device:
        own = X.device if isinstance(X, Tensor) else "cpu"
        return torch.device(own if self.device is None else self.device)


class Table:
    """Two classes get one output. Its weights are class 1's less class 0's."""

    def __init__(self, X: Any, y: Any, sample_weight: Any, settings: Settings, classes: int = 2):
        """There are at least `classes`, even if y lacks the last."""
        self.settings, ranks = settings, Ranks.given(settings.process_group)
        device = settings.device_for(X)
        like = torch.empty(0, device=device, dtype=torch.float32)
        with ranks.failing_together(like):
            X = as_features(X)
            labels, weights = as_labels(y, X.shape[0]), as_weights(sample_weight, X.shape[0])
        last_class = int(labels.max())
        if 0 < len(kept := weights.nonzero()[:, 0]) < len(weights):  # whatever the others hold
            X, labels, weights = rows_of(X, kept), labels[kept.to(labels.device)], weights[kept]
        self.X = X = X.to(precise_dtype(device)) if X.dtype == torch.float64 else X
        if not ranks.agree([X.shape[1]], like):
            raise ValueError("X must have the same number of features on all ranks.")
        classes = max(classes, int(ranks.largest(last_class, like)) + 1)
        self.outputs = 1 if classes == 2 else classes
        with AmbientAutocast(device.type).suspended():
            blocks = lay_out(X, self.outputs, settings.tol, settings.fit_intercept, device, ranks)

        self._mean_weight = ranks.mean_of(float(weights.sum()), blocks.like) / blocks.height
        if not self._mean_weight > 0:
            raise ValueError("sample_weight is zero for all rows. Some weight must be positive.")
        self._labels, self._weights = labels.to(device), weights / self._mean_weight
        totals = like.new_zeros(classes).index_add_(0, self._labels, self._weights.to(like))
        self._shares = ranks.mean(totals) / blocks.height
        if self._shares.count_nonzero() < 2:
            raise ValueError("A fit needs rows of at least 2 classes, but there is only one class.")
        self.data = self._data_on(blocks)
        self.has_far_rows = not ranks.all(not has_far_entries(X), like)
        """Their curvature fades within a step, and until then it hides what the others gain."""

    def widen(self) -> bool:
        """Go over to float64, if that is possible and new."""
        blocks = widened(self.data.blocks, self.X, self.outputs, self.settings.fit_intercept)
        self.data = self.data if blocks is None else self._data_on(blocks)
        return blocks is not None

    def problem(self, ridge: float, lasso: float) -> Problem:
        """A multiple of Σ weight·loss + ridge·‖W‖²/2 + lasso·‖W‖₁, in which weights average 1."""

        def on_weights(strength: float) -> Tensor:
            vector, ranks = self.data.zeros(), self.data.blocks.ranks
            self.data.split(vector)[0].fill_(strength / self._mean_weight / ranks.size)
            return vector

        return Problem(
            self.data, self._families(), on_weights(ridge), on_weights(lasso) if lasso else None
        )

    def blank(self) -> Tensor:
        """The best x without weights."""
        x, priors = self.data.zeros(), self._shares.clamp_min(_ABSENT).log()
        if self.data.has_bias:
            self.data.split(x)[1][:, 0] = (
                priors.diff() if self.outputs == 1 else priors - priors.mean()
            )
        return x

    def inward(self, weight: Tensor, bias: Tensor) -> Tensor:
        like, offset = self.data.blocks.like, self.data.blocks.offset
        if offset is not None:
            bias = bias.to(offset) + (weight.to(offset) * offset).sum(1)
        return self.data.join(weight.to(like), bias.to(like))

    def outward(self, x: Tensor, dtype: torch.dtype, device: Any) -> tuple[Tensor, Tensor]:
        """Copies of the weights and biases, in float32 at least."""
        dtype = torch.float64 if dtype == torch.float64 else torch.float32
        weight, bias = self.data.split(x)
        bias, offset = bias.sum(1), self.data.blocks.offset
        if offset is not None:
            bias = bias.to(offset) - (weight.to(offset) * offset).sum(1)
        if self.outputs > 1:
            bias = bias - bias.mean()
        return weight.to(device, dtype, copy=True), bias.to(device, dtype)

    def _data_on(self, blocks: Blocks) -> Design:
        return Design(blocks, self.outputs, self.settings.fit_intercept)

    def _families(self) -> list[Family]:
        blocks, labels = self.data.blocks, self._labels
        weights = self._weights.to(blocks.like)
        if self.outputs > 1:
            return [*Softmax(weights, labels).split(blocks.sizes)]
        return [*Logistic(weights[None], (1 - 2 * labels[None]).to(weights)).split(blocks.sizes)]
