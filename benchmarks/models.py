"""RegNewton beside LBFGS on models that are not one linear layer, in float32.

The target is what the slower of LBFGS's two histories reaches in 200 iterations, less a thousandth
of the way there.
"""

import argparse
import math
from types import SimpleNamespace

import torch
import torch.nn.functional as F
from data_sets import load
from race import (
    lbfgs,
    mean_ratio,
    ours,
    print_machine,
    print_table,
    ratio,
    run_once,
    seconds,
    two_digits,
)
from torch import nn

ITERATIONS = 200
SHORTFALL = 1e-3
PATIENCE = 15
"""Times LBFGS's time, after which our run is stopped."""


def digits():
    X, y = load("digits", dtype=torch.float32)
    return X / 16, y


def ridge(parameters, weight):
    return weight / 2 * sum(p.square().sum() for p in parameters)


def perceptron():
    (X, y), model = digits(), nn.Sequential(nn.Linear(64, 24), nn.Softplus(), nn.Linear(24, 10))
    return [model], lambda: F.cross_entropy(model(X), y) + ridge(model.parameters(), 1e-3)


def autoencoder():
    X, model = digits()[0], nn.Sequential(nn.Linear(64, 8), nn.Tanh(), nn.Linear(8, 64))
    return [model], lambda: F.mse_loss(model(X), X) + ridge(model.parameters(), 1e-5)


def shared_features():
    """The digit and its parity, from two heads."""
    X, y = load("mnist5k", dtype=torch.float32)
    heads = nn.ModuleList([nn.Linear(784, 10), nn.Linear(784, 2)])

    def loss():
        fits = (F.cross_entropy(head(X), y % head.out_features) for head in heads)
        return sum(fits) + ridge(heads.parameters(), 1e-3)

    return [heads], loss


def completion():
    """Half of the digits' pixels, by a product of rank 6."""
    X = digits()[0]
    seen, rows, columns = torch.rand_like(X) < 0.5, nn.Embedding(len(X), 6), nn.Embedding(64, 6)

    def loss():
        errors = (rows.weight @ columns.weight.T - X) * seen
        return errors.square().sum() + ridge([rows.weight, columns.weight], 1.0)

    return [rows, columns], loss


def rankings():
    """Bradley and Terry's model, where some players meet far more often than others."""
    pairs = torch.multinomial(torch.arange(1.0, 801).rsqrt(), 60_000, True).view(2, -1)
    truth, skill = torch.randn(800), nn.Embedding(800, 1)
    wins = torch.bernoulli(torch.sigmoid(truth[pairs[0]] - truth[pairs[1]]))

    def loss():
        first, second = skill(pairs)[..., 0]
        fit = F.binary_cross_entropy_with_logits(first - second, wins, reduction="sum")
        return fit + ridge(skill.parameters(), 1.0)

    return [skill], loss


def mixture():
    """Eight Gaussians with diagonal covariances, on the digits' leading principal axes."""
    X = digits()[0]
    X = (X - X.mean(0)) @ torch.linalg.svd(X - X.mean(0), full_matrices=False).Vh[:10].T
    means, log_scales, logits = parts = nn.ParameterList(
        [X[torch.randperm(len(X))[:8]], torch.zeros(8, 10), torch.zeros(8)]
    )

    def loss():
        scores = -(((X[:, None] - means) / log_scales.exp()).square() / 2 + log_scales).sum(2)
        return -(scores + logits.log_softmax(0)).logsumexp(1).mean()

    return [parts], loss


def denoising():
    """A sheet of digits under a smoothed total variation."""
    clean = load("mnist5k", dtype=torch.float32)[0][::250].view(4, 5, 28, 28)
    noisy = clean.transpose(1, 2).reshape(112, 140) + 0.2 * torch.randn(112, 140)
    (image,) = holder = nn.ParameterList([noisy.clone()])

    def loss():
        edges = sum((image.diff(dim=d).square() + 1e-3).sqrt().sum() for d in (0, 1))
        return (image - noisy).square().sum() + 0.3 * edges

    return [holder], loss


def sequence():
    """An LSTM that reads a digit row by row."""
    X, y = (part[:300] for part in digits())
    cell, head = layers = nn.ModuleList([nn.LSTM(8, 12, batch_first=True), nn.Linear(12, 10)])

    def loss():
        logits = head(cell(X.view(-1, 8, 8))[0][:, -1])
        return F.cross_entropy(logits, y) + ridge(layers.parameters(), 3e-3)

    return [layers], loss


MODELS = (
    perceptron,
    autoencoder,
    shared_features,
    completion,
    rankings,
    mixture,
    denoising,
    sequence,
)


def problem(build, seed):
    """In the form that the solvers of `race` take."""
    torch.manual_seed(seed)
    modules, loss_of = build()
    parameters = [p for module in modules for p in module.parameters()]

    def closure(optimizer, _, observe=lambda loss: None):
        def call():
            optimizer.zero_grad()
            (loss := loss_of()).backward()
            observe(loss)
            return loss

        return call

    return SimpleNamespace(model=lambda: parameters, closure=closure)


def times(build, seed):
    """Ours and LBFGS's."""
    settings = [lbfgs(history, ITERATIONS) for history in (10, 100)]
    traces = [run_once(solve, problem(build, seed), -math.inf, 60).trace for solve in settings]
    reached = max(min(loss for _, loss in trace) for trace in traces)
    target = reached + SHORTFALL * (traces[0][0][1] - reached)
    peer = min(next(t for t, loss in trace if loss <= target) for trace in traces)
    return run_once(ours()[0], problem(build, seed), target, PATIENCE * peer).seconds, peer


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    seeds, rows, ratios = range(parser.parse_args().seeds), [], []
    print_machine()
    times(rankings, 0)  # pays for torch's imports
    for build in MODELS:
        runs = sorted((times(build, seed) for seed in seeds), key=lambda run: run[0] / run[1])
        own, peer = runs[len(runs) // 2]
        ratios.append(ratio(own, peer))
        cells = seconds(own, float(f"{PATIENCE * peer:.2g}")), two_digits(peer)
        rows.append([build.__name__.replace("_", " "), *cells, two_digits(ratios[-1])])
    header = ["seconds", "RegNewton", "torch LBFGS", "ours over LBFGS's"]
    print_table(header, [*rows, ["geometric mean", "", "", mean_ratio(ratios)]])


if __name__ == "__main__":
    main()
