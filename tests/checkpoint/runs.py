"""The runs whose states are in `saved/`. Only public names are used, so any release can run this.

python tests/checkpoint/runs.py v2    # writes the files of a new format, once
"""

import pickle
import sys
from pathlib import Path

import torch
import torch.nn.functional as F

import torch_regnewton as rn

SAVED = Path(__file__).parent / "saved"
STEPS = 3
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
}


def problem():
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(120, 6, generator=generator, dtype=torch.float64)
    return X, (X[:, :3] + torch.randn(120, 3, generator=generator, dtype=torch.float64)).argmax(1)


def start(name, **defaults):
    """A model, its optimizer, and the list in which that keeps its reports."""
    kind, options = RUNS[name]
    torch.manual_seed(1)
    model, reports = torch.nn.Linear(6, 3, dtype=torch.float64), []
    options = {**defaults, **options, "weight_decay": WEIGHT_DECAY, "logger": reports.append}
    return model, getattr(rn, kind)(model.parameters(), **options), reports


def run(name):
    (X, y), (model, optimizer, reports) = problem(), start(name)
    for step in range(0 if name.endswith("unused") else STEPS):
        rows = slice(step, None, 8) if name.endswith("minibatch") else slice(None)

        def loss(rows=rows):
            return F.cross_entropy(model(X[rows]), y[rows])

        if name.endswith("no-closure"):
            optimizer.zero_grad()
            loss().backward(create_graph=True)
        optimizer.step(None if name.endswith("no-closure") else loss)
    optimizer.zero_grad()
    return model, optimizer, reports


if __name__ == "__main__":
    for name in RUNS:
        model, optimizer, reports = run(name)
        everything = model, optimizer, reports, optimizer.state_dict()
        with (SAVED / f"{sys.argv[1]}-{name}.pickle").open("xb") as file:
            pickle.dump(everything, file)
