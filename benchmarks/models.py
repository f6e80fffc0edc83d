"""RegNewton and CubicNewton beside LBFGS on the models of `zoo`, in float32.

The target is what the slower of LBFGS's two histories reaches in 200 iterations, less a thousandth
of the way there.
"""

import argparse
import math
import statistics
from types import SimpleNamespace

import torch
from harness.race import (
    WAYS,
    lbfgs,
    mean_ratio,
    ours,
    print_machine,
    print_table,
    ratio,
    run_once,
    two_digits,
)
from problems import zoo

from torch_regnewton import CubicNewton

ITERATIONS = 200
SHORTFALL = 1e-3
PATIENCE = 25
"""Times LBFGS's time, after which our run is stopped."""
OURS = WAYS | {"CubicNewton": ours(CubicNewton)}


def problem(build, seed):
    """In the form that the solvers of `race` take."""
    torch.manual_seed(seed)
    parameters, loss_of = build()

    def closure(optimizer, _, observe=lambda loss: None):
        def call():
            optimizer.zero_grad()
            (loss := loss_of()).backward()
            observe(loss)
            return loss

        return call

    return SimpleNamespace(model=lambda: parameters, closure=closure)


def speeds(build, seed, iterations):
    """LBFGS's seconds, and how many times as fast each of `OURS` is."""
    settings = [lbfgs(history, iterations) for history in (10, 100)]
    traces = [run_once(solve, problem(build, seed), -math.inf, 60).trace for solve in settings]
    reached = max(min(loss for _, loss in trace) for trace in traces)
    target = reached + SHORTFALL * (traces[0][0][1] - reached)
    peer = min(next(t for t, loss in trace if loss <= target) for trace in traces)
    runs = (
        run_once(solve, problem(build, seed), target, PATIENCE * peer) for (solve,) in OURS.values()
    )
    return peer, *(ratio(peer, run.seconds) or 0.0 for run in runs)


def compare(builders, most_seeds):
    rows, columns = [], []
    for build in builders:
        seeds, iterations = (1, 100) if build in zoo.ENCODERS else (most_seeds, ITERATIONS)
        runs = [speeds(build, seed, iterations) for seed in range(seeds)]
        peer, *ratios = (statistics.median_low(column) or None for column in zip(*runs))
        columns.append(ratios)
        size = sum(p.numel() for p in build()[0])
        rows.append([build.__name__.replace("_", " "), size, *map(two_digits, (peer, *ratios))])
    header = ["model", "parameters", "LBFGS, seconds", *OURS]
    print_table(header, [*rows, ["geometric mean", "", "", *map(mean_ratio, zip(*columns))]])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plain", action="store_true", help="leave out GPyTorch and the encoder")
    arguments = parser.parse_args()
    print_machine()
    speeds(zoo.rankings, 0, 20)  # pays for torch's imports
    compare(zoo.PLAIN if arguments.plain else zoo.MODELS, arguments.seeds)


if __name__ == "__main__":
    main()
