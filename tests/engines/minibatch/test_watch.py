"""`loss.backward(); optimizer.step()` inside `watch()`."""

import copy

import pytest
import torch
import torch.nn.functional as F
from helpers import (
    classification,
    cross_entropy,
    flat,
    gradient_norm,
    linear,
    network,
    rosenbrock,
    through_a_file,
    variable,
)
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_regnewton import L1, DampedNewton, RegNewton

X, y = classification(rows=480)
EVERYTHING = torch.arange(480)


def batches(count, size=32):
    generator = torch.Generator().manual_seed(0)
    return [torch.randperm(480, generator=generator)[:size] for _ in range(count)]


def run(optimizer, loss_on, stream, parts=1, before_step=lambda: None):
    reports = []
    with optimizer.watch():
        for rows in stream:
            optimizer.zero_grad()
            for part in rows.chunk(parts):
                (loss_on(part) / parts).backward()
            before_step()
            optimizer.step()
            reports.append(optimizer.report)
    return reports


def loss_of(model):
    return lambda rows=EVERYTHING: F.cross_entropy(model(X[rows].to(flat(model).dtype)), y[rows])


def least_loss():
    return RegNewton((model := linear()).parameters()).minimize(loss_of(model)).loss


@pytest.mark.parametrize("clip", [1e-3, 1e3])
@pytest.mark.parametrize("parts", [1, 4])
def test_batches_near_the_optimum_with_accumulation_and_clipping(method, parts, clip):
    model = linear()

    def clipped():
        nn.utils.clip_grad_norm_(model.parameters(), clip)

    reports = run(method(model.parameters()), loss_of(model), batches(150), parts, clipped)
    assert loss_of(model)() < 1.04 * least_loss()
    assert {report.curvature for report in reports} == {"minibatch"}
    assert 20 * parts < sum(report.hvps for report in reports) < 40 * parts


def test_a_grad_scaler_changes_nothing():
    results = []
    for enabled, stream in [
        (on, s) for s in (batches(30), [EVERYTHING] * 9) for on in (False, True)
    ]:
        model = network(dtype=torch.float32)
        optimizer = RegNewton(model.parameters(), weight_decay=0.01)
        scaler = torch.amp.GradScaler("cpu", growth_interval=3, enabled=enabled)
        with optimizer.watch():
            for rows in stream:
                optimizer.zero_grad()
                scaler.scale(loss_of(model)(rows)).backward()
                scaler.step(optimizer)
                scaler.update()
        results.append(flat(model))
    torch.testing.assert_close(results[0::2], results[1::2])


@pytest.mark.parametrize("told", [None, False])
@pytest.mark.parametrize("parts", [1, 3])
def test_a_full_batch_is_solved_to_the_last_digits(method, parts, told):
    model = linear()
    optimizer = method(model.parameters(), weight_decay=0.01, minibatch=told)
    reports = run(optimizer, loss_of(model), [EVERYTHING] * 20, parts)
    assert gradient_norm(loss_of(model), model.parameters(), 0.01) < 1e-10
    assert sum(report.curvature == "minibatch" for report in reports) == (told is None) * 3
    objective = loss_of(model)() + 0.005 * flat(model).square().sum()
    assert reports[-1].loss == pytest.approx(objective.item())


def test_a_full_batch_with_a_prox_matches_the_closure():
    model, reference = linear(), linear()
    RegNewton(reference.parameters(), prox=L1(0.03)).minimize(loss_of(reference))
    run(
        RegNewton(model.parameters(), prox=L1(0.03), minibatch=False),
        loss_of(model),
        [EVERYTHING] * 20,
    )
    torch.testing.assert_close(flat(model), flat(reference))


@pytest.mark.parametrize(
    ("start", "loss"),
    [
        ([-1.2, 1.0], rosenbrock),
        ([30.0], lambda x: (x - x.log()).sum()),
        ([9.0, -4.0], lambda x: (1 + (x - 1) ** 2).sqrt().sum()),
    ],
)
def test_the_next_loss_judges_a_step(method, start, loss):
    x = variable(start)
    optimizer = method([x], minibatch=False, H=1e-9)
    reports = run(optimizer, lambda _: loss(x), [EVERYTHING] * 80)
    assert any(not report.loss <= reports[0].loss for report in reports)
    torch.testing.assert_close(x.detach(), torch.ones_like(x))


def test_batches_that_follow_the_full_set_are_noticed():
    model = linear()
    reports = run(RegNewton(model.parameters()), loss_of(model), [EVERYTHING] * 6 + batches(120))
    assert reports[5].curvature == "hessian"
    assert {report.curvature for report in reports[40:]} == {"minibatch"}
    assert loss_of(model)() < 1.05 * least_loss()


@pytest.mark.parametrize("loss", [F.l1_loss, F.huber_loss, F.mse_loss])
def test_a_far_target_is_reached_also_without_curvature(loss):
    targets, model = 50 + X.sum(1, keepdim=True) + torch.randn(480, 1), linear(classes=1)
    run(
        RegNewton(model.parameters()),
        lambda rows: loss(model(X[rows]), targets[rows]),
        batches(300),
    )
    assert F.l1_loss(model(X), targets) < 0.95  # the noise alone makes 0.8


