"""Kinds of problems on which a shortcut would say "converged" at a wrong answer."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import classification, cross_entropy, flat, linear, network, take_steps, variable
from scipy import sparse
from sklearn import linear_model as sk
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from torch import nn

import torch_regnewton as rn
from torch_regnewton.linear_model import LogisticRegression

F32 = torch.float32
X, y = classification(dtype=F32)


def with_codes(code, dtype):
    """The coded rows are fitted perfectly at the optimum, so it is that of the others."""
    generator = np.random.default_rng(0)
    features = generator.normal(size=(3000, 8))
    labels = 1 * (2 * features[:, 0] + features[:, 1] + generator.logistic(size=3000) > 0)
    coded = np.flatnonzero(labels == (code > 0))[:3]
    others = (np.delete(part, coded, 0) for part in (features, labels))
    expected = sk.LogisticRegression(tol=1e-9).fit(*others).coef_
    features[coded, 0] = code
    return features.astype(dtype), labels, expected


@pytest.mark.parametrize("code", [-9999, 999999, 1e9])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_an_estimator_sees_past_missing_value_codes(code, dtype, form):
    features, labels, expected = with_codes(code, dtype)
    assert LogisticRegression().fit(form(features), labels).coef_ == pytest.approx(
        expected, abs=0.02
    )


@pytest.mark.parametrize("code", [-9999, 999999, 1e9])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("tuned", [True, False])
def test_so_does_a_closure(code, dtype, tuned):
    features, labels, expected = map(torch.tensor, with_codes(code, dtype))
    model, labels = linear(8, 1, features.dtype), labels.to(features)
    nn.init.zeros_(model.weight)
    groups = [{"params": [model.weight], "weight_decay": 1 / len(labels)}, {"params": [model.bias]}]
    rn.RegNewton(groups, tuned=tuned).minimize(
        lambda: F.binary_cross_entropy_with_logits(model(features)[:, 0], labels)
    )
    torch.testing.assert_close(model.weight.double(), expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_rows_without_weight_may_hold_anything(form):
    features, weights = X.double().numpy(), np.arange(len(X)) >= 10
    expected = LogisticRegression().fit(features[10:], y[10:]).coef_
    features[:5], features[5:10] = 1e30, np.nan
    assert LogisticRegression().fit(form(features), y, weights).coef_ == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize("padding", [-1e9, 1e5])
def test_ignored_rows_may_hold_anything(method, padding):
    features, labels, losses = X.clone(), y.clone(), []
    features[:10, 0], labels[:10] = padding, -100
    for rows in slice(None), slice(10, None):
        optimizer = method((model := linear(dtype=F32)).parameters(), weight_decay=1e-3)
        losses.append(optimizer.minimize(cross_entropy(model, features[rows], labels[rows])).loss)
    assert losses[0] == pytest.approx(losses[1], 1e-5)


def test_a_new_parameter_in_small_units_gets_a_new_verdict():
    lot, has_pool = torch.rand(500, 1) * 4e4 + 2e3, (torch.rand(500, 1) < 0.1).float()
    price, model, pool = (
        2e5 + 10 * lot + 4e4 * has_pool,
        nn.Linear(1, 1),
        nn.Parameter(torch.zeros(())),
    )
    price += 1e3 * torch.randn(500, 1)
    optimizer = rn.RegNewton([*model.parameters(), pool])
    optimizer.minimize(lambda: F.mse_loss(model(lot), price))
    optimizer.minimize(lambda: F.mse_loss(model(lot) + pool * has_pool, price))
    assert pool.item() == pytest.approx(4e4, 0.05)


def test_a_group_with_lr_zero_is_frozen_until_it_gets_a_rate():
    model, twin = network(dtype=F32), network(dtype=F32)
    groups = [{"params": model[0].parameters(), "lr": 0.0}, {"params": model[2].parameters()}]
    optimizer, before = rn.RegNewton(groups, weight_decay=0.01), flat(model[0])
    frozen = optimizer.minimize(cross_entropy(model, X, y))
    alone = rn.RegNewton(twin[2].parameters(), weight_decay=0.01).minimize(
        cross_entropy(twin, X, y)
    )
    assert frozen.loss == pytest.approx(alone.loss, 1e-5) and torch.equal(flat(model[0]), before)
    optimizer.param_groups[0]["lr"] = 1.0
    assert optimizer.minimize(cross_entropy(model, X, y)).loss < 0.9 * frozen.loss


def test_a_run_that_has_stood_at_lr_zero_starts():
    optimizer = rn.RegNewton((model := linear(dtype=F32)).parameters(), lr=0.0)
    first = take_steps(optimizer, cross_entropy(model, X, y), 25)[-1]
    optimizer.param_groups[0]["lr"] = 1.0
    assert take_steps(optimizer, cross_entropy(model, X, y), 5)[-1].loss < first.loss / 2


@pytest.mark.parametrize("squash", [torch.sigmoid, lambda z: z.clamp(0.01, 0.99)])
def test_a_saturated_start_gets_out(method, squash):
    x = variable([300.0], F32)
    assert method([x]).minimize(lambda: (squash(x) - 0.3).square().sum() + 1).converged
    assert squash(x).item() == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize("dtype", [F32, torch.float64])
@pytest.mark.parametrize(
    ("squash", "start"),
    [(torch.sigmoid, 30), (torch.sigmoid, -200), (torch.relu, -2), (lambda z: z.clamp(0, 1), 3)],
)
def test_one_saturated_parameter_gets_out(dtype, squash, start):
    t, p = torch.linspace(0, 1, 50, dtype=dtype), variable([5.0, start], dtype)
    rn.RegNewton([p]).minimize(lambda: (p[0] * t + squash(p[1]) - 3 * t - 0.5).square().mean() + 1)
    assert squash(p[1]).item() == pytest.approx(0.5, abs=0.01)


def test_a_level_start_at_zero_gets_out(method):
    x = variable([0.0])
    assert method([x]).minimize(lambda: (x.clamp(0.1, 5) - 0.3).square().sum()).converged
    assert x.item() == pytest.approx(0.3)


def test_a_level_start_without_a_way_down_in_sight_says_so():
    optimizer = rn.RegNewton([x := variable([0.0, 0.0])])

    def loss():
        return ((x[0] - x[1] - 1).relu() - 1).square() + (x.sum() - 5).relu()

    with pytest.warns(rn.RegNewtonWarning, match="no slope") as caught:
        reports = take_steps(optimizer, loss, 3)
    assert len(caught) == 1 and {report.status for report in reports} == {"stalled"}


def test_a_loss_that_is_the_same_everywhere_has_converged():
    x = variable([1.0, 0.0])
    assert rn.RegNewton([x]).minimize(lambda: (0 * x).sum() + 1).converged


def test_a_bias_before_batch_norm_does_not_run_off_in_a_sum_of_squares(method):
    model, target = nn.Sequential(nn.Linear(6, 1), nn.BatchNorm1d(1)), X.sum(1) + torch.randn(120)
    report = method(model.parameters()).minimize(lambda: F.mse_loss(model(X)[:, 0], target))
    design = F.pad(X, (0, 1), value=1.0)
    best = F.mse_loss(design @ torch.linalg.lstsq(design, target).solution, target)
    assert report.loss == pytest.approx(best.item(), 1e-5) and model[0].bias.abs() < 10


@pytest.mark.parametrize("dtype", [F32, torch.float64])
def test_an_unbeaten_player_is_named(dtype):
    winner, loser = torch.tensor([[0, 0, 0, 1, 2, 2, 3, 3, 1], [1, 2, 3, 2, 1, 3, 2, 1, 3]])
    ratings = torch.zeros(4, dtype=dtype, requires_grad=True)
    optimizer = rn.RegNewton([("ratings", ratings)])
    with pytest.warns(rn.RegNewtonWarning, match=r"run off in ratings at .*\[0") as caught:
        take_steps(optimizer, lambda: -F.logsigmoid(ratings[winner] - ratings[loser]).mean(), 60)
    assert len(caught) == 1 and ratings.abs().max() < 100


def separable(kind):
    if kind == "iris":
        return tuple(map(torch.tensor, load_iris(return_X_y=True)))
    if kind == "all rows":
        return X, X[:, :3].argmax(1)
    flagged = (y == 2) & (torch.arange(len(y)) < 20)
    return torch.cat([X, flagged[:, None]], 1), y


@pytest.mark.parametrize("dtype", [F32, torch.float64])
@pytest.mark.parametrize("kind", ["all rows", "a rare flag", "iris"])
def test_separable_classes_get_one_warning(kind, dtype):
    features, labels = separable(kind)
    model = linear(features.shape[1], dtype=dtype)
    with pytest.warns(rn.RegNewtonWarning, match="run off in .*weight") as caught:
        rn.RegNewton(model.named_parameters()).minimize(
            cross_entropy(model, features.to(dtype), labels)
        )
    assert len(caught) == 1


@pytest.mark.parametrize("seed", range(6, 12))
def test_one_separable_class_never_ends_in_silence(seed):
    torch.manual_seed(seed)
    (features, labels), model = separable("iris"), nn.Linear(4, 3)
    with pytest.warns(rn.RegNewtonWarning, match="run off|it stalled"):
        rn.RegNewton(model.parameters()).minimize(cross_entropy(model, features.float(), labels))


def test_a_normalized_weight_does_not_run_off():
    direction, offset = variable(torch.randn(6)), variable([30.0])
    rows, targets = X.double(), X[:, 0] + X[:, 1].square() + 40
    loss = lambda: (rows @ F.normalize(direction, dim=0) + offset - targets).cosh().mean()  # noqa: E731
    assert rn.RegNewton([direction, offset]).minimize(loss).converged


@pytest.mark.parametrize("kind", ["all rows", "a rare flag"])
def test_so_they_do_from_an_estimator_without_a_penalty(kind):
    with pytest.warns(ConvergenceWarning, match="run off in the weights of the columns"):
        LogisticRegression(C=np.inf).fit(*separable(kind))
    assert LogisticRegression(C=np.inf).fit(X, y).score(X, y) < 1  # and here it is silent


def test_a_hinge_that_reaches_zero_has_a_minimum():
    x = variable([-3.0, 0.0])
    assert rn.RegNewton([x]).minimize(lambda: (1 - x).relu().square().sum()).converged


def test_curves_that_are_fitted_in_turn_are_right_until_a_warning():
    t, optimizer = torch.linspace(0, 3, 200), rn.RegNewton([p := variable([1.0, 1.0], F32)])
    with pytest.raises(rn.RegNewtonWarning, match="minibatch=False"):
        for true in torch.rand(20, 2) * 2 + 0.5:
            seen = true[0] * (-true[1] * t).exp() + 0.01 * torch.randn(200)
            take_steps(optimizer, lambda seen=seen: F.mse_loss(p[0] * (-p[1] * t).exp(), seen), 8)
            torch.testing.assert_close(p.detach(), true, atol=0.05, rtol=0)


def test_sums_in_no_fixed_order_are_no_batches():
    model, order = nn.Linear(6, 1), np.random.default_rng(0)
    sources, targets = torch.randint(120, (2, 3000))

    def gathered(values):
        some = torch.from_numpy(order.permutation(3000))
        return torch.zeros_like(values).index_add(0, targets[some], values[sources[some]]) / 5

    seen = gathered(X.sum(1, True)) + 1e-3 * torch.randn(120, 1)
    optimizer = rn.RegNewton(model.parameters())
    reports = take_steps(optimizer, lambda: F.mse_loss(gathered(model(X)), seen), 40)
    assert all(report.converged for report in reports[-10:])
