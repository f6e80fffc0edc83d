"""Every kind of step in float32 on `device`, beside the same on the CPU in float64."""

import os
import warnings
from contextlib import nullcontext

import pytest
import torch
import torch.nn.functional as F
from harness.counting import Counter
from helpers import (
    F64,
    classification,
    closure_for,
    cross_entropy,
    linear,
    network,
    objective_for,
    take_steps,
    through_a_file,
)
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_regnewton as rn
from torch_regnewton.engines.minibatch.moments import refreshes
from torch_regnewton.linalg.operator import has_fast_float64
from torch_regnewton.linear_model import logistic_path

F32 = torch.float32
RUNS = {
    **{name: (kind, {}) for name, kind in vars(rn).items() if name.endswith("Newton")},
    **{name: (rn.RegNewton, {"curvature": name}) for name in ("secant", "hessian", "gauss-newton")},
    "lanczos": (rn.CubicNewton, {"solver": "lanczos", "tuned": False}),
    "dense": (rn.CubicNewton, {"solver": "dense"}),
    "low memory": (rn.RegNewton, {"low_memory": True}),
    "metric": (rn.RegNewton, {"geometry": rn.Metric(torch.eye(21) + 1)}),
    **{
        type(prox).__name__: (rn.RegNewton, {"prox": prox})
        for prox in (rn.L1(0.02), rn.GroupL1(0.02), rn.Box(-0.3, 0.3), rn.Ball(0.5), rn.Simplex())
    },
}


def problem(device, dtype=F32, build=linear, rows=120, features=6, classes=3):
    model = build(features=features, classes=classes, dtype=dtype).to(device)
    return model, *classification(rows, features, classes, dtype, device=device)


def least(kind, model, loss, **options):
    with warnings.catch_warnings(action="ignore"):  # float32 may stall at the last digit
        return kind(model.parameters(), weight_decay=0.01, **options).minimize(loss, gtol=1e-4).loss


@pytest.mark.parametrize("name", RUNS)
def test_each_method_reaches_the_optimum(name, device):
    kind, options = RUNS[name]
    here, there = problem(device), problem("cpu", F64)
    expected = least(rn.RegNewton, there[0], cross_entropy(*there), prox=options.get("prox"))
    assert least(kind, here[0], cross_entropy(*here), **options) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_a_wide_probe(l1_ratio, device, monkeypatch):
    # As a far larger one is treated.
    monkeypatch.setattr("torch_regnewton.glm.sampling._SMALL_ON_DEVICE", 0)
    monkeypatch.setattr("torch_regnewton.glm.preconditioners._DEVICE_WIDTH", 0)
    X, y = classification(1500, 150, 8, F32)
    fits = [
        logistic_path(X.to(at), y.to(at), [0.01, 0.1], l1_ratio=l1_ratio) for at in (device, "cpu")
    ]
    for fit, expected in zip(*fits):
        assert fit.weight.device.type == device.type
        assert fit.report.loss == pytest.approx(expected.report.loss, 2e-4)


def test_a_network_fits_a_sum_of_squares(device):
    layers = nn.Linear(2, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1)
    model, X = nn.Sequential(*layers).to(device), torch.randn(40, 2).to(device)
    optimizer = rn.RegNewton(model.parameters(), minibatch=False)
    reports = take_steps(optimizer, lambda: F.mse_loss(model(X), X[:, :1].sin()), 12)
    assert "gauss-newton" in {report.curvature for report in reports} and reports[-1].loss < 1e-5


@pytest.mark.parametrize("watched", [False, True])
@pytest.mark.parametrize("size", [32, 120])
def test_loops_train_and_resume_from_the_cpu(watched, size, device):
    saved = None
    for at in "cpu", device:
        model, X, y = problem(at, build=network)
        optimizer = rn.RegNewton(model.parameters(), weight_decay=0.01)
        if saved:
            model.load_state_dict(saved[0])
            optimizer.load_state_dict(saved[1])
        with optimizer.watch() if watched else nullcontext():
            for _ in range(25 if size == 32 else 6):
                rows = torch.randperm(120)[:size].to(at)
                optimizer.step(closure_for(optimizer, cross_entropy(model, X[rows], y[rows])))
        saved = (
            through_a_file((model.state_dict(), optimizer.state_dict())) if at == "cpu" else None
        )
    assert cross_entropy(model, X, y)() < 0.6


@pytest.mark.parametrize("minibatch", [None, True])
def test_draws_repeat_on_a_device_that_holds_no_parameter(minibatch, device):
    x, ones, draws = torch.zeros(20, requires_grad=True), torch.ones(20, device=device), set()

    def loss():
        noise = F.dropout(ones) + torch.randn(20, device=device)
        draws.add(noise.sum().item())
        return (x.to(device) - noise).square().sum()

    take_steps(rn.RegNewton([x], minibatch=minibatch), loss, 2)
    assert len(draws) == 2


