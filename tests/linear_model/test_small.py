"""Fits of a few milliseconds, which have a solver of their own, against scikit-learn's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn import linear_model as sk

from torch_regnewton.linear_model import LogisticRegression

SHAPES = (6, 1), (6, 6), (7, 6), (25, 90), (60, 70), (128, 128), (129, 130), (200, 12), (200, 79)


@pytest.mark.filterwarnings("ignore:::sklearn", "ignore:The number of unique")
@given(
    shape=st.sampled_from(SHAPES),
    classes=st.integers(2, 6),
    C=st.sampled_from([1e-3, 1.0, 1e3]),
    fit_intercept=st.booleans(),
    twist=st.sampled_from(["none", "offset", "constant", "repeats", "zeros", "weights"]),
)
def test_the_fit_is_scikit_learns(shape, classes, C, fit_intercept, twist):
    rng = np.random.default_rng(shape[0] + classes)
    y, weights = np.arange(shape[0]) % classes, np.ones(shape[0])
    X = rng.normal(size=shape) + rng.normal(size=(classes, shape[1]))[y] / 2
    X = X + 5 * (twist == "offset") if twist != "zeros" else 0 * X
    X[:, 0] = 3 if twist == "constant" else X[:, 0]
    X[1] = X[0] if twist == "repeats" else X[1]
    weights += 9 * rng.random(shape[0]) * (twist == "weights")
    options = {"C": C, "fit_intercept": fit_intercept, "tol": 1e-11}
    ours = LogisticRegression(**options).fit(X, y, weights)
    theirs = sk.LogisticRegression(solver="newton-cholesky", **options).fit(X, y, weights)
    new = rng.normal(size=(20, shape[1]))
    assert ours.predict_proba(new) == pytest.approx(theirs.predict_proba(new), abs=1e-4)


@pytest.mark.parametrize("ways", [5, 20])
def test_an_episode_is_within_tol_in_few_iterations_and_reports_as_any_fit_does(ways):
    rng, y, ends = np.random.default_rng(0), np.arange(5 * ways) % ways, []
    X = (rng.normal(size=(ways, 384))[y] + rng.normal(size=(len(y), 384))).astype("float32") / 28
    for form, tol in (np.asarray, 1e-4), (sparse.csr_matrix, 1e-10):
        reports = []
        model = LogisticRegression(C=10, tol=tol, logger=reports.append).fit(form(X), y)
        ends.append(reports)
        assert model.coef_.dtype == np.float32 and reports[-1].converged
    assert len(ends[0]) <= 6 and ends[0][-1].loss == pytest.approx(ends[1][-1].loss, 1e-4)
