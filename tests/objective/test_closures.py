"""The closures that real scripts have."""

import copy
import random
import warnings
import weakref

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
    gradient_norm,
    linear,
    network,
    take_steps,
    variable,
)
from torch import nn

X, y = classification()


def standard(optimizer, model):
    return closure_for(optimizer, cross_entropy(model, X, y))()


def only_returns(optimizer, model):
    return F.cross_entropy(model(X), y)


def forgets_zero_grad(optimizer, model):
    loss = F.cross_entropy(model(X), y)
    loss.backward()
    return loss


def returns_float(optimizer, model):
    return standard(optimizer, model).item()


def returns_detached(optimizer, model):
    return standard(optimizer, model).detach()


def returns_nothing(optimizer, model):
    standard(optimizer, model)


def one_element(optimizer, model):
    return F.cross_entropy(model(X), y).reshape(1)


def micro_batches(optimizer, model):
    optimizer.zero_grad()
    for rows, labels in zip(X.chunk(4), y.chunk(4)):
        (F.cross_entropy(model(rows), labels) / 4).backward()


def autograd_backward(optimizer, model):
    losses = F.cross_entropy(model(X), y, reduction="none")
    torch.autograd.backward([losses], [torch.full_like(losses, 1 / len(y))])


def weighted_backward(optimizer, model):
    losses = F.cross_entropy(model(X), y, reduction="none")
    losses.backward(torch.full_like(losses, 1 / len(y)), inputs=list(model.parameters()))


def one_graph_twice(optimizer, model):
    loss = F.cross_entropy(model(X), y)
    (loss / 4).backward(retain_graph=True)
    (3 * loss / 4).backward()


def clips_and_logs(optimizer, model):
    loss = standard(optimizer, model)
    assert sum(p.grad.norm().item() for p in model.parameters()) > 0
    nn.utils.clip_grad_norm_(model.parameters(), 1e-6)
    return loss


STYLES = [
    *(only_returns, forgets_zero_grad, returns_float, returns_detached, returns_nothing),
    *(one_element, micro_batches, autograd_backward, weighted_backward, one_graph_twice),
    clips_and_logs,
]


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("build", [linear, network])
def test_every_style_takes_the_same_steps(method, build, style):
    def run(closure):
        model = build()
        optimizer = method(model.parameters(), weight_decay=1e-2)
        take_steps(optimizer, lambda: closure(optimizer, model), 3)
        return flat(model)

    torch.testing.assert_close(run(style), run(standard), atol=1e-7, rtol=0)


def test_step_returns_the_first_calls_value_and_leaves_plain_gradients(method):
    model, returned = network(), []
    optimizer = method(model.parameters())

    def closure():
        returned.append(clips_and_logs(optimizer, model))
        return returned[-1]

    assert optimizer.step(closure) is returned[0]
    assert len(returned) == optimizer.report.closure_calls
    assert not any(p.grad.requires_grad for p in model.parameters())
    expected = torch.autograd.grad(F.cross_entropy(model(X), y), list(model.parameters()))
    torch.testing.assert_close(flat(p.grad for p in model.parameters()), flat(expected))


def test_minimize_calls_the_closure_once_a_trial(method):
    model, reports = linear(), []
    optimizer = method(model.parameters(), search="doubling", H=1e-3, logger=reports.append)
    optimizer.minimize(cross_entropy(model, X, y))
    assert sum(r.closure_calls for r in reports) == 1 + sum(r.trials for r in reports)


@pytest.mark.parametrize("build", [linear, network])
@pytest.mark.parametrize("by", ["inputs", "parameters", "torch.func"])
def test_differentiating_inside_the_closure(method, build, by):
    model = build()

    def loss():
        inputs = X.clone().requires_grad_(by == "inputs")
        fit = F.cross_entropy(model(inputs), y)
        if by == "torch.func":
            slopes = [torch.func.vmap(torch.func.jacrev(model))(X[:5]) / 10]
        else:
            targets = [inputs] if by == "inputs" else list(model.parameters())
            slopes = torch.autograd.grad(fit, targets, create_graph=True)
        return fit + sum(slope.square().sum() for slope in slopes)

    method(model.parameters(), weight_decay=0.05).minimize(loss, gtol=1e-9)
    assert gradient_norm(loss, model.parameters(), 0.05) < 2e-9


def test_one_random_draw_a_step(method, monkeypatch):
    monkeypatch.setattr("threading.active_count", lambda: 1)
    model, generator, draws = network(nn.Dropout(0.3)), torch.Generator().manual_seed(0), []
    optimizer = method(model.parameters(), search="doubling")

    def draw():
        own = torch.rand(1, generator=generator).item()
        return own, torch.rand(1).item(), random.random(), np.random.rand()

    def closure():
        draws[-1].append(draw())
        return F.cross_entropy(model(X), y)

    for _ in range(3):
        draws.append([])
        optimizer.step(closure)
    assert all(len(calls) > 1 and len(set(calls)) == 1 for calls in draws)
    assert all(len({calls[0][source] for calls in draws}) == 3 for source in range(4))


