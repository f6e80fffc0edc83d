"""The parameters that real models have, and parameter groups."""

import gc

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

X, y = classification()
GAUSS_NEWTON = {"curvature": "gauss-newton"}


@pytest.mark.parametrize("build", [linear, network])
def test_frozen_unused_and_empty_parameters_stay_untouched(method, build):
    model, unused, empty = build(), variable([1.0, 2.0]), variable([])
    frozen = list(model.parameters())[-1].requires_grad_(False)
    before, loss = frozen.clone(), cross_entropy(model, X, y)
    assert method([unused, empty, *model.parameters()], weight_decay=0.05).minimize(loss).converged
    assert torch.equal(frozen, before)
    assert (unused.tolist(), unused.grad) == ([1, 2], None)
    assert gradient_norm(loss, model.parameters(), 0.05) < 1e-10


def test_tied_weights(method):
    W = variable(torch.randn(3, 6) / 3)

    def loss():
        return F.mse_loss(F.linear(X, W).tanh() @ W, X)

    method([W]).minimize(loss, gtol=1e-9)
    assert gradient_norm(loss, [W]) < 2e-9


def test_channels_last_keeps_its_layout(method):
    conv = nn.Conv2d(3, 2, 3, dtype=F64).to(memory_format=torch.channels_last)
    images, strides = torch.randn(8, 3, 6, 6, dtype=F64), conv.weight.stride()
    method(conv.parameters()).minimize(lambda: F.mse_loss(conv(images), images[:, :2, 1:-1, 1:-1]))
    expected = torch.zeros(2, 3, 3, 3, dtype=F64)
    expected[0, 0, 1, 1] = expected[1, 1, 1, 1] = 1
    torch.testing.assert_close(conv.weight.detach(), expected)
    assert conv.weight.stride() == conv.weight.grad.stride() == strides


@pytest.mark.parametrize("solver", ["dense", "lanczos"])
def test_complex_least_squares(method, solver):
    A, b = torch.randn(20, 5, dtype=torch.complex128), torch.randn(20, dtype=torch.complex128)
    z = torch.zeros(5, dtype=torch.complex128, requires_grad=True)
    method([z], solver=solver).minimize(lambda: (A @ z - b).abs().square().sum(), max_steps=25)
    torch.testing.assert_close(z.detach(), torch.linalg.lstsq(A, b).solution)


def test_mixed_dtypes(method):
    a, b = variable([0.0, 0.0], torch.float32), variable([0.0])
    method([a, b]).minimize(lambda: (a - 1).cosh().sum() + (b - a.sum()).square().sum())
    assert (a.dtype, b.dtype) == (torch.float32, F64)
    assert [*a.tolist(), b.item()] == pytest.approx([1, 1, 2], abs=1e-5)


def test_sparse_gradients(method):
    table, index = nn.Embedding(10, 4, sparse=True, dtype=F64), torch.tensor([1, 3, 3, 7])
    target, before = torch.randn(10, 4, dtype=F64), table.weight.detach().clone()
    method(table.parameters()).minimize(lambda: (table(index) - target[index]).cosh().sum())
    before[index] = target[index]
    torch.testing.assert_close(table.weight.detach(), before)


def test_a_group_added_later_joins_the_system(method):
    model = network()
    loss = cross_entropy(model, X, y)
    optimizer = method(model[-1].parameters(), weight_decay=0.05)
    optimizer.minimize(loss)
    optimizer.add_param_group({"params": model[0].parameters()})
    optimizer.minimize(loss)
    assert gradient_norm(loss, model.parameters(), 0.05) < 1e-10


def test_weight_decay_per_group(method):
    a, b = variable([0.0]), variable([0.0])
    optimizer = method([{"params": [a], "weight_decay": 3.0}, {"params": [b]}])
    report = optimizer.minimize(lambda: ((a - 1) ** 2 + (b - a) ** 2).sum() / 2)
    assert (a.item(), b.item(), report.loss) == pytest.approx((0.25, 0.25, 0.375))


def test_lr_scales_each_groups_part_of_the_accepted_step(method):
    def first_step(lr_a, lr_b):
        a, b = variable([0.0]), variable([0.0])
        optimizer = method([{"params": [a], "lr": lr_a}, {"params": [b], "lr": lr_b}])
        optimizer.step(loss := lambda: ((a - 1).cosh() + (b - a - 1).cosh()).sum())
        assert optimizer.report.loss == pytest.approx(loss().item())
        return flat([a, b])

    torch.testing.assert_close(first_step(0.5, 0.2), first_step(1, 1) * torch.tensor([0.5, 0.2]))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("build", [linear, network])
def test_half_precision_parameters_descend(method, build, dtype):
    def final_loss(dtype):
        model = build(dtype=dtype)
        optimizer = method(model.parameters(), weight_decay=0.05)
        return take_steps(optimizer, cross_entropy(model, X.to(dtype), y), 25)[-1].loss

    assert final_loss(dtype) == pytest.approx(final_loss(F64), rel=0.03)


@pytest.mark.parametrize("around_step", [False, True])
def test_bfloat16_autocast_descends(method, around_step):
    def final_loss(enabled):
        model = network(dtype=torch.float32)
        optimizer = method(model.parameters(), weight_decay=0.05)

        def closure():
            with torch.autocast("cpu", enabled=enabled):
                return F.cross_entropy(model(X.float()), y)

        with torch.autocast("cpu", enabled=enabled and around_step):
            return take_steps(optimizer, closure, 25)[-1].loss

    assert final_loss(True) == pytest.approx(final_loss(False), rel=0.03)


@pytest.mark.parametrize(
    ("build", "classes", "options"),
    [
        (linear, 3, {}),
        (linear, 1, {}),
        (linear, 3, {"solver": "dense"}),
        (network, 3, {}),
        (network, 3, {"low_memory": True}),
        (network, 3, {"search": "doubling"}),
        (network, 3, GAUSS_NEWTON),
        (lambda classes: network(nn.Linear(8, 99), nn.Linear(99, 8), classes=1), 1, GAUSS_NEWTON),
    ],
)
def test_every_tensor_is_made_on_the_parameters_device(method, build, classes, options, device):
    inputs, labels = classification(900, device=device)

    def run(default_device):
        torch.manual_seed(0)
        model = build(classes=classes).to(device)
        loss = cross_entropy(model, inputs, labels)
        if classes == 1:
            loss = lambda: F.mse_loss(model(inputs)[:, 0], labels.double())  # noqa: E731
        with torch.device(default_device):
            optimizer = method(model.parameters(), weight_decay=0.05, **options)
            optimizer.step(loss)
            optimizer.minimize(loss, gtol=1e-2)
        return flat(model)

    torch.testing.assert_close(run("meta"), run("cpu"))


@pytest.mark.parametrize("build", [linear, network])
def test_no_tensors_accumulate_over_hundreds_of_steps(method, build):
    model, targets = build(), torch.zeros(120, 3, dtype=F64)
    optimizer = method(model.parameters(), search="doubling", weight_decay=1.0)

    def live_tensors_after(steps):
        for _ in range(steps):
            targets.normal_()  # a new objective, so that no step is idle
            optimizer.step(lambda: F.mse_loss(model(X), targets))
        return sum(issubclass(type(thing), torch.Tensor) for thing in gc.get_objects())

    gc.collect()
    gc.disable()  # reference cycles would hold graphs for an unpredictable time
    try:
        assert live_tensors_after(5) == live_tensors_after(300 if build is linear else 100)
    finally:
        gc.enable()
