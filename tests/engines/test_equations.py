"""Physics-informed networks as people write them: each spelling must keep Gauss-Newton steps."""

import itertools

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from helpers import F64, take_steps, variable
from torch import nn
from torch.nn.utils import parametrizations

from torch_regnewton import L1, Ball, Box, RegNewton, RegNewtonWarning
from torch_regnewton.curvature.gauss_newton.sampling import Merger

WIDTHS = (1, 12), (12, 12), (12, 1)
TIMES = torch.linspace(0, 2, 50, dtype=F64)[:, None]


def slope(u, t):
    return torch.autograd.grad(u.sum(), t, create_graph=True)[0]


class Layer(nn.Linear):
    def __init__(self, inputs, outputs, product):
        super().__init__(inputs, outputs, dtype=F64)
        self.product, self.gains = product, nn.Parameter(torch.zeros(outputs, 1, dtype=F64))

    def forward(self, h):
        return self.product(self, h)


def plain(layer, h):
    return F.linear(h, layer.weight, layer.bias)


class Decay:
    """u′ = −2tu with u(0) = 1."""

    def __init__(self, product=plain, widths=WIDTHS):
        torch.manual_seed(0)
        layers = [part for a, b in widths for part in (Layer(a, b, product), nn.Tanh())]
        self.net = nn.Sequential(*layers[:-1])

    def residuals(self, times=TIMES):
        u = self.net(t := times.clone().requires_grad_())
        return slope(u, t) + 2 * t * u, self.net(TIMES[:1]) - 1

    def loss(self):
        return sum(each.square().mean() for each in self.residuals())

    def error(self):
        return (self.net(TIMES) - (-(TIMES**2)).exp()).abs().max().item()


def assert_solved(problem, loss):
    reports = take_steps(RegNewton(problem.net.parameters()), loss, 30)
    assert [report.curvature for report in reports[1:10]] == 9 * ["gauss-newton"]
    assert problem.error() < 2e-6


PRODUCTS = {
    "einsum": lambda m, h: torch.einsum("ni,oi->no", h, m.weight) + m.bias,
    "scaled": lambda m, h: F.linear(h, 0.9 * m.weight, m.bias / 2),
    "factorized": lambda m, h: F.linear(h, m.gains.exp() * m.weight, m.bias),
    "normalized": lambda m, h: F.linear(h, m.gains.exp() * F.normalize(m.weight), m.bias),
}


@pytest.mark.parametrize("way", PRODUCTS)
def test_ways_to_write_a_layer(way):
    problem = Decay(PRODUCTS[way])
    assert_solved(problem, problem.loss)


def test_torchs_weight_norm_on_a_network_too_wide_for_a_product_each():
    problem = Decay(widths=((1, 40), (40, 40), (40, 1)))
    for layer in problem.net[::2]:
        parametrizations.weight_norm(layer)
    assert_solved(problem, problem.loss)


def assigned(r, start):
    terms = torch.zeros(2, dtype=F64)
    terms[0], terms[1] = r.square().mean(), start.square().sum()
    return terms.sum()


ATTENTION = variable(torch.linspace(1, 2, 50)[:, None])
LOSSES = {
    "weights with a gradient": lambda r, start: (ATTENTION**2 * r**2).mean() + start.square().sum(),
    "assigned": assigned,
    "Huber": lambda r, start: r.square().mean() + F.huber_loss(start, 0 * start, delta=0.1),
    "smoothed L1": lambda r, start: r.square().mean() + (start**2 + 1e-2).sqrt().sum() / 10 - 0.01,
    "complex": lambda r, start: (r * (1 + 2j)).abs().square().mean() + start.square().sum(),
    "log": lambda r, start: assigned(r, start).log(),
    "sqrt": lambda r, start: assigned(r, start).sqrt(),
}


@pytest.mark.parametrize("way", LOSSES)
def test_ways_to_write_the_loss(way):
    problem = Decay()
    assert_solved(problem, lambda: LOSSES[way](*problem.residuals()))


@pytest.mark.parametrize("outer", [torch.log, torch.sqrt])
def test_an_outer_function_on_request(outer):
    problem = Decay()
    optimizer = RegNewton(problem.net.parameters(), curvature="gauss-newton")
    take_steps(optimizer, lambda: outer(problem.loss()), 30)
    assert problem.error() < 2e-6


def batch_normalized(layer, h):
    return F.batch_norm(plain(layer, h).repeat(2, 1), None, None, training=True)[: len(h)]


@pytest.mark.parametrize(
    ("product", "extra", "options", "reason"),
    [
        (plain, lambda r: r.abs().mean(), {}, "passes through Abs, and squares nothing"),
        (plain, lambda r: -r[:2].square().sum() / 1e3, {}, "negative weight"),
        (batch_normalized, lambda r: 0, {}, "as it does under BatchNorm"),
        (plain, lambda r: 0, {"prox": Ball(50.0)}, "no prox but Box and L1"),
    ],
)
def test_explain_names_what_is_declined(product, extra, options, reason):
    problem = Decay(product)
    optimizer = RegNewton(problem.net.parameters(), minibatch=False, **options)
    take_steps(optimizer, lambda: problem.loss() + extra(problem.residuals()[0]), 2)
    assert reason in optimizer.explain()


def test_a_request_that_gets_a_weaker_form_warns():
    problem = Decay(batch_normalized, ((1, 36), (36, 36), (36, 1)))
    optimizer = RegNewton(problem.net.parameters(), curvature="gauss-newton", minibatch=False)
    with pytest.warns(RegNewtonWarning, match="Lanczos iterations.*BatchNorm"):
        optimizer.step(problem.loss)


