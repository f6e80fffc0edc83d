"""Error against time on the physics-informed networks of `evolution` and `equations`.

Every solver starts from the same network, and gets the same time. Errors are medians over seeds.
"""

import argparse
import importlib
import statistics
import sys
import time
import warnings
from contextlib import suppress

import torch
from harness.race import Finished, print_machine, print_table, two_digits
from problems import equations, evolution

from torch_regnewton import RegNewton

ADAM_SHARE = 0.2
SAMPLES = 40
MOST_DENSE = 6000
"""Parameters, for a peer that keeps a whole matrix."""


class Run:
    """Samples the error at even times, with the clock stopped, and ends the solver."""

    def __init__(self, build, seed, seconds):
        torch.manual_seed(seed)
        self.parameters, self.loss, self._error, self.linearize = build()
        self.seconds, self.trace = seconds, [(0.0, self._error())]
        self._started = time.perf_counter()

    @property
    def elapsed(self):
        return time.perf_counter() - self._started

    def closure(self):
        for p in self.parameters:
            p.grad = None
        (loss := self.loss()).backward()
        return loss

    def look(self, *_, last=False):
        """Call it between iterations. An iteration that ends late does not count."""
        if (now := self.elapsed) > self.seconds:
            raise Finished
        if last or now > 0.9 * self.seconds or now - self.trace[-1][0] > self.seconds / SAMPLES:
            self.trace.append((now, self._error()))
            self._started += self.elapsed - now


def reg_newton(run):
    RegNewton(run.parameters, logger=run.look).minimize(run.closure, max_steps=10**6)


def loop(optimizer, run):
    """A peer's step starts by repeating its line search's last call. It is spared that."""
    last = [None, None]

    def closure():
        x = torch.nn.utils.parameters_to_vector(run.parameters).detach()
        if last[0] is None or not torch.equal(x, last[0]):
            last[:] = x, run.closure()
        return last[1]

    while True:
        optimizer.step(closure)
        run.look()


def lbfgs(run):
    options = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0}
    loop(torch.optim.LBFGS(run.parameters, max_iter=5, max_eval=100, **options), run)


def adam_then_lbfgs(run):
    optimizer = torch.optim.Adam(run.parameters, lr=3e-3)
    while run.elapsed < ADAM_SHARE * run.seconds:
        optimizer.step(run.closure)
        run.look()
    lbfgs(run)


def broyden(run):
    kind = importlib.import_module("scimba_torch.optimizers.ssbroyden").SSBroyden
    loop(kind(run.parameters, tolerance_grad=1e-30, method="ssbroyden"), run)


def levenberg_marquardt(run):
    """The textbook's: J from torch.func, Cholesky in float64, and Nielsen's (1999) damping."""
    damping, x = None, torch.nn.utils.parameters_to_vector(run.parameters).detach()
    while True:
        J, residuals = (each.double() for each in run.linearize())
        gram, slope, growth = J.mT @ J, J.mT @ residuals, 2
        damping, diagonal = damping or 1e-3 * gram.diagonal().max(), gram.diagonal().clone()
        while True:
            gram.diagonal().copy_(diagonal + damping)
            lower, failed = torch.linalg.cholesky_ex(gram)
            step = -torch.cholesky_solve(slope[:, None], lower)[:, 0]
            torch.nn.utils.vector_to_parameters(x + step.to(x), run.parameters)
            gain = residuals @ residuals - run.loss().item()
            if not failed and gain > 0:
                break
            torch.nn.utils.vector_to_parameters(x, run.parameters)
            if growth > 2**10:
                return
            damping, growth = damping * growth, 2 * growth
        agreement = float(gain / (step @ (damping * step - slope)))
        x, damping = x + step.to(x), damping * max(1 / 3, 1 - (2 * agreement - 1) ** 3)
        run.look()


SOLVERS = {
    "RegNewton": reg_newton,
    "torch LBFGS": lbfgs,
    "Adam, then LBFGS": adam_then_lbfgs,
    "self-scaled Broyden": broyden,
    "Levenberg-Marquardt": levenberg_marquardt,
}


def finish(solve, run):
    with suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solve(run)
        run.look(last=True)
    return run


def compare(build, seeds, names, seconds):
    """Each solver's median run."""
    equation, runs = build(), {}
    is_small = sum(p.numel() for p in equation.parameters) <= MOST_DENSE
    applies = {broyden: is_small, levenberg_marquardt: equation.linearize is not None}
    for name in names:
        if applies.get(SOLVERS[name], True):
            each = [finish(SOLVERS[name], Run(build, seed, seconds)) for seed in range(seeds)]
            runs[name] = sorted(each, key=lambda run: run.trace[-1][1])[seeds // 2]
    return runs


def plot(results, file):
    import matplotlib.pyplot as plt

    shape = -(-len(results) // 3), 3
    figure, axes = plt.subplots(*shape, figsize=(11, 3 * shape[0]), layout="constrained")
    for axis, (title, runs) in zip(axes.flat, results.items()):
        for name in filter(runs.__contains__, SOLVERS):
            axis.semilogy(
                *zip(*runs[name].trace), label=name, lw=2.5 if name == "RegNewton" else 1.3
            )
        axis.set(title=title, xlabel="seconds", ylabel="relative error")
        axis.grid(alpha=0.3)
    handles, labels = axes.flat[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    figure.savefig(file, dpi=90)


def main():
    every = *evolution.STANDARD, *equations.EQUATIONS, *equations.LARGE
    builders = {build.__name__: build for build in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    usual = [build.__name__ for build in evolution.STANDARD]
    parser.add_argument("--only", nargs="+", choices=builders, default=usual)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument("--seconds", type=float, default=30, help="for each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", help="a file to draw the curves in")
    arguments, results, rows, leads = parser.parse_args(), {}, [], []
    names = [name for name in SOLVERS if name in ("RegNewton", "torch LBFGS", *arguments.solvers)]
    print_machine()
    torch.set_default_dtype(torch.float64)
    for name in names:  # pay for imports
        finish(SOLVERS[name], Run(lambda: evolution.burgers(128), 0, seconds=0.1))
    torch.set_default_dtype(getattr(torch, arguments.dtype))  # scimba's import sets it too
    for title in arguments.only:
        results[title] = runs = compare(builders[title], arguments.seeds, names, arguments.seconds)
        errors, first = {name: run.trace[-1][1] for name, run in runs.items()}, runs["torch LBFGS"]
        leads.append(errors["torch LBFGS"] / errors["RegNewton"])
        size, cells = sum(p.numel() for p in first.parameters), [errors.get(n) for n in names]
        cells = ["–" if error is None else f"{error:.1e}" for error in cells]
        rows.append([title, size, *cells, two_digits(leads[-1])])
        print(*rows[-1], file=sys.stderr, flush=True)
    mean = [
        "geometric mean",
        *[""] * (len(names) + 1),
        two_digits(statistics.geometric_mean(leads)),
    ]
    print_table(["", "parameters", *names, "LBFGS's over ours"], [*rows, mean])
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
