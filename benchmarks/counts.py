"""Closure calls and Hessian-vector products on the benchmarks' problems, beside those on record.

Unlike times they repeat exactly on one machine, so they show what a change has done to the methods.
A problem's target is its last loss in `counts.json`, less a ten thousandth of the way there.
"""

import argparse
import json
import math
import statistics
import warnings
from functools import partial
from itertools import accumulate
from pathlib import Path

import torch
from harness.race import print_table, two_digits
from problems import classic, equations, fields, nist, variants, zoo
from problems.data_sets import DENSE_SETS, load
from problems.heads import logistic_head

from torch_regnewton import L1, Box, RegNewton

RECORD = Path(__file__).with_name("counts.json")
SHORTFALL = 1e-4
STEPS = {"zoo": 40, "equations": 15}
"""For problems on which a run gains for ever."""


def of_head(head, prox=None):
    weight, bias = head.model()
    groups = [{"params": [weight], "prox": prox}, {"params": [bias]}]
    return groups, lambda: head.objective(weight, bias)


def of_function(loss, start):
    x = torch.as_tensor(start, dtype=torch.float64).clone().requires_grad_()
    return [x], lambda: loss(x)


def of_equation(build):
    torch.set_default_dtype(torch.float64)
    return build()[:2]


def problems(folder):
    """Each as its group, its name, and a function that gives its parameters and its loss."""
    for name in DENSE_SETS:
        head = logistic_head(*load(name, folder))
        yield "logistic, float64", name, partial(of_head, head)
        yield "logistic, float32", name, partial(of_head, head.to(torch.float32))
        if head.outputs == 1:
            yield "L1", name, partial(of_head, head, L1(1e-3))
            yield "bounds", name, partial(of_head, head, Box(-0.3, 0.3))
    head = logistic_head(*load("banking77", folder, torch.float32))
    yield "logistic, float32", "banking77", partial(of_head, head)
    for name, head in (variants.losses(folder) | variants.spellings(folder)).items():
        yield "heads", name, partial(of_head, head)
    for build in (*zoo.PLAIN, *fields.FIELDS[:3]):
        yield "zoo", build.__name__, build
    for name, (loss, start, *_) in classic.PROBLEMS.items():
        yield "classic", name, partial(of_function, loss, start)
    for name in nist.MODELS:
        residuals, starts, _ = nist.load(name, folder)
        yield "NIST", name, partial(of_function, lambda b, r=residuals: r(b) @ r(b), starts[0])
    for build in equations.EQUATIONS:
        yield "equations", build.__name__, partial(of_equation, build)


def count(build, steps, target):
    """Both pairs of counts are closure calls and products. Without a `target`, it sets its own."""
    torch.manual_seed(0)
    (parameters, loss), reports = build(), []
    first = loss().item()
    with warnings.catch_warnings(action="ignore"):
        last = RegNewton(parameters, logger=reports.append).minimize(loss, max_steps=steps)
    torch.set_default_dtype(torch.float32)
    target = last.loss + SHORTFALL * abs(first - last.loss) if target is None else target
    calls, products = (r.closure_calls for r in reports), (r.hvps for r in reports)
    spent = list(zip(accumulate(calls), accumulate(products)))
    reached = next((pair for pair, r in zip(spent, reports) if r.loss <= target), None)
    ending = {"loss": last.loss, "status": last.status}
    return {"target": target, "to the target": reached, "in all": spent[-1], **ending}


def cost(counts):
    """A product counts as two calls."""
    return counts[0] + 2 * counts[1]


def compare(new, old):
    rows = []
    for group, runs in new.items():
        row, missed = [group, len(runs)], [name for name in runs if not runs[name]["to the target"]]
        for part in "to the target", "in all":
            pairs = ((run[part], old[group][name][part]) for name, run in runs.items())
            ratios = [cost(now) / cost(then) for now, then in pairs if now] or [math.nan]
            row += map(two_digits, (statistics.geometric_mean(ratios), max(ratios)))
        rows.append([*row, ", ".join(missed)])
    header = ["cost over the record's", "problems", "to the target", "worst", "in all", "worst"]
    print_table([*header, "short of the target"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", required=True, help="the folder of data sets")
    parser.add_argument("--record", type=Path, default=RECORD, help="written if it does not exist")
    parser.add_argument("--groups", nargs="+", help="as the table names them; all by default")
    arguments, new = parser.parse_args(), {}
    torch.set_num_threads(1)  # sums round alike only on equally many
    old = json.loads(arguments.record.read_text()) if arguments.record.exists() else None
    for group, name, build in problems(arguments.data):
        if group in (arguments.groups or [group]):
            target = old[group][name]["target"] if old else None
            new.setdefault(group, {})[name] = count(build, STEPS.get(group, 1000), target)
    if old:
        compare(new, old)
    else:
        groups = (
            f"{json.dumps(group)}: {{\n"
            + ",\n".join(f"  {json.dumps(name)}: {json.dumps(run)}" for name, run in runs.items())
            + "\n}"
            for group, runs in new.items()
        )
        arguments.record.write_text("{\n" + ",\n".join(groups) + "\n}\n")


if __name__ == "__main__":
    main()
