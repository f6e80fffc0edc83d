"""The papers' test problems. Each has a `start`, a `loss(x)` and a least value `best`."""

import math
from functools import cached_property, partial

import torch
import torch.nn.functional as F

from torch_regnewton import CubicNewton

F64 = torch.float64


def uniform(*shape, seed):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=F64)


class SparseProduct(torch.autograd.Function):
    """Ax, given Aᵀ too. torch's own sparse product transposes A in every backward pass."""

    @staticmethod
    def forward(ctx, matrix, transpose, x):
        ctx.pair = transpose, matrix
        return matrix @ x

    @staticmethod
    def backward(ctx, slope):
        return None, None, SparseProduct.apply(*ctx.pair, slope)


class Problem:
    def variable(self):
        return self.start.clone().requires_grad_()

    def gradient(self, x):
        return torch.func.grad(self.loss)(x)

    @cached_property
    def best(self):
        x = torch.zeros_like(self.start, requires_grad=True)
        return CubicNewton([x]).minimize(lambda: self.loss(x)).loss


class LogSumExp(Problem):
    """μ·log Σexp((aᵢᵀx − bᵢ)/μ), least at zero (Doikov and Nesterov 2023, §7)."""

    def __init__(self, mu, rows=300, columns=50):
        self.name, self.mu = f"log-sum-exp, μ = {mu:g}", mu
        A, self.b = 2 * uniform(rows, columns, seed=0) - 1, 2 * uniform(rows, seed=1) - 1
        self.A = A - (-self.b / mu).softmax(0) @ A
        self.B = self.A.T @ self.A
        self.L_in_B = 2 / mu**2  # (47)
        self.L = self.L_in_B * float(self.A.norm(dim=1).max()) ** 3
        self.start = torch.ones(columns, dtype=F64)
        self.best = float(self.loss(0 * self.start))

    def loss(self, x):
        return self.mu * ((self.A @ x - self.b) / self.mu).logsumexp(0)

    def hessian(self, x):
        p = ((self.A @ x - self.b) / self.mu).softmax(0)
        centred = self.A - p @ self.A
        return centred.T * p @ centred / self.mu


class Logistic(Problem):
    """mean log(1 + exp(−aᵢᵀx)) + (κ/2)‖x‖², with each label's sign folded into its row."""

    def __init__(self, name, features, labels, kappa, start, sparse=False):
        self.name, self.kappa, self.start = name, kappa, start
        self._rows = features * (2 * labels - 1)[:, None]
        self._margins = self._rows.mv
        if sparse:
            pair = self._rows.to_sparse_csr(), self._rows.T.to_sparse_csr()
            self._margins = partial(SparseProduct.apply, *pair)
        longest = float(features.norm(dim=1).max())
        spread = float(torch.linalg.eigvalsh(features.T @ features)[-1]) / len(features)
        self.L = longest * spread / (6 * math.sqrt(3))
        self.M = longest / (2 * math.sqrt(kappa))

    def loss(self, x):
        return -F.logsigmoid(self._margins(x)).mean() + self.kappa / 2 * x @ x

    def gradient(self, x):
        return self.kappa * x - (-self._rows @ x).sigmoid() @ self._rows / len(self._rows)

    def hessian(self, x):
        p = (self._rows @ x).sigmoid()
        data = self._rows.T * (p * (1 - p)) @ self._rows / len(p)
        return data + self.kappa * torch.eye(len(x))


class DualFeasibility(Problem):
    """The dual of finding x with ‖x‖∞ ≤ 1 and Ax = b (Dvurechensky and Nesterov 2018, §6.2)."""

    name, M = "dual feasibility", 1.0

    def __init__(self, rows, columns, seed=0, dtype=F64):
        self.A = uniform(rows, columns, seed=seed).to(dtype)
        self.b, self.start = 0.7 * self.A.sum(1), torch.zeros(rows, dtype=dtype)

    def loss(self, y):
        t = y @ self.A
        size = torch.where(t < 0, -t, t)  # autograd gives abs() no curvature at zero
        return self.b @ y + (size - size.log1p()).sum()
