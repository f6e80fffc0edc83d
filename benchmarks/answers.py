"""Is the answer right, and is "converged" true? A seeded sweep of awkward regressions."""

import argparse
import time
import warnings
from collections import defaultdict
from dataclasses import dataclass
from multiprocessing import get_context

import torch
from harness.race import print_machine, print_table
from problems.dirty import DIRT, DirtyFit
from problems.regressions import Regression

ACCURACY = {torch.float32: 1e-4, torch.float64: 1e-8}


@dataclass(frozen=True)
class Result:
    case: Regression
    status: str
    excess: float
    """The objective above the reference's, relative to that."""
    steps: int = 0
    products: int = 0

    @property
    def right(self):
        return self.excess <= ACCURACY[self.case.dtype]

    @property
    def false_convergence(self):
        return self.status == "converged" and not self.right


def judge(case, max_steps=1000):
    best = case.objective(*case.reference())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parameters, reports = case.fit(max_steps)
    except (RuntimeError, FloatingPointError) as error:
        return Result(case, f"raised {error!s:.60}", float("inf"))
    excess = (case.objective(*parameters) - best) / max(abs(best), 0.1)
    products = sum(report.hvps for report in reports)
    return Result(case, reports[-1].status, excess, len(reports), products)


def judge_dirty(case):
    """Whether it is right, and whether it says "converged"."""
    with warnings.catch_warnings(action="ignore"):
        *parameters, report = case.fit()
    excess = case.objective(*parameters) / case.least() - 1
    if not (is_right := excess <= case.accuracy):
        print(case, report.status, f"{excess:.1e}", flush=True)
    return case.dirt, is_right, report.converged


def dirty_summary(label, results):
    right = [converged for _, is_right, converged in results if is_right]
    false = sum(converged and not is_right for _, is_right, converged in results)
    return [label, len(results), len(right), sum(right), false]


def summary(label, results):
    def median(name):
        return sorted(getattr(result, name) for result in results)[len(results) // 2]

    right = [result for result in results if result.right]
    converged = sum(result.status == "converged" for result in right)
    false = sum(result.false_convergence for result in results)
    return [label, len(results), len(right), converged, false, median("steps"), median("products")]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=600)
    parser.add_argument("--dirty", type=int, default=300, help="how many fits on dirty data")
    arguments = parser.parse_args()
    print_machine()
    groups, started = defaultdict(list), time.perf_counter()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with get_context("spawn").Pool(initializer=torch.set_num_threads, initargs=(1,)) as pool:
        for result in pool.imap(judge, map(Regression.draw, seeds)):
            groups[result.case.optimizer].append(result)
            if not result.right or result.status != "converged":
                print(result, flush=True)
        dirty_seeds = range(arguments.first, arguments.first + arguments.dirty)
        dirty = pool.map(judge_dirty, map(DirtyFit.draw, dirty_seeds), chunksize=4)
    everything = [result for results in groups.values() for result in results]
    header = ["fits", "right", 'right and "converged"', 'false "converged"', "steps", "products"]
    rows = [summary(name, groups[name]) for name in sorted(groups)]
    print_table(["optimizer", *header], [*rows, summary("all", everything)] if rows else [])
    rows = [dirty_summary(dirt, [each for each in dirty if each[0] == dirt]) for dirt in DIRT]
    print_table(["data", *header[:4]], [*rows, dirty_summary("all", dirty)])
    print(f"{time.perf_counter() - started:.0f} seconds")


if __name__ == "__main__":
    main()
