"""The three experiments of Doikov and Nesterov 2023 (§7), in the metric B = AᵀA."""

from functools import partial

import torch

from torch_regnewton import (
    AcceleratedCubicNewton,
    AcceleratedRegNewton,
    CubicNewton,
    Metric,
    RegNewton,
)

from .problems import LogSumExp
from .traces import plot, print_steps, trace, trace_of

LIMIT = 600
TEXTBOOK_LIMITS = {1.0: 100, 0.1: LIMIT}
"""For each μ, the steps of the accelerated methods without restarts, which are slow."""


def damped_newton(problem, tau, x):
    """x − α(G + τB)⁻¹g, halving α until the loss falls by α‖g‖*²/2."""
    g, loss = problem.gradient(x), problem.loss(x)
    direction = torch.linalg.solve(problem.hessian(x) + tau * problem.B, g)
    wanted = g @ torch.linalg.solve(problem.B, g) / 2
    for halvings in range(60):
        alpha = 0.5**halvings
        if loss - problem.loss(x - alpha * direction) >= alpha * wanted:
            break
    return x - alpha * direction


def experiments(problem):
    run = partial(trace, problem, geometry=Metric(problem.B), solver="dense")
    L = problem.L_in_B
    run, textbook = (
        partial(run, LIMIT),
        partial(run, TEXTBOOK_LIMITS[problem.mu], H=L, restart=False),
    )
    fixed = {
        "RegNewton, fixed": run(RegNewton, H=L, search="fixed"),
        "CubicNewton, fixed": run(CubicNewton, H=L, search="fixed"),
    }
    accelerated = {
        "AcceleratedRegNewton, no restarts": textbook(AcceleratedRegNewton),
        "AcceleratedCubicNewton, no restarts": textbook(AcceleratedCubicNewton),
        "AcceleratedCubicNewton, restarts": run(AcceleratedCubicNewton, H=L),
    }
    adaptive = {
        "RegNewton, doubling": run(RegNewton, H=1e-8 * L, search="doubling"),
        "CubicNewton, doubling": run(CubicNewton, H=1e-8 * L, search="doubling"),
        "RegNewton, auto": run(RegNewton, curvature="hessian"),
    }
    damped = {
        f"damped, τ = {tau:g}": trace_of(problem, LIMIT, partial(damped_newton, problem, tau))
        for tau in (1e-2, 1e-6, 1e-10)
    }
    searched = {"RegNewton, doubling": adaptive["RegNewton, doubling"]}
    return fixed | accelerated, fixed | adaptive, searched | damped


def run(arguments):
    results = {problem.name: experiments(problem) for problem in map(LogSumExp, TEXTBOOK_LIMITS)}
    figures = [{name: runs[index] for name, runs in results.items()} for index in range(3)]
    merged = {name: first | second | third for name, (first, second, third) in results.items()}
    print_steps("steps to f − f* ≤ 1e-8", merged)
    if arguments.plots:
        plot(arguments.plots / "papers_log_sum_exp.png", figures)
