"""Steps on mini-batches, beside Adam and beside the full-batch optimum."""

import copy
import io
import math
from contextlib import nullcontext
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from helpers import F64, classification, cross_entropy, flat, linear, network, take_steps, variable
from torch import nn

from torch_regnewton import L1, Box, RegNewton, RegNewtonWarning, Simplex

X, y = classification(rows=480)


def batches(count, size=32, rows=480):
    generator = torch.Generator().manual_seed(0)
    return [torch.randperm(rows, generator=generator)[:size] for _ in range(count)]


def train(optimizer, loss_on, stream):
    reports = []
    for rows in stream:
        reports += take_steps(optimizer, partial(loss_on, rows), 1)
    return reports


def loss_of(model, features=X, labels=y):
    return lambda rows=slice(None): F.cross_entropy(model(features[rows]), labels[rows])


def test_it_nears_the_full_batch_optimum_without_being_told(method):
    model, reference = linear(), linear()
    RegNewton(reference.parameters()).minimize(loss_of(reference))
    reports = train(method(model.parameters()), loss_of(model), batches(120))[6:]
    assert loss_of(model)() < 1.03 * loss_of(reference)()
    assert all(r.hvps == 0 and r.status == "running" for r in reports)
    assert all(0 < r.H < math.inf and 0 < r.damping < math.inf for r in reports)
    assert sum(r.closure_calls for r in reports) < 1.3 * len(reports)


@pytest.mark.filterwarnings("ignore:The loss has no finite minimum")  # on one small batch
def test_a_search_on_each_batch_does_worse():
    losses = []
    for minibatch in (None, False):
        model = linear()
        train(RegNewton(model.parameters(), minibatch=minibatch), loss_of(model), batches(60, 16))
        losses.append(loss_of(model)())
    assert losses[0] < 0.9 * losses[1]


@pytest.mark.parametrize("case", ["digits/linear/64", "digits/mlp/64"])
def test_it_keeps_up_with_the_best_adam(case):
    import minibatch

    run = partial(minibatch.mean_result, case=case, folder=None, epochs=10, seeds=3)
    _, adam = minibatch.at_best_rate(run, minibatch.adam_cosine)
    for ours in map(run, (minibatch.with_closure, minibatch.watched)):
        assert ours.objective <= 1.1 * adam.objective
        assert ours.accuracy >= adam.accuracy - 1


@pytest.mark.parametrize("watched", [False, True])
def test_an_unchecked_step_out_of_the_domain_is_taken_back(watched):
    x, centers = variable([0.0]), iter(torch.randn(99, dtype=F64))
    optimizer, wall = RegNewton([x], minibatch=True), None

    def closure():
        loss = (x - center).square().sum() * (math.nan if x.item() == wall else 1)
        optimizer.zero_grad()
        loss.backward()

    with optimizer.watch() if watched else nullcontext():
        for _ in range(20):
            center, before = next(centers), x.item()
            optimizer.step(closure)
        wall = x.item()
        with pytest.warns(match="taken back") if watched else nullcontext():
            optimizer.step(closure)
        assert x.item() != wall and (x.item() == before) == watched
        center, wall = math.nan, x.item()
        with pytest.raises(FloatingPointError):
            optimizer.step(closure)
    assert x.item() == wall


def test_the_report_describes_the_batch_after_the_step():
    model = linear()
    stream = batches(5)
    report = train(RegNewton(model.parameters(), weight_decay=0.1), loss_of(model), stream)[-1]
    expected = loss_of(model)(stream[-1]) + 0.05 * flat(model).square().sum()
    assert report.loss == pytest.approx(expected.item())


@pytest.mark.parametrize("clip", [None, 1e-3])
@pytest.mark.parametrize("watched", [False, True])
def test_the_measured_curvature_is_the_hessians(watched, clip):
    """On one number whose gradient is always the same, B is the identity."""

    def measured(curvature):
        x = variable([0.0])
        optimizer = RegNewton([x], minibatch=True, lr=0.5)

        def closure():
            optimizer.zero_grad()
            (x + curvature / 2 * (x - here) ** 2).sum().backward()
            if clip:
                nn.utils.clip_grad_norm_([x], clip)

        with optimizer.watch() if watched else nullcontext():
            for _ in range(3):
                here = x.item()
                optimizer.step(closure)
        return optimizer.report.min_curvature

    assert measured(0.3) == pytest.approx(0.3 * (clip or 1), rel=0.01)
    assert measured(3.0) == pytest.approx(10 * measured(0.3))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("scale", [2.0**-70, 2.0**70])
