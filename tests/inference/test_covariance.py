"""Standard errors beside those that NIST and statsmodels give, and beside closed forms."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from helpers import F64, classification, linear
from hypothesis import given
from hypothesis import strategies as st
from problems import nist
from scipy import sparse, stats

from torch_regnewton import L1, Box, RegNewton, RegNewtonWarning, Simplex, batched
from torch_regnewton.inference import covariance, graph
from torch_regnewton.linalg.quantiles import two_sided_quantile
from torch_regnewton.linear_model import LogisticRegression, LogisticRegressionCV

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, F64])


def fitted(terms, params, **options):
    optimizer = RegNewton(params, **options)
    optimizer.minimize(lambda: terms().mean())
    return optimizer


@pytest.mark.skipif("REGNEWTON_DATA" not in os.environ, reason="needs the folder of data sets")
@pytest.mark.parametrize("name", sorted(set(nist.MODELS) - {"Lanczos1"}))  # it has too few digits
def test_nists_standard_deviations(name):
    residuals, _, b = nist.load(name, folder := os.environ["REGNEWTON_DATA"])
    text = (Path(folder) / "nist" / f"{name}.dat").read_text()
    certified = [float(s) for s in re.findall(r"^\s*b\d+\s*=.*\s(\S+)\s*$", text, re.M)]
    errors = covariance(lambda: residuals(b), b, residuals=True).standard_errors
    assert errors.tolist() == pytest.approx(certified, rel=1e-5)


def multinomial(z, y):
    return F.cross_entropy(F.pad(z, (1, 0)), y.long(), reduction="none")


MODELS = {
    "spector": (sm.Logit, lambda z, y: multinomial(z, y)),
    "anes96": (sm.MNLogit, multinomial),
    "cpunish": (sm.Poisson, lambda z, y: z[:, 0].exp() - y * z[:, 0]),
    "longley": (sm.OLS, lambda z, y: z[:, 0] - y),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["plain", "robust", "clustered"])
@DTYPES
def test_statsmodels_on_its_data_in_raw_units(name, kind, dtype):
    data, (model, terms) = getattr(sm.datasets, name).load_pandas(), MODELS[name]
    X, y = (
        torch.tensor(p.to_numpy(), dtype=dtype) for p in (sm.add_constant(data.exog), data.endog)
    )
    groups, is_ols = np.arange(len(y)) // 2, model is sm.OLS
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    options = {"plain": {}, "robust": {"cov_type": "HC0"}, "clustered": clustered}[kind]
    peer = model(y.double().numpy(), X.double().numpy())
    found = (
        peer.fit(**options) if is_ols else peer.fit(method="newton", maxiter=99, disp=0, **options)
    )
    W = torch.tensor(found.params.T, dtype=dtype).reshape(-1, X.shape[1])
    options = {"robust": kind == "robust", "clusters": groups if kind == "clustered" else None}
    result = covariance(lambda: terms(X @ W.mT, y), {"W": W}, residuals=is_ols, **options)
    errors, tolerance = result.standard_errors["W"], 1e-3 if dtype == torch.float32 else 1e-6
    # Rounding Longley's coefficients to float32 moves single residuals by a part in a thousand.
    tolerance *= 5 if is_ols and kind != "plain" else 1
    assert errors.dtype == dtype
    assert errors.numpy().ravel() == pytest.approx(found.bse.T.ravel(), rel=tolerance)
    if kind == "plain" and name != "anes96":
        ends = torch.cat(result.interval(0.9)["W"]).mT.numpy()
        assert ends == pytest.approx(found.conf_int(0.1), rel=30 * tolerance)


@given(
    st.sampled_from([0.5, 0.95, 0.9999]), st.sampled_from([1, 2, 3, 30, 999, 99999, 1e5, np.inf])
)
def test_students_quantiles(level, freedom):
    expected = stats.t(freedom).ppf((1 + level) / 2)
    assert two_sided_quantile(level, freedom) == pytest.approx(expected, rel=1e-7)


X, Y = classification(90, 4, 3)
T = (X[:, 0] / 2 + X[:, 1].sin()).exp()
SPELLINGS = {
    "intercept": lambda b: (X @ b[1:5] + b[0] - T).cosh() + b[5] ** 2,
    "two products": lambda b: ((X @ b[:4] - T) * (X[:, :2] @ b[4:]).exp()) ** 2 - X[:, :2] @ b[4:],
    "curved weights": lambda b: (
        (F.linear(X, b[:4].sinh() * (1 + b[4] ** 2)) + b[5] - T) ** 2 + b[4] ** 2
    ),
    "rows that interact": lambda b: (z := X @ b[:4]).logcumsumexp(0) - z + b[4:].cosh().sum(),
    "in place": lambda b: (X @ b[:4]).add_(b[4] - T).square() + b[5].cosh(),
    "a product of a product": lambda b: (
        (X @ (X.mT @ (X @ b[:4]).tanh() / 90 + b[:4]) - T) ** 2 + b[4:].cosh().sum()
    ),
    "chunks": lambda b: (
        torch.cat([x @ b[:4] for x in X.chunk(2)]).sub(T).square() + b[4:].cosh().sum()
    ),
    "several for a row": lambda b: (X[:, :3] @ b.view(3, 2) - T[:, None]).cosh(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_any_spelling_has_autograds_sandwich(name):
    b, terms = torch.zeros(6, dtype=F64, requires_grad=True), SPELLINGS[name]
    fitted(lambda: terms(b), [b])
    bread = torch.autograd.functional.hessian(lambda b: terms(b).sum(), b).inverse()
    scores = torch.autograd.functional.jacobian(terms, b).reshape(9, -1, 6)
    torch.testing.assert_close(covariance(lambda: terms(b), b).matrix, bread)
    for clusters, S in (
        (None, scores.flatten(0, 1)),
        (np.repeat(list("abcdefghi"), 10), scores.sum(1)),
    ):
        result = covariance(lambda: terms(b), b, robust=True, clusters=clusters)
        torch.testing.assert_close(result.matrix, bread @ S.mT @ S @ bread)


def test_a_linear_model_takes_few_passes_over_its_rows(monkeypatch):
    (X, y), model, passes = classification(600, 60, 2), linear(60, 1), []
    terms = lambda: multinomial(model(X), y)  # noqa: E731
    fitted(terms, model.parameters(), weight_decay=0.1)
    blocks = graph._blocks
    monkeypatch.setattr(graph, "_blocks", lambda *given: passes.append(1) or blocks(*given))
    ridge = lambda: 30 * sum(p.square().sum() for p in model.parameters())  # noqa: E731
    assert list(covariance(terms, model, robust=True, penalty=ridge).fixed) == ["weight", "bias"]
    assert 0 < len(passes) < 25


@pytest.mark.parametrize("offset", [0, 300])
def test_many_rows_are_multiplied_in_blocks_and_in_float32_if_that_will_do(offset, monkeypatch):
    monkeypatch.setattr(graph, "_LARGE", 0)
    X, y = torch.randn(30_000, 41) + offset, torch.randn(30_000)
    w = torch.linalg.lstsq(X.double(), y.double()).solution.float()
    result = covariance(lambda: X @ w - y, w, residuals=True, robust=True)
    X, w = X.double(), w.double()
    bread, scores = (X.mT @ X).inverse(), X * (X @ w - y)[:, None]
    expected = (bread @ scores.mT @ scores @ bread).float()
    torch.testing.assert_close(result.matrix, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_an_optimizer_brings_its_penalty_and_a_missing_one_is_noticed(reduction):
    w, scale = torch.zeros(4, dtype=F64, requires_grad=True), 90 if reduction == "mean" else 1
    residuals, optimizer = lambda: X @ w - T, RegNewton([w], weight_decay=20 / scale)
    optimizer.minimize(lambda: residuals().square().sum() / scale)
    expected = (X.mT @ X + 10 * torch.eye(4)).inverse() * residuals().square().sum().item() / 86
    for result in (
        covariance(residuals, optimizer, residuals=True, reduction=reduction),
        covariance(residuals, [w], residuals=True, penalty=lambda: 10 * w @ w),
    ):
        torch.testing.assert_close(result.matrix, expected)
    with pytest.warns(RegNewtonWarning, match="not at a minimum.*penalty"):
        covariance(residuals, [w], residuals=True)
    with pytest.raises(ValueError, match='reduction="mean" or "sum"'):
        covariance(residuals, optimizer, residuals=True)


def test_a_saddle_and_a_bound_that_pulls_inwards_are_no_minima():
    x = torch.zeros(2, dtype=F64)
    for terms, prox in (lambda: (x**2 - 1) ** 2, None), (lambda: (x - 1) ** 2, Box(0)):
        with pytest.warns(RegNewtonWarning, match="not at a minimum"):
            covariance(terms, x, prox=prox)


def test_softmax_weights_are_not_identified_but_their_differences_are(device):
    dtype = torch.float32
    model, (rows, y) = linear(4, 3, dtype).to(device), (X.to(device, dtype), Y.to(device))
    y = y.where(torch.arange(90, device=device) % 3 > 0, y.flip(0))
    terms = lambda: F.cross_entropy(model(rows), y, reduction="none")  # noqa: E731
    fitted(terms, model.parameters())
    with pytest.warns(RegNewtonWarning, match="15 of 15 parameters are not identified"):
        result = covariance(terms, model)
    assert result.standard_errors["bias"].isinf().all() and "not identified" in str(result)
    peer = sm.MNLogit(y.cpu().numpy(), sm.add_constant(X.numpy())).fit(disp=0)
    contrasts = result.of(lambda: model.weight[1:] - model.weight[0])
    assert contrasts.standard_errors.cpu().numpy() == pytest.approx(peer.bse[1:].T, rel=1e-3)


@pytest.mark.parametrize("kind", ["product", "cancels", "unused", "sum of columns"])
@DTYPES
def test_what_is_not_identified_spoils_nothing_else(kind, dtype):
    x, t, b = X.to(dtype), T.to(dtype), torch.tensor([0.3, 2, 0.1], dtype=dtype, requires_grad=True)
    centred = lambda z: z - z.mean() / 3 * 3  # noqa: E731
    slope = {"product": lambda: b[0] * b[1], "sum of columns": lambda: b[0] + b[1] / 3}
    slope, third = slope.get(kind, lambda: b[0]), x[:, 0] / 3
    first = {
        "cancels": lambda: b[0] * x[:, 0] + (t * b[1] / 7 * 7 - t * b[1]),
        "sum of columns": lambda: b[0] * x[:, 0] + b[1] * third,
    }.get(kind, lambda: slope() * x[:, 0])
    terms = lambda: centred(first() + b[2] * x[:, 1] - t) ** 2 / 2  # noqa: E731
    fitted(terms, [b], prox=Box([-9, 2, -9], [9, 2, 9]) if kind == "cancels" else None)
    with pytest.warns(RegNewtonWarning, match="not identified"):
        result = covariance(terms, b)
    expected = (X[:, :2].mT.cov() * 89).inverse().diagonal().sqrt().to(dtype)
    assert result.standard_errors[1].isinf()
    errors = result.of(lambda: torch.stack([slope(), b[2]])).standard_errors
    torch.testing.assert_close(errors, expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("prox", [L1(0.3), Box(0.05), Simplex()], ids=type)
def test_what_a_prox_holds_is_fixed_and_marked(prox):
    w = torch.full((4,), 0.25, dtype=F64, requires_grad=True)
    terms = lambda: (X @ w - T + T.mean()) ** 2 / 2  # noqa: E731
    result = covariance(terms, fitted(terms, [w], prox=prox), reduction="mean")
    free = ~result.fixed[0]
    assert 0 < free.sum() < 4 and str(result).count("fixed") == 4 - free.sum()
    moves = torch.eye(4, dtype=F64)[free]
    moves = moves.diff(dim=0) if isinstance(prox, Simplex) else moves
    expected = moves.mT @ (moves @ X.mT @ X @ moves.mT).inverse() @ moves
    torch.testing.assert_close(result.matrix, expected)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("size", [4096 + 1, 40])
def test_many_ratings_get_contrasts_without_a_matrix(robust, size):
    group = torch.arange(3 * size) % size
    y = torch.randn(3 * size, dtype=F64)
    means = y.view(3, size).mean(0)
    effects, level = means - 1, torch.ones((), dtype=F64)
    residuals = lambda: effects[group] + level - y  # noqa: E731
    if size > 40:
        result = covariance(residuals, [effects, level], residuals=True, robust=robust)
        with pytest.raises(ValueError, match=r"4,098 parameters.*GB.*\.of"):
            result.matrix  # noqa: B018
        assert "too many" in str(result)
    else:
        with pytest.warns(RegNewtonWarning, match="not identified"):
            result = covariance(residuals, [effects, level], residuals=True, robust=robust)
    squares = residuals().square().view(3, size)
    variance = squares[:, :2].sum() / 9 if robust else squares.sum() / (2 * size) * 2 / 3
    error = result.of(lambda: effects[0] - effects[1]).standard_errors
    assert error.item() == pytest.approx(variance.sqrt().item(), rel=1e-3)
    with pytest.warns(RegNewtonWarning, match="not identified"):
        assert result.of(lambda: level).standard_errors.isinf()


def test_a_function_that_asks_for_float32_still_shows_what_is_flat():
    b, group = torch.zeros(3, requires_grad=True), torch.arange(90) % 3

    def terms():
        logits = torch.zeros(3).index_add_(0, torch.arange(3), b / 3).float()
        return -logits.log_softmax(0)[group]

    with pytest.warns(RegNewtonWarning, match="3 of 3"):
        result = covariance(terms, b)
    assert result.of(lambda: b[0] - b[1]).standard_errors.item() == pytest.approx(0.6**0.5)


def test_intervals_cover_as_often_as_they_say():
    t = torch.linspace(0, 2, 8, dtype=F64)
    curve, truth = lambda p: p[0] * (-p[1] * t).exp(), torch.tensor([2.0, 1.0], dtype=F64)
    data = curve(truth) + 0.05 * torch.randn(400, 8)
    fits = batched.least_squares(lambda p, y: curve(p) - y, truth.expand(400, 2), data)
    covered = 0
    for p, y in zip(fits.params, data):
        lower, upper = covariance(lambda: curve(p) - y, p, residuals=True).interval()  # noqa: B023
        covered += ((lower < truth) & (truth < upper)).sum().item()
    assert 0.93 < covered / 800 < 0.97  # normal intervals would cover 0.90


def test_predictions_have_errors_by_the_delta_method_even_after_the_parameters_change():
    w = torch.linalg.lstsq(X, T).solution
    result, expected = covariance(lambda: X @ w - T, w, residuals=True), (X @ w).exp()
    w.zero_()
    predictions = result.of(lambda: (X @ w).exp())
    torch.testing.assert_close(predictions.estimates, expected)
    J = expected[:, None] * X
    torch.testing.assert_close(predictions.matrix, J @ result.matrix @ J.mT)
    assert "… and 30 more" in str(predictions)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, torch.tensor])
def test_the_estimators_agree_with_statsmodels(form):
    data = sm.datasets.spector.load_pandas()
    X, y = data.exog.to_numpy(), data.endog.to_numpy()
    peer = sm.Logit(y, sm.add_constant(X, prepend=False)).fit(disp=0, cov_type="HC0")
    for model in LogisticRegression(C=np.inf), LogisticRegressionCV(Cs=[1e12], cv=2):
        result = model.fit(form(X), y).covariance(form(X), y, robust=True)
        assert result.matrix.numpy() == pytest.approx(peer.cov_params(), rel=1e-5)
    lasso = LogisticRegression(C=0.3, l1_ratio=1, class_weight="balanced").fit(form(X), y)
    assert (lasso.covariance(form(X), y).fixed["coef"].numpy() == (lasso.coef_ == 0)).all()
    with pytest.warns(RegNewtonWarning, match="not at a minimum"):
        lasso.covariance(form(X[:20]), y[:20])


W = torch.linalg.lstsq(X, T).solution.requires_grad_()
EARLIER = 2 * W


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        (lambda: (X @ W - T).square().mean(), {}, 'reduction="none"'),
        (X @ W - T, {}, "a function"),
        (lambda: X @ EARLIER - T, {}, "beforehand"),
        (lambda: (X @ W - T).log(), {}, "NaN"),
        (lambda: X @ W - T, {"clusters": [1, 2]}, "each of the 90"),
        (lambda: X @ W - T, {"clusters": [1] * 90}, "many clusters"),
        (lambda: X @ W - T, {"reduction": "mean"}, "optimizer's own"),
        (lambda: X @ W - T, {"prox": [None, None]}, "each of the 1 tensors"),
        (lambda: X @ W - T, {"params": torch.optim.SGD([W])}, "pass its model"),
    ],
)
def test_bad_input_names_the_cure(terms, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        covariance(terms, **{"params": W, "residuals": True} | options)