def test_the_random_stream_moves_as_for_one_call(method):
    model = network(nn.Dropout(0.3))
    torch.manual_seed(5)
    model(X)
    expected = torch.get_rng_state()
    torch.manual_seed(5)
    method(model.parameters()).step(cross_entropy(model, X, y))
    assert torch.equal(torch.get_rng_state(), expected)


@pytest.mark.parametrize("build", [linear, network])
def test_probes_leave_the_random_stream_alone_and_runs_repeat(method, build):
    def run():
        model = build()
        before = torch.get_rng_state()
        method(model.parameters(), weight_decay=1e-2).minimize(cross_entropy(model, X, y))
        assert torch.equal(torch.get_rng_state(), before)
        return flat(model)

    assert torch.equal(run(), run())


@pytest.mark.parametrize("low_memory", [False, True])
@pytest.mark.parametrize(
    "layer",
    [lambda: nn.BatchNorm1d(8), lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8))],
)
def test_running_statistics_move_once_a_step(method, layer, low_memory):
    model = network(layer())
    optimizer = method(model.parameters(), low_memory=low_memory)
    for _ in range(3):
        twin = copy.deepcopy(model)
        twin(X)
        optimizer.step(cross_entropy(model, X, y))
        for ours, expected in zip(model.buffers(), twin.buffers()):
            torch.testing.assert_close(ours, expected)


@pytest.mark.parametrize("options", [{}, {"search": "adan+"}, {"search": "fixed", "H": 0.5}])
@pytest.mark.parametrize("lr", [1.0, 0.7])
def test_create_graph_without_a_closure(method, options, lr):
    model = linear()
    optimizer = method(model.parameters(), lr, weight_decay=1e-2, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using backward")
        for _ in range(40):
            optimizer.zero_grad()
            F.cross_entropy(model(X), y).backward(create_graph=True)
            assert optimizer.step() is None
    assert not any(p.grad.requires_grad for p in model.parameters())
    assert gradient_norm(cross_entropy(model, X, y), model.parameters(), 1e-2) < 1e-9


def test_plain_backward_and_grad_scaler_are_told_what_to_write(method):
    model, scaler = linear(dtype=torch.float32), torch.amp.GradScaler("cpu")
    optimizer, before = method(model.parameters()), flat(model)
    scaler.scale(F.cross_entropy(model(X.float()), y)).backward()
    with pytest.raises(RuntimeError, match=r"def closure\(\)"):
        optimizer.step()
    with pytest.raises(RuntimeError, match="bf16"):
        scaler.step(optimizer)
    assert torch.equal(flat(model), before)


def test_none_skips_the_step(method):
    x = variable([1.0])
    optimizer = method([x])
    assert optimizer.step(lambda: None) is None
    assert (x.item(), optimizer.report) == (1, None)
    with pytest.raises(RuntimeError, match="returned None"):
        optimizer.minimize(lambda: None)


@pytest.mark.parametrize("build", [linear, network])
def test_low_memory_accumulation_reaches_the_full_batch_optimum(method, build):
    model = build()
    optimizer = method(model.parameters(), weight_decay=0.05, low_memory=True)
    optimizer.minimize(lambda: micro_batches(optimizer, model), gtol=1e-9)
    assert gradient_norm(cross_entropy(model, X, y), model.parameters(), 0.05) < 2e-9


def test_low_memory_holds_one_micro_batch_at_a_time(method):
    model, alive = network(), []

    def closure():
        batches, losses = [], []
        for rows, labels in zip(X.chunk(6), y.chunk(6)):
            batch = rows.clone()
            batches.append(weakref.ref(batch.untyped_storage()))
            losses.append(F.cross_entropy(model(batch), labels))
            losses[-1].backward()
            alive.append(sum(reference() is not None for reference in batches))

    method(model.parameters(), low_memory=True).step(closure)
    assert max(alive) == 1


def test_collected_losses_do_not_keep_their_graphs(method):
    model, seen = network(), []
    optimizer = method(model.parameters())

    def closure():
        seen.append(standard(optimizer, model))
        return 2 * seen[-1]

    returned = [optimizer.step(closure) for _ in range(3)]
    optimizer.minimize(closure, gtol=0.1)
    assert not any(loss.grad_fn for loss in seen + returned)


def test_a_closure_that_overwrites_its_input_buffer(method):
    model, buffer = linear(), torch.empty(30, 6, dtype=F64)

    def closure():
        for rows, labels in zip(X.chunk(4), y.chunk(4)):
            (F.cross_entropy(model(buffer.copy_(rows)), labels) / 4).backward()

    with pytest.warns(UserWarning, match="Differencing"):
        method(model.parameters(), weight_decay=1e-2).minimize(closure, gtol=1e-9)
    assert gradient_norm(cross_entropy(model, X, y), model.parameters(), 1e-2) < 2e-9
