"""Badly scaled curve fits (NIST) and hard test functions, beside SciPy and torch LBFGS."""

import argparse
import warnings
from contextlib import suppress
from functools import partial

import classic
import hard
import nist
import torch
from race import print_table
from scipy import optimize

from torch_regnewton import Box, CubicNewton, RegNewton

MAX_STEPS = 2000


def newton(kind, **options):
    def solve(loss, residuals, start, *bounds):
        x = start.clone().requires_grad_()
        kind([x], prox=Box(*bounds) if bounds else None, **options).minimize(
            lambda: loss(x), max_steps=MAX_STEPS
        )
        return x.detach()

    return solve


def lbfgs(loss, residuals, start):
    x = start.clone().requires_grad_()
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS([x], max_iter=MAX_STEPS, max_eval=5 * MAX_STEPS, **options)

    def closure():
        optimizer.zero_grad()
        value = loss(x)
        value.backward()
        return value

    with suppress(IndexError, RuntimeError):  # its line search on a non-finite loss
        optimizer.step(closure)
    return x.detach()


def _on_arrays(function):
    return lambda x: function(torch.tensor(x)).numpy()


def _derivative(function):
    return _on_arrays(lambda x: torch.autograd.functional.jacobian(function, x, vectorize=True))


def trust_exact(loss, residuals, start):
    hessian = _on_arrays(lambda x: torch.autograd.functional.hessian(loss, x, vectorize=True))
    with suppress(ValueError, UnboundLocalError):  # on a non-finite Hessian
        result = optimize.minimize(
            _on_arrays(loss),
            start.numpy(),
            jac=_derivative(loss),
            hess=hessian,
            method="trust-exact",
            options={"maxiter": MAX_STEPS, "gtol": 1e-14},
        )
        return torch.tensor(result.x)
    return start


def scipy_bounded(method, **options):
    def solve(loss, residuals, start, lower, upper):
        hessian = _on_arrays(lambda x: torch.autograd.functional.hessian(loss, x, vectorize=True))
        with suppress(ValueError):  # on a non-finite Hessian
            result = optimize.minimize(
                _on_arrays(loss),
                start.numpy(),
                jac=_derivative(loss),
                hess=hessian if method == "trust-constr" else None,
                bounds=optimize.Bounds(lower.numpy(), upper.numpy()),
                method=method,
                options={"maxiter": MAX_STEPS, **options},
            )
            return torch.tensor(result.x).clamp(lower, upper)
        return start

    return solve


def levenberg_marquardt(loss, residuals, start):
    tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    result = optimize.least_squares(
        _on_arrays(residuals),
        start.numpy(),
        _derivative(residuals),
        method="lm",
        max_nfev=MAX_STEPS,
        **tolerances,
    )
    return torch.tensor(result.x)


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
