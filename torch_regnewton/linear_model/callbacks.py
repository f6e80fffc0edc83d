"""scikit-learn's callbacks, which came with its version 1.9. Each iteration is one task."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..monitor.report import Logger, StepReport

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:
    CallbackSupportMixin = type("CallbackSupportMixin", (), {})

    def with_callbacks(method: Any) -> Any:
        return method


__all__ = ["CallbackSupportMixin", "calling_back", "with_callbacks"]


@contextmanager
def calling_back(
    estimator: Any, data: dict[str, Any], fitted: Callable[[], dict[str, Any] | None]
) -> Iterator[list[Logger]]:
    """Yields the loggers that call the hooks. `fitted` gives the attributes of the fit so far."""
    if not getattr(estimator, "_skl_callbacks", None):
        yield []
        return
    root, told = (
        estimator._init_callback_context(max_subtasks=None),
        {"estimator": estimator, **data},
    )

    def begin() -> Any:
        task = root.subcontext(task_name="newton-iter")
        return task.call_on_fit_task_begin(**told, reconstruction_attributes=fitted)

    def after_iteration(report: StepReport) -> None:
        nonlocal task
        wants_end = task.call_on_fit_task_end(**told, reconstruction_attributes=fitted)
        task = begin()
        if wants_end:
            raise StopIteration

    root.call_on_fit_task_begin(**told)
    task = begin()
    yield [after_iteration]
    task.call_on_fit_task_end(**told)  # it is empty, as the last one of their lbfgs is
    root.call_on_fit_task_end(**told, reconstruction_attributes={})
