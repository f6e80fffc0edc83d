"""Mini-batch training: RegNewton with default arguments beside Adam at three learning rates.

python benchmarks/minibatch.py [--all --data DIR] [--seeds 3] [--only mnist5k/cnn/64 ...]
"""

import argparse
import time
from functools import cache, partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from data_sets import load
from race import print_machine, print_table
from torch import nn

from torch_regnewton import RegNewton

WEIGHT_DECAY = 1e-4
LEARNING_RATES = (1e-3, 3e-3, 1e-2)
CASES = [
    *(
        f"{data}/{model}/{batch}"
        for data in ("mnist5k", "minilm20")
        for model in ("linear", "mlp")
        for batch in (32, 256)
    ),
    "mnist5k/cnn/64",
    "mnist5k/transformer/64",
]
QUICK_CASES = [case for case in CASES if case.startswith("mnist5k") and not case.endswith("/32")]


class Result(NamedTuple):
    objective: float
    accuracy: float
    seconds: float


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


MODELS = {"linear": nn.Linear, "mlp": mlp, "cnn": cnn, "transformer": Transformer}
load_once = cache(load)


def train(make_optimizer, case, folder, seed, epochs):
    """The seed sets the split into 80% training and 20% test rows, the weights and the batches."""
    data, model_name, batch_size = case.split("/")
    X, y = load_once(data, folder, torch.float32)
    torch.manual_seed(seed)
    training, test = torch.randperm(len(X)).tensor_split([len(X) * 4 // 5])
    model = MODELS[model_name](X.shape[1], int(y.max()) + 1)
    optimizer = make_optimizer(model.parameters(), weight_decay=WEIGHT_DECAY)

    def closure(features, labels):
        optimizer.zero_grad()
        loss = F.cross_entropy(model(features), labels)
        loss.backward()
        return loss

    started = time.perf_counter()
    for _ in range(epochs):
        for rows in training[torch.randperm(len(training))].split(int(batch_size)):
            optimizer.step(partial(closure, X[rows], y[rows]))
    seconds = time.perf_counter() - started

    with torch.no_grad():
        ridge = WEIGHT_DECAY / 2 * sum(p.square().sum() for p in model.parameters())
        objective = F.cross_entropy(model(X[training]), y[training]) + ridge
        accuracy = (model(X[test]).argmax(1) == y[test]).double().mean()
    return Result(objective.item(), 100 * accuracy.item(), seconds)


def compare(case, folder, seeds, epochs=10):
    """Means over the seeds. Adam gets its best learning rate for each measure separately."""

    def mean_result(make_optimizer):
        results = [train(make_optimizer, case, folder, seed, epochs) for seed in range(seeds)]
        return Result(*(sum(values) / seeds for values in zip(*results)))

    adams = [mean_result(partial(torch.optim.Adam, lr=lr, fused=True)) for lr in LEARNING_RATES]
    objectives, accuracies, seconds = zip(*adams)
    return mean_result(RegNewton), Result(min(objectives), max(accuracies), min(seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder that holds minilm20.npz")
    parser.add_argument("--all", action="store_true", help="add batch 32 and minilm20")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--only", nargs="+", metavar="DATA/MODEL/BATCH")
    options = parser.parse_args()
    cases = options.only or (CASES if options.all else QUICK_CASES)

    print_machine()
    rows = []
    for case in cases:
        ours, adam = compare(case, options.data, options.seeds, options.epochs)
        rows.append(
            [
                *case.split("/"),
                f"{ours.objective:.3f} / {adam.objective:.3f}",
                f"{ours.objective / adam.objective:.2f}",
                f"{ours.accuracy:.1f} / {adam.accuracy:.1f}",
                f"{ours.seconds:.2f} / {adam.seconds:.2f}",
            ]
        )
    print("Each pair is RegNewton / the best Adam.\n")
    header = ["data", "model", "batch", "training objective", "ratio", "test accuracy", "seconds"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