def test_the_scale_of_the_loss_changes_nothing(scale, dtype):
    def result(scale):
        model = network(dtype=dtype)
        loss = loss_of(model, X.to(dtype))
        train(RegNewton(model.parameters()), lambda rows: scale * loss(rows), batches(20))
        return flat(model)

    torch.testing.assert_close(result(scale), result(1.0))


@pytest.mark.parametrize("offset", [0.0, -1e3, 1e8])
@pytest.mark.parametrize("size", [1, 8])
def test_the_first_steps_spare_a_trained_model(method, size, offset):
    model = network()
    take_steps(RegNewton(model.parameters(), curvature="hessian"), loss_of(model), 10)
    before = loss_of(model)().item()
    optimizer = method(model.parameters())
    for step, rows in enumerate(batches(5, size)):
        optimizer.step(lambda rows=rows: loss_of(model)(rows) + offset)
        assert loss_of(model)() < (1.05 if step == 0 else 1.25) * before


@pytest.mark.parametrize("loss", [F.l1_loss, F.huber_loss, F.mse_loss])
def test_a_far_target_is_reached_also_without_curvature(loss):
    targets = 500 + X.sum(1, keepdim=True)
    model = linear(classes=1)
    train(RegNewton(model.parameters()), lambda r: loss(model(X[r]), targets[r]), batches(200))
    assert F.l1_loss(model(X), targets) < 0.5


def test_steps_out_of_the_domain_are_shortened():
    x = variable([5.0, 5.0])
    prices = 100 * (1 + torch.rand(480, 2, dtype=F64))
    train(RegNewton([x]), lambda r: (prices[r].mean(0) * x - x.log()).sum(), batches(200))
    torch.testing.assert_close(x.detach(), 1 / prices.mean(0), rtol=0.1, atol=0)


@pytest.mark.parametrize("prox", [L1(0.05), Box(-0.3, 0.3), Simplex()])
def test_a_prox_is_honoured(prox):
    def solver():
        model = linear()
        groups = [{"params": [model.weight], "prox": prox}, {"params": [model.bias]}]
        return model, RegNewton(groups)

    (model, optimizer), (reference, exact) = solver(), solver()
    best = exact.minimize(loss_of(reference)).loss
    train(optimizer, loss_of(model), batches(100, 128))
    assert take_steps(optimizer, loss_of(model), 1)[0].loss < 1.01 * best
    on_edge = (reference.weight == 0) | (reference.weight.abs() == 0.3)
    assert (model.weight == reference.weight)[on_edge].double().mean() > 0.5


def test_lr_scales_the_step_of_its_group_at_no_extra_cost():
    model = linear()
    optimizer = RegNewton([{"params": [model.weight]}, {"params": [model.bias]}])
    *stream, last = batches(10)
    train(optimizer, loss_of(model), stream)
    start, (twin, slowed) = copy.deepcopy(model), copy.deepcopy((model, optimizer))
    slowed.param_groups[0]["lr"], slowed.param_groups[1]["lr"] = 0.25, 0.0
    train(optimizer, loss_of(model), [last])
    assert train(slowed, loss_of(twin), [last])[0].closure_calls == 2
    torch.testing.assert_close(twin.weight, start.weight.lerp(model.weight, 0.25))
    assert torch.equal(twin.bias, start.bias)


def test_a_warm_up_from_zero_trains():
    model = linear(dtype=torch.float32)
    loss = loss_of(model, X.float())
    reference = linear()
    best = RegNewton(reference.parameters()).minimize(loss_of(reference)).loss
    optimizer = RegNewton(model.parameters())
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: min(1, (t / 20) ** 4))
    for rows in batches(100, 64):
        optimizer.step(partial(loss, rows))
        schedule.step()
    assert loss() < 1.05 * best


