"""Multi-label targets, scorers, metadata routing and callbacks, beside scikit-learn's own."""

import numpy as np
import pytest
import sklearn
from scipy import sparse
from sklearn import linear_model as sk
from sklearn.datasets import load_iris, make_classification, make_multilabel_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer
from sklearn.model_selection import GroupKFold, TimeSeriesSplit
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline

from torch_regnewton.linear_model import LogisticRegression, LogisticRegressionCV

pytestmark = pytest.mark.filterwarnings("ignore:::sklearn", "ignore::FutureWarning")
X, y = make_classification(200, 8, weights=[0.75], class_sep=0.6, random_state=0)


@pytest.mark.parametrize("labels", [2, 5])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_a_multilabel_y_gets_one_fit_for_each_column(labels, form):
    X, Y = make_multilabel_classification(150, 8, n_classes=labels, n_labels=1, random_state=0)
    options = {"class_weight": "balanced", "tol": 1e-10}
    ours = LogisticRegression(**options).fit(X, form(Y))
    theirs = OneVsRestClassifier(sk.LogisticRegression(solver="newton-cg", **options)).fit(X, Y)
    assert ours.predict_proba(X) == pytest.approx(theirs.predict_proba(X), abs=1e-6)
    assert np.exp(ours.predict_log_proba(X)) == pytest.approx(ours.predict_proba(X))
    assert ours.score(X, Y) == theirs.score(X, Y)
    for scoring in "roc_auc", "f1_micro":
        chosen = LogisticRegressionCV(Cs=[1e-9, 1], cv=3, scoring=scoring, **options).fit(X, Y)
        at_best = LogisticRegression(C=chosen.C_[0], **options).fit(X, Y)
        assert chosen.coef_ == pytest.approx(at_best.coef_, abs=1e-5)
    assert ours.fit(X, Y[:, 0]).predict(X).shape == (150,)


@pytest.mark.parametrize("scoring", ["recall", "f1", "neg_brier_score", "average_precision"])
@pytest.mark.parametrize("names", [[1, 2], ["no", "yes"]])
def test_the_last_class_is_the_positive_one(scoring, names):
    plain, named = (
        LogisticRegressionCV(Cs=5, cv=3, scoring=scoring).fit(X, labels)
        for labels in (y, np.array(names)[y])
    )
    assert named.scores_[names[1]] == pytest.approx(plain.scores_[1])
    assert named.score(X, np.array(names)[y]) == get_scorer(scoring)(plain, X, y)


@pytest.mark.parametrize("scoring", ["neg_log_loss", "neg_brier_score", "top_k_accuracy"])
def test_folds_may_lack_a_class(scoring):
    X, y = (part[:102] for part in load_iris(return_X_y=True))
    model = LogisticRegressionCV(Cs=2, cv=5, scoring=scoring).fit(X, y)
    assert np.isfinite(model.scores_[0]).all()


def test_a_fold_of_one_class_predicts_it_and_an_impossible_one_is_named():
    late = y * (np.arange(200) >= 50)
    model = LogisticRegressionCV(Cs=2, cv=TimeSeriesSplit(4)).fit(X, late)
    assert model.scores_[1][0] == pytest.approx(1 - late[40:80].mean())
    with pytest.raises(ValueError, match="In fold 0 of 4: None of its training rows"):
        model.fit(X, y, sample_weight=np.arange(200) >= 50)


@pytest.mark.parametrize("requested", [False, True])
def test_metadata_goes_where_it_is_asked_for(requested):
    extra, scores = {"sample_weight": 1 + 9.0 * y, "groups": np.arange(200) % 5}, []
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = get_scorer("accuracy").set_score_request(sample_weight=requested)
        for kind in sk.LogisticRegressionCV, LogisticRegressionCV:
            model = kind(Cs=[0.01], cv=GroupKFold(3), scoring=scorer, tol=1e-9)
            make_pipeline(model.set_fit_request(sample_weight=True)).fit(X, y, **extra)
            scores.append(model.scores_[1])
    assert scores[1] == pytest.approx(scores[0])
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        LogisticRegressionCV().fit(X, y, colour=1)


@pytest.mark.parametrize("kind", [LogisticRegression, LogisticRegressionCV])
def test_their_parameters_are_taken_and_no_iteration_leaves_zeros(kind):
    model = kind(**getattr(sk, kind.__name__)().get_params())
    assert model.fit(X, y).score(X, y) > 0.75
    with pytest.warns(ConvergenceWarning):
        model.set_params(max_iter=0).fit(X, y)
    assert not (model.coef_.any() or model.intercept_.any() or model.n_iter_.any())


class Recorder:
    def __init__(self, most):
        self.most, self.fits, self.torn_down = most, [], 0

    def setup(self, estimator, context):
        pass

    def on_fit_task_begin(self, estimator, context):
        pass

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        self.fits += [fitted_estimator] * bool(context.parent and fitted_estimator)
        if self.most is None:
            raise KeyboardInterrupt
        return len(self.fits) == self.most

    def teardown(self, estimator, context):
        self.torn_down += 1


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_callback_sees_each_iteration_and_may_end_the_fit(l1_ratio):
    pytest.importorskip("sklearn.callback")
    model = LogisticRegression(l1_ratio=l1_ratio).set_callbacks(recorder := Recorder(2)).fit(X, y)
    with pytest.warns(ConvergenceWarning):
        first = LogisticRegression(l1_ratio=l1_ratio, max_iter=1).fit(X, y)
    assert model.n_iter_ == 2 and recorder.fits[0].coef_ == pytest.approx(first.coef_)
    with pytest.raises(KeyboardInterrupt):
        model.set_callbacks(failing := Recorder(None)).fit(X, 1 - y)
    assert recorder.torn_down == failing.torn_down == 1
    assert (model.coef_ == recorder.fits[1].coef_).all()
