"""A logistic regression at each of many penalties."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..monitor.report import Logger, StepReport
from ..optim.arguments import check_flag, check_loggers
from .arguments import check_Cs, check_l1_ratio, check_settings
from .sweep import Sweep
from .table import Table
from .watcher import watching


@dataclass(frozen=True)
class LogisticFit:
    """One fit of `logistic_path`. Its tensors are its own, on the device of X.

    Attributes:
        C: The inverse strength of its penalty.
        weight: Of shape (classes, features), also for two classes.
        bias: One number for each class.
        report: That of the last iteration, but `step`, `hvps`, `seconds`, `start_loss` and
            `iterations` are of the whole fit, and `grad_norm` is from before the iteration.

    Examples:
        >>> X, y = torch.tensor([[0.0], [1.0], [2.0], [3.0]]), torch.tensor([0, 0, 1, 1])
        >>> (fit,) = logistic_path(X, y, [10.0])
        >>> fit.to_linear()(X).argmax(1).tolist()
        [0, 0, 1, 1]
    """

    C: float
    weight: Tensor
    bias: Tensor
    report: StepReport

    def to_linear(self) -> nn.Linear:
        """A layer whose outputs are the logits."""
        return linear_layer(self.weight, self.bias)


def logistic_path(
    X: Any,
    y: Any,
    Cs: Any,
    *,
    l1_ratio: float = 0.0,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    tol: float = 1e-4,
    max_iter: int = 1000,
    device: Any = None,
    process_group: Any = None,
    logger: Logger | list[Logger] | None = None,
    progress: bool = False,
) -> Iterator[LogisticFit]:
    """Fit softmax regression for each C in turn, each fit starting from those before it.

    The objective is the mean cross-entropy + ((1 − l1_ratio)·‖W‖²/2 + l1_ratio·‖W‖₁)/(C·n), with a
    free bias. With `sample_weight`, the mean is weighted and n is the sum of the weights.

    Args:
        X: The features, (rows, features): a dense or sparse tensor, an array or a SciPy matrix.
            Large float16 and memory-mapped ones are read in blocks, and never copied whole.
        y: A class number for each row, from 0.
        Cs: The inverse strengths of the penalty. Rising order is fastest.
        l1_ratio: The share of the L1 penalty, from 0 to 1.
        fit_intercept: Without it, the bias is zero.
        sample_weight: A weight for each row.
        tol: How far a fit may end above its least objective, relative to that.
        max_iter: The most Newton iterations of one fit.
        device: Where to compute; by default where X is.
        process_group: Each of its ranks passes its own rows, and all get the same fits.
        logger: Called with a report after each iteration, as a `TensorBoardLogger` is. If it raises
            `StopIteration`, the current fit ends as `"stopped"`, and is the last.
        progress: Show a progress bar.

    Returns:
        An iterator with one fit for each C. The input is checked at once.

    Examples:
        >>> X, y = torch.tensor([[0.0], [1.0], [2.0], [3.0]]), torch.tensor([0, 1, 0, 1])
        >>> [(fit.C, round(fit.report.loss, 2)) for fit in logistic_path(X, y, [0.01, 100])]
        [(0.01, 0.69), (100.0, 0.59)]
    """
    Cs, l1_ratio = check_Cs(Cs), check_l1_ratio(l1_ratio)
    loggers, progress = check_loggers(logger), check_flag("progress", progress)
    settings = check_settings(fit_intercept, tol, max_iter, device, process_group)
    table = Table(X, y, sample_weight, settings)
    # The best two rows for a difference w are ∓w/2, whose squares add up to half of w's.
    is_binary = table.outputs == 1
    ridge = (1 - l1_ratio) / (2 if is_binary else 1)

    def fits() -> Iterator[LogisticFit]:
        with watching("logistic_path", loggers, progress, len(Cs)) as watcher:
            sweep = Sweep(table, watcher.on_failure)
            for C in Cs:
                report = watcher.follow(sweep.fit(C, ridge, l1_ratio))
                weight, bias = sweep.solution(table.X.dtype, table.X.device)
                if is_binary:
                    weight, bias = (torch.cat([-part, part]) / 2 for part in (weight, bias))
                yield LogisticFit(C, weight, bias, report)
                if report.status == "stopped":
                    return

    return fits()


def linear_layer(weight: Tensor, bias: Tensor | None) -> nn.Linear:
    """It is made without a random start, which would move torch's generator."""
    outputs, width = weight.shape
    layer = nn.Linear(width, outputs, bias=bias is not None, device="meta")
    layer.weight = nn.Parameter(weight.clone())
    if bias is not None:
        layer.bias = nn.Parameter(bias.clone())
    return layer
