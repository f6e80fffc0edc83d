"""The same for `linear_model`: draw a degenerate data set and a front end, and check the fit."""

import math
import warnings
from dataclasses import dataclass

import first_order
import plain_problems
import torch
import torch.nn.functional as F
from plain_runs import HUGE, ROWS, WIDTHS

from torch_regnewton import linear_model


@dataclass(frozen=True)
class Fit:
    rows: int
    width: int
    outputs: int
    columns: str = "normal"
    separable: bool = False
    dtype: torch.dtype = torch.float32
    front: str = "logistic_path"
    C: float = 1.0
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    sparse: bool = False
    weighted: bool = False
    """A third of the rows have the weight zero."""
    seed: int = 0


def draw(pick, huge=False):
    sizes = {"rows": pick(ROWS), "width": pick(WIDTHS), "outputs": pick((2, 2, 3, 8))}
    if huge:
        sizes |= pick([each for each in HUGE if "size" not in each])
    return Fit(
        **sizes | {"rows": max(sizes["rows"], 2 * sizes["outputs"] * (sizes["rows"] > 2), 2)},
        columns=pick(plain_problems.COLUMNS),
        separable=pick((False, True)),
        dtype=pick((torch.float32, torch.float64)),
        front=pick(("logistic_path", "LogisticRegression", "LogisticRegressionCV")),
        C=pick((1.0, 1.0, 1e-8, 1e-2, 1e4, math.inf)),
        l1_ratio=pick((0.0, 0.0, 0.0, 0.5, 1.0)),
        fit_intercept=pick((True, True, False)),
        sparse=pick((False, False, True)),
        weighted=pick((False, False, True)),
        seed=pick(range(100)),
    )


def check(fit):
    torch.manual_seed(fit.seed)
    X, classes = (
        plain_problems.features(fit.columns, fit.rows, fit.width),
        min(fit.outputs, fit.rows),
    )
    z = X @ torch.randn(fit.width, classes) / (X.square().sum(1).mean().sqrt() + 1e-9)
    y = (z if fit.separable else z + torch.randn_like(z)).argmax(1)
    y[: 2 * classes] = torch.arange(2 * classes)[: fit.rows] % classes
    weights = torch.ones(fit.rows, dtype=torch.float64)
    weights[2 * classes :: 3] = 1 - fit.weighted
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        weight, bias = _solve(fit, X.to(fit.dtype), y, weights)
    assert weight.isfinite().all() and bias.isfinite().all(), "the parameters are not finite"

    strength = 1 / (fit.C * float(weights.sum()))
    prox = ("L1", strength * fit.l1_ratio) if strength * fit.l1_ratio else None

    def smooth(weight, bias):
        logits = X.double() @ weight.T + bias * fit.fit_intercept
        logits = F.pad(logits, (1, 0)) if len(weight) == 1 else logits
        loss = F.cross_entropy(logits, y, reduction="none") @ weights / weights.sum()
        return loss + strength * (1 - fit.l1_ratio) * weight.square().sum() / 2

    value = smooth(weight, bias).item() + first_order.penalty(prox, weight)
    least = first_order.least_value(smooth, [weight, bias], prox)
    complaints = [str(each.message) for each in caught if "within tol" in str(each.message)]
    assert value <= least * (1 + 2e-4) + 1e-6, f"it ended at {value}, for {least}: {complaints}"
    assert not complaints or math.isinf(fit.C), "it does not see that it is done"


def _solve(fit, X, y, weights):
    X, options = X.to_sparse_csr() if fit.sparse else X, {"fit_intercept": fit.fit_intercept}
    if fit.front == "logistic_path":
        options |= {"l1_ratio": fit.l1_ratio, "sample_weight": weights}
        *_, last = linear_model.logistic_path(X, y, [fit.C / 10, fit.C, fit.C], **options)
        return last.weight.double(), last.bias.double()
    if fit.front == "LogisticRegressionCV" and len(y) > 2:
        rows = torch.arange(len(y)).numpy()
        options |= {"l1_ratios": [fit.l1_ratio], "cv": [(rows[: len(y) // 2], rows[len(y) // 2 :])]}
        model = linear_model.LogisticRegressionCV(Cs=[fit.C], **options)
    else:
        model = linear_model.LogisticRegression(C=fit.C, l1_ratio=fit.l1_ratio, **options)
    model.fit(X, y, sample_weight=weights)
    return torch.tensor(model.coef_).double(), torch.tensor(model.intercept_).double()