def inverse(prox, start):
    """u′ = −(2t + 0·1 + 0·u)·u, with the three coefficients unknown."""
    problem, k, seen = Decay(), variable(start), TIMES[::4]

    def loss():
        u = problem.net(t := TIMES.clone().requires_grad_())
        residual = slope(u, t) + (k[0] * t + k[1] + k[2] * u) * u
        return residual.square().mean() + F.mse_loss(problem.net(seen), (-(seen**2)).exp())

    groups = [{"params": problem.net.parameters()}, {"params": [k], "prox": prox}]
    reports = take_steps(RegNewton(groups), loss, 30)
    assert [report.curvature for report in reports[1:8]] == 7 * ["gauss-newton"]
    return k.tolist()


@pytest.mark.parametrize("lower", [-5.0, 0.0])
def test_bounds_on_coefficients_cost_no_accuracy(lower):
    assert inverse(Box(lower, 5.0), [1.0, 1, 1]) == pytest.approx([2, 0, 0], abs=1e-5)


def test_a_bound_that_binds_is_met_exactly():
    assert inverse(Box(-5.0, 1.5), [1.0, 1, 1])[0] == 1.5


def test_an_l1_penalty_finds_the_equations_terms():
    first, *others = inverse(L1(1e-6), [1.0, 1, 1])
    assert first == pytest.approx(2, abs=1e-3) and others[0] * others[1] == 0
    assert others == pytest.approx([0, 0], abs=1e-3)


def test_a_bounded_curve_fit_equals_scipy():
    t, b, reports = TIMES[:, 0], variable([1.0, 0.5, 0.0]), []
    residuals = lambda b: b[0] * (-b[1] * t).exp() + b[2] - 3 / (1 + t)  # noqa: E731
    upper = torch.tensor([5, 0.9, 5], dtype=F64)
    optimizer = RegNewton([b], prox=Box(-1.0, upper), logger=reports.append)
    assert optimizer.minimize(lambda: residuals(b).square().sum()).converged
    expected = scipy.optimize.least_squares(
        lambda b: residuals(torch.tensor(b)).numpy(), [1, 0.5, 0], bounds=(-1, upper), ftol=1e-15
    )
    assert reports[0].curvature == "gauss-newton" and b[1] == 0.9
    assert b.tolist() == pytest.approx(expected.x, abs=1e-6)


@pytest.mark.parametrize("retain", [False, True])
@pytest.mark.parametrize("pretrained", [False, True])
def test_new_points_at_each_step_keep_gauss_newton(pretrained, retain):
    problem = Decay()
    adam = torch.optim.Adam(problem.net.parameters(), lr=0.01)
    for _ in range(300 * pretrained):
        adam.zero_grad(), problem.loss().backward(), adam.step()

    def loss():
        problem.net.zero_grad()
        residuals = problem.residuals(2 * torch.rand(24, 1, dtype=F64))
        (total := sum(each.square().mean() for each in residuals)).backward(retain_graph=retain)
        return total

    reports = take_steps(RegNewton(problem.net.parameters()), loss, 50)
    assert "minibatch" not in {report.curvature for report in reports}
    assert problem.error() < 1e-5


def test_noise_that_no_step_lowers_ends_in_mini_batch_steps():
    problem = Decay(widths=((1, 4), (4, 1)))

    def loss():
        r, start = problem.residuals(2 * torch.rand(200, 1, dtype=F64))
        return (r - torch.randn_like(r)).square().mean() + start.square().sum()

    reports = take_steps(RegNewton(problem.net.parameters()), loss, 150)
    assert reports[-1].curvature == "minibatch"


def test_a_wide_network_starts_with_secant_iterations():
    problem, times = Decay(widths=((1, 64), (64, 64), (64, 1))), 2 * torch.rand(3000, 1, dtype=F64)
    loss = lambda: sum(each.square().mean() for each in problem.residuals(times))  # noqa: E731
    reports = take_steps(RegNewton(problem.net.parameters(), minibatch=False), loss, 22)
    assert reports[0].curvature == "secant" and reports[-1].curvature == "gauss-newton"
    assert problem.error() < 1e-5


def test_trials_skip_their_backward_pass_and_a_closure_may_still_read_a_gradient():
    problem, skipped = Decay(), []
    weight, optimizer = problem.net[0].weight, RegNewton(problem.net.parameters(), minibatch=False)

    def closure():
        optimizer.zero_grad()
        (loss := problem.loss()).backward()
        if next(calls):  # a step's first call shows nothing of this
            skipped.append(weight.grad is None)
            loss = loss + 0 * weight.grad.sum()
        return loss

    for _ in range(30):
        calls = itertools.count()
        optimizer.step(closure)
    assert any(skipped) and problem.error() < 2e-6


@pytest.mark.parametrize("last", range(8, 14))
def test_an_exception_that_is_raised_once_ends_the_run(last):
    class Enough(Exception):
        pass

    problem, calls = Decay(), iter(range(999))

    def loss():
        if next(calls) == last:
            raise Enough
        return problem.loss()

    with pytest.raises(Enough):
        RegNewton(problem.net.parameters()).minimize(loss, max_steps=20)


def test_many_points_are_merged_and_still_give_many_digits(monkeypatch):
    factors, build = [], Merger.__init__
    monkeypatch.setattr(Merger, "__init__", lambda *a: factors.append(a[2]) or build(*a))
    problem, times = Decay(), 2 * torch.rand(6000, 1, dtype=F64)
    loss = lambda: sum(each.square().mean() for each in problem.residuals(times))  # noqa: E731
    take_steps(RegNewton(problem.net.parameters(), minibatch=False), loss, 16)
    assert min(factors[:5]) > 1 and problem.error() < 2e-6