@pytest.mark.parametrize("watched", [False, True])
def test_a_minibatch_step_reads_twice_and_launches_little(watched, device):
    model, X, y = problem(device)
    optimizer, counts = rn.RegNewton(model.parameters(), minibatch=True, weight_decay=0.01), []
    with optimizer.watch() if watched else nullcontext():
        for _ in range(100):
            rows = torch.randperm(120)[:32].to(device)
            closure = closure_for(optimizer, cross_entropy(model, X[rows], y[rows]))
            with Counter(device) as counter:
                optimizer.step(closure)
            counts.append(counter)
    # Without QR on the device, a refresh takes each factor of the two weights to the host.
    lacks_qr = os.environ.get("REGNEWTON_DEVICE", "").endswith("mps")
    for number, counter in enumerate(counts[1:], 2):
        assert counter.reads <= 2 + 4 * (lacks_qr and refreshes(number)), number
    assert sum(counter.launches for counter in counts) < 100 * len(counts)


def test_a_probe_is_fitted_in_few_reads_and_launches(device):
    if device.type == "cpu":
        pytest.skip("reading costs nothing there, so it is not spared")
    model, X, y = problem(device, rows=1500, features=150, classes=8)
    optimizer, counts = rn.RegNewton(model.parameters(), weight_decay=1e-4), []
    for _ in range(10):
        with Counter(device) as counter:
            optimizer.step(closure_for(optimizer, cross_entropy(model, X, y)))
        counts.append((counter.reads, counter.launches, optimizer.report.grad_norm))
    reads, launches, sizes = zip(*counts)
    assert sizes[1] < 1e-3 and optimizer.report.converged
    assert reads[0] <= 32 and sum(reads[:2]) <= 90 and reads[-1] <= 3, counts
    assert sum(reads) <= 150 and sum(launches) <= 2800, counts


class WideProducts(TorchDispatchMode):
    multiplications = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__.strip("_").endswith("mm") and args[-1].dtype == F64:
            self.multiplications += args[-2].numel() * args[-1].shape[-1]
        return func(*args, **kwargs or {})


def test_a_float32_network_is_multiplied_in_float64_only_where_that_is_fast(device):
    layers = nn.Linear(2, 36), nn.Tanh(), nn.Linear(36, 36), nn.Tanh(), nn.Linear(36, 1)
    model, X = nn.Sequential(*layers).to(device), torch.randn(200, 2).to(device)
    optimizer = rn.RegNewton(model.parameters(), minibatch=False, curvature="gauss-newton")
    with WideProducts() as products:
        reports = take_steps(optimizer, lambda: F.mse_loss(model(X), X[:, :1].sin()), 3)
    assert reports[0].curvature == "gauss-newton" and reports[-1].loss < 1e-4
    assert (products.multiplications > 1e6) == has_fast_float64(device)


class RoundedProducts(TorchDispatchMode):
    """What `set_float32_matmul_precision("medium")` does on hardware that has bfloat16."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("mm", "addmm", "bmm") and args[-1].dtype == F32:
            args = *args[:-2], args[-2].bfloat16().float(), args[-1].bfloat16().float()
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("tuned", [True, False])
def test_coarse_products_count_as_rounding_error_only_if_they_were_asked_for(tuned, request):
    def fit(context):
        model, X, y = problem("cpu", rows=900, features=40)
        with context, warnings.catch_warnings(action="ignore"):
            optimizer = rn.RegNewton(model.parameters(), weight_decay=1e-3, tuned=tuned)
            return optimizer.minimize(cross_entropy(model, X, y))

    exact = fit(nullcontext())
    assert fit(RoundedProducts()).status == "stalled"
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("medium")
    coarse = fit(RoundedProducts())
    assert coarse.converged and coarse.loss == pytest.approx(exact.loss, 1e-3)


def test_an_rnn_runs_under_torchs_newer_precision_flags(request):
    conv, usual = torch.backends.cudnn.conv, torch.backends.cudnn.conv.fp32_precision
    request.addfinalizer(lambda: setattr(conv, "fp32_precision", usual))
    conv.fp32_precision = "ieee"
    model, inputs = nn.GRU(3, 2), torch.randn(5, 3)
    reports = take_steps(
        rn.RegNewton(model.parameters(), curvature="hessian"),
        lambda: model(inputs)[0].exp().sum(),
        2,
    )
    assert reports[1].loss < reports[0].loss and torch.backends.cudnn.enabled


def test_a_float64_array_is_fitted_on_any_device(device):
    X, y = classification()
    (here,), (there,) = (logistic_path(X.numpy(), y, [1.0], device=d) for d in (device, "cpu"))
    torch.testing.assert_close(here.weight.double(), there.weight, atol=0.01, rtol=0)


@pytest.mark.parametrize("convolves", [False, True])
def test_a_flag_for_convolutions_loosens_tolerances_only_where_one_runs(convolves, request):
    conv, usual = torch.backends.mkldnn.conv, torch.backends.mkldnn.conv.fp32_precision
    request.addfinalizer(lambda: setattr(conv, "fp32_precision", usual))
    conv.fp32_precision, weight, signal = (
        "tf32",
        nn.Parameter(torch.ones(1, 2, 3)),
        torch.ones(2, 3),
    )
    apply = F.conv1d if convolves else torch.mul
    objective = objective_for(lambda: apply(signal, weight).square().sum(), [weight])
    objective.start()
    assert objective.product_eps == convolves * 2**-10