@pytest.mark.parametrize("stop", [1, 3, 22])
@pytest.mark.parametrize("stream", [batches(30), [EVERYTHING] * 25], ids=["batches", "full"])
def test_a_resumed_run_continues_bit_for_bit(stream, stop):
    model = network()
    run(optimizer := RegNewton(model.parameters()), loss_of(model), stream[:stop])
    resumed = RegNewton((twin := copy.deepcopy(model)).parameters())
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    run(optimizer, loss_of(model), stream[stop:])
    run(resumed, loss_of(twin), stream[stop:])
    assert torch.equal(flat(model), flat(twin))


def test_two_optimizers_keep_each_others_losses_out():
    def train(with_rival):
        model, rival = linear(), network()
        optimizer, other = RegNewton(model.parameters()), RegNewton(rival.parameters())
        with optimizer.watch(), other.watch():
            for rows in batches(25):
                if with_rival:  # its loss reaches the model too, as a generator's does
                    other.zero_grad()
                    (loss_of(rival)(rows) * loss_of(model)(rows)).backward()
                    other.step()
                optimizer.zero_grad(set_to_none=False)
                loss_of(model)(rows).backward()
                if with_rival:
                    loss_of(rival)(rows).backward()
                optimizer.step()
        return flat(model)

    assert torch.equal(train(True), train(False))


def test_hooks_run_once_and_entries_without_gradient_stay():
    model, calls = network(), []
    mask, before = torch.rand(8, 6) < 0.5, model[0].weight.detach().clone()
    model[0].weight.register_hook(lambda grad: calls.append(grad) or grad * mask)
    run(RegNewton(model.parameters()), loss_of(model), batches(20))
    assert len(calls) == 20
    assert torch.equal(model[0].weight != before, mask)


@pytest.mark.parametrize("wrap", ["compiled", "checkpointed", "autocast"])
def test_attention_trains(wrap):
    layer = nn.TransformerEncoderLayer(6, 2, 8, dropout=0.0, batch_first=True)
    model = nn.Sequential(nn.Unflatten(1, (1, 6)), layer, nn.Flatten(), nn.Linear(6, 3))
    forward = {
        "compiled": lambda: torch.compile(model, backend="aot_eager"),
        "checkpointed": lambda: lambda rows: checkpoint(model, rows, use_reentrant=False),
        "autocast": lambda: torch.autocast("cpu", torch.bfloat16)(model),
    }[wrap]()
    stream = batches(50)
    run(
        RegNewton(model.parameters()),
        lambda r: F.cross_entropy(forward(X[r].float()), y[r]),
        stream,
    )
    assert loss_of(model)() < 0.7


def test_minimize_works_inside_it():
    model = linear()
    with (optimizer := RegNewton(model.parameters())).watch():
        assert optimizer.minimize(cross_entropy(model, X, y)).converged


def test_it_leaves_torch_as_it_was():
    def settings():
        return (
            torch.autograd.backward,
            torch.amp.GradScaler.scale,
            torch.backends.cuda.flash_sdp_enabled(),
        )

    before, model = settings(), linear()
    with pytest.raises(ZeroDivisionError):
        run(RegNewton(model.parameters()), loss_of(model), batches(3), before_step=lambda: 1 / 0)
    run(RegNewton(model.parameters()), loss_of(model), batches(3))
    assert settings() == before


def test_each_error_names_its_cure_and_changes_nothing():
    model = linear()
    optimizer, start = RegNewton(model.parameters()), flat(model)
    loss_of(model)().backward()
    with pytest.raises(RuntimeError, match=r"(?s)with optimizer\.watch\(\):.*def closure"):
        optimizer.step()
    with pytest.raises(RuntimeError, match="saw no backward"), optimizer.watch():
        optimizer.step()
    with pytest.raises(RuntimeError, match="needs a closure, because"):
        DampedNewton(model.parameters()).step()
    with pytest.raises(RuntimeError, match="no trial points"):
        run(RegNewton(model.parameters(), search="doubling"), loss_of(model), batches(1))
    with pytest.raises(FloatingPointError):
        run(optimizer, lambda rows: loss_of(model)(rows) * torch.nan, batches(1))
    assert torch.equal(flat(model), start)


@pytest.mark.parametrize("clip", [1e-3, 1e3])
def test_a_loss_without_second_derivatives_still_trains(clip):
    model = linear()

    def reentrant(rows):
        inputs = X[rows].clone().requires_grad_()
        return F.cross_entropy(checkpoint(model, inputs, use_reentrant=True), y[rows])

    def clipped():
        nn.utils.clip_grad_norm_(model.parameters(), clip)

    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        run(RegNewton(model.parameters(), minibatch=False), reentrant, batches(1))
    assert torch.equal(flat(model), flat(linear()))
    with pytest.warns(match="use_reentrant=False") as caught:
        run(RegNewton(model.parameters()), reentrant, batches(150), before_step=clipped)
    assert len(caught) == 1 and loss_of(model)() < 1.12 * least_loss()
