"""Zero losses, zero gradients and constant columns: the right values, and what they may cost."""

import math

import pytest
import torch
import torch.nn.functional as F
from helpers import F64, flat, take_steps
from torch import nn

from torch_regnewton import L1, Box, Metric, RegNewton, RegNewtonWarning

XOR = torch.tensor([[0.0, 0], [0, 1], [1, 0], [1, 1]]), torch.tensor([[0.0], [1], [1], [0]])


def watched_steps(optimizer, loss, count):
    reports = []
    with optimizer.watch():
        for _ in range(count):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
            reports.append(optimizer.report)
    return reports


@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo])
@pytest.mark.parametrize("value", [1.0, 0.1, 3.7, -1e4])
def test_a_constant_column_leaves_the_other_weights_as_least_squares_has_them(value, layout):
    X = torch.randn(1000, 3)
    y = X[:, 1:] @ torch.tensor([[2.0], [-1.0]]) + 1 + torch.randn(1000, 1) / 3
    X[:, 0] = value
    weight, bias = torch.zeros(3, 1, requires_grad=True), torch.zeros(1, requires_grad=True)
    given = X.to_sparse() if layout == torch.sparse_coo else X
    assert (
        RegNewton([weight, bias]).minimize(lambda: F.mse_loss(given @ weight + bias, y)).converged
    )
    expected = torch.linalg.lstsq(X.double(), y.double()).solution
    torch.testing.assert_close(weight[1:].double(), expected[1:], atol=1e-4, rtol=0)
    assert abs(weight[0] * value) < 5 and abs(bias) < 5


@pytest.mark.parametrize("prox", [None, L1(0.0), Box(-1e3, 1e3)], ids=["smooth", "L1", "Box"])
@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.filterwarnings("ignore:The loss has no finite minimum")
def test_a_run_ends_soon_after_its_loss_is_zero(method, prox, fresh):
    y = torch.arange(90) % 3
    X, model = torch.randn(90, 5) + 8 * torch.eye(3, 5)[y], nn.Linear(5, 3)

    def loss():
        return F.cross_entropy(model(X), y)

    if fresh:  # it has never seen a loss above zero
        model.weight.data, model.bias.data = 8 * torch.eye(3, 5), torch.zeros(3)
    reports = take_steps(method(model.parameters(), prox=prox), loss, 40)
    at_zero = [report for report in reports if report.loss == 0][1:]
    assert reports[-1].converged and loss() == 0
    assert sum(report.hvps + report.closure_calls - 1 for report in at_zero) < 150


@pytest.mark.parametrize("size", [3, 40, 400])
def test_a_loss_that_cancels_to_rounding_has_converged(method, size):
    x, target = torch.zeros(size, requires_grad=True), torch.rand(size).softmax(0)
    report = method([x]).minimize(lambda: F.kl_div(x.log_softmax(0), target, reduction="sum"))
    assert report.converged and report.step < 25
    torch.testing.assert_close(x.softmax(0), target, atol=0, rtol=1e-3)


def test_a_loss_may_pass_through_zero(method):
    x = torch.zeros(40, dtype=F64, requires_grad=True)
    assert method([x]).minimize(lambda: (x.cosh() - 1 - x).sum()).converged
    torch.testing.assert_close(x, torch.ones_like(x).asinh())


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_watched_run_comes_to_rest_and_resumes(method, dtype):
    X, y = torch.randn(50, 4, dtype=dtype).repeat(1, 2), torch.randn(50, 1, dtype=dtype)
    model = nn.Linear(8, 1, dtype=dtype)
    optimizer, design = method(model.parameters()), F.pad(X[:, :4], (0, 1), value=1)
    for _ in range(2):
        reports = watched_steps(optimizer, lambda: F.mse_loss(model(X), y), 60)
        assert all(report.converged and not report.hvps for report in reports[-10:])
        fitted = design @ torch.linalg.lstsq(design, y).solution
        torch.testing.assert_close(model(X), fitted, atol=1e-4, rtol=0)
        assert flat(model).abs().max() < 5
        y.add_(X[:, :1])


def xor(seed):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 1))
    return model, lambda: F.binary_cross_entropy_with_logits(model(XOR[0]), XOR[1])


@pytest.mark.parametrize("seed", [2, 4])
def test_a_watched_run_gets_past_the_corners_of_relu(method, seed):
    model, loss = xor(seed)
    watched_steps(method(model.parameters()), loss, 200)
    assert loss() < 0.05


def test_newton_steps_without_a_closure_say_that_corners_hold_them():
    x, target = torch.zeros(20, requires_grad=True), torch.randn(60)
    A = torch.randn(60, 20)
    with pytest.warns(RegNewtonWarning, match="has corners"):
        reports = watched_steps(
            RegNewton([x], minibatch=False), lambda: F.l1_loss(A @ x, target), 300
        )
    assert reports[-1].status == "stalled"


@pytest.mark.parametrize("seed", range(6))
def test_a_new_optimizer_leaves_a_flat_minimum_about_where_it_is(seed):
    torch.manual_seed(seed)
    X, y, model = torch.randn(3, 15).repeat(10, 1), 3 * torch.randn(30, 1), nn.Linear(15, 1)
    for _ in range(2):
        assert RegNewton(model.parameters()).minimize(lambda: F.huber_loss(model(X), y)).converged
    assert flat(model).abs().max() < 5


def test_a_solver_that_breaks_down_ends_the_run_where_it_was(method):
    broken = False
    geometry = Metric(apply=torch.clone, solve=lambda g: g * (math.inf if broken else 1))
    x = torch.zeros(40, requires_grad=True)
    optimizer, broken = method([x], geometry=geometry), True
    with pytest.warns(RegNewtonWarning, match="stalled"):
        assert optimizer.minimize(lambda: (x - 1).cosh().sum()).status == "stalled"
    assert not x.any()
