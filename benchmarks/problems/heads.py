"""A linear head, its objective, and the closure that a user of LBFGS would write for it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import nn


@dataclass(frozen=True)
class Head:
    """loss(outputs, targets) + ‖W‖²/(2Cn) with a free bias, as in scikit-learn."""

    features: torch.Tensor
    targets: torch.Tensor
    outputs: int
    loss: Callable
    layer: Callable = F.linear
    scale: torch.Tensor | None = None
    """What each column was divided by. The ridge undoes it, so the objective stays the same."""
    C: float = 1.0

    def model(self):
        """Starts at zero."""
        like = {"dtype": self.features.dtype, "device": self.features.device}
        weight = torch.zeros(self.outputs, self.features.shape[1], **like)
        return nn.Parameter(weight), nn.Parameter(torch.zeros(self.outputs, **like))

    def objective(self, weight, bias):
        original = weight if self.scale is None else weight / self.scale
        ridge = original.square().sum() / (2 * self.C * len(self.features))
        return self.loss(self.layer(self.features, weight, bias), self.targets) + ridge

    def closure(self, optimizer, parameters, observe=lambda loss: None):
        def closure():
            optimizer.zero_grad()
            loss = self.objective(*parameters)
            loss.backward()
            observe(loss)
            return loss

        return closure

    def centred(self):
        """The free bias absorbs the means."""
        return replace(self, features=self.features - self.features.mean(0))

    def standardized(self):
        scale = self.features.std(0)
        scale = scale.where(scale > 0, 1)
        return replace(self, features=self.centred().features / scale, scale=scale)

    def to(self, *where):
        features = self.features.to(*where)
        dtype = features.dtype if self.targets.is_floating_point() else self.targets.dtype
        return replace(self, features=features, targets=self.targets.to(features.device, dtype))


def logistic_head(features, labels):
    classes = int(labels.max()) + 1
    if classes == 2:
        targets = labels.to(features.dtype)[:, None]
        return Head(features, targets, 1, F.binary_cross_entropy_with_logits)
    return Head(features, labels, classes, F.cross_entropy)


def embeddings(rows, features, classes, separation=2):
    """Generated data like a backbone's: overlapping classes, an offset, a power-law spectrum."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    rank = min(features, 512)
    labels = torch.arange(rows) % classes
    mixing = normal(rank, features) * (torch.arange(1, rank + 1)[:, None] ** -0.6)
    latent = normal(rows, rank).add_(normal(classes, rank)[labels], alpha=separation / rank**0.5)
    return (latent @ (mixing / 4)).add_(normal(features) / 2), labels
