"""A physics-informed network for −Δu = 2π² sin πx sin πy on the unit square, u = 0 on its edge.

With curvature="gauss-newton", RegNewton is a Levenberg-Marquardt method, from the same closure.
"""

import argparse
import math
import time

import torch
from torch import nn

from torch_regnewton import RegNewton


def solution(points):
    return (math.pi * points).sin().prod(1, keepdim=True)


def build(seed=0):
    """The network, and a function that computes its loss."""
    torch.manual_seed(seed)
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", type=float, default=1e-8, help="stop at this loss")
    target = parser.parse_args().target

    model, loss = build()
    optimizer = RegNewton(model.parameters(), curvature="gauss-newton")
    started = time.perf_counter()
    for step in range(1, 1001):
        optimizer.step(loss)
        report = optimizer.report
        done = report.loss <= target or report.status != "running"
        if done or step % 20 == 0:
            print(f"step {step:4d}  loss {report.loss:.2e}  {time.perf_counter() - started:.1f} s")
        if done:
            break
    unseen = torch.rand(10_000, 2, dtype=torch.float64)
    print(f"largest error on unseen points: {(model(unseen) - solution(unseen)).abs().max():.1e}")


if __name__ == "__main__":
    main()
