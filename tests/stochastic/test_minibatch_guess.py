"""Which kind of step the optimizer takes when it is not told."""

import pytest
import torch
import torch.nn.functional as F
from helpers import F64, classification, flat, linear, network, take_steps, variable
from torch import nn

from torch_regnewton import CubicNewton, RegNewton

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
        letters += "N" if report.hvps else "m" if report.trials else "."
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
def test_new_batches_are_noticed_at_the_second_step(dtype, count):
    model = network(dtype=dtype)
    optimizer = RegNewton(model.parameters())
    assert kinds(optimizer, lambda step: loss(model, batch(step, count)), 30) == "N" + 29 * "m"


def test_batches_are_noticed_with_a_single_parameter():
    x, centers = variable([1.0]), torch.randn(200, dtype=F64)
    assert "N" not in kinds(RegNewton([x]), lambda t: (x - centers[t]).square().sum(), 200)[1:]


def test_dropout_counts_as_a_new_batch():
    model = network(nn.Dropout(0.2))
    assert kinds(RegNewton(model.parameters()), lambda _: loss(model), 15) == "N" + 14 * "m"


@pytest.mark.parametrize("repeats", [2, 8])
def test_a_few_steps_on_each_batch_fit_only_the_first(repeats):
    model = network()
    letters = kinds(RegNewton(model.parameters()), lambda t: loss(model, batch(t // repeats)), 40)
    assert set(letters[repeats:]) == {"m"}


def test_a_single_change_is_no_pattern():
    model = linear()
    optimizer = RegNewton(model.parameters())
    letters = kinds(optimizer, lambda t: loss(model, batch(0, 2 if t < 15 else 1)), 30)
    assert "m" not in letters and optimizer.report.converged


def test_newton_steps_return_when_batches_stop():
    model = linear()
    optimizer = RegNewton(model.parameters(), weight_decay=1e-3)
    letters = kinds(optimizer, lambda t: loss(model, batch(t, 15 if t < 10 else 1)), 35)
    assert letters.startswith("N" + 18 * "m" + "N") and optimizer.report.converged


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
    reached = loss(model).item()
    assert kinds(optimizer, lambda _: loss(model, batch(1, 2)), 1) == "m"
    assert loss(model) < 1.01 * reached


def test_parameters_that_the_user_set_are_never_undone():
    model = linear()
    optimizer = RegNewton(model.parameters())
    kinds(optimizer, lambda _: loss(model, batch(0)), 1)
    nn.init.normal_(model.weight, std=10)
    loaded = flat(model)
    kinds(optimizer, lambda _: loss(model, batch(1)), 1)
    assert (flat(model) - loaded).norm() < 0.05 * loaded.norm()
