"""Probes beyond one fit on hard labels: episodes, one-vs-rest heads, and sweeps in gradients."""

import argparse
import statistics
import warnings
from contextlib import suppress

import numpy as np
import torch
import torch.nn.functional as F
from harness.race import Finished, print_machine, print_table, timed, two_digits
from probe import CS
from problems.data_sets import load
from sklearn.linear_model import LogisticRegression

from torch_regnewton.linear_model import logistic_path

EPISODES = 600


def stacked_lbfgs(losses, shapes, target):
    """Stopped from outside, once the sum is on target, or after 300 iterations."""
    parameters = [torch.zeros(shape, requires_grad=True) for shape in shapes]
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS(parameters, max_iter=300, history_size=10, **options)

    def closure():
        optimizer.zero_grad()
        (loss := losses(*parameters).sum()).backward()
        if loss <= target:
            raise Finished
        return loss

    with suppress(Finished):
        optimizer.step(closure)
    return [p.detach() for p in parameters]


def by_scikit_learn(pairs, C):
    fits = [LogisticRegression(C=C, max_iter=1000).fit(X.numpy(), y.numpy()) for X, y in pairs]
    return [
        torch.tensor(np.array([getattr(f, name) for f in fits])) for name in ("coef_", "intercept_")
    ]


def compare(name, losses, path, pairs, C):
    """Each cell has the worst relative gap of any of the fits."""
    (best,), ((fit,), seconds) = path(tol=1e-6), timed(lambda: list(path()))
    least, shapes = losses(best.weight, best.bias), (fit.weight.shape, fit.bias.shape)
    runs = [
        timed(lambda: stacked_lbfgs(losses, shapes, least.sum() * (1 + 1e-4)), 1),
        timed(lambda: by_scikit_learn(pairs, C), 1),
    ]

    def gap(parts):
        parts = (part.reshape(shape).float() for part, shape in zip(parts, shapes))
        return f"{max(1e-6, float((losses(*parts) / least).max()) - 1):.0e}"

    cells = [f"{two_digits(theirs / seconds)}×, {gap(parts)}" for parts, theirs in runs]
    return [name, f"{two_digits(seconds)} s, {gap([fit.weight, fit.bias])}", *cells]


def episodes(features, labels, ways, shots, C=10.0):
    members = [(labels == label).nonzero()[:, 0] for label in labels.unique()]
    chosen = [members[k] for _ in range(EPISODES) for k in torch.randperm(len(members))[:ways]]
    rows = torch.cat([own[torch.randperm(len(own))[:shots]] for own in chosen]).view(EPISODES, -1)
    X, y = features[rows], torch.arange(ways).repeat_interleave(shots).expand_as(rows)

    def losses(W, b):
        each = F.cross_entropy(W @ X.mT + b[..., None], y, reduction="none")
        return each.mean(1) + W.square().sum((1, 2)) / (2 * C * ways * shots)

    path = lambda **options: logistic_path(X, y, [C], **options)  # noqa: E731
    return compare(
        f"{EPISODES} episodes, {ways}-way {shots}-shot", losses, path, list(zip(X, y)), C
    )


def one_vs_rest(X, labels, C):
    Y = F.one_hot(labels).float()

    def losses(W, b):
        each = F.binary_cross_entropy_with_logits(F.linear(X, W, b), Y, reduction="none")
        return each.sum(0) + W.square().sum(1) / (2 * C)

    path = lambda **options: logistic_path(X, Y, [C], multilabel=True, **options)  # noqa: E731
    return compare(f"{Y.shape[1]} labels, C = {C:g}", losses, path, [(X, y) for y in Y.mT], C)


def in_gradients(X, y, **options):
    head = torch.nn.Linear(X.shape[1], int(y.max()) + 1)
    gradient = lambda: timed(lambda: F.cross_entropy(head(X), y).backward(), 1)[1]  # noqa: E731
    units, seconds = [], []
    for fit in logistic_path(X, y, CS, **options):  # in turns, since a machine's speed drifts
        seconds.append(fit.report.seconds)
        units += [gradient(), gradient()]
    unit = statistics.median(units)
    return map(two_digits, (sum(seconds), statistics.mean(seconds) / unit, min(seconds) / unit))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of data sets")
    parser.add_argument("--set", default="banking77")
    parser.add_argument("--only-hard", action="store_true", help="only the sweep on hard labels")
    arguments = parser.parse_args()
    print_machine()
    torch.manual_seed(0)
    torch.optim.SGD([torch.nn.Parameter()])  # the first optimizer of a process pays for imports
    warnings.filterwarnings("ignore", module="sklearn")
    X, y = load(arguments.set, arguments.data, torch.float32)
    sweeps = {"hard labels": {}}
    if not arguments.only_hard:
        rows = [episodes(X, y, ways=5, shots=5)]
        rows += [one_vs_rest(X, y, C) for C in (1.0, 100.0)]
        print_table(
            [arguments.set, "`logistic_path`", "stacked LBFGS", "scikit-learn's loop"], rows
        )
        sweeps |= {"balanced": {"class_weight": "balanced"}, "smoothed": {"label_smoothing": 0.1}}
    rows = [[name, *in_gradients(X, y, **options)] for name, options in sweeps.items()]
    print_table(["sweep", "seconds", "gradients for each C", "for the cheapest C"], rows)


if __name__ == "__main__":
    main()
