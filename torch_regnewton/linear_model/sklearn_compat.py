"""All that takes scikit-learn's private names: its callbacks, and the arguments of a scorer."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..monitor.report import Logger, StepReport

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:  # before version 1.9
    CallbackSupportMixin = type("CallbackSupportMixin", (), {})

    def with_callbacks(method: Any) -> Any:
        return method


__all__ = ["CallbackSupportMixin", "calling_back", "knowing_classes", "with_callbacks"]


@contextmanager
def calling_back(
    estimator: Any, data: dict[str, Any], fitted: Callable[[], dict[str, Any]]
) -> Iterator[list[Logger]]:
    """Yields the loggers that make each iteration a task. `fitted` gives the attributes so far."""
    if not getattr(estimator, "_skl_callbacks", None):
        yield []
        return
    root, told = (
        estimator._init_callback_context(max_subtasks=None),
        {"estimator": estimator, **data},
    )

    def begin(attributes: Any) -> Any:
        task = root.subcontext(task_name="newton-iter")
        return task.call_on_fit_task_begin(**told, reconstruction_attributes=attributes)

    root.call_on_fit_task_begin(**told)
    task = begin(None)

    def after_iteration(report: StepReport) -> None:
        nonlocal task
        wants_end = task.call_on_fit_task_end(**told, reconstruction_attributes=fitted)
        task = begin(fitted)
        if wants_end:
            raise StopIteration

    yield [after_iteration]
    task.call_on_fit_task_end(**told)  # it is empty, as the last one of their lbfgs is
    root.call_on_fit_task_end(**told, reconstruction_attributes={})


def knowing_classes(scorer: Any, classes: Any, in_fold: bool) -> Any:
    """Its metric is told the positive class, and all classes, of which the rows may lack some."""
    if not hasattr(scorer, "_score_func"):
        return scorer
    known, told = inspect.signature(scorer._score_func).parameters, {}
    if "labels" in known and (in_fold or scorer._response_method != "predict"):
        told["labels"] = classes
    if "pos_label" in known and len(classes) == 2:
        told["pos_label"] = classes[-1]
    scorer = copy.copy(scorer)
    scorer._kwargs = told | scorer._kwargs
    return scorer
