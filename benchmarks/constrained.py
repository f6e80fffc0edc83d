"""Seconds to F ≤ F*·(1 + 1e-6) for logistic regression with an L1 penalty, and with bounds.

    python benchmarks/constrained.py --data DIR

Every solver starts at zero on the same dense float64 matrix and leaves the bias free. RegNewton
gets its defaults and an ordinary closure; each peer gets the best of its settings.
"""

import argparse
import math
import multiprocessing
import statistics
import time
import warnings

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special
import torch
import torch.nn.functional as F
from harness.race import mean_ratio, print_machine, print_table, race, ratio, seconds
from problems.data_sets import DENSE_SETS, load
from problems.heads import logistic_head
from threadpoolctl import ThreadpoolController, threadpool_limits

from torch_regnewton import L1, Box, RegNewton

ACCURACY = 1e-6
BINARY_SETS = DENSE_SETS[:5]
SPECIALISTS = ("liblinear", "skglm")
L1_PEERS = (*SPECIALISTS, "saga")


def fit(head, group, watch=None):
    """RegNewton on mean cross-entropy, with `group`'s options on the weight."""
    weight, bias = head.model()
    logger = watch and (lambda report: watch(report.loss))
    optimizer = RegNewton([{"params": [weight], **group}, {"params": [bias]}], logger=logger)

    def closure():
        optimizer.zero_grad()
        loss = head.loss(F.linear(head.features, weight, bias), head.targets)
        loss.backward()
        return loss

    optimizer.minimize(closure, gtol=None if watch else 1e-9)
    return weight.detach().numpy(), bias.detach().numpy()


def cross_entropy(X, labels, weight, bias):
    """The mean loss and its two gradients, by NumPy alone."""
    logits = X @ weight.T + bias
    if len(weight) == 1:
        losses = np.logaddexp(0, logits[:, 0]) - labels * logits[:, 0]
        slopes = scipy.special.expit(logits) - labels[:, None]
    else:
        chosen = np.arange(len(labels)), labels
        logits -= logits.max(1, keepdims=True)
        slopes = np.exp(logits)
        totals = slopes.sum(1, keepdims=True)
        losses = np.log(totals[:, 0]) - logits[chosen]
        slopes /= totals
        slopes[chosen] -= 1
    return losses.mean(), slopes.T @ X / len(labels), slopes.mean(0)


def certify(weight, bias_gradient, after_proximal_step):
    """F* comes from RegNewton, so check that its point is stationary."""
    assert max(np.abs(weight - after_proximal_step).max(), np.abs(bias_gradient).max()) < 1e-8


def l1_peers(rows):
    from skglm import SparseLogisticRegression
    from sklearn.linear_model import LogisticRegression

    def scikit(solver, **options):
        return lambda tol: LogisticRegression(
            l1_ratio=1, solver=solver, tol=tol, max_iter=10**6, random_state=0, **options
        )

    return {
        # liblinear penalizes its intercept; a large constant feature makes that negligible.
        "liblinear": scikit("liblinear", intercept_scaling=1000),
        "skglm": lambda tol: SparseLogisticRegression(alpha=1 / rows, tol=tol, max_iter=1000),
        "saga": scikit("saga"),
    }


def layout_for(peer, X, sparse):
    if sparse and np.count_nonzero(X) < X.size / 4:
        return scipy.sparse.csc_array(X) if peer == "skglm" else scipy.sparse.csr_array(X)
    return np.asfortranarray(X) if peer == "skglm" else X


def time_estimator(make, X, labels, gap_of, limit):
    """At the loosest tolerance that is accurate enough, in a child that is stopped at `limit`."""

    def timed(tolerance, pipe):
        started = time.perf_counter()
        estimator = make(tolerance).fit(X, labels)
        elapsed = time.perf_counter() - started
        pipe.send(None)
        return elapsed, gap_of(estimator)

    def ladder(pipe):
        tolerance = 1e-2
        while tolerance > 1e-12:
            elapsed, gap = timed(tolerance, pipe)
            if gap <= ACCURACY:
                repeats = [timed(tolerance, pipe)[0] for _ in range(2 if elapsed < 0.5 else 0)]
                return pipe.send(statistics.median([elapsed, *repeats]))
            tolerance /= 10 if gap > 100 * ACCURACY else 3
        pipe.send(math.inf)

    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=ladder, args=[theirs])
    child.start()
    result = None
    while result is None:
        result = ours.recv() if ours.poll(limit) else math.inf
    child.kill()
    child.join()
    return result


