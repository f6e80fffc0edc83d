"""Seeded logistic regressions on dirty data, or after a change, each with SciPy's answer."""

import random
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from scipy import optimize

import torch_regnewton as rn
from torch_regnewton.linear_model import LogisticRegression

DIRT = {
    "missing-value codes": (-999, 999999, 1e9),
    "outliers of either class": (1e2, 1e4, 1e6),
    "masked rows": (-1e9, 1e6),
    "latitudes": (300, 1000, 3000),
    "a column that is added after a fit": (1e-4, 1e-2, 1.0),
}
"""Each with its sizes: an entry, a mean over a spread, or a unit."""
FORMS = "nn.Linear", "hidden layer", "estimator"
DIRTY_ROWS = 3


@dataclass(frozen=True)
class DirtyFit:
    seed: int
    dirt: str
    size: float
    form: str
    width: int
    dtype: torch.dtype

    @staticmethod
    def draw(seed):
        pick = random.Random(seed).choice
        dirt, dtype = pick([*DIRT]), pick([torch.float32, torch.float64])
        return DirtyFit(seed, dirt, pick(DIRT[dirt]), pick(FORMS), pick([4, 20, 50]), dtype)

    @property
    def accuracy(self):
        """An estimator stops at its default `tol`."""
        return 1e-4 if self.form == "estimator" or self.dtype == torch.float32 else 1e-8

    @cached_property
    def data(self):
        """Features with the values that they have in `dtype`, labels, weights and dirty rows."""
        rng, count = np.random.default_rng(self.seed), 3000
        X, weights, rows = rng.normal(size=(count, self.width)), np.ones(count), np.arange(0)
        y = 2 * X[:, 0] + X[:, 1] + rng.logistic(size=count) > 0
        if self.dirt == "latitudes":
            X[:, 0] = 48 + 48 / self.size * X[:, 0]
        elif self.dirt == "a column that is added after a fit":
            X[:, 0] *= self.size
            X[:, -1] *= 1e4
        else:
            coded = self.dirt == "missing-value codes"
            rows = np.flatnonzero(y == (self.size > 0) if coded else np.ones(count))[:DIRTY_ROWS]
            X[rows, 0], weights[rows] = self.size, self.dirt != "masked rows"
        return (
            torch.tensor(X).to(self.dtype).double(),
            torch.tensor(y * 1.0),
            torch.tensor(weights),
            rows,
        )

    def loss(self, z, weight, y, weights):
        terms = F.binary_cross_entropy_with_logits(z, y, weights, reduction="sum")
        return (terms + 1e-6 * weight.square().sum() / 2) / weights.sum()

    def objective(self, weight, bias):
        X, y, weights, _ = self.data
        weight, bias = (torch.as_tensor(p).detach().double() for p in (weight, bias))
        return self.loss(X @ weight + bias, weight, y, weights).item()

    def fit(self):
        """The weights, the bias and the last report."""
        X, y, weights = (part.to(self.dtype) for part in self.data[:3])
        stages, reports = [X], []
        if self.dirt == "a column that is added after a fit":
            stages.insert(0, X.index_fill(1, torch.tensor(0), 0))
        if self.form == "estimator":
            model = LogisticRegression(C=1e6, warm_start=True, logger=reports.append)
            for features in stages:
                model.fit(features, y, weights)
            return model.coef_[0], model.intercept_, reports[-1]
        torch.manual_seed(self.seed)
        layer = torch.nn.Linear(self.width, 1, dtype=self.dtype)
        optimizer, (weight, bias) = rn.RegNewton(layer.parameters()), layer.parameters()
        for features in stages:

            def closure(X=features):
                hidden = self.form == "hidden layer"
                z = torch.einsum("ij,kj->ik", X, weight) + bias if hidden else layer(X)
                return self.loss(z[:, 0], weight, y, weights)

            report = optimizer.minimize(closure)
        return weight[0], bias, report

    def least(self):
        """The better of two fits on standardized columns: with the dirty rows, and without."""
        X, y, weights, rows = self.data
        values = []
        for kept in weights > 0, ~torch.tensor(np.isin(range(len(X)), rows)):
            mean, spread = X[kept].mean(0), X[kept].std(0)

            def smooth(u, Z=(X[kept] - mean) / spread, kept=kept, spread=spread):
                u = torch.tensor(u, requires_grad=True)
                value = self.loss(Z @ u[:-1] + u[-1], u[:-1] / spread, y[kept], weights[kept])
                return value.item(), torch.autograd.grad(value, u)[0].numpy()

            options = {"ftol": 0, "gtol": 1e-11, "maxcor": 50}
            start = np.zeros(self.width + 1)
            u = optimize.minimize(smooth, start, jac=True, method="L-BFGS-B", options=options).x
            weight = torch.tensor(u[:-1]) / spread
            values.append(self.objective(weight, u[-1] - weight @ mean))
        return min(values)
