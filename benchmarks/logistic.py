"""Time to a logistic regression's optimum, beside every peer that is installed."""

import argparse
import math

import torch
from harness.race import (
    LBFGS_TO_THE_END,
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
from peers.linear import other_peers, standardized_peers, torch_peers
from problems.data_sets import DENSE_SETS, load
from problems.heads import logistic_head
from tqdm import tqdm

from torch_regnewton import CubicNewton

ACCURACY = {"float64": 1e-6, "float32": 1e-4}
OURS = {
    "RegNewton": ours(),
    "CubicNewton": ours(CubicNewton),
    "RegNewton, step loop": ours(loop=True),
    "step loop, to the end": ours(loop=True, to_the_end=True),
}
ENDING = {"LBFGS, to the end": LBFGS_TO_THE_END}
IN_TORCH = ("torch LBFGS", "pytorch-minimize", "torchzero", "OPTAMI")
RACES = [
    ("RegNewton, step loop", "torch LBFGS", ("torch LBFGS",)),
    ("step loop, to the end", "LBFGS, to the end", ("LBFGS, to the end",)),
    ("RegNewton", "torch LBFGS", ("torch LBFGS",)),
    ("RegNewton", "fastest PyTorch peer", IN_TORCH),
    ("RegNewton", "fastest peer of any kind", (*IN_TORCH, "scikit-learn", "glum")),
]
"""Our solver, and a name for some peers, of which the fastest counts."""


def measure(name, arguments):
    """f*, the runs on the data as given, and those of the peers on standardized data."""
    exact = logistic_head(*load(name, arguments.data)).to(arguments.device)
    best, head = optimum(exact), exact.to(getattr(torch, arguments.dtype))
    target = best * (1 + ACCURACY[arguments.dtype])

    def run(solvers):
        return {
            solver: race(settings, head, target, arguments.limit, arguments.repeats)
            for solver, settings in solvers.items()
            if settings
            and (solver in OURS | ENDING or not arguments.peers or solver in arguments.peers)
        }

    given = run(OURS | ENDING | torch_peers(head) | other_peers(head))
    if arguments.as_given:
        return best, given, {}
    forms = head.standardized(), head.centred()
    ending = {name: [s for form in forms for s in on(form, own)] for name, own in ENDING.items()}
    return best, given, run(ending | standardized_peers(head))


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
            if "step loop" in solver or solver in ENDING or not run.trace:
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


def report(results):
    given = {name: runs for name, (_, runs, _) in results.items()}
    standardized = {name: runs for name, (_, _, runs) in results.items()}
    for title, table in ("as given", given), ("standardized", standardized):
        solvers = list(dict.fromkeys(solver for runs in table.values() for solver in runs))
        if not solvers:
            continue
        print_table(
            [f"seconds, {title}", *solvers],
            [
                [name, *(outcome(runs[s]) if s in runs else "" for s in solvers)]
                for name, runs in table.items()
            ],
        )

    def lead(name, own, solvers, tables):
        times = [t[name][s].seconds for t in tables for s in solvers if s in t[name]]
        return ratio(min(times, default=math.inf), given[name][own].seconds)

    forms = {"as given": [given], "standardized": [standardized], "either": [given, standardized]}
    forms = forms if any(standardized.values()) else {"as given": [given]}
    rows = []
    for form, tables in forms.items():
        for own, rival, solvers in RACES:
            ratios = [lead(name, own, solvers, tables) for name in results]
            rows.append([own, rival, form, *map(two_digits, ratios), mean_ratio(ratios)])
    print_table(["ours", "the peer's time over ours", "data", *results, "geometric mean"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of data sets; without it, only bundled ones")
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--peers", nargs="+", help="names of the peers to run; all by default")
    parser.add_argument("--as-given", action="store_true", help="skip the standardized data")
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
    results = {name: measure(name, arguments) for name in tqdm(names, disable=None)}
    report(results)
    if arguments.plot:
        plot(results, ACCURACY[arguments.dtype], arguments.plot)


if __name__ == "__main__":
    main()
