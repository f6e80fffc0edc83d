"""Both optimizers with a prox, against independent solvers and optimality conditions."""

import copy
import re
import runpy
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import (
    F64,
    classification,
    closure_for,
    cross_entropy,
    flat,
    linear,
    take_steps,
    variable,
)
from penalties import KINDS, SETS, is_feasible, make, violation
from problems.data_sets import load
from scipy.optimize import lsq_linear
from sklearn.linear_model import Lasso, LogisticRegression

from torch_regnewton import L1, Ball, Box, CubicNewton, GroupL1, RegNewton, Simplex

X, y = classification()


def on_weight(method, model, prox, weight_decay=0.0, **options):
    weight = {"params": [model.weight], "prox": prox, "weight_decay": weight_decay}
    return method([weight, {"params": [model.bias]}], **options)


def weight_violation(kind, model, loss, size):
    gradient, bias_gradient = torch.autograd.grad(loss(), [model.weight, model.bias])
    return max(violation(kind, model.weight, gradient, size), float(bias_gradient.abs().max()))


def size_for(kind):
    return 0.08 if kind.endswith(("l1", "group")) else 0.3


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize(("classes", "l1_ratio"), [(2, 1.0), (2, 0.5), (3, 0.8)])
def test_sparse_logistic_regression_equals_scikit_learn(method, classes, l1_ratio, tuned):
    features, labels = classification(150, 40, classes)
    C, n = 0.2, len(labels)
    reference = LogisticRegression(
        C=C, l1_ratio=l1_ratio, solver="saga", tol=1e-11, max_iter=10**5, random_state=0
    ).fit(features, labels)
    model = linear(40, len(reference.coef_))

    def loss():
        if classes > 2:
            return F.cross_entropy(model(features), labels)
        return F.binary_cross_entropy_with_logits(model(features)[:, 0], labels.double())

    l1, decay = l1_ratio / (C * n), (1 - l1_ratio) / (C * n)
    report = on_weight(method, model, L1(l1), decay, tuned=tuned).minimize(loss)
    weight = model.weight.detach().numpy()
    assert np.abs(weight - reference.coef_).max() <= 1e-6
    assert np.array_equal(weight == 0, reference.coef_ == 0) and 0 < (weight == 0).mean() < 1
    penalties = l1 * np.abs(weight).sum() + decay / 2 * (weight**2).sum()
    assert report.loss == pytest.approx(loss().item() + penalties, rel=1e-12)
    assert report.converged and report.grad_norm <= 1e-10 and report.step <= 20


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_a_wide_lasso_equals_scikit_learn(layout):
    A = torch.randn(60, 700, dtype=F64) * (torch.rand(60, 700) < 0.3)
    b = A[:, :5].sum(1) + 0.1 * torch.randn(60, dtype=F64)
    reference = Lasso(0.03, tol=1e-14, max_iter=10**5).fit(A.numpy(), b.numpy())
    model, inputs = linear(700, 1), A if layout == "dense" else A.to_sparse_csr()
    on_weight(RegNewton, model, L1(0.03)).minimize(lambda: F.mse_loss(model(inputs)[:, 0], b) / 2)
    weight = model.weight.detach()[0].numpy()
    assert np.abs(weight - reference.coef_).max() <= 1e-6
    assert np.array_equal(weight == 0, reference.coef_ == 0)


@pytest.mark.parametrize("options", [{}, {"tuned": False}, {"solver": "dense"}])
def test_bounded_least_squares_equals_scipy(method, options):
    A = (torch.randn(80, 40, dtype=F64) + 2) * torch.logspace(0, 2, 40, dtype=F64)
    b = A @ torch.randn(40, dtype=F64)
    lower, upper = -torch.rand(40, dtype=F64), torch.rand(40, dtype=F64)
    lower[::3], upper[::4] = -torch.inf, torch.inf
    reference = lsq_linear(A.numpy(), b.numpy(), (lower.numpy(), upper.numpy()), "bvls", tol=1e-14)
    x = variable(torch.zeros(40))
    method([x], prox=Box(lower, upper), **options).minimize(lambda: (A @ x - b).square().sum())
    assert np.abs(x.detach().numpy() - reference.x).max() <= 1e-6
    assert ((x == upper).int() - (x == lower).int()).tolist() == reference.active_mask.tolist()


@pytest.mark.parametrize("kind", [*KINDS, "own group", "own simplex"])
def test_every_prox_reaches_its_optimality_condition(method, kind, device):
    model, size = linear().to(device), size_for(kind)
    loss = cross_entropy(model, X.to(device), y.to(device))
    optimizer = on_weight(method, model, make(kind, size), solver="lanczos")
    with torch.device("meta"):
        report = optimizer.minimize(loss)
    assert report.converged and report.step <= 15
    assert weight_violation(kind, model, loss, size) <= 1e-10


