"""Time solvers to a target loss, each at the best of its settings."""

import math
import multiprocessing
import platform
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress

import torch

from torch_regnewton import RegNewton


class Finished(Exception):
    """Ends a solver from inside its closure or logger."""


class Stopwatch:
    """Records (seconds, loss), and stops the solver at the target or the time limit.

    Solvers are spared their own stopping tests this way, so none pays for a cautious one.
    """

    def __init__(self, target, limit):
        self.target, self.limit = target, limit
        self.trace, self.seconds = [], math.inf
        self.error = None
        """The name of an exception that ended the run."""
        self._started = time.perf_counter()

    def __call__(self, loss):
        self._record(loss, self.target)

    def in_passing(self, loss):
        """For a solver that is to go on until it ends by itself."""
        self._record(loss, -math.inf)

    def _record(self, loss, target):
        loss = float(loss.detach() if isinstance(loss, torch.Tensor) else loss)
        elapsed = time.perf_counter() - self._started
        self.trace.append((elapsed, loss))
        if loss <= target:
            self.seconds = elapsed
        if loss <= target or elapsed > self.limit:
            raise Finished


def run_once(solve, head, target, limit):
    watch = Stopwatch(target, limit)
    with suppress(Finished), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solve(head, watch)
    return watch


def race(settings, head, target, limit, repeats):
    """The median run of the fastest of `settings`; each is a function of (head, stopwatch)."""
    best = None
    for solve in settings:
        # Tiny problems get a second go, so that a first call's imports do not pick the setting.
        for _ in range(2):
            watch = run_once(solve, head, target, min(limit, best[1].seconds) if best else limit)
            if best is None or watch.seconds < best[1].seconds or best[1].error:
                best = solve, watch
            if not watch.trace or watch.trace[-1][0] > 0.5:
                break
    solve, first = best
    if math.isinf(first.seconds):
        return first
    extra = repeats if first.seconds < 1 else min(repeats - 1, 2) if first.seconds < 2.5 else 0
    runs = [run_once(solve, head, target, 2 * limit) for _ in range(extra)]
    runs = sorted(runs if first.seconds < 1 else [first, *runs], key=lambda run: run.seconds)
    return runs[len(runs) // 2]


def ours(kind=RegNewton, *, loop=False, to_the_end=False, also=lambda report: None, **options):
    """Construction is timed, and only whole steps count. `loop` calls step() as a script does."""

    def solve(head, watch):
        parameters, look = head.model(), watch.in_passing if to_the_end else watch
        optimizer = kind(parameters, logger=[also, lambda report: look(report.loss)], **options)
        closure = head.closure(optimizer, parameters)
        if loop:
            while not (optimizer.report and optimizer.report.status != "running"):
                optimizer.step(closure)
        else:
            optimizer.minimize(closure)
        watch(optimizer.report.loss)

    return [solve]


def lbfgs(history, iterations=100_000, to_the_end=False):
    """It ends by itself at torch's default tolerances."""

    def solve(head, watch):
        parameters, look = head.model(), watch.in_passing if to_the_end else watch
        tolerances = {} if to_the_end else {"tolerance_grad": 0, "tolerance_change": 0}
        optimizer = torch.optim.LBFGS(
            parameters,
            max_iter=iterations,
            history_size=history,
            line_search_fn="strong_wolfe",
            **tolerances,
        )
        optimizer.step(head.closure(optimizer, parameters, look))
        watch(min(loss for _, loss in watch.trace))

    return solve


LBFGS = [lbfgs(100), lbfgs(10)]
LBFGS_TO_THE_END = [lbfgs(history, to_the_end=True) for history in (100, 10)]
WAYS = {"`step` loop": ours(loop=True), "`minimize`": ours()}


def optimum(head):
    """f*, certified by its gradient under plain autograd."""
    parameters = head.model()
    start = torch.autograd.grad(head.objective(*parameters), parameters)
    optimizer = RegNewton(parameters)
    optimizer.minimize(head.closure(optimizer, parameters), gtol=1e-9 * _norm(start))
    loss = head.objective(*parameters)
    assert _norm(torch.autograd.grad(loss, parameters)) <= 2e-9 * _norm(start)
    return loss.item()


def _norm(tensors):
    return math.hypot(*(tensor.norm().item() for tensor in tensors))


def on(head, settings):
    """The same settings for another form of the data, whose preparation is not timed."""
    return [lambda _, watch, solve=solve: solve(head, watch) for solve in settings]


def ratio(first, second):
    """None unless both finished, since a time limit or a crash is no measure of speed."""
    return first / second if math.isfinite(first) and math.isfinite(second) else None


def two_digits(value):
    return (
        "–" if value is None else f"{float(f'{value:.2g}'):g}" if value >= 10 else f"{value:#.2g}"
    )


def mean_ratio(ratios):
    finished = [each for each in ratios if each is not None]
    if not finished:
        return "–"
    left_out = f" ({len(finished)} of {len(ratios)})" if len(finished) < len(ratios) else ""
    return f"**{two_digits(statistics.geometric_mean(finished))}**{left_out}"


def seconds(value, limit):
    return f"> {limit:g}" if math.isinf(value) else two_digits(value)


def outcome(run):
    """A run's seconds, or why it has none."""
    if math.isfinite(run.seconds):
        return two_digits(run.seconds)
    timed_out = run.trace and run.trace[-1][0] > 0.6 * run.limit
    return run.error or (f"> {run.limit:g}" if timed_out else "stops short")


def timed(work, repeats=2):
    """The result and the seconds of the fastest run."""
    runs = []
    for _ in range(repeats):
        started = time.perf_counter()
        runs.append((work(), time.perf_counter() - started))
    return min(runs, key=lambda run: run[1])


def alone(function, *arguments):
    """In a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def print_machine():
    cpu = getattr(torch.cpu, "get_capabilities", dict)().get("cpu_name", platform.machine())
    print(f"{cpu}, {torch.get_num_threads()} threads, torch {torch.__version__}\n", flush=True)
