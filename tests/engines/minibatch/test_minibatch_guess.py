"""Which kind of step the optimizer takes when it is not told."""

import re

import numpy as np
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
    take_steps,
    variable,
)
from torch import nn

from torch_regnewton import CubicNewton, RegNewton, RegNewtonWarning

X, y = classification(rows=480)


def loss(model, rows=slice(None), ridge=0.0):
    logits = model(X[rows].to(flat(model).dtype))
    return F.cross_entropy(logits, y[rows]) + ridge * sum(
        p.square().sum() for p in model.parameters()
    )


def batch(number, count=15):
    return slice(number % count, None, count)


def kinds(optimizer, loss_at, steps):
    """A letter a step: m for mini-batch, N for Newton, and a dot for none."""
    letters = ""
    for step in range(steps):
        (report,) = take_steps(optimizer, lambda step=step: loss_at(step), 1)
        letters += "." if not report.trials else "m" if report.curvature == "minibatch" else "N"
    return letters


def test_a_full_batch_run_loses_at_most_one_step(method):
    features, labels = classification(rows=480, features=20)

    def run(minibatch):
        model = linear(20)
        optimizer = method(model.parameters(), minibatch=minibatch, weight_decay=1e-3)
        return kinds(optimizer, lambda _: F.cross_entropy(model(features), labels), 20).rstrip(".")

    guessed, told = run(None), run(False)
    assert set(told) == set(guessed) == {"N"}
    assert len(guessed) <= len(told) + 1 < 20


def test_minimize_is_full_batch_unless_told(method):
    model, reports = linear(), []
    optimizer = method(model.parameters(), logger=reports.append)
    kinds(optimizer, lambda step: loss(model, batch(step)), 5)
    assert optimizer.minimize(lambda: loss(model)).converged
    assert reports[5].hvps > 0
    assert kinds(optimizer, lambda step: loss(model, batch(step)), 3) == "Nmm"

    with pytest.warns(match="max_steps"):
        told = method(model.parameters(), minibatch=True).minimize(lambda: loss(model), max_steps=3)
    assert told.hvps == 0


