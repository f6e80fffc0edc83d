"""Sums of squares under default arguments: when Gauss-Newton is chosen, and what it reaches."""

import copy
import io
import itertools
import math

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from helpers import F64, flat, gradient_norm, saved_run, take_steps, variable
from problems import equations
from torch import nn

from torch_regnewton import Ball, RegNewton
from torch_regnewton.curvature.gauss_newton import budget, system
from torch_regnewton.curvature.gauss_newton.linearization import Linearization

GAUSS_NEWTON = "gauss-newton"


class Oscillator:
    """u″ + k²u = 0 with u = sin 4t; k is unknown if the problem is `inverse`."""

    def __init__(self, widths=(12, 12), dtype=F64, count=60, inverse=False):
        torch.manual_seed(0)
        self.net, self.k = equations.perceptron(1, *widths, 1).to(dtype), variable(4.0, dtype)
        self.parameters, self.count = [*self.net.parameters(), *[self.k] * inverse], count
        self.k.requires_grad_(inverse).data.sub_(inverse * 1.0)
        self.seen = torch.linspace(-1, 1, 6 if inverse else 2, dtype=dtype)[:, None]
        self.resample()

    def resample(self):
        self.points = 2 * torch.rand(self.count, 1, dtype=self.k.dtype) - 1

    def loss(self):
        u = self.net(t := self.points.clone().requires_grad_())[:, 0]
        residual = equations.laplacian(u, t) / 16 + (self.k / 4) ** 2 * u
        return residual.square().mean() + F.mse_loss(self.net(self.seen), (4 * self.seen).sin())

    def error(self):
        t = torch.linspace(-0.9, 0.9, 99, dtype=self.k.dtype)[:, None]
        return (self.net(t) - (4 * t).sin()).abs().max().item()


def share(reports):
    return sum(report.curvature == GAUSS_NEWTON for report in reports) / len(reports)


@pytest.mark.parametrize(("dtype", "error"), [(F64, 1e-6), (torch.float32, 1e-4)])
@pytest.mark.parametrize("count", [60, 400])  # fewer residuals than parameters, and more
def test_a_differential_equation_is_solved_to_many_digits(method, count, dtype, error):
    problem = Oscillator(dtype=dtype, count=count)
    reports = take_steps(method(problem.parameters), problem.loss, 40)
    assert reports[1].curvature == GAUSS_NEWTON
    assert all(b.loss <= a.loss * (1 + 1e-3) for a, b in itertools.pairwise(reports[:12]))
    assert problem.error() < error


def test_an_unknown_coefficient_is_found():
    problem = Oscillator(inverse=True)
    take_steps(RegNewton(problem.parameters), problem.loss, 40)
    assert problem.k.item() == pytest.approx(4, abs=1e-6)


@pytest.mark.parametrize("build", equations.EQUATIONS, ids=lambda build: build.__name__)
def test_each_benchmark_gets_gauss_newton_steps_from_rows(build):
    parameters, loss, *_ = build()
    (report,) = take_steps(RegNewton(parameters, minibatch=False), loss, 1)
    assert (
        report.curvature == GAUSS_NEWTON
        and report.hvps <= 4
        and report.loss == pytest.approx(loss().item())
    )


def test_resampled_points_keep_the_path():
    problem = Oscillator(count=12)  # so few that each set is overfitted
    optimizer, firsts = RegNewton(problem.parameters), []
    for _ in range(5):
        reports = take_steps(optimizer, problem.loss, 12)
        assert "minibatch" not in {report.curvature for report in reports}
        firsts.append(reports[0].curvature)
        problem.resample()
    assert firsts[1:] == 4 * [GAUSS_NEWTON]


@pytest.fixture
def forms(monkeypatch):
    """Of each iteration: the directions that it was limited to, or None if it was exact."""
    seen, build = [], Linearization.system

    def spy(model, damping):
        result = build(model, damping)
        seen.append(model.form.directions if model.is_reduced else None)
        return result

    monkeypatch.setattr(Linearization, "system", spy)
    return seen


