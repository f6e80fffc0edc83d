"""The estimators beside scikit-learn's own."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import classification
from scipy import sparse
from sklearn import linear_model as theirs
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch_regnewton import TensorBoardLogger
from torch_regnewton.linear_model import LogisticRegression, LogisticRegressionCV

X, y = (part.numpy() for part in classification(150, 5, 3))
NAMES, WEIGHTS = np.array(["owl", "cat", "dog"]), 1.0 + np.arange(150) % 3


def reference(kind, labels, weights=None, **options):
    solver = "saga" if any("l1" in f"{key}{value}" for key, value in options.items()) else "lbfgs"
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        model = kind(solver=solver, tol=1e-9, max_iter=5000, random_state=0, **options)
        return model.fit(X, labels, sample_weight=weights)


@parametrize_with_checks([LogisticRegression(), LogisticRegressionCV(Cs=[0.1, 10], cv=2)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("labels", [NAMES[y], y == 1], ids=["names", "two"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"C": 0.05, "fit_intercept": False, "class_weight": "balanced"},
        {"C": np.inf},
        {"penalty": None},
        {"C": 0.1, "l1_ratio": 0.5},
        {"C": 0.1, "penalty": "l1"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Inconsistent values")
def test_the_fit_is_scikit_learns(labels, options):
    ours = LogisticRegression(**options).fit(X, labels, WEIGHTS)
    peer = reference(theirs.LogisticRegression, labels, WEIGHTS, **options)
    assert ours.classes_.tolist() == peer.classes_.tolist() and ours.n_iter_.shape == (1,)
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=1e-4, strict=True)
    np.testing.assert_array_equal(ours.coef_ == 0, peer.coef_ == 0)
    for method in ("decision_function", "predict_proba", "predict_log_proba"):
        np.testing.assert_allclose(getattr(ours, method)(X), getattr(peer, method)(X), atol=1e-3)
    np.testing.assert_array_equal(ours.predict(X), peer.predict(X))
    logits = ours.to_linear()(torch.tensor(X)).squeeze(1).detach()
    np.testing.assert_allclose(logits, ours.decision_function(X))


@pytest.mark.parametrize("labels", [NAMES[y], y == 1], ids=["names", "two"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"refit": False, "class_weight": "balanced", "fit_intercept": False},
        {"l1_ratios": [0.2, 0.8]},
        {"l1_ratios": [0.2, 0.8], "use_legacy_attributes": False},
    ],
    ids=str,
)
def test_cross_validation_is_scikit_learns(labels, options):
    options = {"Cs": [0.3, 0.03, 1.0], "cv": 4, "scoring": "neg_log_loss", **options}
    ours = LogisticRegressionCV(tol=1e-10, **options).fit(X, labels, WEIGHTS)
    peer = reference(theirs.LogisticRegressionCV, labels, WEIGHTS, **options)
    for name in ("C_", "Cs_", "coef_", "intercept_", "scores_", "coefs_paths_"):
        mine, expected = getattr(ours, name), getattr(peer, name)
        if isinstance(expected, dict):
            assert list(mine) == list(expected)
            mine, expected = list(mine.values()), list(expected.values())
        np.testing.assert_allclose(mine, expected, atol=2e-3, err_msg=name, strict=True)
    assert ours.n_iter_.shape == peer.n_iter_.shape
    assert ours.score(X, labels) == pytest.approx(peer.score(X, labels), abs=1e-4)


@pytest.mark.parametrize("kind", [LogisticRegression, lambda: LogisticRegressionCV(Cs=[1], cv=2)])
@pytest.mark.parametrize(
    "form",
    [
        lambda X: torch.tensor(X).requires_grad_(),
        lambda X: torch.tensor(X).bfloat16(),
        lambda X: torch.tensor(X).to_sparse(),
        lambda X: X.astype(np.float16),
        lambda X: X[::-1].copy()[::-1],
        lambda X: pd.DataFrame(X, columns=list("abcde")).astype({"a": "Int64", "b": int}),
        sparse.csc_array,
        np.ndarray.tolist,
    ],
)
def test_every_form_of_input_gives_the_same_fit(kind, form):
    whole = X.round()
    expected = LogisticRegression().fit(whole, y)
    model = pickle.loads(pickle.dumps(kind().fit(form(whole), torch.tensor(y))))
    np.testing.assert_allclose(
        model.predict_proba(form(whole)), expected.predict_proba(whole), atol=1e-5
    )
    assert model.score(form(whole), torch.tensor(y)) == expected.score(whole, y)


def test_a_frames_columns_are_checked():
    frame = pd.DataFrame(X, columns=list("abcde"))
    model = LogisticRegression().fit(frame, pd.Series(NAMES[y], dtype="category"))
    assert model.feature_names_in_.tolist() == list("abcde")
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[list("badce")])


def test_class_weights_are_sample_weights():
    by_class = LogisticRegression(class_weight={"cat": 3.0}).fit(X, NAMES[y])
    by_row = LogisticRegression().fit(X, NAMES[y], np.where(NAMES[y] == "cat", 3, 1))
    np.testing.assert_allclose(by_class.coef_, by_row.coef_)


def test_a_grid_search_over_a_pipeline():
    def scores(estimator):
        grid = {"logisticregression__C": [1e-3, 1.0]}
        search = GridSearchCV(make_pipeline(StandardScaler(), estimator), grid, cv=3)
        return search.fit(*load_wine(return_X_y=True)).cv_results_["mean_test_score"]

    assert scores(LogisticRegression()) == pytest.approx(scores(theirs.LogisticRegression()))


def test_groups_reach_the_splitter_and_a_fold_may_lack_a_class():
    groups, labels = np.arange(150) // 50, np.where(np.arange(150) < 3, 3, y)
    model = LogisticRegressionCV(Cs=[1.0], cv=GroupKFold(3)).fit(X, labels, groups=groups)
    expected = cross_val_score(LogisticRegression(), X, labels, cv=GroupKFold(3), groups=groups)
    assert model.scores_[0][:, 0] == pytest.approx(expected, abs=0.021)


def test_a_warm_start_goes_on_from_the_last_fit():
    X, y = classification(1500, 20, 4)
    model = LogisticRegression(warm_start=True)
    assert model.fit(X, y).n_iter_[0] > 3 and model.fit(X, y).n_iter_[0] == 1
    assert model.fit(X[:, :5], y).coef_.shape == (4, 5)


@pytest.mark.parametrize(
    ("options", "features", "labels", "message"),
    [
        ({}, X * np.nan, y, "X contains NaN"),
        ({}, X, np.where(y, y, np.nan), "y contains NaN"),
        ({}, X[:, :2], ["cat"] * 150, "one class: 'cat'"),
        ({}, X, y[1:], "150 rows, but y has 149"),
        ({}, X[:, 0], y, "2D array"),
        ({}, torch.zeros(150, 2, 2), y, r"shape \(rows, features\)"),
        ({}, X, X[:, 0], "Unknown label type"),
        ({"C": 0}, X, y, "C must be"),
        ({"penalty": "l3"}, X, y, "penalty must be"),
        ({"class_weight": {"cta": 2}}, X, NAMES[y], "class_weight has the keys"),
        ({"class_weight": {0: -1}}, X, y, "class_weight must be finite"),
    ],
)
def test_bad_input_is_refused_and_the_last_fit_stays(options, features, labels, message):
    model = LogisticRegression().fit(X, y)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(features, labels)
    np.testing.assert_array_equal(model.predict(X), before)
    with pytest.raises(NotFittedError):
        clone(model).to_linear()


def test_too_few_iterations_give_scikit_learns_warning():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert LogisticRegression(max_iter=1).fit(X, y).n_iter_ == [1]


def test_cross_validation_can_be_watched(tmp_path, capsys):
    with TensorBoardLogger(tmp_path) as logger:
        model = LogisticRegressionCV(Cs=3, cv=2, logger=logger, verbose=1).fit(X, y)
    logged = EventAccumulator(str(tmp_path)).Reload().Scalars("regnewton_sweep/score")
    assert [event.value for event in logged] == pytest.approx(model.scores_[0].ravel())
    assert "7/7" in capsys.readouterr().err
    assert pickle.loads(pickle.dumps(model)).C_[0] == model.C_[0]
