"""Does the speed carry over? Other losses and shapes, sparse inputs, and the generic path."""

import argparse
from dataclasses import replace
from functools import partial

import torch
import torch.nn.functional as F
from data_sets import DENSE_SETS, load, load_sparse
from heads import Head, logistic_head
from peers import NEWTON_CG, scikit_learn
from race import (
    LBFGS,
    WAYS,
    mean_ratio,
    on,
    optimum,
    ours,
    outcome,
    print_machine,
    print_table,
    race,
    ratio,
    two_digits,
)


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


def against_lbfgs(head):
    """Centring is one line, and spares LBFGS the features' offset."""
    return {"torch LBFGS": LBFGS, "LBFGS, centred": on(head.centred(), LBFGS)}


def compare(heads, peers_for, limit, repeats, own=WAYS):
    """Each of our `own` solvers gets a ratio to the fastest peer."""
    rows, ratios = [], []
    for name, head in heads:
        best, solvers = optimum(head), own | peers_for(head)
        target = best + 1e-6 * abs(best)
        runs = [race(settings, head, target, limit, repeats) for settings in solvers.values()]
        peer = min(run.seconds for run in runs[len(own) :])
        ratios.append([ratio(peer, run.seconds) for run in runs[: len(own)]])
        rows.append([name, *map(outcome, runs), *map(two_digits, ratios[-1])])
    rows.append(["geometric mean", *[""] * len(solvers), *map(mean_ratio, zip(*ratios))])
    print_table(["seconds", *solvers, *(f"ratio, {name}" for name in own)], rows)


def main():
    parts = ("losses", "spellings", "shapes", "sparse", "generic")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder of data sets")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--scikit", action="store_true", help="on sparse sets; it takes minutes")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=10, help="seconds for one run")
    arguments = parser.parse_args()
    parts, folder = arguments.parts, arguments.data
    run = partial(compare, limit=arguments.limit, repeats=arguments.repeats)
    print_machine()
    if "losses" in parts:
        run(losses(folder).items(), against_lbfgs)
    if "spellings" in parts:
        run(spellings(folder).items(), against_lbfgs)
    if "shapes" in parts:
        run(shapes(folder).items(), against_lbfgs)
    if "sparse" in parts:
        news = [
            (name, logistic_head(*load_sparse("news20", folder, tfidf=tfidf)))
            for name, tfidf in [("news20, tf-idf", True), ("news20, word counts", False)]
        ]
        peers = {"torch LBFGS": LBFGS[::-1]}
        if arguments.scikit:
            peers["scikit-learn"] = [scikit_learn("newton-cg")]
        run(news, lambda _: peers, limit=12 * arguments.limit, repeats=1)
    if "generic" in parts:
        heads = ((name, logistic_head(*load(name, folder))) for name in DENSE_SETS)
        generic = ours(tuned=False, curvature="hessian")
        run(heads, lambda _: {"Newton-CG": NEWTON_CG}, own={"tuned=False": generic})


if __name__ == "__main__":
    main()
