"""What the two estimators share: reading their input, and predicting."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
from torch import Tensor, nn

from ..glm.design import block_rows
from ..inference.errors import estimate
from ..inference.fitted import Fitted
from ..inference.result import Covariance
from ..linalg.portable import on_device
from ..linalg.products import times_rows
from ..objective.autocast import AmbientAutocast
from ..objective.ranks import Ranks
from ..optim.arguments import check_choice, check_loggers
from ..prox import L1
from .arguments import check_l1_ratio, check_settings
from .fitter import Fitter
from .inputs import as_features, as_weights, largest_entry
from .path import linear_layer
from .sklearn_compat import CallbackSupportMixin, calling_back
from .table import Settings
from .targets import Targets
from .watcher import Watcher, watching

_SOLVERS = "auto", "lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga"
_TINY = 2e4  # rows·features·outputs: every digit takes only milliseconds more


class LinearClassifier(CallbackSupportMixin, ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A subclass has scikit-learn's arguments as attributes, and `fit`."""

    _indicator: Any = None
    """The dtype of y, if that was multi-label."""

    def decision_function(self, X: Any) -> Any:
        """The logits as an array: (rows, classes), or (rows,) for the second of two classes."""
        check_is_fitted(self)
        features = as_features(self._read_features(X, reset=False))
        largest_entry(features)
        weight, bias = (on_device(part, features.device) for part in self._tensors())
        dtype = torch.promote_types(features.dtype, weight.dtype)
        rows = block_rows(weight.shape[1], len(weight), features.device)
        blocks = features.split(rows) if features.layout == torch.strided else [features]
        with AmbientAutocast(features.device.type).suspended():
            logits = [times_rows(weight.to(dtype), block.to(dtype)).mT + bias for block in blocks]
        return torch.cat(logits).squeeze(1).cpu().numpy()

    def predict(self, X: Any) -> Any:
        """The likeliest of `classes_` for each row; after a multi-label fit, 0 or 1 for each."""
        logits = self.decision_function(X)
        if self._indicator is not None:
            return (logits > 0).astype(self._indicator)
        return self.classes_[(logits > 0).astype(int) if logits.ndim == 1 else logits.argmax(1)]

    def predict_proba(self, X: Any) -> Any:
        """The probabilities, with a column for each of `classes_`."""
        if self._indicator is not None:
            return special.expit(self.decision_function(X))
        return special.softmax(self._all_logits(X), axis=1)

    def predict_log_proba(self, X: Any) -> Any:
        """The logarithms of `predict_proba`, which stay finite where that is zero."""
        if self._indicator is not None:
            return special.log_expit(self.decision_function(X))
        return special.log_softmax(self._all_logits(X), axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy."""
        return super().score(X, on_host(y), sample_weight=on_host(sample_weight))

    def to_linear(self) -> nn.Linear:
        """A layer on the CPU that computes `decision_function`, so one logit for two classes."""
        check_is_fitted(self)
        weight, bias = self._tensors()
        return linear_layer(weight, bias if self.fit_intercept else None)

    def covariance(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        robust: bool = False,
        clusters: Any = None,
    ) -> Covariance:
        """Of `"coef"` and `"intercept"`, under the fit's own penalty and class weights.

        Args:
            X: The features that were fitted.
            y: Their labels.
            sample_weight: Their weights, which multiply the rows' losses.
            robust: The sandwich, as for `inference.covariance`.
            clusters: A label for each row, for the clustered sandwich.
        """
        check_is_fitted(self)
        twin, (C, l1_ratio) = copy.copy(self), self._penalty()
        self._read_features(X, reset=False)
        X, y, weights = twin._read(X, y, sample_weight)
        masses = twin._targets(y, weights, Ranks(), weights).masses()
        if not np.array_equal(twin.classes_, self.classes_):
            raise ValueError(f"y must hold the labels that were fitted, which are {self.classes_}.")
        features, (weight, bias) = as_features(on_host(X)), self._tensors()
        if features.layout != torch.strided or not features.is_floating_point():
            features = features.double()

        def terms() -> Tensor:
            logits = features @ weight.mT + bias
            if masses.shape[-1] == 2:
                logits = torch.stack([torch.zeros_like(logits.mT), logits.mT], -1)
            losses = -(logits.log_softmax(-1) * masses).sum(-1)
            return losses.reshape(-1, len(y)).sum(0)

        params = {"coef": weight} | ({"intercept": bias} if self.fit_intercept else {})
        fitted = Fitted(params, {"coef": L1(l1_ratio / C)} if l1_ratio else None)
        ridge = lambda: (1 - l1_ratio) / C / 2 * weight.square().sum()  # noqa: E731
        return estimate(terms, fitted, False, robust, clusters, ridge, tol=2 * self.tol)

    def sparsify(self) -> Self:
        """Keep `coef_` as a SciPy matrix, which is smaller after an L1 penalty."""
        check_is_fitted(self)
        self.coef_: Any = sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Keep `coef_` as an array again."""
        check_is_fitted(self)
        self.coef_ = self._tensors()[0].numpy()
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.classifier_tags.multi_label = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _penalty(self) -> tuple[float, float]:
        """The fit's C and its share of L1."""
        raise NotImplementedError

    def _all_logits(self, X: Any) -> Any:
        logits = self.decision_function(X)
        return np.column_stack([np.zeros_like(logits), logits]) if logits.ndim == 1 else logits

    def _tensors(self) -> tuple[Tensor, Tensor]:
        weight = self.coef_.toarray() if sparse.issparse(self.coef_) else self.coef_
        return torch.tensor(weight, device="cpu"), torch.tensor(self.intercept_, device="cpu")

    def _settings(self, process_group: Any = None) -> Settings:
        check_choice("solver", self.solver, _SOLVERS)
        flag = self.fit_intercept
        flag = bool(flag) if isinstance(flag, np.bool_) else flag
        return check_settings(flag, self.tol, self.max_iter, self.device, process_group)

    def _l1_ratio(self, given: Any) -> float:
        """`penalty` is the older way to say it, and has the last word."""
        if self.penalty in ("l1", "l2"):
            return float(self.penalty == "l1")
        if self.penalty is not None:
            check_choice("penalty", self.penalty, ("l1", "l2", "elasticnet", "deprecated"))
        return check_l1_ratio(0.0 if given is None and self.penalty != "elasticnet" else given)

    @contextmanager
    def _watching(
        self, fits: int, data: tuple[Any, Any, Any], current: list[Fitter]
    ) -> Iterator[Watcher]:
        """`data` are the arguments of `fit`, and `current` ends with the fitter that is at work."""
        X, y, weights = data

        def fitted() -> dict[str, Any]:
            return self._solution(current[-1], X)

        told = {"X": X, "y": y, "metadata": None if weights is None else {"sample_weight": weights}}
        name, loggers = type(self).__name__, check_loggers(self.logger)
        with (
            calling_back(self, told, fitted) as hooks,
            watching(name, [*loggers, *hooks], bool(self.verbose), fits, _warn) as watcher,
        ):
            yield watcher

    @contextmanager
    def _kept_whole(self) -> Iterator[None]:
        """If a fit fails or is interrupted, the one before it stays."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            # scikit-learn needs its own notes to tear callbacks down.
            self.__dict__ = before | {k: v for k, v in vars(self).items() if "_callback" in k}
            raise

    def _read_features(self, X: Any, reset: bool) -> Any:
        """A dense tensor, an array or a SciPy matrix, in the dtype that it came in."""
        if not isinstance(X, Tensor):
            options = {"accept_sparse": "csr", "ensure_all_finite": False}
            return validate_data(self, X, reset=reset, **options)
        X = validate_data(self, as_features(X), reset=reset, skip_check_array=True)
        if X.layout == torch.strided:
            return X
        parts = X.values(), X.col_indices(), X.crow_indices()
        return sparse.csr_matrix(tuple(map(on_host, parts)), shape=X.shape)

    def _read(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, Any]:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X, y = self._read_features(X, reset=True), on_host(y)
        y = np.asarray(y.toarray() if sparse.issparse(y) else y)
        is_multilabel = y.ndim == 2 and y.shape[1] > 1
        if is_multilabel and not np.isin(y, (0, 1)).all():
            raise ValueError(
                f"y should be a 1d array, or hold 0 or 1 for each row and label, but has the shape "
                f"{y.shape} and other values. logistic_path takes rows of probabilities."
            )
        self.__dict__.pop("_indicator", None)
        if is_multilabel:
            self._indicator = y.dtype
        y = y if is_multilabel else column_or_1d(y, warn=True)
        # The checks take as long as a small fit, and have nothing to say of a few whole numbers.
        is_plain = is_multilabel or (y.dtype.kind in "biu" and 0 < 2 * len(np.unique(y)) <= len(y))
        y = y if is_plain else check_array(y, ensure_2d=False, dtype=None, input_name="y")
        if len(y) != X.shape[0]:
            raise ValueError(f"X has {X.shape[0]} rows, but y has {len(y)}. They must be equal.")
        if not is_plain:
            check_classification_targets(y)
        return X, y, as_weights(sample_weight, (len(y),))

    def _targets(self, y: Any, weights: Tensor, ranks: Ranks, like: Tensor) -> Targets:
        """Sets `classes_`."""
        if y.ndim == 2:
            self.classes_, classes = np.arange(y.shape[1]), [0, 1]
            targets = Targets.read(y, weights, (len(y),), multilabel=True)
        else:
            self.classes_ = np.unique(np.concatenate(ranks.gathered(np.unique(y))))
            classes = self.classes_.tolist()
            labels = torch.from_numpy(np.searchsorted(self.classes_, y))
            targets = Targets(labels, weights, len(classes))
        if len(classes) < 2:
            raise ValueError(
                f"A fit needs at least 2 classes, but y has one class: {classes[0]!r}."
            )
        targets = targets.reweighted(self._class_weight(classes), 0.0, ranks, like)
        targets.require_two_classes(ranks)
        return targets

    def _class_weight(self, classes: list[Any]) -> Any:
        given = self.class_weight
        if given is None or (isinstance(given, str) and given == "balanced"):
            return given
        if not isinstance(given, dict):
            raise ValueError(f'class_weight must be None, "balanced" or a dict, but is {given!r}.')
        # A fold may lack a class. If some class has no weight either, a key is misspelt.
        if set(given) - set(classes) and set(classes) - set(given):
            raise ValueError(f"class_weight has the keys {list(given)}, but y has {classes}.")
        return [given.get(label, 1.0) for label in classes]

    def _solve(
        self, fitter: Fitter, X: Any, watcher: Watcher, C: float, l1_ratio: float, ranks: Ranks
    ) -> int:
        """Fit and keep the weights. Returns the number of iterations."""
        size = sum(ranks.gathered(X.shape[0])) / ranks.size * self._outputs * X.shape[1]
        report = watcher.follow(fitter.fit(C, 1 - l1_ratio, l1_ratio, every_digit=size <= _TINY))
        self.__dict__.update(self._solution(fitter, X))
        return report.step

    @property
    def _outputs(self) -> int:
        return 1 if len(self.classes_) == 2 and self._indicator is None else len(self.classes_)

    def _solution(self, fitter: Fitter, X: Any) -> dict[str, Any]:
        is_real = X.is_floating_point() if isinstance(X, Tensor) else X.dtype.kind == "f"
        dtype = torch.float32 if is_real and X.dtype.itemsize < 8 else torch.float64
        weight, bias = fitter.solution(dtype, "cpu")
        return {"coef_": weight.numpy(), "intercept_": bias.numpy()}


def on_host(values: Any) -> Any:
    """scikit-learn reads no tensor that is on a device or has a gradient."""
    if not isinstance(values, Tensor):
        return values
    is_half = values.is_floating_point() and values.element_size() < 4
    return (values.float() if is_half else values).numpy(force=True)


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=5)
