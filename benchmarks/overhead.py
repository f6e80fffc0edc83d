"""What small logistic fits cost besides their closure calls, here and in another checkout."""

import argparse
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

SETS = "wine", "breast_cancer", "german.numer", "mushrooms"
ROUNDS, REPEATS = 3, 9


def measure(folder):
    """For each set, milliseconds of overhead until the loss is within 10⁻⁴, and the steps."""
    import torch
    from harness.race import optimum, ours, run_once
    from problems.data_sets import load
    from problems.heads import logistic_head

    results = {}
    for name in SETS:
        X, y = load(name, folder)
        X = (X - X.mean(0)) / (X.std(0) + 1e-9)
        target, head = optimum(logistic_head(X, y)) * (1 + 1e-4), logistic_head(X.float(), y)
        closure = head.closure(torch.optim.SGD(parameters := head.model()), parameters)
        overheads = []
        for _ in range(REPEATS):
            reports = []
            (solve,) = ours(also=reports.append)
            seconds = run_once(solve, head, target, 10).seconds
            started = time.perf_counter()
            for _ in range(sum(report.closure_calls for report in reports)):
                closure()
            overheads.append(1e3 * (seconds - (time.perf_counter() - started)))
        results[name] = statistics.median(overheads), len(reports)
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder of data sets")
    parser.add_argument("other", help="a checkout of another release")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        sys.path.insert(0, arguments.other)
        print(json.dumps(measure(arguments.data)))
        return

    from harness.race import print_machine, print_table, two_digits

    runs = {str(Path(__file__).parents[1]): [], arguments.other: []}
    for _ in range(ROUNDS):  # in turns, so that both meet the same load
        for checkout, results in runs.items():
            command = [sys.executable, __file__, checkout, "--data", arguments.data, "--child"]
            results.append(json.loads(subprocess.check_output(command)))
    rows = []
    for name in SETS:
        (own, steps), (other, its_steps) = (min(r[name] for r in rs) for rs in runs.values())
        rows.append(
            [name, two_digits(own), steps, two_digits(other), its_steps, two_digits(own / other)]
        )
    print_machine()
    print_table(["", "overhead, ms", "steps", "the other's", "its steps", "ratio"], rows)


if __name__ == "__main__":
    main()
