"""scikit-learn's `LogisticRegression`, on this package's solver."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch

from ..objective.ranks import Ranks
from .arguments import check_C
from .classifier import LinearClassifier
from .fitter import Fitter, fitter_for
from .inputs import as_features
from .sklearn_compat import with_callbacks


class LogisticRegression(LinearClassifier):
    """scikit-learn's `LogisticRegression`, fitted by Newton's method. Features need no scaling.

    It minimizes C·Σ weight·cross-entropy + (1 − l1_ratio)·‖W‖²/2 + l1_ratio·‖W‖₁, with a free bias.

    Args:
        penalty: The older form of `l1_ratio` and `C`: `"l2"`, `"l1"`, `"elasticnet"`, or None for
            no penalty.
        C: The inverse strength of the penalty; `inf` for none.
        l1_ratio: The share of the L1 penalty, from 0 to 1.
        dual: Accepted, and without effect.
        tol: How far the fit may end above the least objective, relative to that.
        fit_intercept: Without it, the bias is zero.
        intercept_scaling: Accepted, and without effect: the bias is never penalized.
        class_weight: A dict from labels to weights, or `"balanced"`.
        random_state: Accepted, and without effect.
        solver: Accepted, and without effect.
        max_iter: The most Newton iterations of one fit.
        verbose: Show a progress bar.
        warm_start: Start from the last fit, if it had the same shape.
        n_jobs: Accepted, and without effect.
        device: Where to compute; by default where X is.
        logger: Called with a report after each iteration, as a `TensorBoardLogger` is.
        process_group: Each of its ranks passes its own rows, and all get the same fit.

    Attributes:
        classes_: The labels, sorted; or the numbers of the columns of a multi-label y.
        coef_: The weights: a row for each class, or one row for two classes.
        intercept_: The bias of each such row.
        n_iter_: The Newton iterations that the fit took.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.

    Examples:
        >>> model = LogisticRegression(C=10).fit([[0.0], [1.0], [2.0], [3.0]], list("aabb"))
        >>> model.predict([[0.5], [2.5]]).tolist()
        ['a', 'b']
    """

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "auto",
        max_iter: int = 1000,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        device: Any = None,
        logger: Any = None,
        process_group: Any = None,
    ) -> None:
        self.penalty, self.C, self.l1_ratio, self.dual, self.tol = penalty, C, l1_ratio, dual, tol
        self.fit_intercept, self.intercept_scaling = fit_intercept, intercept_scaling
        self.class_weight, self.random_state, self.solver = class_weight, random_state, solver
        self.max_iter, self.verbose, self.warm_start = max_iter, verbose, warm_start
        self.n_jobs, self.device, self.logger = n_jobs, device, logger
        self.process_group = process_group

    @with_callbacks  # type: ignore[untyped-decorator]
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of X, and return the estimator. If it raises, that is as it was.

        Args:
            X: An array, a tensor, a sparse matrix or a DataFrame, of shape (rows, features).
            y: A label of any kind for each row. Or a column of 0 and 1 for each of several labels,
                which then get a binary fit each.
            sample_weight: A weight for each row.
        """
        (C, l1_ratio), settings = self._penalty(), self._settings(self.process_group)
        ranks, like = Ranks.given(self.process_group), torch.empty(0, device=settings.device_for(X))
        with self._kept_whole():
            with ranks.failing_together(like):
                X, y, weights = self._read(X, y, sample_weight)
            targets, shape = self._targets(y, weights, ranks, like), (self._outputs, X.shape[1])
            is_warm = self.warm_start and hasattr(self, "coef_") and self.coef_.shape == shape
            start, ridge = self._tensors() if is_warm else None, 0 if l1_ratio else 1 / C
            make_fitter, current = (
                fitter_for(as_features(X), targets, settings, ridge, start),
                list[Fitter](),
            )
            with self._watching(1, (X, y, sample_weight), current) as watcher:
                current.append(make_fitter(watcher.on_failure))
                iterations = self._solve(current[0], X, watcher, C, l1_ratio, ranks)
                self.n_iter_ = np.array([iterations], dtype=np.int32)
        return self

    def _penalty(self) -> tuple[float, float]:
        return math.inf if self.penalty is None else check_C(self.C), self._l1_ratio(self.l1_ratio)

    def __getstate__(self) -> dict[str, Any]:
        """A process group cannot be saved, and predictions need none."""
        return super().__getstate__() | {"process_group": None}

    def __sklearn_clone__(self) -> Self:
        alone = super(LogisticRegression, copy.copy(self)).__sklearn_clone__()
        return alone.set_params(process_group=self.process_group)
