"""`logistic_path` beside scikit-learn's solvers and the conditions for an optimum."""

import itertools
import math
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import F64, classification
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression as Reference
from sklearn.preprocessing import PolynomialFeatures
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_regnewton import RegNewtonWarning, TensorBoardLogger
from torch_regnewton.linear_model import layout, logistic_path
from torch_regnewton.linear_model.inputs import has_far_entries

X, y = classification(200, 6, 3)


def objective(X, y, C, weight, bias, l1_ratio=0.0, sample_weight=None):
    weight, bias = (torch.as_tensor(part).double() for part in (weight, bias))
    shares = torch.ones(len(y), dtype=F64) if sample_weight is None else sample_weight
    losses = F.cross_entropy(X.double() @ weight.mT + bias, y, reduction="none")
    penalty = (1 - l1_ratio) * weight.square().sum() / 2 + l1_ratio * weight.abs().sum()
    return (shares @ losses + penalty / C) / shares.sum()


def value(X, y, fit, **options):
    return float(objective(X, y, fit.C, fit.weight, fit.bias, **options))


def least(X, y, C, solver="newton-cholesky"):
    """By scikit-learn, whose one row for two classes has twice the penalty of the softmax's two."""
    two = int(y.max()) == 1
    peer = Reference(C=C * (1 + two), solver=solver, tol=1e-11, max_iter=500).fit(X.double(), y)
    parts = peer.coef_, peer.intercept_
    return float(objective(X, y, C, *(np.concatenate([-p, p]) / 2 if two else p for p in parts)))


def assert_optimal(X, y, fit, l1_ratio=0.0, sample_weight=None, fit_intercept=True):
    weight, bias = (part.double().requires_grad_() for part in (fit.weight, fit.bias))
    total = len(y) if sample_weight is None else sample_weight.sum()
    smooth = objective(X, y, math.inf, weight, bias, 0, sample_weight)
    by_weight, by_bias = torch.autograd.grad(smooth, (weight, bias))
    by_weight += (1 - l1_ratio) * fit.weight / (fit.C * total)
    bound = l1_ratio / (fit.C * total)
    excess = (by_weight + bound * weight.sign()).where(weight != 0, F.softshrink(by_weight, bound))
    assert excess.abs().max() < 1e-6
    assert by_bias.abs().max() < 1e-6 if fit_intercept else not fit.bias.any()


@pytest.mark.parametrize(
    ("rows", "width", "classes"), [(300, 8, 2), (9000, 130, 2), (8000, 20, 7), (900, 150, 12)]
)
def test_each_fit_is_within_tol_of_scikit_learn(rows, width, classes, device):
    X, y = classification(rows, width, classes, torch.float32)
    Cs = np.logspace(-5, 3, 17)
    fits = list(logistic_path(X.to(device) + 1, y, Cs))
    assert [fit.C for fit in fits] == Cs.tolist() and all(fit.report.converged for fit in fits)
    for fit in fits[::8]:
        assert fit.weight.shape == (classes, width) and fit.weight.dtype == torch.float32
        reached = float(objective(X + 1, y, fit.C, fit.weight.cpu(), fit.bias.cpu()))
        assert fit.report.loss == pytest.approx(reached, rel=1e-4)
        assert reached == pytest.approx(least(X, y, fit.C, "newton-cg"), rel=1e-4)
    assert sum(fit.report.step for fit in fits) <= 4 * len(Cs)


@given(
    st.integers(0, 10**6),
    st.sampled_from([2, 3, 6]),
    st.sampled_from([0.0, 0.0, 0.5, 1.0]),
    st.lists(st.sampled_from([0.01, 0.3, 10.0]), min_size=1, max_size=3),
    *[st.booleans()] * 3,
)
def test_fits_in_any_order_are_optimal(seed, classes, l1_ratio, Cs, bias, weighted, compressed):
    X, y = classification(90, 1 + seed % 9, classes, seed=seed)
    X, y = X * (X.abs() > 0.5), y.unique(return_inverse=True)[1]
    shares = torch.arange(90, dtype=F64) % 4 if weighted else None
    options = {"l1_ratio": l1_ratio, "sample_weight": shares, "fit_intercept": bias}
    for fit in logistic_path(X.to_sparse() if compressed else X, y, Cs, tol=1e-13, **options):
        assert_optimal(X, y, fit, **options)


@pytest.mark.parametrize("compressed", [False, True])
def test_l1_on_wide_features_finds_the_support(compressed):
    X, y = classification(150, 1200, 8)
    X = X * (X.abs() > 1)
    given = sparse.coo_array(X.numpy()) if compressed else X
    for fit in logistic_path(given, y, [1e-3, 0.1, 0.3], l1_ratio=1, tol=1e-12):
        assert_optimal(X, y, fit, l1_ratio=1)
    assert 0 < fit.weight.count_nonzero() < fit.weight.numel() / 10


