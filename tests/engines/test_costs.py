"""Choices that follow counted work, judged by counts of calls, products and memory."""

import pytest
import torch
import torch.nn.functional as F
from helpers import (
    F64,
    classification,
    closure_for,
    cross_entropy,
    gradient_norm,
    variable,
)
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_regnewton import (
    CubicNewton,
    DampedNewton,
    PathFollowingNewton,
    RegNewton,
    RegNewtonWarning,
)


def reports_of(parameters, loss, **limits):
    reports = []
    RegNewton(parameters, logger=reports.append).minimize(loss, **limits)
    return reports


def cost(reports):
    return sum(report.closure_calls + 2 * report.hvps for report in reports)


def calls_of_lbfgs(parameters, loss):
    optimizer = torch.optim.LBFGS(parameters, max_iter=200, line_search_fn="strong_wolfe")
    optimizer.step(closure_for(optimizer, loss))
    return optimizer.state[parameters[0]]["func_evals"]


def test_a_few_rates_behind_a_long_loop_start_with_cheap_iterations():
    def curve(rates):
        levels = [rates.new_tensor(0.1)]
        for _ in range(60):
            levels.append(levels[-1] * (1 + 0.1 * (rates[0] - rates[1] * levels[-1])))
        return torch.stack(levels)

    seen = curve(torch.tensor([1.0, 0.5], dtype=F64)) + torch.randn(61) / 50
    ours, theirs = variable([0.7, 0.3]), variable([0.7, 0.3])
    reports = reports_of([ours], lambda: F.mse_loss(curve(ours), seen), gtol=1e-6)
    costs = cost(reports), calls_of_lbfgs([theirs], lambda: F.mse_loss(curve(theirs), seen))
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)
    assert reports[0].curvature == "secant" and costs[0] <= 1.5 * costs[1]


@pytest.mark.parametrize("cut", ["detach", "no_grad"])
def test_an_inner_solve_outside_the_graph_costs_few_calls(cut):
    """The gradient is exact without it, but autograd's curvature is far too high."""
    t = torch.linspace(0, 4, 80, dtype=F64)[:, None]
    seen = (-t).exp() + 2 * (-4 * t).exp() + torch.randn(80, 1) / 100

    def loss(rates):
        basis = (-t * rates.exp()).exp()
        with torch.set_grad_enabled(cut == "detach"):
            sizes = torch.linalg.pinv(basis.detach() if cut == "detach" else basis) @ seen
        return (basis @ sizes - seen).square().sum()

    ours, theirs = variable([-0.5, 2.0]), variable([-0.5, 2.0])
    reports = reports_of([ours], lambda: loss(ours), gtol=1e-6)
    assert cost(reports) <= 3 * calls_of_lbfgs([theirs], lambda: loss(theirs))
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)


def test_a_costly_run_asks_for_its_verdict_without_exact_steps_and_keeps_its_digits():
    X, y = classification(6000, 40, 10, torch.float32)
    model = nn.ModuleList([nn.Linear(40, 10), nn.Linear(40, 2)])

    def loss():
        fits = cross_entropy(model[0], X, y)() + cross_entropy(model[1], X, y % 2)()
        return fits + 1e-3 * sum(p.square().sum() for p in model.parameters())

    *before, last = reports_of(model.parameters(), loss)
    assert last.converged and last.grad_norm < before[-1].grad_norm / 2
    assert {report.curvature for report in before} == {"secant"}
    assert [each.engine for each in last.iterations] == ["second opinion"]
    assert gradient_norm(loss, model.parameters()) < 1e-5
    assert RegNewton(model.parameters()).minimize(loss, gtol=1e-6).loss > last.loss * (1 - 1e-5)


def test_an_exact_turn_takes_a_share_of_the_run_and_not_a_whole_solve():
    scales, x = torch.logspace(0, 7, 600, dtype=F64), variable(torch.ones(600))
    mixing = torch.linalg.qr(torch.randn(600, 600, dtype=F64))[0]
    reports = reports_of([x], lambda: scales @ (mixing * x).sum(1).hypot(x.new_ones(())), gtol=3e4)
    products = [report.hvps for report in reports if report.hvps]
    assert products and products[0] <= 30


class Allocations(TorchDispatchMode):
    """Notes the largest new tensor, and refuses one above a limit."""

    def __init__(self, limit):
        super().__init__()
        self.limit, self.largest = limit, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if "empty" in str(func):
            if result.nbytes > self.limit:
                raise RuntimeError("DefaultCPUAllocator: can't allocate memory")
            self.largest = max(self.largest, result.nbytes)
        return result


@pytest.mark.parametrize("copies", [1000, 26, 8])
def test_a_large_model_holds_few_copies_and_fewer_if_it_must(copies):
    x = torch.zeros(140_000, requires_grad=True)
    scales = 1 + 30 * torch.rand(140_000)
    with Allocations(copies * x.nbytes) as seen:
        reports = reports_of([x], lambda: scales @ (x - 1).cosh())
    assert reports[-1].converged and reports[0].curvature == "secant"
    assert (x - 1).abs().max() < 0.01 and seen.largest <= 50 * x.nbytes


def test_a_large_saddle_is_left_without_a_basis():
    x, signs = torch.zeros(140_000, requires_grad=True), torch.ones(140_000)
    signs[5] = -1
    with Allocations(26 * x.nbytes):
        report = CubicNewton([x]).minimize(lambda: signs @ x.square() + x[5] ** 4 / 2)
    assert report.converged and report.loss == pytest.approx(-0.5)


def test_a_short_run_spends_no_closure_call_on_a_look_at_its_squares():
    torch.manual_seed(0)
    net, X = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1)), torch.randn(64, 4)
    optimizer = RegNewton(net.parameters(), logger=(reports := []).append)
    with pytest.warns(RegNewtonWarning):
        optimizer.minimize(lambda: (net(X) - X[:, :1].sin()).square().mean(), max_steps=1)
    trials = sum(iteration.trials for iteration in reports[0].iterations)
    assert reports[0].closure_calls == 1 + trials


@pytest.mark.parametrize("kind", [DampedNewton, PathFollowingNewton])
def test_a_costly_run_does_not_end_before_its_decrement_has_fallen(kind):
    x = torch.zeros(200_000, requires_grad=True)
    optimizer = kind([x])
    assert optimizer.minimize(
        lambda: 1e4 + (x - 0.003).double().mul(9).cosh().sum().sub(len(x)).float() / 81
    ).converged
    assert optimizer.decrement < 0.01
