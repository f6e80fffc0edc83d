"""The two entry points."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..linalg.operator import has_fast_float64
from ..monitor.progress import batch_bar
from ..monitor.report import Logger
from ..monitor.warnings import warn
from ..objective.autocast import AmbientAutocast
from ..optim.arguments import check_choice, check_count, check_flag, check_loggers, check_number
from .losses import ROBUST, GaussNewton, Loss
from .problems import Problems
from .result import BatchedFit, Minima
from .run import Run
from .verdict import CONVERGED, MAX_STEPS, STALLED, STATUSES, UNBOUNDED

_CACHED = 2**19  # entries of a temporary
_AT_ONCE, _DEVICE_GAIN = 2**23, 4  # the same, where it is there for each parameter at once
_FEWEST, _MOST = 16, 2**14  # problems in the pool
_CAUSES = {
    STALLED: "have stalled at a corner or on a plateau",
    UNBOUNDED: "are unbounded, as they have no minimum",
    MAX_STEPS: "have used up max_steps",
}


def minimize(
    loss: Callable[..., Tensor],
    start: Any,
    *data: Any,
    in_dims: int | Sequence[int | None] | None = 0,
    bounds: tuple[Any, Any] | None = None,
    max_steps: int = 200,
    tol: float | None = None,
    logger: Logger | list[Logger] | None = None,
    progress: bool = False,
) -> BatchedFit:
    """Minimize many independent losses of up to about 100 parameters, each by its own Newton steps.

    Args:
        loss: `loss(params, *data)` gives one number for one problem, as for `torch.vmap`.
        start: A tensor or a dict of tensors, with the problems along the first dimension. Its
            device and dtype are those of the fit.
        data: The function's other arguments.
        in_dims: For each of `data`, its dimension of problems, or None if they all share it.
        bounds: `(lower, upper)`: numbers, sequences or tensors that broadcast to `start`, or dicts
            of those with some of its keys. None is no bound.
        max_steps: The most trial points of one problem.
        tol: A problem has converged once Newton's step promises less than this share of its loss.
            By default that is little more than rounding error.
        logger: Called with a report after each round, in which `left` counts the unfinished
            problems. If it raises `StopIteration`, those end as `"stopped"`.
        progress: Show a progress bar.

    Returns:
        A `BatchedFit`. One warning counts the problems that have not converged.

    Examples:
        >>> counts = torch.tensor([[1.0, 3.0], [10.0, 30.0]])
        >>> fit = minimize(lambda b, y: (b.exp() - b * y).sum(), torch.zeros(2), counts)
        >>> fit.params.exp().round(decimals=3)
        tensor([ 2., 20.])
    """
    options = max_steps, tol, logger, progress
    return _fit(Loss, partial(Problems, loss, start, data, in_dims, bounds), *options)


def least_squares(
    residuals: Callable[..., Tensor],
    start: Any,
    *data: Any,
    in_dims: int | Sequence[int | None] | None = 0,
    bounds: tuple[Any, Any] | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    max_steps: int = 200,
    tol: float | None = None,
    logger: Logger | list[Logger] | None = None,
    progress: bool = False,
) -> BatchedFit:
    """Minimize many independent sums of squares, each by its own Gauss-Newton steps.

    Args:
        residuals: `residuals(params, *data)` gives a tensor of them for one problem, as for
            `torch.vmap`. Weights go in here.
        start: As for `minimize`.
        data: The function's other arguments.
        in_dims: For each of `data`, its dimension of problems, or None if they all share it.
        bounds: As for `minimize`.
        loss: `"linear"`, or SciPy's robust `"huber"`, `"soft_l1"`, `"cauchy"` or `"arctan"`.
        f_scale: The size of a residual from which a robust loss takes it for an outlier.
        max_steps: The most trial points of one problem.
        tol: As for `minimize`.
        logger: As for `minimize`.
        progress: Show a progress bar.

    Returns:
        A `BatchedFit`, whose `loss` is twice SciPy's `cost`.

    Examples:
        >>> t = torch.linspace(0, 1, 9)
        >>> y = torch.stack([2 * (-t).exp(), 5 * (-3 * t).exp()])
        >>> decay = lambda p, t, y: p[0] * (-p[1] * t).exp() - y
        >>> least_squares(decay, torch.ones(2, 2), t, y, in_dims=(None, 0)).params.round(decimals=3)
        tensor([[2., 1.],
                [5., 3.]])
    """
    check_choice("loss", loss, tuple(ROBUST))
    kind = partial(GaussNewton, robust=ROBUST[loss], f_scale=check_number("f_scale", f_scale))
    options = max_steps, tol, logger, progress
    return _fit(kind, partial(Problems, residuals, start, data, in_dims, bounds), *options)


def _fit(
    kind: Callable[[Problems, torch.dtype], Loss],
    read: Callable[[], Problems],
    max_steps: Any,
    tol: Any,
    logger: Any,
    progress: Any,
) -> BatchedFit:
    max_steps, loggers = check_count("max_steps", max_steps), check_loggers(logger)
    tol = None if tol is None else check_number("tol", tol, zero_allowed=True)
    progress, tracks = check_flag("progress", progress), torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracks):
        problems = read()
        start = problems.start
        with AmbientAutocast(start.device.type).suspended():
            output, has_graph = problems.examine()
            loss = kind(problems, torch.float64 if has_fast_float64(start.device) else start.dtype)
            if loss.is_exact and len(output) != 1:
                raise ValueError(
                    f"The loss must give one number for a problem, but gives {len(output)}. Sum "
                    "them, or use least_squares if they are residuals."
                )
            if not (output.is_floating_point() and len(output)):
                raise ValueError(f"The function must give real numbers, but gives {output!r}.")
            coarse = max(problems.coarse, output.dtype, key=lambda dtype: torch.finfo(dtype).eps)
            capacity = _capacity(loss)
            with torch.no_grad(), batch_bar(progress, len(start)) as bar:
                run = Run(loss, coarse, tol, capacity, [*loggers, *bar])
                run.solve(max_steps)
            minima, converged = (
                Minima(loss, run.x, coarse, len(output), capacity),
                run.status == CONVERGED,
            )
            x = minima.differentiable(converged) if has_graph and tracks else run.x.clone()
            params = problems.shaped(x)
    codes = run.status.tolist()
    _warn_of_failures(codes, run.losses)
    return BatchedFit(
        params, run.losses, converged, run.steps, [STATUSES[c] for c in codes], minima
    )


def _capacity(loss: Loss) -> int:
    """The problems that go through an operation together."""
    entries, size = loss.problems.entries, loss.problems.size
    if loss.by_columns:
        return max(_FEWEST, min(_MOST, _CACHED // max(entries, size * size)))
    room = _AT_ONCE * (1 if loss.problems.start.is_cpu else _DEVICE_GAIN)
    return max(_FEWEST, room // (size * max(entries, 8 * size)))


def _warn_of_failures(codes: list[int], losses: Tensor) -> None:
    counts = {words: codes.count(code) for code, words in _CAUSES.items()}
    if not (failed := sum(counts.values())):
        return
    broken = min(counts[_CAUSES[STALLED]], int(losses.isnan().sum()))
    counts[_CAUSES[STALLED]] -= broken
    counts["have stalled at the start, where the loss or a derivative is not finite"] = broken
    causes = "; ".join(f"{count:,} {words}" for words, count in counts.items() if count)
    warn(f"Of {len(codes):,} problems, {failed:,} have not converged: {causes}. See .status.")