def test_long_sparse_rows_cost_few_products():
    generator = torch.Generator().manual_seed(0)
    y, lengths = torch.arange(600) % 4, torch.logspace(0, 3, 600)[:, None]
    topics = torch.rand(4, 1500, generator=generator) ** 8 / torch.arange(1, 1501) ** 0.5
    X = torch.poisson(lengths * (topics[y] + topics.mean(0)), generator)
    (fit,) = logistic_path(X.to_sparse_csr(), y, [1.0])
    assert value(X, y, fit) == pytest.approx(least(X, y, 1.0, "newton-cg"), rel=1e-4)
    assert fit.report.hvps < 400


def collinear(kind):
    """Features, labels, and the same span of features in a basis that is easy."""
    generator = torch.Generator().manual_seed(0)
    if kind == "years":
        t = torch.rand(2000, 1, generator=generator, dtype=F64)
        easy, X = t ** torch.arange(1, 4), (1990 + 30 * t) ** torch.arange(1, 4)
        return (
            X,
            torch.bernoulli((3 * (9 * t[:, 0]).sin()).sigmoid(), generator=generator).long(),
            easy,
        )
    easy, y = classification(4000, 140, 2 if kind == "binary" else 3)
    turn = torch.linalg.qr(torch.randn(140, 140, generator=generator, dtype=F64)).Q
    return easy * torch.logspace(0, -5, 140, dtype=F64) @ turn, y, easy


@pytest.mark.parametrize("kind", ["years", "binary", "softmax"])
@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_collinear_features_hide_no_gain(kind, l1_ratio):
    X, y, easy = collinear(kind)
    (fit,) = logistic_path(X, y, [1e14], l1_ratio=l1_ratio)
    assert value(X, y, fit) == pytest.approx(least(easy, y, 1e14, "newton-cg"), rel=1e-4)


def test_products_of_raw_columns():
    X, y = load_breast_cancer(return_X_y=True)
    X, y = torch.tensor(PolynomialFeatures(2).fit_transform(X[:, :12])), torch.tensor(y)
    (fit,) = logistic_path(X, y, [1.0])
    assert value(X, y, fit) <= least(X, y, 1.0) * (1 + 1e-4)


def test_rare_columns_are_not_lost_in_the_sample():
    X, y = classification(20000, 60, 2, torch.float32)
    X = (torch.linspace(0, 3.7, 60) < X).float()
    (fit,) = logistic_path(X, y, [1e3])
    assert value(X, y, fit) == pytest.approx(least(X, y, 1e3), rel=1e-4)


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (1, 1e7)])
def test_units_do_not_matter(scale, offset):
    X, y = classification(6000, 60, 3)
    (fit,) = logistic_path(X * scale + offset, y, [scale**-2])
    assert value(X * scale + offset, y, fit) == pytest.approx(least(X, y, 1.0), rel=1e-4)


def test_separable_classes_without_a_penalty_end():
    X, y = map(torch.tensor, load_digits(n_class=3, return_X_y=True))
    with pytest.warns(UserWarning, match="no finite minimum"):
        (fit,) = logistic_path(X, y, [math.inf])
    assert fit.report.converged and torch.equal(fit.to_linear()(X).argmax(1), y)


def test_a_class_without_rows_gets_no_probability():
    (fit,) = logistic_path(X, 2 * y, [1.0])
    assert value(X, 2 * y, fit) == pytest.approx(least(X, y, 1.0), rel=1e-4)


@pytest.mark.parametrize("kept", [0, 2**29])
@pytest.mark.parametrize("dtype", ["float16", "uint8", ">f4"])
def test_a_memory_map_is_read_in_blocks(tmp_path, monkeypatch, kept, dtype):
    monkeypatch.setattr(layout, "_MOST_COPIED", kept)
    monkeypatch.setattr("torch_regnewton.glm.design._CACHED_ENTRIES", 2**12)
    X, y = classification(3500, 64, 6)
    X = (8 * X + 100).round()
    np.save(tmp_path / "X.npy", X.numpy().astype(dtype))
    (fit,) = logistic_path(np.load(tmp_path / "X.npy", mmap_mode="r"), y.numpy(), [0.01])
    assert value(X, y, fit) == pytest.approx(least(X, y, 0.01), rel=1e-4)


def test_a_fit_too_large_for_memory_is_refused_before_the_data_is_read():
    unread = torch.tensor(math.nan).expand(10**6, 768)
    with pytest.raises(MemoryError, match=r"1,000,000 classes needs about 10,\d{3}\.\d GB"):
        logistic_path(unread, torch.arange(10**6), [1.0])


