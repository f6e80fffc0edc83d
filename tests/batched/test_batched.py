"""`batched` beside SciPy, one problem at a time."""

import math
import os
import pickle

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from harness.counting import Counter
from helpers import F64
from hypothesis import given
from hypothesis import strategies as st
from problems import many, nist
from scipy import optimize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_regnewton import RegNewton, RegNewtonWarning, TensorBoardLogger, batched
from torch_regnewton.batched import fit as entry
from torch_regnewton.batched.step import solve

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, F64])
TIMES = torch.linspace(0, 4, 20, dtype=F64)


def decay(p, y):
    return p[0] * (-p[1] * TIMES.to(y)).exp() + p[2] - y


def decays(count, noise=0.05):
    generator = torch.Generator().manual_seed(count)
    truth = 1 + torch.rand(count, 3, generator=generator, dtype=F64)
    clean = torch.vmap(decay)(truth, torch.zeros(count, 20, dtype=F64))
    return torch.ones_like(truth), clean + noise * torch.randn(count, 20, generator=generator)


def by_scipy(function, start, y, **options):
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "jac": "3-point"}
    residuals = lambda p: function(torch.from_numpy(p), y).numpy()  # noqa: E731
    return optimize.least_squares(residuals, start.numpy(), **tight, **options)


@given(st.integers(1, 15), st.integers(0, 99))
def test_the_solver_matches_a_dense_one_and_knows_an_indefinite_matrix(size, seed):
    generator = torch.Generator().manual_seed(seed)
    roots, g = (torch.randn(6, size, n, generator=generator, dtype=F64) for n in (size, 1))
    G, damping = roots @ roots.mT, torch.tensor([1e-3, 1, 1e3, -0.1, -1, -1e3], dtype=F64)
    shifted = G + damping[:, None, None] * torch.eye(size)
    step, is_definite = solve(G.permute(1, 2, 0), g[..., 0].mT, damping)
    assert torch.equal(is_definite, torch.linalg.eigvalsh(shifted)[:, 0] > 0)
    expected = -torch.linalg.solve(shifted, g)[..., 0]
    torch.testing.assert_close(step.mT[is_definite], expected[is_definite])


@pytest.mark.parametrize("build", many.FAMILIES)
@DTYPES
def test_families_reach_scipys_losses(build, dtype):
    import many_fits

    family, name = build(30), str(dtype).removeprefix("torch.")
    best = many_fits.losses(family, many_fits.by_scipy(family))
    run = batched.least_squares if family.is_squares else batched.minimize
    start, data = (torch.tensor(part, dtype=dtype) for part in (family.start, family.data))
    fit = run(lambda *given: family.model(torch, *given), start, data, bounds=family.bounds)
    assert fit.converged.all() and fit.steps.max() < 40 and fit.params.dtype == dtype
    assert many_fits.share_right(family, fit.params.numpy(), best, name) == 1
    assert fit.loss.numpy() == pytest.approx(many_fits.losses(family, fit.params), rel=1e-3)


@given(
    loss=st.sampled_from(["linear", "huber", "soft_l1", "cauchy"]),
    is_bounded=st.booleans(),
    unit=st.sampled_from([1.0, 1e-8, 1e8]),
    count=st.integers(1, 3),
)
def test_squares_agree_with_scipy_in_any_units(loss, is_bounded, unit, count):
    start, y = decays(count)
    y[:, 7] += 1
    upper = start * torch.linspace(1.2, 2, count)[:, None] if is_bounded else start * math.inf
    units, options = start.new_tensor([unit, 1 / unit, 1]), {"loss": loss, "f_scale": 0.15}
    in_units = lambda p, y: decay(p / units, y)  # noqa: E731
    fit = batched.least_squares(in_units, start * units, y, bounds=(0, upper * units), **options)
    for k in range(count):
        peer = by_scipy(decay, start[k], y[k], bounds=(0, upper[k]), **options)
        assert (fit.params[k] / units).numpy() == pytest.approx(peer.x, rel=1e-5)
        assert fit.loss[k].item() == pytest.approx(2 * peer.cost, rel=1e-9)
        expected = np.linalg.inv(peer.jac.T @ peer.jac) * 2 * peer.cost / 17
        assert (fit.covariance()[k] / units / units[:, None]).numpy() == pytest.approx(
            expected, 1e-3
        )


