"""Mini-batch training: RegNewton with default arguments beside three peers at their best.

python benchmarks/minibatch.py [--data DIR] [--seeds 3] [--only mnist5k/cnn/64 ...]
"""

import argparse
import math
import statistics
import time
from contextlib import nullcontext
from functools import cache, partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from harness.race import print_machine, print_table, two_digits
from peers.first_order import WEIGHT_DECAY, adam_cosine, plain_step, prodigy, schedule_free
from problems.classifiers import MODELS
from problems.data_sets import load

from torch_regnewton import RegNewton

CASES = ["mnist5k/cnn/64", "mnist5k/transformer/64", "mnist5k/mlp/64"]
CASES_WITH_DATA = ["minilm20/linear/128", "letter.scale/residual/128"]


class Result(NamedTuple):
    objective: float
    accuracy: float
    seconds: float


load_once = cache(load)


def with_closure(parameters, steps):
    """Each of these gives a function from a loss to one step, and a context for the run."""
    optimizer = RegNewton(parameters, weight_decay=WEIGHT_DECAY)
    return partial(_closure_step, optimizer), nullcontext()


def watched(parameters, steps):
    optimizer = RegNewton(parameters, weight_decay=WEIGHT_DECAY)
    return partial(plain_step, optimizer, None), optimizer.watch()


def _closure_step(optimizer, loss_of):
    def closure():
        optimizer.zero_grad()
        loss = loss_of()
        loss.backward()
        return loss

    optimizer.step(closure)


def train(solver, case, folder, epochs, seed, device="cpu"):
    """The seed sets the split into 80% training and 20% test rows, the weights and the batches."""
    data, model_name, batch_size = case.split("/")
    X, y = (part.to(device) for part in load_once(data, folder, torch.float32))
    torch.manual_seed(seed)
    training, test = torch.randperm(len(X)).tensor_split([len(X) * 4 // 5])
    model = MODELS[model_name](X.shape[1], int(y.max()) + 1).to(device)
    orders = (training[torch.randperm(len(training))] for _ in range(math.ceil(epochs)))
    batches = [rows for order in orders for rows in order.split(int(batch_size))]
    batches = batches[: round(len(batches) * epochs / math.ceil(epochs))]
    step, context = solver(list(model.parameters()), len(batches))

    def loss_on(rows):
        return F.cross_entropy(model(X[rows]), y[rows])

    started = time.perf_counter()
    with context:
        for rows in batches:
            step(partial(loss_on, rows))
    ridge = WEIGHT_DECAY / 2 * sum(p.detach().square().sum() for p in model.parameters()).item()
    seconds = time.perf_counter() - started

    with torch.no_grad():
        objective = loss_on(training).item() + ridge
        accuracy = (model(X[test]).argmax(1) == y[test]).float().mean().item()
    return Result(objective if math.isfinite(objective) else math.inf, 100 * accuracy, seconds)


def mean_result(solver, case, folder, epochs, seeds, device="cpu"):
    results = [train(solver, case, folder, epochs, seed, device) for seed in range(seeds)]
    return Result(*map(statistics.fmean, zip(*results)))


def at_best_rate(run, solver):
    """The solver and its result, at the rate 0.01·2ᵏ whose two neighbours are both worse."""
    at = cache(lambda power: run(partial(solver, lr=0.01 * 2.0**power)))
    best = 0
    while (better := min(best, best - 1, best + 1, key=lambda power: at(power).objective)) != best:
        best = better
    return partial(solver, lr=0.01 * 2.0**best), at(best)


def compare(case, folder, seeds, epochs, device):
    """A row for equal epochs, and one for time."""
    run = partial(mean_result, case=case, folder=folder, epochs=epochs, seeds=seeds, device=device)
    cosines = [at_best_rate(run, partial(adam_cosine, decoupled=way)) for way in (False, True)]
    cosine = min(cosines, key=lambda pair: pair[1].objective)
    peers = [cosine, at_best_rate(run, schedule_free), (prodigy, run(prodigy))]
    adam, own = run(cosine[0]), [run(with_closure), run(watched)]
    rates = [f" at {solver.keywords['lr']:g}" for solver, _ in peers[:2]]
    cells = [f"{result.objective:.4f}" for result in (*own, *(result for _, result in peers))]
    rival, best = min(peers, key=lambda pair: pair[1].objective)
    longer = run(rival, epochs=epochs * own[0].seconds / best.seconds)
    return (
        [case, *cells[:2], cells[2] + rates[0], cells[3] + rates[1], cells[4]],
        [
            case,
            two_digits(adam.seconds),
            *(two_digits(result.seconds / adam.seconds) for result in own),
            f"{own[0].objective:.4f} / {longer.objective:.4f}",
            f"{own[0].accuracy:.1f} / {best.accuracy:.1f}",
        ],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the folder of data sets")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", metavar="DATA/MODEL/BATCH")
    options = parser.parse_args()
    print_machine()
    cases = options.only or CASES + (CASES_WITH_DATA if options.data else [])
    settings = options.data, options.seeds, options.epochs, options.device
    equal_epochs, timed = zip(*(compare(case, *settings) for case in cases))
    peers = ["AdamW, cosine", "schedule-free AdamW", "Prodigy"]
    print_table(["training objective", "closure", "`watch()`", *peers], equal_epochs)
    times = ["Adam, seconds", "closure over Adam", "`watch()` over Adam"]
    print_table(["", *times, "objective in equal time", "test accuracy, %"], timed)


if __name__ == "__main__":
    main()
