"""A run in mid-course for each kind of curvature, and both estimators, on models that call for it.

Their states are in a folder of `saved/`. They use only public names.

python tests/checkpoint/curvature_runs.py v3    # writes the files of a new format, once
"""

import pickle
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from runs import SAVED, problem
from torch import nn

import torch_regnewton as rn
from torch_regnewton import linear_model

WEIGHT_DECAY = 0.01
X, Y = problem()
IDS = torch.arange(len(X)) ** 2 % 20
BACKBONE = torch.randn(3, 512, 512, generator=torch.Generator().manual_seed(0)).double() / 23


@dataclass(frozen=True)
class Run:
    curvature: str
    """What the last step reports."""
    model: Callable
    loss: Callable
    steps: int = 2
    options: dict = field(default_factory=dict)


def _network(outputs=3):
    return nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, outputs))


def _classes(model):
    return F.cross_entropy(model(X), Y)


def _squares(model):
    return F.mse_loss(model(X), X[:, :3].sin())


def _curve(model):
    height, rate, level = model.weight[0]
    return F.mse_loss(height * (rate * X[:, 0]).exp() + level, 2 * (X[:, 0] / 2).exp())


def _equation(model):
    inputs = X.clone().requires_grad_()
    values = model(inputs)[:, 0]
    (slopes,) = torch.autograd.grad(values.sum(), inputs, create_graph=True)
    return (slopes[:, 0] - X[:, 0].cos()).square().mean() + F.mse_loss(values, X[:, 0].sin())


def _signal(model):
    values = model.weight[:, 0]
    return (X[:, 1].exp() * (1 + (values - 9 * X[:, 0]) ** 2).log()).sum() + values.diff(2).pow(
        4
    ).sum()


def _many_curves(model):
    height, rate = model.weight.T[..., None]
    return (X[:, :1].exp() * (height.sinh() * (rate * X[:, 1:] / 9).exp() - 2)).square().sum()


def _behind_a_backbone(model):
    features = F.pad(X, (0, 506))
    for weight in BACKBONE:
        features = (features @ weight * 3).tanh()
    return F.cross_entropy(model(features[:, :6]), Y)


RUNS = {
    "logistic": Run("linear", lambda: nn.Linear(6, 3), _classes),
    "lasso": Run("linear", lambda: nn.Linear(6, 3), _classes, options={"prox": rn.L1(0.02)}),
    "poisson": Run("linear", lambda: nn.Linear(6, 1), lambda m: F.poisson_nll_loss(m(X)[:, 0], Y)),
    "hessian": Run("hessian", _network, _classes, 3, {"curvature": "hessian"}),
    "secant-layers": Run("secant", _network, _classes),
    "secant-table": Run(
        "secant", lambda: nn.Embedding(20, 3), lambda m: F.cross_entropy(m(IDS), Y)
    ),
    "secant-backbone": Run("secant", _network, _behind_a_backbone),
    "secant-field": Run("secant", lambda: nn.Embedding(120, 1), _signal),  # since format 3
    "gauss-newton-curve": Run("gauss-newton", lambda: nn.Linear(3, 1, bias=False), _curve, 1),
    "gauss-newton-network": Run(
        "gauss-newton", _network, _squares, 2, {"curvature": "gauss-newton"}
    ),
    "gauss-newton-equation": Run("gauss-newton", lambda: _network(1), _equation),
    "gauss-newton-separate": Run("gauss-newton", lambda: nn.Embedding(120, 2), _many_curves, 3),
    "differences": Run(
        "differences",
        lambda: nn.EmbeddingBag(20, 3),
        lambda m: F.cross_entropy(m(IDS.view(-1, 2)), Y[::2]),
        options={"curvature": "hessian"},
    ),
    "minibatch": Run("minibatch", _network, _classes, 20, {"minibatch": True}),
}


def start(name):
    torch.manual_seed(1)
    model = RUNS[name].model().double()
    return model, rn.RegNewton(model.parameters(), weight_decay=WEIGHT_DECAY, **RUNS[name].options)


def estimators():
    """Fitted to dense and to sparse rows, with two classes and with three."""
    names = Y.numpy().astype(str)
    return [
        linear_model.LogisticRegression().fit(X.float(), names),
        linear_model.LogisticRegression(l1_ratio=1.0).fit(X.to_sparse(), Y == 0).sparsify(),
        linear_model.LogisticRegressionCV(Cs=3, cv=2).fit(X.float(), Y == 0),
        linear_model.LogisticRegressionCV(Cs=2, l1_ratios=[0.0, 0.5], cv=2).fit(X, names),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (folder := SAVED / f"{sys.argv[1]}-curvatures").mkdir()
    for name, run in RUNS.items():
        model, optimizer = start(name)
        for _ in range(run.steps):
            optimizer.step(lambda run=run, model=model: run.loss(model))
        assert (optimizer.report.curvature, optimizer.report.status) == (
            run.curvature,
            "running",
        ), name
        optimizer.zero_grad()
        saved = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
        torch.save(saved | {"report": vars(optimizer.report)}, folder / f"{name}.pt")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps((model, optimizer)))
    fitted = [(each, each.predict_proba(X.numpy())) for each in estimators()]
    (folder / "estimators.pkl").write_bytes(pickle.dumps(fitted))
