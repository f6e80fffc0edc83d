"""Standard errors of a fitted model, beside statsmodels and a Hessian written by hand."""

import argparse
import warnings

import numpy as np
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from harness.race import print_machine, print_table, timed, two_digits

from torch_regnewton import RegNewton, inference

MODELS = {
    "logistic": (sm.Logit, lambda z, y: F.binary_cross_entropy_with_logits(z, y, reduction="none")),
    "Poisson": (sm.Poisson, lambda z, y: z.exp() - y * z),
}


def by_statsmodels(model, b, robust):
    """Only what follows its fit."""
    bread = np.linalg.inv(-model.hessian(b))
    if robust:
        scores = model.score_obs(b)
        bread = bread @ (scores.T @ scores) @ bread
    return np.sqrt(bread.diagonal())


def by_hand(terms, b, robust):
    """In the fit's own dtype, and without `vectorize`, which is slower here."""
    bread = torch.autograd.functional.hessian(lambda b: terms(b).sum(), b).inverse()
    if robust:
        scores = torch.func.jacfwd(terms)(b)
        bread = bread @ (scores.mT @ scores) @ bread
    return bread.diagonal().sqrt().numpy()


def race(name, rows, width, dtype):
    torch.manual_seed(0)
    X = F.pad(torch.randn(rows, width - 1, dtype=dtype), (1, 0), value=1)
    z, (peer, loss) = X @ torch.randn(width, dtype=dtype) / width**0.5, MODELS[name]
    y = torch.bernoulli(z.sigmoid()) if name == "logistic" else torch.poisson(z.exp())
    terms, b = lambda b: loss(X @ b, y), X.new_zeros(width, requires_grad=True)
    RegNewton([b]).minimize(lambda: terms(b).mean())
    b, model = (
        b.detach(),
        peer(y.double().numpy(), X.double().numpy(), check_rank=False, hasconst=True),
    )
    for robust in False, True:
        ours, seconds = timed(
            lambda r=robust: inference.covariance(lambda: terms(b), b, robust=r), 3
        )
        exact, theirs = timed(lambda r=robust: by_statsmodels(model, b.double().numpy(), r), 3)
        _, written = timed(lambda r=robust: by_hand(terms, b, r), 1)
        error = abs(ours.standard_errors.numpy() / exact - 1).max()
        label = f"{name}, {str(dtype).removeprefix('torch.')}{', robust' * robust}"
        yield [
            label,
            *map(two_digits, (seconds, theirs / seconds, written / seconds)),
            f"{error:.0e}",
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--width", type=int, default=100)
    arguments = parser.parse_args()
    print_machine()
    warnings.filterwarnings("ignore", module="torch")
    runs = zip(MODELS, (torch.float32, torch.float64))
    rows = [
        row for name, dtype in runs for row in race(name, arguments.rows, arguments.width, dtype)
    ]
    print_table(["model", "seconds", "statsmodels", "by hand", "largest relative difference"], rows)


if __name__ == "__main__":
    main()
