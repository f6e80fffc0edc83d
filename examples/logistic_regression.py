"""Fit a logistic regression with RegNewton and with LBFGS, from one closure."""

import argparse
import bz2
import codecs
import gzip
import io
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits, load_svmlight_file
from torch import nn

from torch_regnewton import RegNewton, TensorBoardLogger

LARGEST_DENSE = 2**27


def read_ascii(path):
    """The file as scikit-learn's reader wants it, however an editor saved it."""
    with {".bz2": bz2.open, ".gz": gzip.open}.get(Path(path).suffix, open)(path, "rb") as file:
        content = file.read()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    return io.BytesIO(b"\n".join(content.removeprefix(codecs.BOM_UTF8).splitlines()))


def load(path):
    """Features, and labels as 0..K−1."""
    if path is None:
        features, labels = load_digits(return_X_y=True)
        return torch.tensor(features), torch.tensor(labels)
    try:
        features, labels = load_svmlight_file(read_ascii(path))
    except (OSError, ValueError, EOFError) as error:
        raise SystemExit(
            f"Cannot read {path}: {error}\nExpected LIBSVM format (text, .gz or .bz2) "
            "with no header, one row a line: 1 3:0.5 7:1.25"
        ) from None
    if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise SystemExit(f"{path} holds NaN or inf. Remove or fill those values.")
    classes, labels = np.unique(labels, return_inverse=True)
    if len(classes) < 2 or features.nnz == 0:
        raise SystemExit(f"{path} needs rows with features, from at least two classes.")
    if features.shape[0] * features.shape[1] <= LARGEST_DENSE:
        return torch.tensor(features.toarray()), torch.tensor(labels)
    parts = features.indptr, features.indices, features.data
    return torch.sparse_csr_tensor(*parts, features.shape, check_invariants=True), torch.tensor(
        labels
    )


def fit(name, make_optimizer, solve, features, labels):
    torch.manual_seed(0)
    model = nn.Linear(features.shape[1], int(labels.max()) + 1, dtype=torch.float64)

    def objective():
        ridge = model.weight.square().sum() / (2 * len(labels))  # scikit-learn's C=1
        return F.cross_entropy(model(features), labels) + ridge

    def closure():
        optimizer.zero_grad()
        loss = objective()
        loss.backward()
        return loss

    started = time.perf_counter()
    optimizer = make_optimizer(model.parameters())
    solve(optimizer, closure)
    seconds = time.perf_counter() - started
    with torch.no_grad():
        accuracy = (model(features).argmax(1) == labels).double().mean()
        return f"{name:10} {objective():14.10f} {accuracy:9.2%} {seconds:8.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a LIBSVM file; scikit-learn's digits by default")
    parser.add_argument("--logdir", default="runs", help="where the TensorBoard run goes")
    arguments = parser.parse_args()
    features, labels = load(arguments.data)
    name = Path(arguments.data or "digits").name
    print(f"{name}: {len(labels)} rows, {features.shape[1]} features, {labels.max() + 1} classes")

    torch.optim.SGD([nn.Parameter()])  # the first optimizer of a process pays for torch's imports
    run = Path(arguments.logdir) / f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    with TensorBoardLogger(run) as logger:
        newton = fit(
            "RegNewton",
            lambda parameters: RegNewton(parameters, logger=logger),
            lambda optimizer, closure: optimizer.minimize(closure, gtol=1e-7, progress=True),
            features,
            labels,
        )
    options = {"max_iter": 1000, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    lbfgs = fit(
        "LBFGS",
        lambda parameters: torch.optim.LBFGS(parameters, tolerance_grad=1e-7, **options),
        lambda optimizer, closure: optimizer.step(closure),
        features,
        labels,
    )
    print("\nBoth stop at a gradient of 1e-7; LBFGS also after 1000 iterations.")
    print(f"{'':10} {'loss':>14} {'accuracy':>9} {'seconds':>8}", newton, lbfgs, sep="\n")
    print(f"\nSee the run: tensorboard --logdir {arguments.logdir}")


if __name__ == "__main__":
    main()
