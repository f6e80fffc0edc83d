"""Time to a logistic regression's optimum, beside every peer that is installed."""

import argparse
import math

import torch
from data_sets import DENSE_SETS, load
from heads import logistic_head
from peers import fastest, other_peers, torch_peers
from race import geometric_mean, optimum, ours, print_machine, print_table, race, seconds

from torch_regnewton import CubicNewton

ACCURACY = {"float64": 1e-6, "float32": 1e-4}
OURS = {
    "RegNewton": ours(),
    "CubicNewton": ours(CubicNewton),
    "RegNewton, step loop": ours(loop=True),
}


def measure(name, arguments):
    exact = logistic_head(*load(name, arguments.data)).to(arguments.device)
    best, head = optimum(exact), exact.to(getattr(torch, arguments.dtype))
    target = best * (1 + ACCURACY[arguments.dtype])
    solvers = OURS | torch_peers(head) | other_peers(head)
    runs = {
        solver: race(settings, head, target, arguments.limit, arguments.repeats)
        for solver, settings in solvers.items()
        if settings and (solver in OURS or not arguments.peers or solver in arguments.peers)
    }
    return best, runs, list(torch_peers(head)), list(other_peers(head))


def plot(results, accuracy, path):
    import matplotlib.pyplot as plt

    columns = min(4, len(results))
    rows = math.ceil(len(results) / columns)
    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(3 * columns, 2.6 * rows + 0.5),
        squeeze=False,
        sharey=True,
        layout="constrained",
    )
    colours, lines = {}, {}
    for axis, (name, (best, runs, *_)) in zip(axes.flat, results.items()):
        for solver, run in runs.items():
            if solver == "RegNewton, step loop" or not run.trace:
                continue
            times, losses = torch.tensor(run.trace, dtype=torch.float64, device="cpu").T
            gaps = (losses.nan_to_num(math.inf).cummin(0).values / best - 1).clamp_min(
                accuracy / 10
            )
            colour = colours.setdefault(solver, f"C{len(colours)}")
            style = {
                "linewidth": 2.4 if solver in OURS else 1.1,
                "marker": "o" if len(times) == 1 else None,
            }
            (lines[solver],) = axis.loglog(times, gaps, color=colour, **style)
        axis.axhline(accuracy, color="grey", linestyle=":")
        axis.set(title=name, xlabel="seconds", ylim=(accuracy / 12, 50))
    for axis in axes[:, 0]:
        axis.set_ylabel("f / f* − 1")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=8, frameon=False)
    figure.savefig(path, dpi=80)


def report(results, limit):
    times = {
        name: {s: run.seconds for s, run in result[1].items()} for name, result in results.items()
    }
    _, _, in_torch, outside = next(iter(results.values()))
    solvers = [s for s in (*OURS, *in_torch, *outside) if any(s in row for row in times.values())]
    print_table(
        ["seconds", *solvers],
        [
            [name, *(seconds(row[s], limit) if s in row else "" for s in solvers)]
            for name, row in times.items()
        ],
    )
    # A peer that ran out of time counts as if it had finished at the limit.
    rivals = {
        "torch LBFGS": ["torch LBFGS"],
        "fastest PyTorch peer": in_torch,
        "fastest peer of any kind": in_torch + outside,
        "CubicNewton": ["CubicNewton"],
    }
    ratios = {
        rival: [min(fastest(row, names), limit) / row["RegNewton"] for row in times.values()]
        for rival, names in rivals.items()
    }
    print_table(
        ["time over RegNewton's", *times, "geometric mean"],
        [
            [rival, *(f"{r:.1f}" for r in row), f"**{geometric_mean(row):.2f}**"]
            for rival, row in ratios.items()
        ],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of data sets; without it, only bundled ones")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--peers", nargs="+", help="names of the peers to run; all by default")
    parser.add_argument("--dtype", choices=ACCURACY, default="float64")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--limit", type=float, default=10, help="seconds for one run")
    parser.add_argument("--plot", help="write loss against time to this image file")
    arguments = parser.parse_args()
    names = arguments.sets or (
        DENSE_SETS if arguments.data else ("digits", "breast_cancer", "mnist5k")
    )
    print_machine()
    results = {name: measure(name, arguments) for name in names}
    report(results, arguments.limit)
    if arguments.plot:
        plot(results, ACCURACY[arguments.dtype], arguments.plot)


if __name__ == "__main__":
    main()
