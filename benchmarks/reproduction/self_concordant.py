"""The four tables of Dvurechensky and Nesterov 2018 (§6): steps until ν ≤ 1/(2M)."""

import math

import torch
from harness.race import print_table
from problems.data_sets import load

from torch_regnewton import DampedNewton, PathFollowingNewton

from .problems import DualFeasibility, Logistic, uniform

METHODS = {
    "damped, fixed": (DampedNewton, False),
    "path, fixed": (PathFollowingNewton, False),
    "damped, adaptive": (DampedNewton, True),
    "path, adaptive": (PathFollowingNewton, True),
}
LIMIT = 20_000


def decrements(problem, kind, adaptive, **options):
    """Mν at each iterate, up to the first in the region of quadratic convergence."""
    x, history = problem.variable(), []
    optimizer = kind([x], M=problem.M, adaptive=adaptive, **options)
    while len(history) < LIMIT and (not history or history[-1] > 1 / 2):
        optimizer.step(lambda: problem.loss(x))
        history.append(problem.M * optimizer.decrement)
    return history


def compare(problems, plot_path, **options):
    """`problems` maps a row's label to its problem. The plot is of the last."""
    rows = []
    for label, problem in problems.items():
        runs = {name: decrements(problem, *method, **options) for name, method in METHODS.items()}
        Delta = problem.M**2 * (float(problem.loss(problem.start)) - problem.best)
        bound = Delta / (1 / 2 - math.log(3 / 2))  # (2.14)
        rows.append([label, *(len(history) - 1 for history in runs.values()), f"{bound:.0f}"])
    print_table(["steps to Mν ≤ ½", *METHODS, "bound for damped"], rows)
    if plot_path:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 3.2), layout="constrained")
        panel = figure.subplots()
        for (name, history), style in zip(runs.items(), ("-", "-", "--", "--")):
            panel.loglog(range(1, len(history) + 1), history, style, label=name)
        panel.set(title=f"{problem.name}, {label}", xlabel="step + 1", ylabel="Mν")
        panel.legend(fontsize=8)
        figure.savefig(plot_path, dpi=80)


def run_logistic(arguments):
    features, labels = load("breast_cancer")
    features = (features - features.mean(0)) / features.std(0)
    features /= features.norm(dim=1, keepdim=True)
    problems = {}
    for kappa, distances in {1e-4: (10, 100), 1e-1: (100, 400)}.items():
        for distance in distances:
            start = uniform(features.shape[1], seed=distance) - 0.5
            start *= distance / start.norm()
            label = f"κ = {kappa:g}, ‖x₀‖ = {distance}"
            problems[label] = Logistic("logistic regression", features, labels, kappa, start)
    compare(problems, arguments.plots and arguments.plots / "papers_logistic.png", solver="dense")


def run_feasibility(arguments):
    problems = {f"100 × 1000, seed {seed}": DualFeasibility(100, 1000, seed) for seed in range(2)}
    path = arguments.plots and arguments.plots / "papers_feasibility.png"
    compare(problems, path, solver="dense")


def run_large_feasibility(arguments):
    problem = DualFeasibility(1000, 5000, dtype=torch.float32)
    compare({"1000 × 5000, seed 0": problem}, None, solver="cg", tuned=False)
