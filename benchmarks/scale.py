"""Time and memory of one large logistic fit, each in a fresh process, on generated features."""

import argparse
import re
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from harness.race import alone, print_machine, print_table, two_digits
from problems.heads import embeddings

from torch_regnewton.linear_model import logistic_path


def private_bytes():
    """Resident, without mapped files. Linux only."""
    return 1024 * int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def write(folder, rows, features, classes):
    X, y = embeddings(rows, features, classes, separation=8)
    np.save(folder / "y.npy", y.numpy())
    for dtype in ("float32", "float16"):
        np.save(folder / f"{dtype}.npy", X.numpy().astype(dtype))


def fit(folder, rows, dtype, mapped, C):
    X, y = np.load(folder / f"{dtype}.npy", mmap_mode="r")[:rows], np.load(folder / "y.npy")[:rows]
    X, done = X if mapped else np.array(X), threading.Event()
    sizes = [private_bytes()]

    def sample():
        while not done.wait(0.02):
            sizes.append(private_bytes())

    threading.Thread(target=sample, daemon=True).start()
    started = time.perf_counter()
    (result,) = logistic_path(X, y, [C])
    seconds, report = time.perf_counter() - started, result.report
    done.set()
    above = f"{(max(sizes) - sizes[0]) / 1e9:.2f}"
    return two_digits(seconds), above, report.step, report.hvps, f"{report.loss:.5f}", report.status


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, default=(300_000, 768, 1000))
    parser.add_argument("-C", type=float, default=1.0)
    arguments = parser.parse_args()
    print_machine()
    rows, table = arguments.shape[0], []
    with tempfile.TemporaryDirectory() as name:
        alone(write, folder := Path(name), *arguments.shape)
        for case in (
            (rows // 10, "float32", False),
            (rows, "float32", False),
            (rows, "float16", True),
        ):
            form = case[1] + ", memory-mapped" * case[2]
            table.append([f"{case[0]:,}", form, *alone(fit, folder, *case, arguments.C)])
    header = [
        "rows",
        "X",
        "seconds",
        "GB above the data",
        "iterations",
        "products",
        "loss",
        "status",
    ]
    print_table(header, table)


if __name__ == "__main__":
    main()
