"""A linear probe in float32 on real features: one fit, and the sweep of 45 penalties."""

import argparse
import importlib.util
import math
import multiprocessing
import os
import time
import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, zip_longest

import numpy as np
import torch
from harness.race import (
    LBFGS,
    LBFGS_TO_THE_END,
    Finished,
    Stopwatch,
    alone,
    lbfgs,
    on,
    ours,
    outcome,
    print_machine,
    print_table,
    race,
    ratio,
    two_digits,
)
from peers.linear import estimator
from problems.data_sets import load
from problems.heads import logistic_head

from torch_regnewton.linear_model import logistic_path

ACCURACY, CS = 1e-4, np.logspace(-6, 5, 45)
LIBRARIES = {
    "scikit-learn": "sklearn",
    "scikit-learn on tensors": "sklearn",
    "scikit-learn-intelex": "sklearnex",
    "cyanure": "cyanure",
}
CURVATURES = 0.3, 0.03  # guesses of a row's curvature, summed over classes, to whiten for


class Whitening:
    """Principal axes, each scaled by the root of its curvature. The objective stays the same."""

    def __init__(self, head):
        head = head.centred()
        variances, axes = torch.linalg.eigh(head.features.mT.double().cov())
        self.head = replace(head, features=head.features @ axes.float())
        self.variances = variances.float().clamp_min(0)

    def at(self, C, curvature):
        head = self.head
        scale = (self.variances + head.outputs / (curvature * C * len(head.targets))).sqrt()
        return replace(head, features=head.features / scale, scale=scale, C=C)


def exact_loss(head, C, weight, bias):
    return replace(head.to(torch.float64), C=C).objective(weight.double(), bias.double()).item()


def optimum(head, C):
    (fit,) = logistic_path(head.features, head.targets, [C], tol=ACCURACY / 50)
    return exact_loss(head, C, fit.weight, fit.bias)


def by_path(head, watch):
    """It is not stopped from outside, but runs to its own end."""
    (fit,) = logistic_path(head.features, head.targets, [head.C])
    watch(fit.report.loss)


def race_library(name, head, target, limit):
    """Run it `alone`: cyanure changes the OpenMP settings of its process."""
    module, on_tensors = LIBRARIES[name], name.endswith("tensors")
    if on_tensors:
        importlib.import_module(module).set_config(array_api_dispatch=True)

    def make(tolerance, head):
        if module == "cyanure":
            from cyanure.estimators import Classifier

            ridge = 1 / (head.C * len(head.targets))
            options = {"penalty": "l2", "lambda_1": ridge, "tol": tolerance, "verbose": False}
            return Classifier(loss="multiclass-logistic", max_iter=40, **options)
        kind = importlib.import_module(f"{module}.linear_model").LogisticRegression
        return kind(C=head.C, tol=tolerance, max_iter=3000)

    make(1.0, head)  # the import
    tolerances = [1e-2, 1e-3, 1e-4] if module == "cyanure" else [1e-4, 3e-5, 1e-5, 3e-6, 1e-6]
    return race([estimator(make, tolerances, on_tensors=on_tensors)], head, target, limit, 1)


def one_fit(head, whitening, arguments):
    best, centred = optimum(head, head.C), head.centred()
    solvers = {
        "RegNewton": ours(),
        "step loop": ours(loop=True),
        "step loop, to the end": ours(loop=True, to_the_end=True),
        "logistic_path": [by_path],
        "LBFGS": LBFGS[::-1],
        "LBFGS, to the end": LBFGS_TO_THE_END[::-1],
        "LBFGS, centred": on(centred, LBFGS[::-1]),
        "LBFGS, whitened": [
            s for h in CURVATURES for s in on(whitening.at(head.C, h), [lbfgs(10)])
        ],
    }
    target, runs = best * (1 + ACCURACY), {}
    for name, settings in solvers.items():
        limit = arguments.limit if "LBFGS" in name else math.inf
        runs[name] = race(settings[: arguments.settings], head, target, limit, 3)
    for name, module in LIBRARIES.items():
        if arguments.libraries and importlib.util.find_spec(module):
            os.environ["SCIPY_ARRAY_API"] = "1"  # which the new process reads as it imports SciPy
            runs[name] = alone(race_library, name, centred, target, arguments.limit)
    return runs


def our_sweep(head, limit):
    """When each fit was done, and its loss."""
    times, losses, spent = [], [], 0.0
    started = time.perf_counter()
    for fit in logistic_path(head.features, head.targets, CS):
        spent += time.perf_counter() - started
        times.append(spent)
        losses.append(exact_loss(head, fit.C, fit.weight, fit.bias))
        if spent > limit:
            break
        started = time.perf_counter()
    return times, losses


def lbfgs_sweep(head_at, losses, limit):
    """When each fit came within reach of ours. Each starts from the last."""
    times, spent, weight, bias = [], 0.0, None, None
    for C, loss in zip(CS, losses):
        head = head_at(C)
        parameters, scale = head.model(), 1 if head.scale is None else head.scale
        if weight is not None:
            parameters[0].data.copy_(weight * scale)
            parameters[1].data.copy_(bias)
        # LBFGS has fixed thresholds, so it gets a loss near 1.
        options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
        optimizer = torch.optim.LBFGS(parameters, max_iter=10**5, history_size=10, **options)
        watch = Stopwatch(1 + ACCURACY, limit - spent)

        def closure(optimizer=optimizer, head=head, parameters=parameters, loss=loss, watch=watch):
            optimizer.zero_grad()
            (value := head.objective(*parameters) / loss).backward()
            watch(value)
            return value

        with suppress(Finished):
            optimizer.step(closure)
        if (spent := spent + watch.trace[-1][0]) > limit:
            break
        times.append(spent)
        weight, bias = parameters[0].data / scale, parameters[1].data
    return times


