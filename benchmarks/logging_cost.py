"""What a TensorBoardLogger adds to the mini-batch steps of a linear head on 384 features.

Runs with and without it take turns in short stretches, so that both meet the same load. Each
stretch ends with everything written out.
"""

import statistics
import tempfile
import time
from functools import partial

import torch
import torch.nn.functional as F
from harness.race import print_machine, print_table
from torch.utils.tensorboard import SummaryWriter

from torch_regnewton import RegNewton, TensorBoardLogger

STEPS, ROUNDS, BATCH = 1000, 15, 64


def stretches(classes, logger):
    """Yields the seconds of a step."""
    torch.manual_seed(0)
    X, y = torch.randn(8192, 384), torch.randint(classes, (8192,))
    model = torch.nn.Linear(384, classes)
    optimizer = RegNewton(model.parameters(), minibatch=True, logger=logger)

    def loss(rows):
        return F.cross_entropy(model(X[rows]), y[rows])

    while True:
        started = time.perf_counter()
        for rows in torch.randint(len(X), (STEPS, BATCH)):
            optimizer.step(partial(loss, rows))
        if logger is not None:
            logger.close()
        yield (time.perf_counter() - started) / STEPS


def main():
    rows = []
    for classes in 2, 10, 100:
        with tempfile.TemporaryDirectory() as folder, SummaryWriter(f"{folder}/theirs") as writer:
            loggers = None, TensorBoardLogger(f"{folder}/ours"), TensorBoardLogger(writer)
            runs = [stretches(classes, logger) for logger in loggers]
            plain, *logged = zip(*([next(run) for run in runs] for _ in range(ROUNDS)))
        added = (statistics.median(a / b - 1 for a, b in zip(each, plain)) for each in logged)
        rows.append(
            [classes, f"{1e3 * statistics.median(plain):.2f}", *map("{:.0%}".format, added)]
        )
    print_machine()
    print_table(["classes", "a step, ms", "a directory adds", "a `SummaryWriter` adds"], rows)


if __name__ == "__main__":
    main()
