"""A small regression network, fitted with each kind of curvature and by LBFGS."""

import argparse
import statistics
from types import SimpleNamespace

import torch
from harness.race import lbfgs, ours, print_machine, print_table, run_once, seconds
from torch import nn


def regression(seed):
    torch.manual_seed(seed)
    X = 2 * torch.rand(1000, 4, dtype=torch.float64) - 1
    y = (3 * X[:, :1]).sin() * X[:, 1:2] + X[:, 2:3] * X[:, 3:]
    layers = nn.Linear(4, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 1)
    model = nn.Sequential(*layers).double()
    return model, lambda: nn.functional.mse_loss(model(X), y)


def as_head(model, loss):
    def closure(optimizer, parameters, observe=lambda loss: None):
        def call():
            optimizer.zero_grad()
            value = loss()
            value.backward()
            observe(value)
            return value

        return call

    return SimpleNamespace(model=lambda: list(model.parameters()), closure=closure)


def compare(build, solvers, targets, seeds, limit):
    rows = []
    for name, solve in solvers.items():
        traces = [
            run_once(solve, as_head(*build(seed)), min(targets), limit).trace for seed in seeds
        ]
        times = [
            statistics.median(
                next((t for t, f in trace if f <= target), torch.inf) for trace in traces
            )
            for target in targets
        ]
        least = statistics.median(min(f for _, f in trace) for trace in traces)
        rows.append([name, *(seconds(time, limit) for time in times), f"{least:.1e}"])
    print_table(["solver", *(f"seconds to {target:.0e}" for target in targets), "last loss"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=5, help="seconds for one run")
    arguments = parser.parse_args()
    print_machine()
    kinds = "auto", "gauss-newton", "secant", "hessian"
    solvers = {f'`"{kind}"`': ours(curvature=kind)[0] for kind in kinds}
    solvers["torch LBFGS"] = lbfgs(100)
    for solve in solvers.values():  # pay for torch's imports
        run_once(solve, as_head(*regression(0)), 0, 0.5)
    compare(regression, solvers, [1e-3, 1e-5, 1e-8], range(arguments.seeds), arguments.limit)


if __name__ == "__main__":
    main()
