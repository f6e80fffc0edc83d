"""A user's rows and targets, checked and laid out for the solver."""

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
from .inputs import has_far_entries, rows_of
from .layout import lay_out, widened
from .targets import ABSENT, Targets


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
    """Two classes get one output, with class 1's weights less class 0's. So does each label."""

    def __init__(self, X: Tensor, targets: Targets, settings: Settings):
        self.settings, ranks = settings, Ranks.given(settings.process_group)
        device = settings.device_for(X)
        like = torch.empty(0, device=device, dtype=torch.float32)
        weights = targets.row_masses().reshape(-1, X.shape[0])
        if 0 < len(kept := weights.any(0).nonzero()[:, 0]) < X.shape[0]:  # whatever the others hold
            X, targets, weights = rows_of(X, kept), targets.rows(kept), weights[:, kept]
        self.X = X = X.to(precise_dtype(device)) if X.dtype == torch.float64 else X
        if not ranks.agree([X.shape[1]], like):
            raise ValueError("X must have the same number of features on all ranks.")
        self.is_softmax = targets.classes > 2
        self.outputs = targets.classes if self.is_softmax else len(weights)
        with AmbientAutocast(device.type).suspended():
            blocks = lay_out(X, self.outputs, settings.tol, settings.fit_intercept, device, ranks)

        totals = ranks.total(targets.totals()).view(-1, targets.classes)
        self._mean_weight = float(totals.sum()) / len(totals) / ranks.size / blocks.height
        self._targets, self._weights = targets, weights / self._mean_weight
        self._shares = totals / totals.sum(1, keepdim=True)
        self.has_one_class = settings.fit_intercept and bool((self._shares.amax(1) == 1).all())
        """Then the bias alone takes the loss towards zero."""
        self.has_far_rows = not ranks.all(not has_far_entries(X), like)
        """Their curvature fades within a step, and until then it hides what the others gain."""
        self._lay_on(blocks)

    def widen(self) -> bool:
        """Go over to float64, if that is possible and new."""
        blocks = widened(self.data.blocks, self.X, self.outputs, self.settings.fit_intercept)
        if blocks is not None:
            self._lay_on(blocks)
        return blocks is not None

    def problem(self, ridge: float, lasso: float) -> Problem:
        """A multiple of Σ weight·loss + ridge·‖W‖²/2 + lasso·‖W‖₁, in which weights average 1."""

        def on_weights(strength: float) -> Tensor:
            vector, ranks = self.data.zeros(), self.data.blocks.ranks
            self.data.split(vector)[0].fill_(strength / self._mean_weight / ranks.size)
            return vector

        penalties = on_weights(ridge), on_weights(lasso) if lasso else None
        return Problem(self.data, self._families, *penalties, self._linear, is_apart=self.fits > 1)

    @property
    def fits(self) -> int:
        """The separate ones, whose objectives a `problem` adds up."""
        return len(self._weights)

    def blank(self) -> Tensor:
        """The best x without weights."""
        x, priors = self.data.zeros(), self._shares.clamp_min(ABSENT).log()
        biases = priors - priors.mean() if self.is_softmax else priors.diff()
        if self.data.has_bias:
            self.data.split(x)[1][:, 0] = biases.view(-1).to(x.dtype).to(x.device)
        return x

    def inward(self, weight: Tensor, bias: Tensor) -> Tensor:
        like, offset = self.data.blocks.like, self.data.blocks.offset
        if offset is not None:
            bias = bias.to(offset) + (weight.to(offset) * offset).sum(1)
        return self.data.join(weight.to(like), bias.to(like))

    def outward(self, x: Tensor, dtype: torch.dtype, device: Any) -> tuple[Tensor, Tensor]:
        """Copies of the weights and biases."""
        weight, bias = self.data.split(x)
        bias, offset = bias.sum(1), self.data.blocks.offset
        if offset is not None:
            bias = bias.to(offset) - (weight.to(offset) * offset).sum(1)
        if self.is_softmax:
            bias = bias - bias.mean()
        return weight.to(device, dtype, copy=True), bias.to(device, dtype)

    def _lay_on(self, blocks: Blocks) -> None:
        self.data, like = Design(blocks, self.outputs, self.settings.fit_intercept), blocks.like
        labels, weights = self._targets.labels, self._weights.to(like.dtype).to(like.device)
        family: Family
        if self.is_softmax:
            family = Softmax(weights[0], labels.to(like.device))
        else:
            family = Logistic(weights, labels.view_as(weights).to(weights).mul_(-2).add_(1))
        self._families: list[Family] = [*family.split(blocks.sizes)]
        # On all ranks or none, since it takes their mean.
        is_hard = blocks.ranks.all(not self._targets.is_soft, like)
        with AmbientAutocast(like.device.type).suspended():
            self._linear = None if is_hard else self._pull_of_soft_labels()

    def _pull_of_soft_labels(self) -> Tensor:
        """Their loss is that of the likeliest label, and a term that is linear in the logits."""
        data, total, first = self.data, self.data.zeros(), 0
        for X, size in zip(data.blocks, data.blocks.sizes):
            targets = self._targets.rows(slice(first, first := first + size))
            masses = targets.masses()
            excess = masses.neg().scatter_add_(-1, targets.labels[..., None], masses.sum(-1, True))
            excess = excess.mT if self.is_softmax else excess[..., 1].view(-1, size)
            total += data.pull(X, (excess / self._mean_weight).to(total.dtype).to(total.device))
        return data.blocks.ranks.mean(total)
