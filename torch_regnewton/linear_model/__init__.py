"""Logistic regression without a closure: a sweep of penalties, and scikit-learn estimators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .path import LogisticFit, logistic_path

if TYPE_CHECKING:
    from .cross_validation import LogisticRegressionCV
    from .estimator import LogisticRegression

__all__ = ["LogisticFit", "LogisticRegression", "LogisticRegressionCV", "logistic_path"]

_ESTIMATORS = {"LogisticRegression": ".estimator", "LogisticRegressionCV": ".cross_validation"}


def __getattr__(name: str) -> Any:
    """The estimators are imported on use, since only they need scikit-learn."""
    if name not in _ESTIMATORS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(import_module(_ESTIMATORS[name], __name__), name)
    except ImportError as error:
        if (error.name or "").partition(".")[0] not in ("sklearn", "scipy"):
            raise
        raise ImportError(
            f"{name} needs scikit-learn 1.6 or later: pip install 'torch-regnewton[sklearn]'. "
            "logistic_path works without it."
        ) from error
