"""Linear heads with other losses, in other spellings, and of other shapes."""

from dataclasses import replace
from functools import partial

import torch
import torch.nn.functional as F

from problems.data_sets import load
from problems.heads import Head, logistic_head


def losses(folder):
    """On real features, with generated targets."""
    torch.manual_seed(0)
    X, _ = load("minilm20", folder)
    signal = X @ torch.randn(X.shape[1], 1).double()
    signal = (signal - signal.mean()) / signal.std()
    noisy = signal + torch.randn_like(signal) / torch.rand_like(signal).sqrt()
    return {
        "Poisson": Head(X, torch.poisson(signal.exp()), 1, F.poisson_nll_loss),
        "least squares": Head(X, noisy, 1, F.mse_loss),
        "Huber": Head(X, noisy, 1, F.huber_loss),
    }


def spellings(folder):
    """Logistic regressions in other forms. The weights are generated."""
    torch.manual_seed(0)
    X, y = load("minilm20", folder)
    head, weights = logistic_head(X, y), torch.rand(len(y)).double()

    def weighted(z, y):
        return (weights * F.cross_entropy(z, y, reduction="none")).mean()

    return {
        "class weights": replace(head, loss=partial(F.cross_entropy, weight=weights[:20])),
        "sample weights": replace(head, loss=weighted),
        "label smoothing": replace(head, loss=partial(F.cross_entropy, label_smoothing=0.1)),
        "multi-label": Head(X, F.one_hot(y).double(), 20, F.binary_cross_entropy_with_logits),
        "`X @ W.T + b`": replace(logistic_head(X, y % 2), layer=lambda X, W, b: X @ W.T + b),
    }


def shapes(folder):
    X, y = load("cifar100", folder)
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))
    X, y = X[order], y[order]
    heads = {
        "banking77": logistic_head(*load("banking77", folder)),
        "cifar100, wide": logistic_head(X[y < 5][:500], y[y < 5][:500]),
        "cifar100, 10 classes": logistic_head(X[y < 10], y[y < 10]),
        "cifar100, odd or even": logistic_head(X[:5000], y[:5000] % 2),
    }
    return {"{}: {} × {}".format(name, *h.features.shape): h for name, h in heads.items()}
