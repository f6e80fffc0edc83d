"""Peak memory and growth. Each case runs in a process of its own (Linux only)."""

import argparse
import math
import multiprocessing
import re
import time
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from harness.race import LBFGS, optimum, ours, print_machine, print_table, run_once
from problems.data_sets import load_sparse
from problems.heads import embeddings, logistic_head
from torch import nn

from torch_regnewton import RegNewton

LARGE_SOLVERS = {
    "RegNewton": RegNewton,
    "`low_memory=True`": partial(RegNewton, low_memory=True),
    "LBFGS": partial(
        torch.optim.LBFGS, line_search_fn="strong_wolfe", tolerance_grad=0, tolerance_change=0
    ),
}


def megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measured(case, *arguments):
    """Seconds, and the peak above a process that has imported torch; the data count."""
    warm_up = logistic_head(*embeddings(100, 8, 3))
    for solve in (*ours(), *LBFGS):
        run_once(solve, warm_up, 0, 0.05)
    idle = megabytes("VmRSS")
    work = case(*arguments)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of making the data
    started = time.perf_counter()
    work()
    return time.perf_counter() - started, megabytes("VmHWM") - idle, megabytes("VmHWM")


def head_of(source):
    return logistic_head(
        *(load_sparse("news20", source) if isinstance(source, str) else embeddings(*source))
    )


def fit(solver, source, target, limit):
    head, solve = head_of(source), ours()[0] if solver == "RegNewton" else LBFGS[0]
    return lambda: run_once(solve, head, target, limit)


def streamed(batches):
    """Batches are made on demand, as if read from disk."""
    model = nn.Linear(256, 10)
    optimizer = RegNewton(model.parameters(), weight_decay=1e-3, low_memory=True)

    def closure():
        for seed in range(batches):
            X = torch.rand(2000, 256, generator=torch.Generator().manual_seed(seed))
            (F.cross_entropy(model(X), X[:, :10].argmax(1)) / batches).backward()

    return lambda: [optimizer.step(closure) for _ in range(4)]


def large_model(solver, size):
    """A network of about `size` parameters."""
    torch.manual_seed(0)
    width = round(math.sqrt(size / 2))
    model = nn.Sequential(nn.Linear(width, width), nn.Tanh(), nn.Linear(width, width))
    X, optimizer = torch.randn(128, width), LARGE_SOLVERS[solver](model.parameters())

    def closure():
        optimizer.zero_grad()
        loss = F.mse_loss(model(X), X.sin()) + 1e-4 * model[0].weight.abs().pow(3).sum()
        loss.backward()
        return loss

    return lambda: [optimizer.step(closure) for _ in range(3)]


def long_run(steps):
    model, X = nn.Sequential(nn.Linear(20, 30), nn.Tanh(), nn.Linear(30, 1)), torch.randn(200, 20)
    optimizer = RegNewton(model.parameters(), minibatch=False, weight_decay=0.1)

    def work():
        for _ in range(steps):
            y = torch.randn(200, 1)
            optimizer.step(lambda y=y: F.mse_loss(model(X), y))

    return work


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder with news20.bz2")
    parser.add_argument("--only", default="", help="the cases with these words in their names")
    arguments = parser.parse_args()
    folder = arguments.data
    print_machine()
    cases = {}
    sources = [
        (10_000, 256, 10),
        (100_000, 256, 10),
        (1000, 20_000, 2),
        *([folder] if folder else []),
    ]
    for source in sources:
        name = "news20" if source == folder else "{} × {}, {} classes".format(*source)
        if arguments.only not in name:
            continue
        target = optimum(head_of(source)) * (1 + 1e-6)
        cases[f"{name}: RegNewton"] = fit, "RegNewton", source, target, 60
        cases[f"{name}: LBFGS, 10 s at most"] = fit, "LBFGS", source, target, 10
    cases |= {f"`low_memory`, {2000 * n} rows, 4 steps": (streamed, n) for n in (10, 100)}
    cases |= {
        f"{size:,} parameters: {solver}": (large_model, solver, size)
        for size in (10**5, 10**6, 10**7)
        for solver in LARGE_SOLVERS
    }
    cases |= {f"small network, {steps} steps": (long_run, steps) for steps in (100, 1000)}
    rows = []
    for name, case in cases.items():
        if arguments.only not in name:
            continue
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            elapsed, above_idle, whole = pool.apply(measured, case)
        rows.append([name, f"{elapsed:.2f}", f"{above_idle:.0f}", f"{whole:.0f}"])
    print_table(["case", "seconds", "peak MB above idle", "peak MB of the process"], rows)


if __name__ == "__main__":
    main()