@pytest.mark.parametrize("stop", [1, 2, 18])
def test_a_resumed_run_continues_bit_for_bit(stop):
    model = network(dtype=torch.float32)
    optimizer = RegNewton(model.parameters())
    stream = batches(24)
    train(optimizer, loss_of(model, X.float()), stream[:stop])
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    twin = copy.deepcopy(model)
    resumed = RegNewton(twin.parameters())
    resumed.load_state_dict(torch.load(file, weights_only=True))
    train(optimizer, loss_of(model, X.float()), stream[stop:])
    train(resumed, loss_of(twin, X.float()), stream[stop:])
    assert torch.equal(flat(model), flat(twin))


def test_an_interrupted_step_leaves_no_trace():
    model, twin = network(), network()
    optimizer, stream = RegNewton(model.parameters()), batches(8)
    train(optimizer, loss_of(model), stream[:4])
    calls = iter([loss_of(model)])
    with pytest.raises(StopIteration):
        optimizer.step(lambda: next(calls)())
    train(optimizer, loss_of(model), stream[4:])
    train(RegNewton(twin.parameters()), loss_of(twin), stream)
    assert torch.equal(flat(model), flat(twin))


def test_each_step_may_use_other_parameters():
    heads = nn.ModuleList([linear(), linear()])
    optimizer, before = RegNewton(heads.parameters()), loss_of(heads[0])().item()
    for step, rows in enumerate(batches(80)):
        idle = flat(heads[1 - step % 2])
        optimizer.step(partial(loss_of(heads[step % 2]), rows))
        assert torch.equal(flat(heads[1 - step % 2]), idle)
    assert all(loss_of(head)() < 0.6 * before for head in heads)


def test_any_kind_of_parameter_trains(device):
    tokens = torch.randint(30, (480, 5), device=device)
    labels = tokens[:, 0] % 3
    embedding = nn.Embedding(30, 4, sparse=True).to(device)
    layers = nn.Sequential(nn.Conv1d(5, 6, 1), nn.BatchNorm1d(6), nn.Flatten(), nn.Linear(24, 3))
    nn.init.zeros_(layers[-1].weight)
    layers.to(device)
    gain = torch.tensor(1 + 1j, device=device, requires_grad=True)

    def loss(rows=slice(None)):
        return F.cross_entropy(gain.abs() * layers(embedding(tokens[rows])), labels[rows])

    optimizer = RegNewton([*embedding.parameters(), *layers.parameters(), gain])
    stream = batches(80)
    with torch.device("meta"):
        train(optimizer, loss, stream)
    assert layers[1].num_batches_tracked == len(stream)
    assert loss() < 0.2


def test_state_is_linear_in_the_width_of_a_layer():
    def entries(value):
        if isinstance(value, dict):
            return sum(map(entries, value.values()))
        return value.numel() if isinstance(value, torch.Tensor) else 0

    model = nn.Linear(600_000, 2, bias=False)
    features = torch.randn(6, 600_000)
    optimizer = RegNewton(model.parameters())
    train(optimizer, loss_of(model, features, torch.arange(6) % 2), torch.arange(6).split(2))
    assert entries(optimizer.state_dict()) < 5.1 * model.weight.numel()


def test_fetching_the_batch_inside_the_closure_is_named():
    model, stream = linear(), iter(batches(200, 4))
    with pytest.warns(RegNewtonWarning, match="outside the closure"):
        take_steps(RegNewton(model.parameters()), lambda: loss_of(model)(next(stream)), 5)


def test_bad_uses_are_refused(method):
    model = linear()
    with pytest.raises(TypeError, match="minibatch"):
        method(model.parameters(), minibatch="yes")
    with pytest.raises(ValueError, match='search="auto"'):
        method(model.parameters(), minibatch=True, search="doubling")
    parameters = list(model.parameters())
    gradients = torch.autograd.grad(cross_entropy(model, X, y)(), parameters, create_graph=True)
    model.weight.grad, model.bias.grad = gradients
    with pytest.raises(RuntimeError, match="Pass a closure"):
        method(parameters, minibatch=True).step()