def test_the_covariance_is_curve_fits_or_the_inverse_hessian():
    start, y = decays(2)
    curve = lambda t, a, rate, floor: a * np.exp(-rate * t) + floor  # noqa: E731
    expected = optimize.curve_fit(curve, TIMES.numpy(), y[1].numpy())[1]
    assert batched.least_squares(decay, start, y).covariance()[1].numpy() == pytest.approx(
        expected, 1e-4
    )
    loss = lambda p, y: decay(p, y).cosh().sum()  # noqa: E731
    fit = batched.minimize(loss, start, y)
    hessian = torch.autograd.functional.hessian(lambda p: loss(p, y[0]), fit.params[0])
    torch.testing.assert_close(fit.covariance()[0], hessian.inverse())


@pytest.mark.skipif("REGNEWTON_DATA" not in os.environ, reason="needs the folder of data sets")
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist(name):
    residuals, starts, certified = nist.load(name, os.environ["REGNEWTON_DATA"])
    starts = torch.stack(starts[name == "MGH10" :])  # its far start takes thousands of steps
    fit = batched.least_squares(residuals, starts, max_steps=500)
    assert fit.converged.all() and all(nist.is_certified(b, certified) for b in fit.params)


def rosenbrock(p):
    return (100 * (p[1:] - p[:-1] ** 2) ** 2 + (1 - p[:-1]) ** 2).sum()


@pytest.mark.parametrize(
    ("loss", "spread"),
    [
        (rosenbrock, 10),
        (lambda p: (1 + (p - 1) ** 2).sqrt().sum(), 1e6),
        (lambda p: ((p - 1).cosh() - 1).sum(), 10),
        (lambda p: (p.square() - p.square().log()).sum(), 100),
        (lambda p: 1e4 + (p - 1).square().sum(), 1),
        (lambda p: 1e-20 * (p - 1).square().sum(), 1),
        (lambda p: (p - 1).pow(4).sum(), 1),
    ],
)
@DTYPES
def test_far_starts_converge(loss, spread, dtype):
    fit = batched.minimize(loss, spread * torch.randn(30, 2, dtype=dtype))
    assert fit.converged.all() and (fit.params.abs() - 1).abs().max() < 2e-3


@pytest.mark.parametrize(
    ("residuals", "start", "bounds", "least"),
    [
        (lambda p: p[0] * p[1] - 1, [0, 0], None, 0),
        (lambda p: torch.cat([p, p**2 - 1]), [0], None, 0.75),
        (lambda p: torch.stack([p[0], p[1] ** 2 - 1]), [1, 0], None, 0),
        (lambda p: p**2 - 1, [0], (0, 5), 0),
        (lambda p: p**2 - 1, [0], (-5, 0), 0),
        (lambda p: torch.stack([p.sum() - 3, p.square().sum() - 5]), [1, 1], None, 0),
    ],
)
@DTYPES
def test_saddles_are_left(residuals, start, bounds, least, dtype):
    start, loss = torch.tensor([start], dtype=dtype), lambda p: residuals(p).square().sum()
    for run, function in (batched.minimize, loss), (batched.least_squares, residuals):
        fit = run(function, start, bounds=bounds)
        assert fit.converged and fit.loss.item() == pytest.approx(least, abs=1e-5)


@DTYPES
def test_each_failure_is_its_own_and_one_warning_counts_them(dtype):
    def loss(p, a, b, c, d):
        return (a * (p - 1).square() + b * p + c * p.exp() + d * (p - 0.3).abs()).sum() + 1

    rows = [[1, 0, 0, 0], [math.nan, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0], [2, 0, 0, 0]]
    data, start = torch.tensor(rows, dtype=dtype).mT.clone(), torch.zeros(5, 2, dtype=dtype)
    with pytest.warns(RegNewtonWarning, match="Of 5 problems, 3 .* 1 are unbounded") as warned:
        fit = batched.minimize(loss, start, *data.requires_grad_())
    assert fit.status == ["converged", "stalled", "unbounded", "stalled", "converged"]
    assert len(warned) == 1 and fit.params.isfinite().all() and not start.any()
    assert (fit.params[fit.converged] - 1).abs().max() < 1e-5
    assert fit.covariance()[1].isnan().all()
    assert fit.covariance()[0, 0, 0].item() == pytest.approx(0.5)
    assert torch.autograd.grad(fit.params.sum(), data)[0].isfinite().all()


