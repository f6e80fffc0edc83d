"""A physics-informed network for −Δu = 2π² sin πx sin πy on the unit square, u = 0 on its edge.

RegNewton sees that the loss is a sum of squares, and takes Gauss-Newton steps by itself.
"""

import argparse
import math
import time

import matplotlib.pyplot as plt
import torch
from torch import nn

from torch_regnewton import RegNewton


def solution(points):
    return (math.pi * points).sin().prod(1, keepdim=True)


def build():
    """The network, and a function that computes its loss."""
    torch.manual_seed(0)
    layers = nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)
    model = nn.Sequential(*layers).double()
    inside = torch.rand(400, 2, dtype=torch.float64)
    edge = torch.rand(200, 2, dtype=torch.float64)
    edge[:100, 0], edge[100:, 1] = torch.arange(100) % 2, torch.arange(100) % 2
    source = 2 * math.pi**2 * solution(inside)[:, 0]

    def loss():
        points = inside.clone().requires_grad_()
        (slope,) = torch.autograd.grad(model(points).sum(), points, create_graph=True)
        laplacian = sum(
            torch.autograd.grad(slope[:, axis].sum(), points, create_graph=True)[0][:, axis]
            for axis in range(2)
        )
        return (laplacian + source).square().mean() + model(edge).square().mean()

    return model, loss


def draw(values, errors, file):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    reach = errors.abs().max()
    styles = {"solution": {}, "error": {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}}
    for axis, field, (title, style) in zip(axes, (values, errors), styles.items()):
        figure.colorbar(axis.imshow(field.T, origin="lower", extent=(0, 1, 0, 1), **style))
        axis.set(title=title, xlabel="x", ylabel="y")
    figure.savefig(file, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", type=float, default=1e-13, help="stop at this loss")
    parser.add_argument("--plot", default="pinn.png", help="the file to draw in")
    arguments = parser.parse_args()

    model, loss = build()
    optimizer = RegNewton(model.parameters())
    started = time.perf_counter()
    for step in range(1, 301):
        optimizer.step(loss)
        report = optimizer.report
        done = report.loss <= arguments.target or report.status != "running"
        if done or step % 5 == 0:
            elapsed = time.perf_counter() - started
            print(f"step {step:3d}  loss {report.loss:.2e}  {elapsed:.1f} s  {report.curvature}")
        if done:
            break

    grid = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 101, dtype=torch.float64)])
    values = model(grid).detach()
    errors = values - solution(grid)
    print(f"largest error on unseen points: {errors.abs().max():.1e}")
    draw(values.view(101, 101), errors.view(101, 101), arguments.plot)
    print(f"drawn in {arguments.plot}")


if __name__ == "__main__":
    main()
