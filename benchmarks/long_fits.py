"""RegNewton beside LBFGS on fields, tables and an ODE, in float32: to a target, and to the end.

The target is the least loss that any solver finds, plus 10⁻⁴ of the way there.
"""

import argparse
import math
import statistics

import torch
from harness.race import (
    lbfgs,
    mean_ratio,
    ours,
    print_machine,
    print_table,
    ratio,
    run_once,
    two_digits,
)
from models import problem
from problems import fields

SHORTFALL, SETTLED = 1e-4, 1e-5
LIMIT = 15
PEERS = [lbfgs(history, to_the_end=True) for history in (10, 100)]
OURS = [*ours(loop=True, to_the_end=True), *ours(to_the_end=True)]


def time_to(trace, target):
    return next((seconds for seconds, loss in trace if loss <= target), math.inf)


def figures(build, seed):
    traces = [run_once(s, problem(build, seed), -math.inf, LIMIT).trace for s in (*PEERS, *OURS)]
    least = min(loss for trace in traces for _, loss in trace)
    target = least + SHORTFALL * (traces[0][0][1] - least)
    peers, (loop, whole) = traces[: len(PEERS)], traces[len(PEERS) :]
    peer, (end, last) = min(time_to(trace, target) for trace in peers), whole[-1]
    # Of the histories that reach the target, the one that then stops first.
    arrivals = [trace for trace in peers if time_to(trace, target) < math.inf] or peers
    return (
        peer,
        *(time_to(trace, target) for trace in (loop, whole)),
        min(trace[-1][0] for trace in arrivals),
        loop[-1][0],
        end,
        1 - time_to(whole, last + SETTLED * abs(last)) / end,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    print_machine()
    figures(fields.inpainting, 0)  # pays for torch's imports
    rows, columns = [], []
    for build in fields.MODELS:
        runs = [figures(build, seed) for seed in seeds]
        *times, tail = map(statistics.median_low, zip(*runs))
        ratios = [ratio(times[peer], times[peer + way]) for peer in (0, 3) for way in (1, 2)]
        columns.append(ratios)
        size = sum(map(torch.numel, build()[0]))
        first = two_digits(times[0]) if times[0] < math.inf else "stops short"
        cells = first, *map(two_digits, (*ratios[:2], times[3], *ratios[2:]))
        rows.append([build.__name__.replace("_", " "), size, *cells, f"{tail:.0%}"])
    ways, means = ["`step` loop", "`minimize`"], [*map(mean_ratio, zip(*columns))]
    header = [
        "model",
        "parameters",
        "LBFGS to the target",
        *ways,
        "LBFGS to its end",
        *ways,
        "tail",
    ]
    print_table(header, [*rows, ["geometric mean", "", "", *means[:2], "", *means[2:], ""]])


if __name__ == "__main__":
    main()