@pytest.mark.parametrize("dtype", [F64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("count", [2, 15])
def test_new_batches_are_noticed_once_fitting_one_harms_the_next(dtype, count):
    model = network(dtype=dtype)
    optimizer = RegNewton(model.parameters())
    assert re.fullmatch("N{1,8}m+", kinds(optimizer, lambda t: loss(model, batch(t, count)), 30))


def test_batches_that_are_mostly_noise_are_noticed_at_the_second_step():
    model = network()
    RegNewton(model.parameters(), weight_decay=0.01).minimize(lambda: loss(model))
    optimizer = RegNewton(model.parameters())
    assert kinds(optimizer, lambda step: loss(model, batch(step)), 10) == "N" + 9 * "m"


def test_batches_are_noticed_with_a_single_parameter():
    x, centers = variable([1.0]), torch.randn(200, dtype=F64)
    assert "N" not in kinds(RegNewton([x]), lambda t: (x - centers[t]).square().sum(), 200)[1:]


def test_dropout_gets_newton_steps_until_its_noise_is_all_that_is_left():
    model = network(nn.Dropout(0.2))
    assert re.fullmatch("N{4,}m+", kinds(RegNewton(model.parameters()), lambda _: loss(model), 25))


@pytest.mark.parametrize("repeats", [2, 8])
@pytest.mark.filterwarnings("ignore:The loss has no finite minimum")  # on one small batch
def test_a_few_steps_on_each_batch_fit_only_the_first_few(repeats):
    model = network()
    with pytest.warns(RegNewtonWarning, match="minibatch=False"):
        letters = kinds(
            RegNewton(model.parameters()), lambda t: loss(model, batch(t // repeats)), 40
        )
    assert set(letters[max(repeats, 6) :]) == {"m"}


def test_a_single_change_is_no_pattern():
    model = linear()
    optimizer = RegNewton(model.parameters())
    letters = kinds(optimizer, lambda t: loss(model, batch(0, 2 if t < 15 else 1)), 30)
    assert "m" not in letters and optimizer.report.converged


def test_newton_steps_return_when_batches_stop():
    model = linear()
    optimizer = RegNewton(model.parameters(), weight_decay=1e-3)
    letters = kinds(optimizer, lambda t: loss(model, batch(t, 15 if t < 10 else 1)), 35)
    assert (
        re.match("N+m{9,}N", letters) and letters.rindex("m") == 18 and optimizer.report.converged
    )


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_rounding_noise_is_no_change(dtype):
    model = linear(dtype=dtype)
    orders = [torch.randperm(len(X)) for _ in range(25)]
    optimizer = RegNewton(model.parameters(), weight_decay=1e-3)
    assert "m" not in kinds(optimizer, lambda t: loss(model, orders[t]), 25)


@pytest.mark.parametrize("rate", [0.9, 0.999, 1.02])
def test_an_annealed_penalty_is_followed_by_newton_steps(rate):
    model = linear()
    letters = kinds(RegNewton(model.parameters()), lambda t: loss(model, ridge=0.1 * rate**t), 30)
    assert set(letters[15:]) == {"N"}


@pytest.mark.parametrize("options", [{"minibatch": False}, {"search": "doubling"}])
def test_the_guess_can_be_turned_off(options):
    model = linear()
    optimizer = RegNewton(model.parameters(), **options)
    assert kinds(optimizer, lambda step: loss(model, batch(step)), 4) == "NNNN"


def test_the_first_step_leaves_a_saddle():
    x = variable([0.0, 0.0])
    CubicNewton([x]).step(lambda: x[0] ** 2 + (x[1] ** 2 - 1) ** 2)
    assert x[1] != 0


@pytest.mark.filterwarnings("ignore:The loss changes every few steps")
@pytest.mark.parametrize("repeats", [1, 4])
def test_newton_steps_that_fitted_the_first_batch_are_undone(repeats):
    model = linear()
    RegNewton(model.parameters()).minimize(lambda: loss(model))
    best, optimizer = loss(model).item(), RegNewton(model.parameters())
    kinds(optimizer, lambda _: loss(model, batch(0, 40)), repeats)
    assert loss(model) > 1.3 * best
    kinds(optimizer, lambda _: loss(model, batch(1, 8)), 1)
    assert loss(model) < 1.01 * best


def test_newton_steps_that_suit_the_new_objective_are_kept():
    model = linear()
    optimizer = RegNewton(model.parameters())
    kinds(optimizer, lambda _: loss(model, batch(0, 2)), 4)
    assert kinds(optimizer, lambda _: loss(model, batch(1, 2)), 1) == "N"
    best = RegNewton((fresh := linear()).parameters()).minimize(lambda: loss(fresh, batch(1, 2)))
    assert optimizer.report.loss < 1.02 * best.loss  # one step from the start leaves 1.24


def test_parameters_that_the_user_set_are_never_undone():
    model = linear()
    optimizer = RegNewton(model.parameters())
    kinds(optimizer, lambda _: loss(model, batch(0)), 1)
    with torch.no_grad():
        model.bias += 1000  # changes no probability, so no step has a reason to move it back
        model.weight.normal_(std=3)
    kinds(optimizer, lambda _: loss(model, batch(1)), 1)
    assert model.bias.min() > 100


def test_batches_are_noticed_when_the_script_clamps_after_each_step():
    model = network()
    optimizer = RegNewton(model.parameters())
    optimizer.register_step_post_hook(lambda *_: model[0].weight.data.clamp_(-0.39, 0.39))
    assert kinds(optimizer, lambda step: loss(model, batch(step)), 30).endswith(15 * "m")


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("steps", [1, 3])
def test_alternating_least_squares_reach_the_truncated_svd(method, steps, dtype):
    target = (torch.randn(25, 2) * torch.tensor([8.0, 2])) @ torch.randn(2, 18) + torch.randn(
        25, 18
    ) / 5
    U, V = variable(torch.randn(25, 2), dtype), variable(torch.randn(18, 2), dtype)
    for optimizer in [method([U]), method([V])] * 20:
        assert "m" not in kinds(optimizer, lambda _: (U @ V.T - target).square().sum(), steps)
    least = torch.linalg.svdvals(target)[2:].square().sum().item()
    assert (U @ V.T - target).square().sum().item() == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("steps", [1, 2, 5])
@pytest.mark.parametrize("size", [8, 50])
def test_an_augmented_lagrangian_reaches_the_constrained_minimum(size, steps):
    A, b = torch.randn(4, size, dtype=F64), torch.randn(4, dtype=F64)
    x, multipliers = variable(torch.ones(size)), torch.zeros(4, dtype=F64)
    optimizer = RegNewton([x])
    for _ in range(20):
        take_steps(
            optimizer,
            lambda: x @ x / 2 + multipliers @ (A @ x - b) + (A @ x - b).square().sum(),
            steps,
        )
        multipliers.add_(A @ x.detach() - b, alpha=2)
    torch.testing.assert_close(x.detach(), torch.linalg.pinv(A) @ b, atol=1e-6, rtol=0)


@pytest.mark.parametrize("reset", [True, False])
def test_one_optimizer_fits_every_fold(reset):
    features, labels = classification(rows=480, features=20)
    model = linear(20)
    optimizer = RegNewton(model.parameters(), weight_decay=1e-3)
    for fold in range(6):
        rows = torch.arange(480) % 6 != fold
        on_fold = cross_entropy(model, features[rows], labels[rows])
        if reset:
            model.reset_parameters()
        take_steps(optimizer, on_fold, 8)
        assert gradient_norm(on_fold, model.parameters(), 1e-3) < 1e-4


@pytest.mark.parametrize("rate", [0.05, 0.2])
def test_a_head_behind_forgotten_dropout_trains_as_on_a_full_batch(rate):
    features, labels = classification(1000, 20, 5)
    losses = []
    for minibatch in (None, False):
        head, backbone = (
            linear(60, 5),
            nn.Sequential(linear(20, 60), nn.Dropout(rate)).requires_grad_(False),
        )
        optimizer = RegNewton(head.parameters(), weight_decay=1e-3, minibatch=minibatch)
        both = cross_entropy(nn.Sequential(backbone, head), features, labels)
        take_steps(optimizer, both, 10)
        backbone.eval()
        losses.append(both().item())
    assert losses[0] < 1.03 * losses[1]


def test_a_closure_that_cannot_repeat_itself_is_told_so_once():
    model, stream = network(), np.random.default_rng(0)
    optimizer = RegNewton(model.parameters())
    with pytest.warns(UserWarning, match="two different losses") as caught:
        take_steps(optimizer, lambda: loss(model, stream.integers(480, size=100)), 20)
    assert len(caught) == 1
