"""Badly scaled curve fits (NIST) and hard test functions, beside SciPy and torch LBFGS."""

import argparse
import warnings
from functools import partial

import torch
from harness.race import print_table
from peers.small_fits import MAX_STEPS, lbfgs, levenberg_marquardt, scipy_bounded, trust_exact
from problems import classic, hard, nist

from torch_regnewton import Box, CubicNewton, RegNewton


def newton(kind, **options):
    def solve(loss, residuals, start, *bounds):
        x = start.clone().requires_grad_()
        kind([x], prox=Box(*bounds) if bounds else None, **options).minimize(
            lambda: loss(x), max_steps=MAX_STEPS
        )
        return x.detach()

    return solve


GENERAL = {
    "CubicNewton": newton(CubicNewton),
    "RegNewton": newton(RegNewton),
    "SciPy trust-exact": trust_exact,
    "torch LBFGS": lbfgs,
}
BOUNDED = {
    "CubicNewton": newton(CubicNewton),
    "RegNewton": newton(RegNewton),
    "SciPy L-BFGS-B": scipy_bounded("L-BFGS-B", ftol=0, gtol=0, maxcor=40),
    "SciPy trust-constr": scipy_bounded("trust-constr", gtol=1e-14, xtol=1e-14, barrier_tol=1e-14),
}
LEAST_SQUARES = {
    "CubicNewton, Gauss-Newton": newton(CubicNewton, curvature="gauss-newton"),
    "RegNewton, Gauss-Newton": newton(RegNewton, curvature="gauss-newton"),
    "SciPy Levenberg-Marquardt": levenberg_marquardt,
}


def nist_misses(solve, folder):
    for name in nist.MODELS:
        residuals, starts, certified = nist.load(name, folder)
        for number, start in enumerate(starts, 1):
            x = solve(lambda b, r=residuals: r(b).square().sum(), residuals, start)
            if not nist.is_certified(x, certified):
                yield f"{name}/{number}"


def function_misses(problems, solve):
    for name, (loss, start, least, *bounds) in problems.items():
        start = torch.tensor(start, dtype=torch.float64)
        x = solve(loss, None, start, *(start.new_tensor(b).expand_as(start) for b in bounds))
        if not classic.is_solved(float(loss(x)), least):
            yield name


def report(solvers, misses_of, total):
    rows = []
    for name, solve in solvers.items():
        misses = list(misses_of(solve))
        listed = "; ".join(misses) if len(misses) <= 10 else f"{len(misses)} of them"
        rows.append([name, total - len(misses), listed])
    print_table(["solver", f"solved, of {total}", "missed"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a folder with nist/*.dat; without it, NIST is left out")
    folder = parser.parse_args().data
    warnings.simplefilter("ignore")
    for solvers, problems in (
        (GENERAL, classic.PROBLEMS),
        (GENERAL, hard.PROBLEMS),
        (BOUNDED, hard.BOUNDED),
    ):
        report(solvers, partial(function_misses, problems), len(problems))
    if folder:
        report(
            GENERAL | LEAST_SQUARES, lambda solve: nist_misses(solve, folder), 2 * len(nist.MODELS)
        )


if __name__ == "__main__":
    main()
