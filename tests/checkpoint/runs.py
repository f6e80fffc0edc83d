"""The runs whose states are in `saved/`. They use only public names.

python tests/checkpoint/runs.py v3    # writes the files of a new format, once
"""

import pickle
import sys
from contextlib import nullcontext
from pathlib import Path

import torch
import torch.nn.functional as F

import torch_regnewton as rn
from torch_regnewton import linear_model

SAVED = Path(__file__).parent / "saved"
STEPS = 3
OTHER_STEPS = {"RegNewton-unused": 0, "RegNewton-corners": 9}
WEIGHT_DECAY = 0.05

RUNS = {
    "RegNewton": ("RegNewton", {}),
    "RegNewton-unused": ("RegNewton", {}),
    "RegNewton-generic": ("RegNewton", {"tuned": False, "minibatch": False}),
    "RegNewton-L1": ("RegNewton", {"prox": rn.L1(0.01), "search": "doubling"}),
    "RegNewton-entropy": ("RegNewton", {"prox": rn.Simplex(), "geometry": rn.Entropy(0.1)}),
    "RegNewton-minibatch": ("RegNewton", {}),
    "RegNewton-no-closure": ("RegNewton", {}),
    "RegNewton-gauss-newton": ("RegNewton", {"curvature": "gauss-newton", "low_memory": True}),
    "CubicNewton": ("CubicNewton", {"geometry": rn.Metric(torch.arange(1.0, 22))}),
    "CubicNewton-box": ("CubicNewton", {"prox": rn.Box(-0.3, 0.3), "solver": "dense"}),
    "AcceleratedRegNewton": ("AcceleratedRegNewton", {"H": 1.0, "restart": False}),
    "AcceleratedCubicNewton": ("AcceleratedCubicNewton", {"prox": rn.Ball(1.0), "H": 0.3}),
    "AcceleratedCubicNewton-schedule": (
        "AcceleratedCubicNewton",
        {"H": 0.1, "strong_convexity": WEIGHT_DECAY, "lower_bound": 0.0},
    ),
    "DampedNewton": ("DampedNewton", {"M": 3.0}),
    "PathFollowingNewton": ("PathFollowingNewton", {"M": 2.0, "adaptive": False}),
    "DualNewton": ("DualNewton", {"prox": rn.GroupL1(0.01), "H": 0.05, "restart": False}),
    # Since format 2.
    "RegNewton-secant": ("RegNewton", {"curvature": "secant"}),
    "RegNewton-squares": ("RegNewton", {"curvature": "gauss-newton", "minibatch": False}),
    "RegNewton-corners": (
        "RegNewton",
        {"curvature": "hessian", "tuned": False, "minibatch": False},
    ),
    "RegNewton-keywords": ("RegNewton", {"max_iter": 2, "tolerance_grad": 1e-9, "history_size": 5}),
    "RegNewton-watched": ("RegNewton", {"minibatch": False}),
    "RegNewton-watched-minibatch": ("RegNewton", {"minibatch": True}),
}


def problem():
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(120, 6, generator=generator, dtype=torch.float64)
    return X, (X[:, :3] + torch.randn(120, 3, generator=generator, dtype=torch.float64)).argmax(1)


def start(name, **defaults):
    """A model, its optimizer, and the list in which that keeps its reports."""
    kind, options = RUNS[name]
    torch.manual_seed(1)
    model, reports = (
        torch.nn.Linear(6, 6 if name.endswith("squares") else 3, dtype=torch.float64),
        [],
    )
    options = {**defaults, **options, "weight_decay": WEIGHT_DECAY, "logger": reports.append}
    return model, getattr(rn, kind)(model.parameters(), **options), reports


def loss_of(name, logits, y):
    if name.endswith("squares"):
        return (logits.tanh() - F.one_hot(y, 6)).square().mean()
    if name.endswith("corners"):
        return F.huber_loss(logits, 1e3 * F.one_hot(y).double() - 400, delta=0.01) * 1e5
    return F.cross_entropy(logits, y)


def run(name):
    (X, y), (model, optimizer, reports) = problem(), start(name)
    watched, graphs = "watched" in name, name.endswith("no-closure")
    with optimizer.watch() if watched else nullcontext():
        for step in range(OTHER_STEPS.get(name, STEPS)):
            rows = slice(step, None, 8) if name.endswith("minibatch") else slice(None)

            def loss(rows=rows):
                return loss_of(name, model(X[rows]), y[rows])

            if watched or graphs:
                optimizer.zero_grad()
                loss().backward(create_graph=graphs)
            optimizer.step(None if watched or graphs else loss)
    optimizer.zero_grad()
    return model, optimizer, reports


def linear_models():
    """Two estimators, a fit of the path and its reports, and the logits that the three gave."""
    (X, y), reports = problem(), []
    estimators = [
        linear_model.LogisticRegression(C=0.5, l1_ratio=0.5, warm_start=True).fit(X, y),
        linear_model.LogisticRegressionCV(Cs=2, cv=2).fit(X, y),
    ]
    (fit,) = linear_model.logistic_path(X, y, [1.0], logger=reports.append)
    logits = [each.to_linear()(X).detach() for each in (*estimators, fit)]
    return estimators, fit, reports, logits


def save(name, everything):
    with (SAVED / f"{sys.argv[1]}-{name}").open("xb") as file:
        pickle.dump(everything, file)


if __name__ == "__main__":
    for name in RUNS:
        model, optimizer, reports = run(name)
        save(f"{name}.pickle", (model, optimizer, reports, optimizer.state_dict()))
    save("linear_model.pkl", linear_models())