@pytest.mark.parametrize(
    ("loss", "status"),
    [
        (torch.sum, "unbounded"),
        (lambda p: -p.square().sum(), "unbounded"),
        (lambda p: F.softplus(-p).sum(), "unbounded"),
        (lambda p: 1 + (p - 0.3).abs().sum(), "stalled"),
        (lambda p: rosenbrock(p + 30), "max_steps"),
    ],
)
def test_a_fit_that_finds_no_minimum_says_why(loss, status):
    with pytest.warns(RegNewtonWarning):
        fit = batched.minimize(
            loss, torch.ones(1, 2, dtype=F64), max_steps=3 if "_" in status else 200
        )
    assert fit.status == [status] and fit.params.isfinite().all()


@DTYPES
def test_what_is_not_identified_has_an_infinite_variance(dtype):
    y = torch.randn(3, 8, dtype=dtype)
    t = torch.arange(8, dtype=dtype)
    fit = batched.least_squares(lambda p, y: p[0] + 3 * p[1] + p[2] * t - y, 0 * y[:, :4], y)
    plain = batched.least_squares(lambda p, y: p[0] + p[1] * t - y, 0 * y[:, :2], y)
    variances = fit.covariance().diagonal(dim1=1, dim2=2)
    assert fit.converged.all() and variances[:, [0, 1, 3]].isinf().all()
    torch.testing.assert_close(variances[:, 2], plain.covariance()[:, 1, 1] * 6 / 4)


@pytest.mark.parametrize("kind", ["linear", "huber", "minimize"])
def test_gradients_match_refits(kind):
    start, y = decays(2)

    def fitted(y, shared, upper):
        residuals = lambda p, y: decay(p, y) * (1 + shared * TIMES)  # noqa: E731
        bounds = None, torch.cat([upper, upper.new_full((2,), 9)])
        if kind == "minimize":
            loss = lambda p, y: residuals(p, y).cosh().sum()  # noqa: E731
            return batched.minimize(loss, start, y, bounds=bounds).params
        return batched.least_squares(
            residuals, start, y, bounds=bounds, loss=kind, f_scale=0.1
        ).params

    inputs = [t.requires_grad_() for t in (y, y.new_tensor(0.3), y.new_tensor([1.5]))]
    assert (fitted(*inputs)[:, 0] == 1.5).any()
    options = {"eps": 1e-5, "atol": 1e-3, "fast_mode": True}
    assert torch.autograd.gradcheck(fitted, inputs, **options)
    assert torch.autograd.gradgradcheck(fitted, inputs, **options)


def test_a_fit_is_a_layer_that_an_outer_optimizer_trains():
    (start, y), gain = decays(4, noise=0), torch.ones((), dtype=F64, requires_grad=True)
    wanted = batched.least_squares(decay, start, 2 * y).params
    loss = lambda: (batched.least_squares(decay, start, gain * y).params - wanted).square().sum()  # noqa: E731
    RegNewton([gain]).minimize(loss, gtol=1e-6)
    assert gain.item() == pytest.approx(2)


