"""Gauss-Newton curvature against JᵀDJ formed from explicit Jacobians."""

import pytest
import torch
import torch.nn.functional as F
from helpers import F64, classification, cross_entropy, flat, gradient_norm, network, variable
from helpers import curvature_for as curvature_of
from torch import nn
from torch.autograd.functional import hessian, jacobian
from torch.func import functional_call

from torch_regnewton import RegNewton
from torch_regnewton.curvature.gauss_newton import curvature as network_curvature

X, y = classification(20)
T = F.one_hot(y).double()

LOSSES = {
    "**2": lambda z: ((z - T) ** 2).mean(),
    "square": lambda z: 0.5 * (T - z).square().sum(1).mean(),
    "r * r": lambda z: ((r := z - T) * r).sum() / 7,
    "r @ r": lambda z: (r := (z - T).flatten()) @ r,
    "norm": lambda z: (z - T).norm() ** 2,
    "mse_loss": lambda z: F.mse_loss(z, T),
    "huber": lambda z: F.huber_loss(z, T),
    "cross-entropy": lambda z: F.cross_entropy(z, y, label_smoothing=0.1),
    "nll": lambda z: F.nll_loss(z.log_softmax(1), y),
    "bce": lambda z: F.binary_cross_entropy(z.sigmoid(), T),
    "bce with logits": lambda z: F.binary_cross_entropy_with_logits(z, T),
    "a sum": lambda z: F.cross_entropy(z, y) + 3 * F.mse_loss(z[:, 0], T[:, 0]) + z.square().mean(),
}


def explicit_matrix(model, loss):
    shapes = {name: p.shape for name, p in model.named_parameters()}

    def outputs(x):
        pieces = x.split([shape.numel() for shape in shapes.values()])
        values = {name: piece.view(shape) for (name, shape), piece in zip(shapes.items(), pieces)}
        return functional_call(model, values, X).flatten()

    J = jacobian(outputs, flat(model), vectorize=True)
    return J.T @ hessian(lambda z: loss(z.view(20, 3)), outputs(flat(model)), vectorize=True) @ J


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("low_memory", [False, True])
def test_products_and_matrix(name, low_memory):
    model = network()
    expected = explicit_matrix(model, LOSSES[name])
    expected += torch.diag(flat([torch.full_like(p, 0.2 * p.dim()) for p in model.parameters()]))

    def loss():
        return LOSSES[name](model(X)) + sum(
            0.1 * p.dim() * p.square().sum() for p in model.parameters()
        )

    curvature = curvature_of(loss, model.parameters(), gauss_newton=True, low_memory=low_memory)
    v = torch.randn(len(expected), dtype=F64)
    torch.testing.assert_close(curvature(v), expected @ v)
    if not low_memory:
        torch.testing.assert_close(curvature.dense(v), expected)
        assert curvature.solver == "dense"


def test_rows_that_interact_are_not_given_the_quick_jacobian():
    model = network(nn.BatchNorm1d(8, affine=False, track_running_stats=False))
    loss = LOSSES["mse_loss"]
    curvature = curvature_of(lambda: loss(model(X)), model.parameters(), gauss_newton=True)
    assert curvature.solver is None
    torch.testing.assert_close(curvature.dense(flat(model)), explicit_matrix(model, loss))


@pytest.mark.parametrize("loss", [lambda z: z.abs().mean(), lambda z: z.exp().mean().sqrt()])
@pytest.mark.parametrize("low_memory", [False, True])
def test_a_loss_that_cannot_be_split_is_refused(method, loss, low_memory):
    model = network()
    before, optimizer = (
        flat(model),
        method(model.parameters(), curvature="gauss-newton", low_memory=low_memory),
    )
    with pytest.raises(RuntimeError, match=r'cannot split.*(Abs|Sqrt).*curvature="hessian"'):
        optimizer.step(lambda: loss(model(X)))
    assert torch.equal(flat(model), before)


def test_a_fixed_step_is_levenberg_marquardts():
    t = torch.linspace(0, 3, 12, dtype=F64)
    residuals = lambda b: b[0] * (-b[1] * t).exp() - 2 / (1 + t)  # noqa: E731
    b = variable([1.0, 3.0])
    J = jacobian(residuals, b.detach())
    g = J.T @ residuals(b.detach())
    expected = b.detach() - torch.linalg.solve(J.T @ J + (g.norm() / 3).sqrt() * torch.eye(2), g)
    RegNewton([b], H=1.0, search="fixed", curvature="gauss-newton").step(
        lambda: residuals(b).square().sum() / 2
    )
    torch.testing.assert_close(b.detach(), expected)


def test_classification_converges(method):
    model = network()
    loss = cross_entropy(model, X, y)
    method(model.parameters(), curvature="gauss-newton", weight_decay=0.05).minimize(
        loss, gtol=1e-3
    )
    assert gradient_norm(loss, model.parameters(), 0.05) <= 1e-3


def test_kronecker_metric_is_exact_for_one_layer_and_saves_products(monkeypatch):
    monkeypatch.setattr(network_curvature, "MAX_MATRIX_SIZE", 0)
    inputs = torch.randn(4000, 40, dtype=F64).cumsum(1) + 3
    targets, model = torch.randn(4000, 1, dtype=F64), nn.Linear(40, 1, dtype=F64)
    curvature = curvature_of(
        lambda: F.mse_loss(model(inputs), targets), model.parameters(), gauss_newton=True
    )
    metric, v = curvature.metric(), torch.randn(41, dtype=F64)
    torch.testing.assert_close(metric.solve(metric.apply(v)), v)
    assert torch.dist(metric.apply(v), curvature(v)) < 1e-3 * curvature(v).norm()

    def products(geometry):
        nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
        options, reports = {"curvature": "gauss-newton", "geometry": geometry}, []
        optimizer = RegNewton(model.parameters(), logger=reports.append, **options)
        optimizer.minimize(lambda: F.mse_loss(model(inputs), targets), gtol=1e-9)
        return sum(report.hvps for report in reports)

    assert products("auto") < products("euclidean") / 3


def test_steps_bend_to_follow_a_curved_valley():
    x = torch.tensor([-1.0, 1, 1, 1, 1], dtype=torch.float64, requires_grad=True)
    report = RegNewton([x], curvature="gauss-newton").minimize(
        lambda: (x[0] - 1) ** 2 / 4 + 100 * (x[1:] - 2 * x[:-1] ** 2 + 1).square().sum()
    )
    assert report.converged and report.step < 300  # straight steps need over 800
