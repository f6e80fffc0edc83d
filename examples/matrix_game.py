"""A zero-sum game, min over x of max over y of xᵀAy, where both players mix their strategies.

Gradient descent-ascent circles the equilibrium, extragradient creeps toward it, and DualNewton
reaches it in a few steps. The duality gap max(xᵀA) − min(Ay) is zero exactly at an equilibrium.
"""

import argparse

import torch

from torch_regnewton import DualNewton, Simplex


def even_strategies(A):
    return [torch.full((size,), 1 / size, dtype=A.dtype) for size in A.shape]


def duality_gap(A, x, y):
    return ((x @ A).max() - (A @ y).min()).item()


def dual_newton(A):
    x, y = (strategy.requires_grad_() for strategy in even_strategies(A))
    gaps = [duality_gap(A, x, y)]
    optimizer = DualNewton(
        [{"params": [x]}, {"params": [y], "maximize": True}],
        prox=Simplex(),
        logger=lambda report: gaps.append(duality_gap(A, x, y)),
    )
    optimizer.minimize(lambda: x @ A @ y)
    return gaps


def first_order(A, steps, look_ahead):
    """Projected descent-ascent; with `look_ahead`, Korpelevich's extragradient method."""
    rate, project = 0.9 / torch.linalg.matrix_norm(A, 2), Simplex().project
    x, y = even_strategies(A)

    def move(seen_x, seen_y):
        return project(x - rate * A @ seen_y), project(y + rate * seen_x @ A)

    gaps = [duality_gap(A, x, y)]
    for _ in range(steps):
        x, y = move(*move(x, y)) if look_ahead else move(x, y)
        gaps.append(duality_gap(A, x, y))
    return gaps


def plot(runs, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.2), layout="constrained")
    panel = figure.subplots()
    for name, gaps in runs.items():
        panel.loglog(range(1, len(gaps) + 1), gaps, label=name)
    panel.set(xlabel="step + 1", ylabel="duality gap")
    panel.legend()
    figure.savefig(file, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3000, help="of the first-order methods")
    parser.add_argument("--plot", metavar="FILE", help="save the gaps as an image")
    arguments = parser.parse_args()
    A = torch.randn(30, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    runs = {
        "descent-ascent": first_order(A, arguments.steps, look_ahead=False),
        "extragradient": first_order(A, arguments.steps, look_ahead=True),
        "DualNewton": dual_newton(A),
    }
    for name, gaps in runs.items():
        print(f"{name:15} duality gap {gaps[-1]:.1e} after {len(gaps) - 1} steps")
    if arguments.plot:
        plot(runs, arguments.plot)


if __name__ == "__main__":
    main()