@pytest.mark.parametrize("width", [2, 20])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_dicts_shared_data_and_any_mode(width, mode, device):
    X, y = torch.randn(50, width), torch.randn(50, 3)
    expected = torch.linalg.lstsq(F.pad(X, (0, 1), value=1), y).solution.mT
    with mode():
        start = {"w": torch.zeros(3, width, device=device), "b": torch.zeros(3, device=device)}
        data, bounds = (X.to(device), {"y": y.to(device)}), ({"b": -9}, None)
        residuals = lambda p, X, own: X @ p["w"] + p["b"] - own["y"]  # noqa: E731
        fit = batched.least_squares(residuals, start, *data, in_dims=(None, 1), bounds=bounds)
        loss = lambda *given: residuals(*given).square().sum()  # noqa: E731
        other = batched.minimize(loss, start, *data, in_dims=(None, 1))
        ratios = fit.covariance() / other.covariance()
    for params in fit.params, other.params:
        found = torch.cat([params["w"], params["b"][:, None]], 1)
        assert found.device == start["w"].device and not found.requires_grad
        torch.testing.assert_close(found.cpu(), expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(ratios[:, 0, 0], 2 * fit.loss / (49 - width), atol=0, rtol=1e-3)


def test_a_round_reads_a_few_numbers(device):
    (start, y), reports = (part.float().to(device) for part in decays(300)), []
    batched.least_squares(decay, start, y, logger=reports.append)
    with Counter(device) as counter:
        batched.least_squares(decay, start, y)
    assert counter.reads <= 6 * len(reports) + 3


def test_the_size_of_the_pool_changes_no_fit_and_the_logger_counts_down(
    monkeypatch, tmp_path, capsys
):
    whole = batched.least_squares(decay, *decays(70))
    monkeypatch.setattr(entry, "_MOST", 1)
    with TensorBoardLogger(tmp_path) as logger:
        fit = batched.least_squares(decay, *decays(70), logger=logger, progress=True)
    torch.testing.assert_close(fit.params, whole.params)
    torch.testing.assert_close(fit.covariance(), whole.covariance())
    left = [e.value for e in EventAccumulator(str(tmp_path)).Reload().Scalars("regnewton/left")]
    assert left == sorted(left, reverse=True) and (left[0], left[-1]) == (70, 0)
    assert "70/70" in capsys.readouterr().err


def test_a_logger_stops_the_unfinished(monkeypatch):
    def logger(report):
        if report.left < 40:
            raise StopIteration

    monkeypatch.setattr(entry, "_MOST", 1)
    start, y = decays(70)
    fit = batched.least_squares(decay, start, y, logger=logger)
    assert set(fit.status) == {"converged", "stopped"} and fit.converged.sum() > 30
    torch.testing.assert_close(fit.loss, torch.vmap(decay)(fit.params, y).square().sum(1))


def test_no_problems_and_a_saved_fit():
    start, y = decays(2)
    empty = batched.least_squares(decay, start[:0], y[:0])
    assert empty.params.shape == (0, 3) and empty.covariance().shape == (0, 3, 3)
    fit = batched.least_squares(lambda p, y: decay(p, y), start.numpy(), y.numpy())
    loaded = pickle.loads(pickle.dumps(fit))
    assert torch.equal(loaded.params, fit.params)
    with pytest.raises(RuntimeError, match="Save its covariance"):
        loaded.covariance()


START, Y = decays(4)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((lambda p, y: decay(p, y) * p[0].item(), START, Y), {}, "torch.where"),
        ((lambda p, y: decay(p, y) if p[0] > 0 else y, START, Y), {}, "torch.where"),
        ((lambda p, y: decay(p, y)[y > 0], START, Y), {}, "weights of zero"),
        ((lambda p, y: torch.tensor(y.numpy()) * p[0], START, Y), {}, "NumPy"),
        ((decay, START, Y[:, 1:]), {}, r"shapes \[\(3,\), \(19,\)\]"),
        ((decay, START, Y[0]), {}, "give it None in in_dims"),
        ((decay, START, Y), {"in_dims": (0, 0)}, "none for start"),
        ((decay, START, Y), {"bounds": ([0, 0], 9)}, "does not broadcast"),
        ((decay, START, Y), {"bounds": (1, 0)}, "above its upper"),
        ((decay, START, Y), {"bounds": ({"a": 1}, 2)}, "keys"),
        ((decay, START, Y), {"loss": "l1"}, "loss"),
        ((decay, START, Y), {"f_scale": 0}, "f_scale"),
        ((decay, {"a": START, "b": START[:2]}), {}, "one number of problems"),
        ((decay, torch.zeros(2, 5000)), {}, "RegNewton"),
        ((decay, START.half(), Y), {}, "float32 or float64"),
        ((lambda p: 1.0, START), {}, "must return a tensor"),
    ],
)
def test_bad_input_names_the_cure(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        batched.least_squares(*arguments, **options)


def test_residuals_are_no_loss():
    with pytest.raises(ValueError, match="use least_squares"):
        batched.minimize(decay, START, Y)