@pytest.mark.parametrize("kind", ["l1", "box", "ball"])
def test_a_nonconvex_loss_descends_to_a_stationary_point(method, kind):
    model, size, reports = linear(), size_for(kind), []

    def loss():
        return F.cross_entropy(3 * (2 * model(X)).sin(), y)

    optimizer = on_weight(method, model, make(kind, size), solver="lanczos", logger=reports.append)
    optimizer.minimize(loss, gtol=1e-9)
    assert all(new.loss <= old.loss + 1e-14 for old, new in pairwise(reports))
    assert weight_violation(kind, model, loss, size) <= 1e-8


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("variant", ["float32", "lr", "differenced"])
def test_the_closure_only_sees_feasible_points(kind, variant):
    dtype = torch.float32 if variant == "float32" else F64
    x, centres = variable(torch.full((1, 6), 5.0), dtype), X[:9].to(dtype) / 4 - X[0].to(dtype)

    def loss():
        assert is_feasible(kind, x)
        if variant == "differenced":  # embedding_bag has no second derivative
            copies = F.embedding_bag(torch.zeros(9, 1, dtype=torch.long), x)
            return (copies - centres).square().sum(1).mean()
        return (x - centres).square().sum(1).mean()

    optimizer = RegNewton([x], lr=0.5 if variant == "lr" else 1.0, prox=make(kind))
    if variant == "differenced":
        with pytest.warns(UserWarning, match="Differencing"):
            assert optimizer.minimize(loss).converged
    else:
        assert optimizer.minimize(loss).converged
    nearest = make(kind).prox(centres.mean(0, keepdim=True), 1.0)
    assert torch.allclose(x, nearest, atol=1e-5 if variant == "float32" else 1e-7)


def test_zeros_are_exact_with_lr_below_one(method):
    x, centre = variable([1.0, 1.0, 1.0]), torch.tensor([3.0, 0.5, -0.5], dtype=F64)
    report = method([x], lr=0.5, prox=L1(1.0)).minimize(lambda: (x - centre).square().sum() / 2)
    assert report.converged and x.tolist() == [pytest.approx(2), 0, 0]


def test_groups_may_differ(method):
    proxes = [L1(1.0), GroupL1(9.0, 0), Box(upper=0), Ball(1.0), Ball(0), Simplex(), None]
    xs = [variable([1.0, 1.0]) for _ in proxes]
    groups = [{"params": [x], "prox": prox} for x, prox in zip(xs, proxes)]
    centre = torch.tensor([3.0, -4.0], dtype=F64)
    method(groups).minimize(lambda: sum((x - centre).square().sum() / 2 for x in xs))
    expected = [2, -3, 0, 0, 0, -4, 0.6, -0.8, 0, 0, 1, 0, 3, -4]
    assert flat(xs).tolist() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", SETS)
def test_a_linear_loss_ends_on_the_boundary(method, kind):
    x, cost = variable(torch.zeros(40)), torch.randn(40, dtype=F64)
    assert method([x], prox=make(kind)).minimize(lambda: (cost * x).sum()).converged
    assert violation(kind, x, cost) <= 1e-12


@pytest.mark.parametrize("solver", ["dense", "lanczos"])
@pytest.mark.parametrize("prox", [Box(-0.5, 0.5), Box(0, 0.5), Ball(0.5)])
def test_the_cubic_method_leaves_a_saddle(prox, solver):
    x = variable([0.0, 0.0])
    CubicNewton([x], prox=prox, solver=solver).minimize(lambda: x[0] ** 2 - x[1] ** 2)
    assert x.abs().tolist() == pytest.approx([0, 0.5], abs=1e-8)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_objective_does_not_matter(method, scale):
    model = linear()
    loss = cross_entropy(model, X, y)
    on_weight(method, model, L1(0.08 * scale)).minimize(lambda: scale * loss())
    assert weight_violation("l1", model, loss, 0.08) <= 1e-9


def test_a_path_may_change_the_weight_or_the_prox():
    model, prox = linear(), L1(10.0)
    loss, optimizer = cross_entropy(model, X, y), on_weight(RegNewton, model, prox)
    optimizer.minimize(loss)
    assert not model.weight.any()
    prox.weight = 0.05
    optimizer.minimize(loss)
    assert weight_violation("l1", model, loss, 0.05) <= 1e-10
    optimizer.param_groups[0]["prox"] = make("box")
    optimizer.minimize(loss)
    assert weight_violation("box", model, loss, 0.3) <= 1e-10


def test_a_run_resumes_bit_for_bit(method):
    first, second = linear(), linear()
    optimizer = on_weight(method, first, L1(0.05))
    closure = closure_for(optimizer, cross_entropy(first, X, y))
    take_steps(optimizer, closure, 2)
    resumed = on_weight(method, second, None)
    second.load_state_dict(first.state_dict())
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    take_steps(optimizer, closure, 2)
    take_steps(resumed, closure_for(resumed, cross_entropy(second, X, y)), 2)
    assert torch.equal(flat(first), flat(second))


@pytest.mark.parametrize("kind", ["l1", "box"])
def test_the_tuned_path_needs_few_products_on_unscaled_features(method, kind):
    features, labels = load("breast_cancer")
    model, reports, size = linear(30, 1), [], 1e-3 if kind == "l1" else 0.3
    torch.nn.init.zeros_(model.weight)

    def loss():
        return F.binary_cross_entropy_with_logits(model(features)[:, 0], labels.double())

    on_weight(method, model, make(kind, size), logger=reports.append).minimize(loss, gtol=1e-9)
    assert weight_violation(kind, model, loss, size) <= 1e-8
    assert len(reports) <= 20 and sum(report.hvps for report in reports) <= 60


@pytest.mark.parametrize(
    ("script", "options", "printed"),
    [
        ("l1_path.py", ["--points", "4"], r"0\.39228 +0 .*0\.00038 +22 "),
        ("portfolio.py", [], r"8 of 50 assets.*at most (\de-1[2-9]|-?0e|-)"),
    ],
)
def test_the_examples_run(script, options, printed, tmp_path, monkeypatch, capsys):
    picture = tmp_path / "plot.png"
    monkeypatch.setattr("sys.argv", [script, *options, "--plot", str(picture)])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / script), run_name="__main__")
    assert re.search(printed, capsys.readouterr().out, re.DOTALL)
    assert picture.read_bytes().startswith(b"\x89PNG")