def test_reduced_steps_widen_until_they_are_exact(monkeypatch, forms):
    monkeypatch.setattr(budget, "_FEWEST_DIRECTIONS", 1)
    monkeypatch.setattr(budget, "_WORTH_IT", 1.2)
    problem = Oscillator((24, 24), count=700)
    optimizer = RegNewton(problem.parameters, minibatch=False)
    optimizer.step(problem.loss)
    saved = optimizer.state_dict()
    saved_run(saved)["engines"]["least squares"]["directions"] = 4
    optimizer.load_state_dict(saved)
    forms.clear()
    take_steps(optimizer, problem.loss, 30)
    limits = [limit or math.inf for limit in forms]
    assert limits[0] == 4 < limits[-1] and limits == sorted(limits)
    assert problem.error() < 1e-5


def test_ten_thousand_parameters_and_five_thousand_residuals_fit_the_budget(monkeypatch):
    parameters, loss, *_ = equations.poisson_10000()
    seen = []

    def stop(model, *_):
        seen.append((len(model.point.x), model._census.rows, model.form.directions))
        raise KeyboardInterrupt

    monkeypatch.setattr(Linearization, "differentiate", stop)
    with pytest.raises(KeyboardInterrupt):
        RegNewton(parameters, curvature=GAUSS_NEWTON, minibatch=False).step(loss)
    ((size, rows, directions),) = seen
    assert size > 10_000 and rows == 5000 and directions is None


@pytest.mark.parametrize(
    ("megabytes", "expected"), [(2048, range(384, 385)), (52, range(256, 384)), (40, range(0))]
)
def test_little_memory_means_fewer_directions_or_none(monkeypatch, forms, megabytes, expected):
    monkeypatch.setattr(budget, "_room", lambda _: megabytes * 2**20)
    problem = Oscillator((50, 50), count=2500)
    (report,) = take_steps(RegNewton(problem.parameters, minibatch=False), problem.loss, 1)
    assert report.curvature == (GAUSS_NEWTON if expected else "secant")
    assert bool(forms) == bool(expected) and all(limit in expected for limit in forms)


def test_a_failed_allocation_hands_over_to_secant_curvature(monkeypatch):
    def too_large(jacobian, _):
        return jacobian.dense.new_empty(2**58)

    monkeypatch.setattr(system, "row_gram", too_large)
    problem = Oscillator()
    before = problem.loss().item()
    reports = take_steps(RegNewton(problem.parameters, minibatch=False), problem.loss, 2)
    assert [report.curvature for report in reports] == ["secant", "secant"]
    assert problem.loss().item() == reports[-1].loss < before / 2


@pytest.mark.parametrize("options", [{"prox": Ball(50.0)}, {"low_memory": True}])
def test_what_does_not_suit_falls_back_in_silence(options):
    problem = Oscillator()
    before = problem.loss().item()
    assert share(take_steps(RegNewton(problem.parameters, **options), problem.loss, 4)) == 0
    assert problem.loss() < before / 2


def test_an_operation_without_a_second_derivative_falls_back():
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x**3

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, slope):
            return 3 * context.saved_tensors[0] ** 2 * slope

    x = variable([1.0, 2.0])
    with pytest.warns(UserWarning, match="Differencing"):
        RegNewton([x]).minimize(lambda: (Cube.apply(x) - 27).square().sum())
    assert x.tolist() == pytest.approx([3, 3])


def test_a_network_that_starts_with_a_zero_layer():
    problem = Oscillator()
    nn.init.zeros_(problem.net[-1].weight)
    reports = take_steps(RegNewton(problem.parameters, minibatch=False), problem.loss, 25)
    assert share(reports[:5]) == 1 and problem.error() < 1e-4


