"""Domains, scales, singular Hessians and the limits of the dtype."""

import math

import pytest
import torch
import torch.nn.functional as F
from helpers import (
    F64,
    classification,
    cross_entropy,
    flat,
    gradient_norm,
    linear,
    network,
    rosenbrock,
    take_steps,
    variable,
)

X, y = classification()


@pytest.mark.parametrize("search", ["auto", "doubling", "adan", "adan+", "fixed"])
def test_non_finite_trials_are_rejected(method, search):
    x, outside = variable([50.0, 0.01]), []

    def barrier():
        outside.append(bool((x <= 0).any()))
        return (x - x.log()).sum()

    assert method([x], search=search, H=1e-6).minimize(barrier).converged
    assert any(outside)
    assert x.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e12), (1, -1e6)])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("problem", ["tuned", "generic", "rosenbrock"])
def test_scale_and_offset_do_not_change_the_answer(method, problem, dtype, scale, offset):
    def solution(scale, offset):
        if problem == "rosenbrock":
            parameters = [variable([-1.2, 1.0], dtype)]
            loss = lambda: rosenbrock(parameters[0])  # noqa: E731
        else:
            model = linear(12, dtype=dtype)
            parameters = list(model.parameters())
            fit = cross_entropy(model, *classification(features=12, dtype=dtype))
            loss = lambda: fit() + 0.01 * sum(p.square().sum() for p in parameters)  # noqa: E731
        optimizer = method(parameters, tuned=problem == "tuned")
        assert optimizer.minimize(lambda: scale * loss() + offset, max_steps=80).converged
        return flat(parameters)

    tolerance = 1e-10 if dtype == F64 else 1e-4
    torch.testing.assert_close(solution(scale, offset), solution(1, 0), atol=tolerance, rtol=0)


def test_a_loss_that_cancels_to_zero(method):
    A = torch.diag(torch.tensor([1.0, 50.0, 3e3], dtype=F64))
    x, best = variable([0.0] * 3), torch.tensor([1 / 3, 2 / 7, 0.9], dtype=F64)
    loss = lambda: x @ A @ x - 2 * best @ A @ x + best @ A @ best  # noqa: E731
    assert method([x]).minimize(loss).converged
    torch.testing.assert_close(x.detach(), best, atol=1e-13, rtol=0)


@pytest.mark.parametrize("options", [{}, {"tuned": False}, {"solver": "dense"}])
@pytest.mark.parametrize("rows", [120, 5])
def test_singular_least_squares_stay_small(method, options, rows):
    """Collinear columns, or more of them than rows: no drift along the flat directions."""
    A = torch.cat([X, X[:, :3], X[:, :2] + X[:, 2:4]], dim=1)[:rows]
    b, w = y[:rows].double(), variable([0.0] * 11)
    assert (
        method([w], **options).minimize(lambda: (A @ w - b).square().mean(), max_steps=40).converged
    )
    least = torch.linalg.pinv(A) @ b
    torch.testing.assert_close(A @ w.detach(), A @ least, atol=1e-10, rtol=0)
    assert w.norm() < 2 * least.norm()


@pytest.mark.parametrize("tuned", [True, False])
def test_features_whose_scales_differ_by_a_million(method, tuned):
    model, reference = linear(), linear()
    scales = torch.logspace(-3, 3, 6, dtype=F64)
    best = method(reference.parameters()).minimize(cross_entropy(reference, X, y)).loss
    report = method(model.parameters(), tuned=tuned).minimize(
        cross_entropy(model, X * scales + 5, y)
    )
    assert report.loss == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_separable_classes(method, dtype):
    model, inputs = linear(dtype=dtype), X.to(dtype)
    labels = inputs[:, :3].argmax(1)
    with pytest.warns(UserWarning, match="no finite minimum"):
        report = method(model.parameters()).minimize(cross_entropy(model, inputs, labels))
    assert report.loss < 1e-6
    assert torch.equal(model(inputs).argmax(1), labels)


@pytest.mark.parametrize("build", [linear, network])
def test_float32_stops_and_then_idles(method, build):
    model = build(dtype=torch.float32)
    loss, optimizer = (
        cross_entropy(model, X.float(), y),
        method(model.parameters(), weight_decay=0.05),
    )
    assert optimizer.minimize(loss, max_steps=60).converged
    assert gradient_norm(loss, model.parameters(), 0.05) < 1e-6
    before = flat(model)
    for report in take_steps(optimizer, loss, 5):
        assert (report.converged, report.closure_calls, report.hvps) == (True, 1, 0)
        assert math.isfinite(report.H)
    assert torch.equal(flat(model), before)
    assert method(model.parameters(), weight_decay=0.05).minimize(loss, max_steps=12).converged


def test_a_converged_run_wakes_when_the_objective_changes(method):
    x, target = variable([0.0]), torch.ones(1)
    optimizer = method([x])
    optimizer.minimize(lambda: (x - target).cosh().sum())
    target += 2
    take_steps(optimizer, lambda: (x - target).cosh().sum(), 12)
    assert x.item() == pytest.approx(3)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("loss", [torch.sum, lambda x: -x @ x, lambda x: -x.exp().sum()])
def test_unbounded_losses_are_reported(method, loss, dtype):
    x = variable([1.0, 2.0], dtype)
    with pytest.warns(UserWarning, match="unbounded"):
        assert method([x]).minimize(lambda: loss(x)).status == "unbounded"
    assert x.isfinite().all()


def test_a_kink_ends_the_run_near_its_minimum(method):
    x = variable([3.0, -2.0])
    with pytest.warns(UserWarning, match="kink"):
        report = method([x]).minimize(
            lambda: 1 + F.relu(x - 0.3).sum() + 2 * F.relu(math.pi / 20 - x).sum() + x.abs().sum()
        )
    assert report.status == "stalled"
    assert report.loss < 2


def test_gtol_and_max_steps(method):
    x = variable([-1.2, 1.0])
    optimizer = method([x])
    with pytest.warns(UserWarning, match="max_steps"):
        report = optimizer.minimize(lambda: rosenbrock(x), max_steps=3)
    assert (report.step, report.status, report.converged) == (3, "max_steps", False)
    report = optimizer.minimize(lambda: rosenbrock(x), gtol=1e-2)
    assert report.grad_norm == pytest.approx(gradient_norm(lambda: rosenbrock(x), [x]))
    assert 1e-12 < report.grad_norm <= 1e-2
    assert optimizer.minimize(lambda: rosenbrock(x)).grad_norm < 1e-12


def test_an_unreachable_gtol_is_not_called_converged(method):
    model = linear(dtype=torch.float32)
    with pytest.warns(UserWarning, match="float64 or a larger gtol"):
        report = method(model.parameters()).minimize(cross_entropy(model, X.float(), y), gtol=1e-14)
    assert not report.converged
