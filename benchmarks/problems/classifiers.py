"""Networks that are trained on mini-batches."""

from functools import partial

import torch
from torch import nn


class Residual(nn.Module):
    """Three gated blocks. None of the optimizer's constants was chosen on it."""

    def __init__(self, features, classes, width=64):
        super().__init__()
        self.embed, self.head = nn.Linear(features, width), nn.Linear(width, classes)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GLU(), nn.Linear(width, width)
            )
            for _ in range(3)
        )

    def forward(self, rows):
        hidden = self.embed(rows)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.head(hidden)


class Transformer(nn.Module):
    """Two encoder layers on an image cut into seven strips."""

    def __init__(self, features, classes, strips=7, width=32):
        super().__init__()
        self.embed = nn.Sequential(
            nn.Unflatten(1, (strips, -1)), nn.Linear(features // strips, width)
        )
        self.position = nn.Parameter(0.02 * torch.randn(strips, width))
        layer = partial(nn.TransformerEncoderLayer, width, 2, 2 * width, 0.0, batch_first=True)
        self.encode = nn.Sequential(layer(), layer())
        self.head = nn.Linear(width, classes)

    def forward(self, images):
        return self.head(self.encode(self.embed(images) + self.position).mean(1))


def mlp(features, classes):
    return nn.Sequential(nn.Linear(features, 64), nn.ReLU(), nn.Linear(64, classes))


def cnn(features, classes):
    return nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)),
        *(nn.Conv2d(1, 8, 5, stride=2), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(400, classes)),
    )


MODELS = {
    "linear": nn.Linear,
    "mlp": mlp,
    "cnn": cnn,
    "transformer": Transformer,
    "residual": Residual,
}