def l1_row(features, labels, options):
    """Mean cross-entropy + ‖W‖₁/n, which is scikit-learn's C=1."""
    head, X, y = logistic_head(features, labels), features.numpy(), labels.numpy()
    strength = 1 / len(y)
    group = {"prox": L1(strength)}

    def objective(weight, bias):
        return cross_entropy(X, y, weight, bias)[0] + strength * np.abs(weight).sum()

    weight, bias = fit(head, group)
    _, gradient, bias_gradient = cross_entropy(X, y, weight, bias)
    moved = weight - gradient
    certify(weight, bias_gradient, moved - moved.clip(-strength, strength))
    least = objective(weight, bias)
    target = least * (1 + ACCURACY)

    times = {"RegNewton": time_ours(head, group, target, options.limit)}
    for peer in options.peers:
        make = l1_peers(len(y))[peer]
        data = layout_for(peer, X, options.sparse_peers)
        if peer == "skglm":  # compile outside the clock
            make(1e-2).set_params(max_iter=1, max_epochs=1).fit(data, y)
        times[peer] = time_estimator(
            make,
            data,
            y,
            lambda model: objective(np.atleast_2d(model.coef_), model.intercept_) / least - 1,
            options.limit,
        )
    return f"{np.count_nonzero(weight)} of {weight.size}", times


def box_row(features, labels, options):
    """Mean cross-entropy + ‖W‖²/(2n), with |W| capped at its median in the fit without bounds."""
    head, X, y = logistic_head(features, labels), features.numpy(), labels.numpy()
    ridge = 1 / len(y)
    cap = float(np.median(np.abs(fit(head, {"weight_decay": ridge})[0])))
    group = {"weight_decay": ridge, "prox": Box(-cap, cap)}
    weight, bias = fit(head, group)
    data = layout_for("L-BFGS-B", X, options.sparse_peers)

    def objective(flat):
        W, b = flat[: weight.size].reshape(weight.shape), flat[weight.size :]
        loss, gradient, bias_gradient = cross_entropy(data, y, W, b)
        return loss + ridge * (W * W).sum() / 2, np.append(gradient + ridge * W, bias_gradient)

    least, gradient = objective(np.append(weight, bias))
    moved = weight.ravel() - gradient[: weight.size]
    certify(weight.ravel(), gradient[weight.size :], moved.clip(-cap, cap))
    target = least * (1 + ACCURACY)
    upper = np.append(np.full(weight.size, cap), np.full(bias.size, np.inf))

    pools = ThreadpoolController()

    def lbfgsb(history, threads):
        @pools.wrap(limits=threads, user_api="blas")
        def solve(head, watch):
            def watched(flat):
                loss, gradient = objective(flat)
                watch(loss)
                return loss, gradient

            scipy.optimize.minimize(
                watched,
                np.zeros_like(upper),
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(-upper, upper),
                options={
                    "maxcor": history,
                    "ftol": 0,
                    "gtol": 0,
                    "maxfun": 10**6,
                    "maxiter": 10**6,
                },
            )

        return solve

    # NumPy and SciPy each bring a pool of BLAS threads, and the two can slow each other badly.
    settings = [lbfgsb(history, n) for n in (1, torch.get_num_threads()) for history in (40, 10)]
    times = {
        "RegNewton": time_ours(head, group, target, options.limit),
        "L-BFGS-B": race(settings, head, target, options.limit, 3).seconds,
    }
    return f"{np.count_nonzero(np.abs(weight) < cap)} of {weight.size}", times


def time_ours(head, group, target, limit):
    return race([lambda head, watch: fit(head, group, watch)], head, target, 4 * limit, 3).seconds


def report(rows, limit):
    solvers = list(next(iter(rows.values()))[1])
    cells = [
        [name, free, *(seconds(times[solver], limit) for solver in solvers)]
        for name, (free, times) in rows.items()
    ]
    print_table(["data", "free weights", *solvers], cells)
    rivals = {solver: [solver] for solver in solvers[1:]}
    if set(SPECIALISTS) <= set(solvers):
        rivals["the faster specialist on each set"] = SPECIALISTS
    for label, peers in rivals.items():
        ratios = [
            ratio(times["RegNewton"], min(times[peer] for peer in peers))
            for _, times in rows.values()
        ]
        print(f"- RegNewton's time over that of {label}, geometric mean: {mean_ratio(ratios)}")
    print(flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", metavar="DIR", help="the folder of data sets")
    parser.add_argument(
        "--sets", nargs="+", default=BINARY_SETS, help="for L1 on many classes, give --peers saga"
    )
    parser.add_argument("--only", choices=["l1", "box"])
    parser.add_argument("--peers", nargs="+", choices=L1_PEERS, default=L1_PEERS, help="for L1")
    parser.add_argument("--limit", type=float, default=2.0, help="seconds for one fit of a peer")
    parser.add_argument("--sparse-peers", action="store_true", help="peers get sparse X if it is")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(1, user_api="blas")  # idle NumPy threads would spin during others' turns

    print_machine()
    data = {name: load(name, options.data, torch.float64) for name in options.sets}
    any_classes = set(SPECIALISTS).isdisjoint(options.peers)
    for_l1 = {name: pair for name, pair in data.items() if any_classes or pair[1].max() == 1}
    for kind, row, sets in (("l1", l1_row, for_l1), ("box", box_row, data)):
        if sets and options.only in (None, kind):
            print(row.__doc__, end="\n\n")
            report({name: row(*pair, options) for name, pair in sets.items()}, options.limit)


if __name__ == "__main__":
    main()
