"""scikit-learn's `LogisticRegressionCV`: a sweep on each fold, and a fit at the best penalty."""

from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.metrics import get_scorer, log_loss, make_scorer
from sklearn.model_selection import check_cv
from torch import Tensor

from ..optim.arguments import check_count
from ..optim.descriptions import other_arguments_as_in
from .arguments import check_Cs
from .classifier import LinearClassifier, on_host
from .estimator import LogisticRegression
from .sweep import Sweep
from .table import Table
from .watcher import Watcher


@other_arguments_as_in(LogisticRegression)
class LogisticRegressionCV(LinearClassifier):
    """`LogisticRegression` with the C, and the `l1_ratio`, that score best on held-out folds.

    Args:
        Cs: The values to try, or how many to spread evenly in log C from 1e-4 to 1e4.
        l1_ratios: The shares of the L1 penalty to try; by default only 0.
        cv: A number of stratified folds (by default up to 5), a splitter, or pairs of row numbers.
        scoring: A scorer or its name; by default the accuracy.
        refit: Fit all rows at the best penalty. Otherwise, average each fold's best fit.
        use_legacy_attributes: False gives `C_`, `l1_ratio_`, `scores_`, `coefs_paths_` and
            `n_iter_` the plainer shapes that scikit-learn has under the same flag.
        logger: Called with a report after each iteration. The reports also have each fit's `C` and
            `score`.

    Attributes:
        C_: The best C. The attributes of `LogisticRegression` are those of the fit there.
        l1_ratio_: The best share of the L1 penalty.
        Cs_: The values of C that were tried.
        l1_ratios_: The shares that were tried.
        scores_: The score of each fold and penalty.
        coefs_paths_: The weights of each fold and penalty.

    Examples:
        >>> from sklearn.datasets import load_wine
        >>> model = LogisticRegressionCV(Cs=[1e-6, 1.0], cv=3).fit(*load_wine(return_X_y=True))
        >>> model.C_.tolist()
        [1.0, 1.0, 1.0]
    """

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = None,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "deprecated",
        scoring: Any = None,
        solver: str = "auto",
        tol: float = 1e-4,
        max_iter: int = 1000,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: bool = True,
        device: Any = None,
        logger: Any = None,
    ) -> None:
        self.Cs, self.l1_ratios, self.fit_intercept, self.cv = Cs, l1_ratios, fit_intercept, cv
        self.dual, self.penalty, self.scoring, self.solver = dual, penalty, scoring, solver
        self.tol, self.max_iter, self.class_weight = tol, max_iter, class_weight
        self.n_jobs, self.verbose, self.refit = n_jobs, verbose, refit
        self.intercept_scaling, self.random_state = intercept_scaling, random_state
        self.use_legacy_attributes, self.device, self.logger = use_legacy_attributes, device, logger

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the penalty and fit, and return the estimator. If it raises, that is as it was.

        Args:
            X: An array, a tensor, a sparse matrix or a DataFrame, of shape (rows, features).
            y: A label of any kind for each row.
            sample_weight: A weight for each row.
            groups: A group for each row, which goes to the splitter.
        """
        Cs, ratios, settings = self._grid(), self._ratios(), self._settings()
        with self._kept_whole():
            X, y, weights = self._read(X, y, sample_weight)
            self.classes_, labels = np.unique(y, return_inverse=True)
            totals = np.bincount(labels, weights)
            factors = weights * self._class_factors(totals)[labels]
            rows = np.empty((len(y), 0)) if isinstance(X, Tensor) else X
            cv = int(np.clip(np.bincount(labels).max(), 2, 5)) if self.cv is None else self.cv
            folds = list(check_cv(cv, y, classifier=True).split(rows, y, on_host(groups)))
            self.Cs_, self.l1_ratios_ = np.array(Cs), np.array(ratios)
            with self._watching(len(folds) * len(ratios) * len(Cs) + bool(self.refit)) as watcher:
                tried = []
                for train, test in folds:
                    held = {} if sample_weight is None else {"sample_weight": weights[test]}
                    score = partial(self._scorer(), X=X[test], y=y[test], **held)
                    table = Table(X[train], labels[train], factors[train], settings, len(totals))
                    tried.append([self._try_all(table, ratio, score, watcher) for ratio in ratios])
                    del table, score  # before the next fold is copied
                paths, scores, iterations = (
                    np.array([[each[part] for each in fold] for fold in tried]) for part in range(3)
                )
                C, ratio = self._choose(paths, scores)
                if self.refit:
                    whole = Table(X, labels, factors, settings)
                    sweep = Sweep(whole, watcher.on_failure, self._tensors())
                    self._solve(sweep, watcher, C, ratio)
            self._publish(C, ratio, paths, scores, iterations)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """By `scoring`."""
        held = {} if sample_weight is None else {"sample_weight": on_host(sample_weight)}
        return (
            self._scorer()(self, X, on_host(y), **held)
            if self.scoring
            else super().score(X, y, **held)
        )

    def _grid(self) -> list[float]:
        if isinstance(self.Cs, Integral):
            return np.logspace(-4, 4, check_count("Cs", self.Cs)).tolist()
        return check_Cs(self.Cs)

    def _ratios(self) -> list[float]:
        given = [None] if self.l1_ratios is None else np.atleast_1d(self.l1_ratios).tolist()
        if self.penalty is None or not given:
            raise ValueError("There is no penalty to choose: penalty is None, or l1_ratios empty.")
        return [self._l1_ratio(ratio) for ratio in given]

    def _scorer(self) -> Any:
        scorer = get_scorer(self.scoring or "accuracy")
        if self.scoring == "neg_log_loss":  # a fold may lack a class
            options = {"greater_is_better": False, "response_method": "predict_proba"}
            scorer = make_scorer(log_loss, labels=self.classes_, **options)
        return lambda model, X, y, **held: float(scorer(model, X, y, **held))

    def _try_all(self, table: Table, ratio: float, score: Any, watcher: Watcher) -> list[Any]:
        """The weights with their biases, the scores and the iteration counts, for each C."""
        model = LogisticRegression(fit_intercept=self.fit_intercept, l1_ratio=ratio)
        model.classes_, model.n_features_in_ = self.classes_, self.n_features_in_

        sweep = Sweep(table, watcher.on_failure)

        def held_out_score() -> float:
            model._keep(sweep)
            return score(model)

        found = {}
        for C in np.unique(self.Cs_).tolist():
            model.C = C
            report = watcher.follow(sweep.fit(C, 1 - ratio, ratio), held_out_score)
            biases = [model.intercept_[:, None]] if self.fit_intercept else []
            found[C] = np.hstack([model.coef_, *biases]), report.score, report.step
        return list(zip(*(found[C] for C in self.Cs_.tolist())))

    def _choose(self, paths: Any, scores: Any) -> tuple[float, float]:
        """The best C and ratio; a tie goes to the earlier C. Keeps the mean of the folds' fits."""
        if np.isnan(scores).all(axis=(1, 2)).any():
            raise ValueError("The score is NaN for every C on some fold. Change scoring or cv.")
        table = np.nan_to_num(scores, nan=-np.inf).swapaxes(1, 2).reshape(len(scores), -1)
        best = np.full(len(table), table.sum(0).argmax()) if self.refit else table.argmax(1)
        by_C, by_ratio = np.divmod(best, len(self.l1_ratios_))
        mean, width = paths[np.arange(len(best)), by_ratio, by_C].mean(0), self.n_features_in_
        self.coef_, self.intercept_ = mean[:, :width].copy(), mean[:, width:].sum(1)
        pick = (lambda values: values[0]) if self.refit else np.mean
        return float(pick(self.Cs_[by_C])), float(pick(self.l1_ratios_[by_ratio]))

    def _publish(self, C: float, ratio: float, paths: Any, scores: Any, iterations: Any) -> None:
        """The arrays come as (folds, ratios, Cs, …), which is scikit-learn's newer shape."""
        self.C_: Any = C
        self.l1_ratio_: Any = ratio
        self.coefs_paths_, self.scores_, self.n_iter_ = paths, scores, iterations
        if not self.use_legacy_attributes:
            return
        paths, scores, iterations = (
            part[:, 0] if self.l1_ratios is None else part.swapaxes(1, 2)
            for part in (paths, scores, iterations)
        )
        outputs = len(self.coef_)
        names = self.classes_[-outputs:]
        self.C_, self.l1_ratio_ = np.full(outputs, C), np.full(outputs, ratio)
        self.coefs_paths_ = dict(zip(names, np.moveaxis(paths, -2, 0)))
        self.scores_, self.n_iter_ = {name: scores.copy() for name in names}, iterations[None]
