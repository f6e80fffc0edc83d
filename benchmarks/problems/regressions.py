"""Seeded regressions on awkward columns, each with a reference answer that SciPy finds."""

import random
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from scipy import optimize

import torch_regnewton as rn

CONVEX = ("squares", "logistic", "poisson", "softmax", "ordinal", "cox", "huber")
FAMILIES = (*CONVEX, "gaussian")
COLUMNS = ("standard", "scales", "offsets", "year", "unix time", "income", "collinear")
WIDTHS = (3, 9, 28, 31, 34, 70, 150, 390, 530)
"""On both sides of each size at which the solver, a dtype or a preconditioner changes."""
PROXES = ("L1", "Box", "GroupL1", "Simplex", "Ball")
CLASSES = 3
L1_WEIGHT = 0.01
PRICE_SPREAD = 5e4


@dataclass(frozen=True)
class Regression:
    seed: int
    family: str
    columns: str
    width: int
    dtype: torch.dtype = torch.float32
    optimizer: str = "RegNewton"
    prox: str | None = None
    hidden: bool = False
    """The layer is written so that the optimizer cannot see it."""
    random_start: bool = False
    """As nn.Linear starts, which on raw columns is deep in saturation."""

    @staticmethod
    def draw(seed):
        """Any combination that the optimizer's documentation allows."""
        pick = random.Random(seed).choice
        others = ["AcceleratedRegNewton", "AcceleratedCubicNewton", "DualNewton"]
        concordant = ["DampedNewton", "PathFollowingNewton"]
        optimizer = pick(["RegNewton"] * 6 + ["CubicNewton"] * 3 + others + concordant)
        family = pick(CONVEX if optimizer in others else FAMILIES)
        columns, prox = pick(COLUMNS), pick([None] * 7 + [*PROXES])
        width, random_start = pick(WIDTHS[:7] * 3 + WIDTHS[7:]), pick([False, True])
        if optimizer in concordant:  # they need a positive definite Hessian
            family, columns = pick(CONVEX[:3]), pick(COLUMNS[:-1])
            prox, random_start = None, False
        if family == "poisson":  # its loss would overflow
            prox, random_start = None if prox == "Simplex" else prox, False
        if family == "huber":  # SciPy gives no sound reference otherwise
            prox, width = None, min(width, 70)
        dtype, hidden = pick([torch.float32, torch.float64]), pick([False, False, True])
        return Regression(
            seed, family, columns, width, dtype, optimizer, prox, hidden, random_start
        )

    @property
    def outputs(self):
        return CLASSES if self.family == "softmax" else 1

    @property
    def extras(self):
        """Parameters beside the layer: a noise level, or thresholds."""
        return {"gaussian": 1, "ordinal": CLASSES}.get(self.family, 0)

    @cached_property
    def data(self):
        """Features and targets in float64, with the values that they have in `dtype`."""
        rng, rows = np.random.default_rng(self.seed), 200 + 10 * self.width
        Z = rng.normal(size=(rows, self.width)) + 0.5 * rng.normal(size=(rows, 1))
        X = Z.copy()
        if self.columns in ("scales", "offsets"):
            X = (Z + 3 * (self.columns == "offsets")) * np.logspace(-3, 4, self.width)
        elif self.columns != "standard":
            X[:, -1] = {
                "year": np.round(2005 + 8 * Z[:, -1]),
                "unix time": 1.7e9 + 1e7 * Z[:, -1],
                "income": np.exp(11 + 0.7 * Z[:, -1]),
                "collinear": 100 * Z[:, 0],
            }[self.columns]
        if self.columns == "collinear":  # exactly so, also after rounding
            X[:, 0] = np.round(8 * Z[:, 0])
            X[:, -1] = 100 * X[:, 0]
        truth = rng.normal(size=(self.width, self.outputs)) / self.width**0.5
        truth[-1] = 0.5  # the awkward column matters
        z = Z @ truth
        noise = rng.logistic(size=z.shape)
        if self.family == "cox":
            order = np.argsort(rng.exponential(size=rows) / np.exp(z[:, 0]))[::-1]
            X, y = X[order], rng.random(z.shape) < 0.7
        else:
            y = {
                "logistic": lambda: z + noise > 0,
                "poisson": lambda: rng.poisson(np.exp(z / 2)),
                "softmax": lambda: np.eye(CLASSES)[(z + rng.gumbel(size=z.shape)).argmax(1)],
                "ordinal": lambda: z + noise > np.linspace(-1, 1, CLASSES),
                "huber": lambda: 3e5 + PRICE_SPREAD * (z + noise / 2),
            }.get(self.family, lambda: 10 + z + noise / 2)()
        return tuple(torch.tensor(a * 1.0).to(self.dtype).double() for a in (X, y))

    def loss(self, z, extra, y):
        match self.family:
            case "squares":
                return F.mse_loss(z, y)
            case "logistic":
                return F.binary_cross_entropy_with_logits(z, y)
            case "poisson":
                return F.poisson_nll_loss(z, y)
            case "softmax":
                return F.cross_entropy(z, y)
            case "ordinal":
                return F.binary_cross_entropy_with_logits(z - extra, y)
            case "cox":
                return -((z - z.logcumsumexp(0)) * y).mean()
            case "huber":
                return F.huber_loss(z, y)
        return ((z - y) / extra.exp()).square().mean() / 2 + extra[0]

    @cached_property
    def bound(self):
        """Of the box for each weight, and of the ball: about half of what the fit would like."""
        spread = self.data[0].std(0)
        if self.prox == "Ball":
            return 0.5 * float((1 / spread).norm()) / self.width**0.5
        return (0.5 / self.width**0.5 / spread).to(self.dtype).double()

    def penalty(self, weight):
        if self.prox not in ("L1", "GroupL1"):
            return 0.0
        return L1_WEIGHT * float((weight.abs() if self.prox == "L1" else weight.norm(dim=0)).sum())

    def objective(self, weight, bias, extra):
        """In float64, of parameters rounded to `dtype`."""
        weight, bias, extra = (p.detach().to(self.dtype).double() for p in (weight, bias, extra))
        X, y = self.data
        return self.loss(X @ weight.T + bias, extra, y).item() + self.penalty(weight)

    def fit(self, max_steps=1000):
        """Default arguments, as a user would write it. Returns the parameters and the reports."""
        torch.manual_seed(self.seed)
        X, y = (tensor.to(self.dtype) for tensor in self.data)
        layer = torch.nn.Linear(self.width, self.outputs, dtype=self.dtype)
        if not self.random_start:
            torch.nn.init.zeros_(layer.weight)
        extra = torch.zeros(self.extras, dtype=self.dtype, requires_grad=True)
        prox = {
            None: lambda: None,
            "L1": lambda: rn.L1(L1_WEIGHT),
            "GroupL1": lambda: rn.GroupL1(L1_WEIGHT),
            "Box": lambda: rn.Box(-self.bound, self.bound),
            "Ball": lambda: rn.Ball(self.bound),
            "Simplex": rn.Simplex,
        }[self.prox]()
        groups, reports = (
            [{"params": [layer.weight], "prox": prox}, {"params": [layer.bias, extra]}],
            [],
        )

        def closure():
            z = torch.einsum("ij,kj->ik", X, layer.weight) + layer.bias if self.hidden else layer(X)
            return self.loss(z, extra, y)

        optimizer = getattr(rn, self.optimizer)(groups, logger=reports.append)
        optimizer.minimize(closure, max_steps=max_steps)
        return (layer.weight, layer.bias, extra), reports

    def reference(self):
        """The parameters, from first-order methods in float64 on standardized columns."""
        X, y = self.data
        mean, spread = X.mean(0), X.std(0)
        Z, size = (X - mean) / spread, self.outputs * self.width

        def split(u):
            V, bias, extra = u.split([size, self.outputs, self.extras])
            return V.view(self.outputs, -1), bias, extra

        def smooth(u, loss=self.loss):
            u = torch.tensor(u, requires_grad=True)
            V, bias, extra = split(u)
            value = loss(Z @ V.T + bias, extra, y)
            return value.item(), torch.autograd.grad(value, u)[0].numpy()

        u = np.zeros(size + self.outputs + self.extras)
        if self.family == "huber":
            # Widen the quadratic zone to the size of the residuals, then narrow it by steps.
            for delta in np.geomspace(10 * PRICE_SPREAD, 1, 13):
                wide = lambda z, _, y, delta=delta: F.huber_loss(z, y, delta=delta)  # noqa: E731
                u = _lbfgs(lambda u, wide=wide: smooth(u, wide), u)
        elif self.prox is None:
            u = _lbfgs(smooth, u)
        else:
            scale = np.tile(spread.numpy(), self.outputs)
            u = _fista(smooth, lambda u, t: np.r_[self._prox(u[:size], t, scale), u[size:]], u)
        V, bias, extra = split(torch.tensor(u))
        weight = (V / spread).to(self.dtype).double()
        return weight, bias - weight @ mean, extra

    def _prox(self, v, t, scale):
        """For v = scale·weight."""
        if self.prox == "Box":
            limit = np.tile(self.bound.numpy(), self.outputs) * scale
            return v.clip(-limit, limit)
        if self.prox == "Simplex":
            moved = lambda tau: np.maximum(v - tau / scale, 0)  # noqa: E731
            low, high = ((v - scale) * scale).max(), (v * scale).max()
            return moved(_root(lambda tau: (moved(tau) / scale).sum() - 1, low - abs(low), high))
        if self.prox == "Ball":
            shrunk = lambda power: v / (1 + np.exp(power) / scale**2)  # noqa: E731
            excess = lambda power: np.linalg.norm(shrunk(power) / scale) - self.bound  # noqa: E731
            return v if excess(-200) <= 0 else shrunk(_root(excess, -200, 200))
        size = np.abs(v)
        if self.prox == "GroupL1":
            size = np.tile(np.linalg.norm(v.reshape(self.outputs, -1), axis=0), self.outputs)
        return v * np.maximum(0, 1 - t * L1_WEIGHT / scale / np.maximum(size, 1e-300))


def _root(function, low, high):
    return optimize.brentq(function, low, high, xtol=1e-300, rtol=1e-15, maxiter=2000)


def _lbfgs(function, u):
    options = {"ftol": 0, "gtol": 1e-11, "maxcor": 50, "maxiter": 2000, "maxls": 60}
    return optimize.minimize(function, u, jac=True, method="L-BFGS-B", options=options).x


def _fista(smooth, prox, u):
    """With backtracking, and a restart whenever the momentum points uphill."""
    u = ahead = prox(u, 1.0)
    t, k = 1.0, 0
    for _ in range(3000):
        value, gradient = smooth(ahead)
        while True:
            move = (new := prox(ahead - t * gradient, t)) - ahead
            bound = value + gradient @ move + move @ move / (2 * t) + 1e-14 * abs(value)
            if smooth(new)[0] <= bound:
                break
            t /= 2
        if np.abs(move).max() <= 1e-8 * t:
            return new
        k = 0 if move @ (new - u) < 0 else k + 1
        u, ahead, t = new, new + k / (k + 3) * (new - u), 1.1 * t
    return u
