"""One small fit for each full-batch engine. Each gives its model and its loss."""

import torch
import torch.nn.functional as F
from helpers import F64, classification, cross_entropy, linear, network
from torch import nn


def _with_ridge(model, loss):
    return model, lambda: loss() + 1e-3 * sum(p.square().sum() for p in model.parameters())


def probe(dtype=F64):
    model = linear(20, dtype=dtype)
    return _with_ridge(model, cross_entropy(model, *classification(300, 20, dtype=dtype)))


def classifier(dtype=F64):
    model = network(dtype=dtype)
    return _with_ridge(model, cross_entropy(model, *classification(dtype=dtype)))


def equation(dtype=F64):
    """u′ = −2tu, u(0) = 1."""
    torch.manual_seed(1)
    model = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1)).to(dtype)
    t = torch.linspace(0, 2, 60, dtype=dtype)[:, None].requires_grad_()

    def loss():
        u = model(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return (slope + 2 * t * u).square().mean() + (u[0, 0] - 1) ** 2

    return model, loss


def curve(dtype=F64):
    model, t = nn.ParameterList([torch.ones(3, dtype=dtype)]), torch.linspace(0, 4, 30, dtype=dtype)
    y, (b,) = 3 * (-0.4 * t).exp() + 2 + 0.05 * (7 * t).sin(), model
    return model, lambda: F.mse_loss(b[0] * (-b[1] * t).exp() + b[2], y)


def bowl(dtype=F64):
    (x,) = model = nn.ParameterList([torch.tensor([9.0, -6.0, 4.0], dtype=dtype)])
    return model, lambda: (x - 1).cosh().sum() + x.sum().exp()


BY_ENGINE = {"glm": probe, "secant": classifier, "least squares": equation, "newton": bowl}