def test_the_largest_advertised_fit_is_planned_within_four_gigabytes():
    shape = torch.empty(300_000, 768, dtype=torch.float16, device="meta")
    assert layout.bytes_needed(shape, 1000, torch.empty(0)) < 4e9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X.index_fill(0, torch.tensor(150), math.nan)}, "X contains NaN"),
        ({"X": (X * 1e6).half()}, "X contains infinity"),
        ({"X": (X / (X > 0)).to_sparse()}, "X contains infinity"),
        ({"X": X[:, 0]}, r"shape \(rows, features\)"),
        ({"X": X[:0], "y": y[:0]}, "at least one of each"),
        ({"X": [["a"]] * 200}, "X must hold numbers"),
        ({"y": y[1:]}, "one entry for each of the 200 rows"),
        ({"y": 2 * F.one_hot(y)}, "add up to 1.*multilabel=True"),
        ({"y": y - 1}, "class numbers"),
        ({"y": y / 2}, "class numbers"),
        ({"y": 0 * y + 1}, "only one class"),
        ({"sample_weight": y == 0}, "only one class"),
        ({"sample_weight": -y}, "Negative"),
        ({"sample_weight": 0}, "zero for all rows"),
        ({"Cs": [1, 0]}, "Cs must be positive"),
        ({"Cs": []}, "Cs must be positive"),
        ({"l1_ratio": 2}, "l1_ratio must be"),
        ({"max_iter": -1}, "max_iter must be"),
    ],
)
def test_bad_input_is_refused_at_the_call(change, message):
    with pytest.raises(ValueError, match=message):
        logistic_path(**{"X": X, "y": y, "Cs": [1.0]} | change)


def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(RegNewtonWarning, match="C=100 .* Raise max_iter"):
        (fit,) = logistic_path(X, y, [100], max_iter=1)
    assert fit.report.status == "max_steps"


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("shape", [(200, 6, 3), (1500, 140, 20)])
def test_it_repeats_itself_and_touches_nothing(shape, l1_ratio):
    X, y = classification(*shape, torch.float32)
    original, random_state = X.clone(), torch.get_rng_state()
    first = list(logistic_path(X.requires_grad_(), y, [0.1, 0.2], l1_ratio=l1_ratio))
    with torch.device("meta"), torch.inference_mode(), torch.autocast("cpu"):
        for fit, earlier in zip(logistic_path(X, y, [0.1, 0.2], l1_ratio=l1_ratio), first):
            assert torch.equal(fit.weight, earlier.weight)
            fit.weight.zero_()
    assert not first[0].to_linear().weight.is_meta
    assert torch.equal(X, original) and torch.equal(torch.get_rng_state(), random_state)


def test_a_sweep_can_be_watched(tmp_path, capsys):
    reports = []
    with TensorBoardLogger(tmp_path) as logger:
        fits = list(
            logistic_path(X, y, [0.1, 1, 10], logger=[logger, reports.append], progress=True)
        )
    assert [report.step for report in reports] == list(range(1, len(reports) + 1))
    assert len(reports) == sum(fit.report.step for fit in fits) and "3/3" in capsys.readouterr().err
    events = EventAccumulator(str(tmp_path)).Reload()
    for tag, expected in ("log10_C", [-1, 0, 1]), ("loss", [value(X, y, fit) for fit in fits]):
        logged = events.Scalars(f"regnewton_sweep/{tag}")
        assert {e.step: e.value for e in logged} == pytest.approx(dict(enumerate(expected, 1)))


def test_products_stay_right_with_fewer_threads_than_torch_expects():
    script = (
        "import torch; from helpers import classification\n"
        "from torch_regnewton.linear_model import logistic_path\n"
        "for threads in 1, 2:\n"
        "    torch.set_num_threads(threads)\n"
        "    print(next(logistic_path(*classification(1500, 100, 40), [0.1])).report.hvps)"
    )
    environment = os.environ | {"OMP_THREAD_LIMIT": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, timeout=60)
    alone, limited = map(int, printed.split())
    assert limited <= alone + 2


def test_only_the_estimators_need_scikit_learn():
    script = (
        "import sys; sys.modules.update(sklearn=None, scipy=None)\n"
        "from torch_regnewton import linear_model\n"
        "print(next(linear_model.logistic_path([[0.], [1.]], [0, 1], [1])).report.status)\n"
        "linear_model.LogisticRegression"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == "converged" and "torch-regnewton[sklearn]" in done.stderr


def test_a_sweep_starts_each_fit_nearer_than_the_last_one_ended():
    """On a fine grid, a guess from the last two fits leaves almost nothing to do."""
    X, y = classification(400, 50, 4)
    reports = []
    fits = list(logistic_path(X, y, torch.logspace(-2, -1, 12), tol=1e-9, logger=reports.append))
    for earlier, fit in itertools.pairwise(fits[1:]):
        weight, bias = (part.clone().requires_grad_() for part in (earlier.weight, earlier.bias))
        (slope,) = torch.autograd.grad(objective(X, y, fit.C, weight, bias), weight)
        first = next(report for report in reports if report.C == fit.C)
        assert first.grad_norm < 0.3 * slope.norm()


@pytest.mark.parametrize("share", [0, 0.002, 0.3])
def test_missing_value_codes_are_far_but_the_tail_of_a_relu_is_not(share):
    X = F.softplus(3 * torch.randn(3000, 50) - 1, beta=6)
    X[: int(share * len(X)), 7] = 999999
    assert has_far_entries(X) == (share > 0)
