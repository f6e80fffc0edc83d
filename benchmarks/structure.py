"""Does the speed carry over? Other losses and shapes, sparse inputs, and the generic path."""

import argparse
from dataclasses import replace
from functools import partial

import torch
import torch.nn.functional as F
from data_sets import DENSE_SETS, load, load_sparse
from heads import Head, embeddings, logistic_head
from peers import NEWTON_CG, scikit_learn
from race import LBFGS, geometric_mean, optimum, ours, print_machine, print_table, race, seconds


def losses():
    X, y = embeddings(10_000, 256, 10)
    head, one_hot, weights = logistic_head(X, y), F.one_hot(y).double(), torch.rand(len(y)).double()
    signal = X @ torch.randn(256, 1).double()
    signal = (signal - signal.mean()) / signal.std()
    noisy = signal + torch.randn_like(signal) / torch.rand_like(signal).sqrt()
    binary = logistic_head(X, y % 2)

    def weighted(z, y):
        return (weights * F.cross_entropy(z, y, reduction="none")).mean()

    return {
        "Poisson": Head(X, torch.poisson(signal.exp()), 1, F.poisson_nll_loss),
        "least squares": Head(X, noisy, 1, F.mse_loss),
        "Huber": Head(X, noisy, 1, F.huber_loss),
        "class weights": replace(head, loss=partial(F.cross_entropy, weight=weights[:10])),
        "sample weights": replace(head, loss=weighted),
        "label smoothing": replace(head, loss=partial(F.cross_entropy, label_smoothing=0.1)),
        "multi-label": Head(X, one_hot, 10, F.binary_cross_entropy_with_logits),
        "`X @ W.T + b`": replace(binary, layer=lambda X, W, b: X @ W.T + b),
    }


def shapes():
    sizes = [(500, 5000, 5), (6000, 256, 120), (5000, 2048, 10), (5000, 2048, 2)]
    return {
        "{} × {}, {} classes".format(*size): logistic_head(*embeddings(*size)) for size in sizes
    }


def compare(heads, solvers, limit, repeats):
    rows, ratios = [], []
    for name, head in heads:
        best = optimum(head)
        target = best + 1e-6 * abs(best)
        times = [race(each, head, target, limit, repeats).seconds for each in solvers.values()]
        ratios.append(min(times[1], limit) / min(times[0], limit))
        rows.append([name, *(seconds(time, limit) for time in times), f"{ratios[-1]:.1f}"])
    rows.append(["geometric mean", *[""] * len(solvers), f"**{geometric_mean(ratios):.2f}**"])
    print_table(["seconds", *solvers, "second over first"], rows)


def main():
    parts = ("losses", "shapes", "sparse", "generic")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of data sets, for the sparse and generic parts")
    parser.add_argument("--parts", nargs="+", choices=parts)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=10, help="seconds for one run")
    arguments = parser.parse_args()
    parts, folder = arguments.parts or parts[: 4 if arguments.data else 2], arguments.data
    run = partial(compare, limit=arguments.limit, repeats=arguments.repeats)
    print_machine()
    solvers = {"RegNewton": ours(), "torch LBFGS": LBFGS}
    if "losses" in parts:
        run(losses().items(), solvers)
    if "shapes" in parts:
        run(shapes().items(), solvers)
    if "sparse" in parts:
        news = [
            (name, logistic_head(*load_sparse("news20", folder, tfidf=tfidf)))
            for name, tfidf in [("news20, tf-idf", True), ("news20, word counts", False)]
        ]
        others = {"scikit-learn": [scikit_learn("newton-cg")]}
        run(news, solvers | others, limit=12 * arguments.limit, repeats=1)
    if "generic" in parts:
        heads = ((name, logistic_head(*load(name, folder))) for name in DENSE_SETS)
        run(
            heads,
            {"RegNewton, tuned=False": ours(tuned=False), "pytorch-minimize Newton-CG": NEWTON_CG},
        )


if __name__ == "__main__":
    main()
