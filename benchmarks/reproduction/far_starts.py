"""The claims of Mishchenko 2021: convergence from starts where Newton's method fails."""

import warnings
from functools import partial

import torch
from problems.data_sets import load

from torch_regnewton import CubicNewton, RegNewton

from .problems import F64, Logistic, LogSumExp
from .traces import plot, print_steps, trace, trace_of

LIMIT, NEWTON_LIMIT = 100, 10


def logistic(name, folder):
    features, labels = load(name, folder)
    start = torch.ones(features.shape[1], dtype=F64)
    with warnings.catch_warnings(action="ignore"):  # torch calls CSR tensors a beta feature
        return Logistic(name, features, labels, 1 / len(labels), start, sparse=True)


def newton(problem, x):
    return x - torch.linalg.solve_ex(problem.hessian(x), problem.gradient(x))[0]


def compare(problem):
    run = partial(trace, problem, LIMIT, geometry="euclidean")

    def cubic(H):
        # Unlike search="fixed", this does not probe a convex loss for negative curvature.
        return run(CubicNewton, H=H, search=lambda trial: (True, H))

    return {
        "Newton": trace_of(problem, NEWTON_LIMIT, partial(newton, problem)),
        "RegNewton, H = L": run(RegNewton, H=problem.L, search="fixed"),
        "CubicNewton, H = L": cubic(problem.L),
        "RegNewton, H = L/1e4": run(RegNewton, H=problem.L / 1e4, search="fixed"),
        "CubicNewton, H = L/1e4": cubic(problem.L / 1e4),
        "RegNewton, adan": run(RegNewton, search="adan"),
        "RegNewton, adan+": run(RegNewton, search="adan+"),
        "CubicNewton, doubling": run(CubicNewton, search="doubling"),
    }


def run(arguments):
    names = ["mushrooms", "w8a"] if arguments.data else []
    if not names:
        print("mushrooms and w8a are left out: pass --data DIR.\n")
    problems = [*(logistic(name, arguments.data) for name in names), LogSumExp(0.5)]
    columns = {problem.name: compare(problem) for problem in problems}
    print_steps("steps to f − f* ≤ 1e-8", columns)
    if arguments.plots:
        plot(arguments.plots / "papers_far_starts.png", [columns])
