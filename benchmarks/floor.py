"""Where RegNewton's time goes, in units of one plain closure-and-gradient evaluation."""

import argparse
import statistics
import time
import timeit
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

import torch
from harness.race import optimum, ours, print_machine, print_table, run_once
from problems.data_sets import DENSE_SETS, load
from problems.heads import logistic_head

from torch_regnewton.curvature.linear.curvature import LinearCurvature
from torch_regnewton.engines.glm import engine
from torch_regnewton.glm import solver
from torch_regnewton.glm.hessian import SampledHessian
from torch_regnewton.objective import caller

PARTS = "closure", "recognition", "gradients", "solves", "searches"


def profile(head, target):
    spent = Counter()

    def timed(part, function):
        def call(*arguments):
            started = time.perf_counter()
            result = function(*arguments)
            spent[part] += time.perf_counter() - started
            return result

        return call

    with ExitStack() as stack:
        for part, owner, name in [
            ("closure", caller, "run_closure"),
            ("closure", caller, "run_unwatched"),
            ("recognition", LinearCurvature, "at"),
            ("recognition", engine, "recognize"),
            ("gradients", SampledHessian, "__init__"),
            ("solves", solver, "_direction"),
            ("searches", solver.GlmSolver, "search"),
        ]:
            stack.enter_context(patch.object(owner, name, timed(part, getattr(owner, name))))
        watch = run_once(ours()[0], head, target, 60)
    parts = [spent[part] for part in PARTS]
    return watch.seconds, *parts, watch.seconds - sum(parts), len(watch.trace)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder of data sets")
    folder, rows = parser.parse_args().data, []
    print_machine()
    for name in DENSE_SETS:
        head = logistic_head(*load(name, folder))
        target, parameters = optimum(head) * (1 + 1e-6), head.model()
        closure = head.closure(torch.optim.SGD(parameters), parameters)
        unit = statistics.median(timeit.repeat(closure, number=1, repeat=15))
        *times, steps = sorted(profile(head, target) for _ in range(3))[1]
        rows.append([name, f"{unit * 1e3:.2f}", steps, *(f"{part / unit:.1f}" for part in times)])
    header = ["unit, ms", "steps", "total", *PARTS, "the rest"]
    print_table(["", *header], rows)


if __name__ == "__main__":
    main()