def _fit_scikit_path(X, y, connection):
    from sklearn.linear_model import LogisticRegressionCV

    everything, options = np.arange(len(y)), {"tol": 1e-6, "max_iter": 1000, "refit": False}
    model = LogisticRegressionCV(Cs=CS, cv=[(everything, everything[:2])], **options)
    connection.send("started")
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        model.fit(X, y)
    seconds = time.perf_counter() - started
    connection.send((seconds, np.stack([path[0] for path in model.coefs_paths_.values()], 1)))


def scikit_sweep(head, losses, limit):
    """One fold of all rows. It cannot be stopped at a target, so say how near it came."""
    head, context = head.centred(), multiprocessing.get_context("spawn")
    near, far = context.Pipe()
    arrays = head.features.numpy(), head.targets.numpy()
    process = context.Process(target=_fit_scikit_path, args=(*arrays, far))
    process.start()
    try:
        if not (near.poll(120) and near.recv() and near.poll(limit)):
            return f"> {limit:g}"
        seconds, paths = near.recv()
    finally:
        process.kill()
    reached = (exact_loss(head, C, W[:, :-1], W[:, -1]) for C, W in zip(CS, torch.tensor(paths)))
    within = sum(theirs <= loss * (1 + ACCURACY) for theirs, loss in zip(reached, losses))
    return f"{two_digits(seconds)}, with {within} fits on target"


def sweep(head, whitening, arguments):
    centred, limit = head.centred(), arguments.sweep_limit
    times, losses = our_sweep(head, limit)
    runs = {
        "logistic_path": times,
        "LBFGS": lbfgs_sweep(lambda C: replace(head, C=C), losses, limit),
        "LBFGS, centred": lbfgs_sweep(lambda C: replace(centred, C=C), losses, limit),
    }
    whitened = [
        lbfgs_sweep(lambda C, h=h: whitening.at(C, h), losses, limit)
        for h in CURVATURES[: arguments.settings]
    ]
    runs["LBFGS, whitened"] = max(whitened, key=lambda run: (len(run), -sum(run[-1:])))
    # In float32 each form stalls at some C. Nobody knows where beforehand, so this is a bound.
    durations = [np.diff(run, prepend=0) for run in [*list(runs.values())[1:3], *whitened]]
    fastest = map(min, zip_longest(*durations, fillvalue=math.inf))
    runs["LBFGS, best form at each C"] = list(accumulate(fastest))
    return runs, scikit_sweep(head, losses, limit) if arguments.libraries else ""


def fit_cell(run, own):
    lead = ratio(run.seconds, own.seconds)
    return outcome(run) + ("" if run is own or lead is None else f" ({two_digits(lead)}×)")


def sweep_cell(times, own):
    if not times:
        return "no fit"
    part = "" if len(times) == len(CS) else f" for {len(times)} fits"
    lead = "" if times is own else f" ({two_digits(times[-1] / own[len(times) - 1])}×)"
    return two_digits(times[-1]) + part + lead


def plot(name, C, fits, sweeps, path):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    ours_style = {"color": "C3", "linewidth": 2.6}
    for number, (solver, times) in enumerate(sweeps.items()):
        style = {"color": f"C{number - 1 + (number > 3)}"} if number else ours_style
        right.semilogx(CS[: len(times)], times, label=solver, **style)
    finished = {solver: run.seconds for solver, run in fits.items() if math.isfinite(run.seconds)}
    own = "RegNewton", "step loop", "logistic_path"
    colours = ["C3" if solver.startswith(own) else "grey" for solver in finished]
    bars = left.barh(list(finished), list(finished.values()), color=colours)
    left.bar_label(bars, [two_digits(seconds) for seconds in finished.values()], padding=3)
    left.invert_yaxis()
    left.margins(x=0.1)
    left.set(
        title=f"{name}: one fit at C = {C:g}",
        xlabel="seconds to within 10⁻⁴, or to the end",
    )
    right.set(title="the sweep of 45 penalties", xlabel="C", ylabel="seconds so far")
    right.legend(frameon=False)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of data sets")
    parser.add_argument("--sets", nargs="+", default=["banking77"])
    parser.add_argument("--limit", type=float, default=20, help="seconds for a peer's fit")
    parser.add_argument("--sweep-limit", type=float, default=90, help="seconds for any sweep")
    parser.add_argument("-C", type=float, default=1.0, help="of the one fit")
    parser.add_argument("--settings", type=int, help="try only so many of a peer's settings")
    parser.add_argument("--libraries", action="store_true", help="also run those outside torch")
    parser.add_argument("--plot", help="draw the first set to this image file")
    arguments = parser.parse_args()
    print_machine()
    torch.optim.SGD([torch.nn.Parameter()])  # the first optimizer of a process pays for imports
    for name in arguments.sets:
        head = logistic_head(*load(name, arguments.data, torch.float32))
        whitening = Whitening(head)
        fits = one_fit(replace(head, C=arguments.C), whitening, arguments)
        cells = [fit_cell(run, fits["RegNewton"]) for run in fits.values()]
        print_table(["one fit, seconds", *fits], [[name, *cells]])
        sweeps, scikit = sweep(head, whitening, arguments)
        cells = [sweep_cell(times, sweeps["logistic_path"]) for times in sweeps.values()]
        print_table(["sweep, seconds", *sweeps, "LogisticRegressionCV"], [[name, *cells, scikit]])
        if arguments.plot and name == arguments.sets[0]:
            plot(name, arguments.C, fits, sweeps, arguments.plot)


if __name__ == "__main__":
    main()