def test_large_residuals_move_on_to_the_hessian(method):
    """Brown and Dennis's function, on which Gauss-Newton alone takes hundreds of iterations."""
    t, x, reports = torch.arange(1, 21, dtype=F64) / 5, variable([25.0, 5, -5, -1]), []

    def loss():
        terms = (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2
        return terms.square().sum()

    method([x], logger=reports.append).minimize(loss, max_steps=45)
    assert (reports[0].curvature, reports[-1].curvature) == (GAUSS_NEWTON, "hessian")
    assert reports[-1].loss == pytest.approx(85822.2016263563, rel=1e-12)


def test_registration_equals_scipy():
    source, pose = torch.randn(50, 3, dtype=F64), variable(torch.zeros(6))

    def moved(pose):
        turn = torch.linalg.cross(torch.eye(3, dtype=F64), pose[:3].expand(3, 3))
        return source @ torch.linalg.matrix_exp(turn) + pose[3:]

    target = moved(torch.tensor([0.5, -0.9, 0.3, 10, 20, -5], dtype=F64)) + 0.01 * source.sin()
    reports = []
    RegNewton([pose], logger=reports.append).minimize(lambda: F.mse_loss(moved(pose), target))
    expected = scipy.optimize.least_squares(
        lambda p: (moved(torch.tensor(p)) - target).flatten().numpy(), [0.0] * 6, ftol=1e-14
    )
    assert reports[0].curvature == GAUSS_NEWTON and len(reports) < 15
    assert pose.tolist() == pytest.approx(expected.x, abs=1e-6)


@pytest.mark.parametrize("in_closure", [False, True])
def test_a_regression_network_gets_its_turn_and_ends_at_a_minimum(in_closure):
    X, net = torch.rand(150, 2, dtype=F64), equations.perceptron(2, 8, 8, 1).double()
    y, decay, reports = (3 * X).sin().prod(1, keepdim=True), 1e-5, []

    def fit():
        return F.mse_loss(net(X), y)

    def loss():
        return fit() + decay / 2 * sum(p.square().sum() for p in net.parameters())

    optimizer = RegNewton(
        net.parameters(), weight_decay=decay * (not in_closure), logger=reports.append
    )
    optimizer.minimize(loss if in_closure else fit, gtol=1e-9)
    assert reports[0].curvature == "secant" and share(reports) > 0.1
    assert gradient_norm(fit, net.parameters(), decay) < 2e-9


def test_a_resumed_run_continues_bit_for_bit(method):
    problem = Oscillator()
    take_steps(optimizer := method(problem.parameters), problem.loss, 3)
    twin, file = copy.deepcopy(problem), io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    (resumed := method(twin.parameters)).load_state_dict(torch.load(file, weights_only=True))
    assert share(take_steps(resumed, twin.loss, 3)) == 1
    take_steps(optimizer, problem.loss, 3)
    assert torch.equal(flat(twin.parameters), flat(problem.parameters))


def test_lr_scales_the_step():
    full, half = Oscillator(), Oscillator()
    start = flat(full.parameters)
    RegNewton(full.parameters, lr=0.999999, minibatch=False).step(full.loss)
    RegNewton(half.parameters, lr=0.5, minibatch=False).step(half.loss)
    moves = [flat(problem.parameters) - start for problem in (full, half)]
    assert moves[0].norm() > 0
    torch.testing.assert_close(moves[0] / 2, moves[1], atol=1e-5, rtol=0)


def test_nothing_is_made_on_the_default_device():
    problem = Oscillator((40, 40), count=1500, inverse=True)
    with torch.device("meta"):
        optimizer = RegNewton(problem.parameters, minibatch=False)
        assert share(take_steps(optimizer, problem.loss, 1)) == 1


def test_dropout_and_a_frozen_layer():
    problem = Oscillator()
    problem.net.insert(2, nn.Dropout(0.01))
    before = flat([problem.net[0].weight.requires_grad_(False)])
    reports = take_steps(RegNewton(problem.parameters, minibatch=False), problem.loss, 2)
    assert share(reports) == 1 and torch.equal(flat([problem.net[0].weight]), before)
