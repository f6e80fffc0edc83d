"""scikit-learn's `LogisticRegressionCV`: a sweep on each fold, and a fit at the best penalty."""

from functools import partial
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import torch
from sklearn import get_config
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from torch import Tensor

from ..objective.ranks import Ranks
from ..optim.arguments import check_count
from ..optim.descriptions import other_arguments_as_in
from .arguments import check_Cs
from .classifier import LinearClassifier, on_host
from .estimator import LogisticRegression
from .fitter import Fitter, fitter_for
from .inputs import as_features
from .sklearn_compat import knowing_classes, with_callbacks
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

    __metadata_request__fit: ClassVar = {"groups": True}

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

    @with_callbacks  # type: ignore[untyped-decorator]
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Choose the penalty and fit, and return the estimator. If it raises, that is as it was.

        Args:
            X: An array, a tensor, a sparse matrix or a DataFrame, of shape (rows, features).
            y: A label of any kind for each row, or a column of 0 and 1 for each of several labels.
                These share the best penalty.
            sample_weight: A weight for each row.
            groups: A group for each row, which goes to the splitter.
            **params: With metadata routing, what the splitter or the scorer asks for.
        """
        Cs, ratios, settings, alone = self._grid(), self._ratios(), self._settings(), Ranks()
        current: list[Fitter] = []
        with self._kept_whole():
            X, y, weights = self._read(X, y, sample_weight)
            given = None if sample_weight is None else weights.contiguous().numpy()
            to_splitter, to_scorer = self._routed("fit", given, {"groups": groups} | params)
            targets = self._targets(y, weights, alone, weights)
            folds = self._folds(X, y, to_splitter)
            self.Cs_, self.l1_ratios_ = np.array(Cs), np.array(ratios)
            fits, tried = len(folds) * len(ratios) * len(Cs) + bool(self.refit), list[list[Any]]()
            with self._watching(fits, (X, y, sample_weight), current) as watcher:
                for number, (train, test) in enumerate(folds):
                    held = {key: _rows(value, test, len(y)) for key, value in to_scorer.items()}
                    score = partial(self._score_of, X=X[test], y=y[test], in_fold=True, **held)
                    own, features = targets.rows(torch.from_numpy(train)), as_features(X[train])
                    try:
                        if not own.totals().any():
                            raise ValueError("None of its training rows has any weight.")
                        tried.append([])
                        make = fitter_for(features, own, settings, (not any(ratios)) / max(Cs))
                        for ratio in ratios:
                            current[:] = [make(watcher.on_failure)]
                            tried[-1].append(self._try_all(current[0], X, ratio, score, watcher))
                    except ValueError as error:
                        raise ValueError(f"In fold {number} of {len(folds)}: {error}") from error
                    del features, make, score, current[:]  # before the next fold is copied
                paths, scores, iterations = (
                    np.array([[each[part] for each in fold] for fold in tried]) for part in range(3)
                )
                C, ratio = self._choose(paths, scores)
                if self.refit:
                    make = fitter_for(as_features(X), targets, settings, 0, self._tensors())
                    current.append(make(watcher.on_failure))
                    self._solve(current[0], X, watcher, C, ratio, alone)
                self._publish(C, ratio, paths, scores, iterations)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """By `scoring`. With metadata routing, `params` go to the scorer."""
        _, to_scorer = self._routed("score", sample_weight, params)
        if sample_weight is not None and "sample_weight" not in to_scorer:
            raise TypeError(
                f"{type(self).__name__}.score got unexpected argument(s) {{'sample_weight'}}, "
                "which are not routed to any object. The scorer has declined them."
            )
        return self._score_of(self, X, on_host(y), in_fold=False, **to_scorer)

    def get_metadata_routing(self) -> Any:
        """What scikit-learn passes on to the splitter and the scorer."""
        scoring = MethodMapping().add(caller="fit", callee="score")
        return (
            MetadataRouter(owner=type(self).__name__)
            .add_self_request(self)
            .add(splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
            .add(scorer=self._scorer(), method_mapping=scoring.add(caller="score", callee="score"))
        )

    def _routed(self, method: str, weights: Any, params: dict[str, Any]) -> tuple[Any, Any]:
        """The arguments for the splitter, and those for the scorer."""
        given = {"sample_weight": weights, **params}
        given = {name: on_host(value) for name, value in given.items() if value is not None}
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, method, **given)
            return routed.splitter.split if method == "fit" else {}, routed.scorer.score
        to_splitter = {"groups": given.pop("groups", None)} if method == "fit" else {}
        if unknown := sorted(set(given) - {"sample_weight"}):
            raise ValueError(
                f"Passing {unknown} to {method} is only supported if enable_metadata_routing=True. "
                "Set that with sklearn.set_config."
            )
        return to_splitter, given

    def _folds(self, X: Any, y: Any, to_splitter: dict[str, Any]) -> list[tuple[Any, Any]]:
        largest = len(y) if y.ndim == 2 else np.unique(y, return_counts=True)[1].max()
        cv = int(np.clip(largest, 2, 5)) if self.cv is None else self.cv
        rows, numbers = np.empty((len(y), 0)) if isinstance(X, Tensor) else X, np.arange(len(y))
        splits = check_cv(cv, y, classifier=True).split(rows, y, **to_splitter)
        folds = [(numbers[train], numbers[test]) for train, test in splits]
        for number, fold in enumerate(folds):
            if not all(map(len, fold)):
                raise ValueError(f"In fold {number} of {len(folds)}: It needs rows on both sides.")
        return folds

    def _penalty(self) -> tuple[float, float]:
        return float(np.ravel(self.C_)[0]), float(np.ravel(self.l1_ratio_)[0])

    def _grid(self) -> list[float]:
        if isinstance(self.Cs, Integral):
            return np.logspace(-4, 4, check_count("Cs", self.Cs)).tolist()
        return check_Cs(self.Cs)

    def _ratios(self) -> list[float]:
        given = [None] if _is_unset(self.l1_ratios) else np.atleast_1d(self.l1_ratios).tolist()
        if self.penalty is None or not given:
            raise ValueError("There is no penalty to choose: penalty is None, or l1_ratios empty.")
        return [self._l1_ratio(ratio) for ratio in given]

    def _scorer(self) -> Any:
        scorer = get_scorer("accuracy" if _is_unset(self.scoring) else self.scoring)
        if scorer is not self.scoring and get_config()["enable_metadata_routing"]:
            scorer.set_score_request(sample_weight=True)  # nobody else can, for one that is named
        return scorer

    def _score_of(self, model: Any, X: Any, y: Any, in_fold: bool, **params: Any) -> float:
        scorer = self._scorer()
        if self._indicator is None:
            scorer = knowing_classes(scorer, self.classes_, in_fold)
        return float(scorer(model, X, y, **params))

    def _try_all(
        self, fitter: Fitter, X: Any, ratio: float, score: Any, watcher: Watcher
    ) -> list[Any]:
        """The weights with their biases, the scores and the iteration counts, for each C."""
        model = LogisticRegression(fit_intercept=self.fit_intercept, l1_ratio=ratio)
        model.classes_, model.n_features_in_ = self.classes_, self.n_features_in_
        if self._indicator is not None:  # scorers would take two labels for two classes
            model._indicator, model.classes_ = self._indicator, np.tile([0, 1], (self._outputs, 1))

        def held_out_score() -> float:
            model.__dict__.update(self._solution(fitter, X))
            return score(model)

        found = {}
        for C in np.unique(self.Cs_).tolist():
            model.C = C
            report = watcher.follow(fitter.fit(C, 1 - ratio, ratio), held_out_score)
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
            part[:, 0] if _is_unset(self.l1_ratios) else part.swapaxes(1, 2)
            for part in (paths, scores, iterations)
        )
        outputs = len(self.coef_)
        names = self.classes_[-outputs:]
        self.C_, self.l1_ratio_ = np.full(outputs, C), np.full(outputs, ratio)
        self.coefs_paths_ = dict(zip(names, np.moveaxis(paths, -2, 0)))
        self.scores_, self.n_iter_ = {name: scores.copy() for name in names}, iterations[None]


def _is_unset(argument: Any) -> bool:
    """scikit-learn's `get_params` has "warn" for a default that is about to change."""
    return argument is None or (isinstance(argument, str) and argument == "warn")


def _rows(value: Any, numbers: Any, count: int) -> Any:
    has_rows = hasattr(value, "__len__") and not isinstance(value, str) and len(value) == count
    return _safe_indexing(value, numbers) if has_rows else value
