"""A logistic regression at each of many penalties."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..monitor.report import Logger, StepReport
from ..objective.ranks import Ranks
from ..optim.arguments import check_flag, check_loggers
from .arguments import check_Cs, check_l1_ratio, check_settings, check_smoothing
from .fitter import fitter_for
from .inputs import as_features
from .targets import Targets
from .watcher import watching


@dataclass(frozen=True)
class LogisticFit:
    """One fit of `logistic_path`. Its tensors are its own, on the device of X.

    For a stack of problems, they have one more dimension in front.

    Attributes:
        C: The inverse strength of its penalty.
        weight: Of shape (classes, features), also for two classes; or (labels, features).
        bias: One number for each class or label.
        report: That of the last iteration, but `step`, `hvps`, `seconds`, `start_loss` and
            `iterations` are of the whole fit, and `grad_norm` is from before the iteration. For
            many problems or labels, it is that of their mean objective.
        converged: Whether the fit, or that of each problem, is within `tol` of its least objective.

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
    converged: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.converged is None:
            flag = torch.tensor(self.report.converged, device=self.bias.device)
            self.__dict__.update(converged=flag)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Format 2 has no `converged`."""
        vars(self).update(state)
        self.__post_init__()

    def to_linear(self) -> nn.Linear:
        """A layer whose outputs are the logits."""
        if self.weight.dim() > 2:
            raise ValueError(
                "A stack of problems is no single layer. The logits of a stack X are "
                "X @ fit.weight.mT + fit.bias[:, None]."
            )
        return linear_layer(self.weight, self.bias)


def logistic_path(
    X: Any,
    y: Any,
    Cs: Any,
    *,
    l1_ratio: float = 0.0,
    fit_intercept: bool = True,
    sample_weight: Any = None,
    class_weight: Any = None,
    label_smoothing: float = 0.0,
    multilabel: bool = False,
    tol: float = 1e-4,
    max_iter: int = 1000,
    device: Any = None,
    process_group: Any = None,
    logger: Logger | list[Logger] | None = None,
    progress: bool = False,
) -> Iterator[LogisticFit]:
    """Fit softmax regression for each C in turn, each fit starting from those before it.

    The objective is the mean cross-entropy + ((1 − l1_ratio)·‖W‖²/2 + l1_ratio·‖W‖₁)/(C·n), with a
    free bias. With weights, the mean is weighted and n is the sum of the rows' weights.

    Args:
        X: The features, (rows, features): a dense or sparse tensor, an array or a SciPy matrix.
            Large float16 and memory-mapped ones are read in blocks, and never copied whole. A
            dense X of shape (problems, rows, features) is a stack of separate problems.
        y: For each row a class number, from 0, or a row of probabilities. The problems of a stack
            may share one y.
        Cs: The inverse strengths of the penalty. Rising order is fastest.
        l1_ratio: The share of the L1 penalty, from 0 to 1.
        fit_intercept: Without it, the bias is zero.
        sample_weight: A weight for each row. Rows of weight zero may hold anything, so they can
            pad the problems of a stack to one size.
        class_weight: A weight for each class, as a sequence or a dict, or `"balanced"`.
        label_smoothing: The share of each target that is spread over all classes. Both mean what
            they do to `cross_entropy`.
        multilabel: y has a column for each label, with entries from 0 to 1. Each column gets a
            binary fit with one row of weights, as in scikit-learn. Its classes are 0 and 1.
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
    smoothing, multilabel = check_smoothing(label_smoothing), check_flag("multilabel", multilabel)
    ranks, like = Ranks.given(process_group), torch.empty(0, device=settings.device_for(X))
    with ranks.failing_together(like):
        X = as_features(X, may_stack=True)
        targets = Targets.read(y, sample_weight, tuple(X.shape[:-1]), multilabel)
    targets = targets.reweighted(class_weight, smoothing, ranks, like)
    targets.require_two_classes(ranks)
    # The best two rows for a difference w are ∓w/2, whose squares add up to half of w's.
    is_binary = targets.classes == 2 and not multilabel
    ridge = (1 - l1_ratio) / (2 if is_binary else 1)
    make_fitter = fitter_for(X, targets, settings, 0 if l1_ratio else ridge / max(Cs))
    dtype, home = torch.float64 if X.dtype == torch.float64 else torch.float32, X.device

    def fits() -> Iterator[LogisticFit]:
        with watching("logistic_path", loggers, progress, len(Cs)) as watcher:
            fitter = make_fitter(watcher.on_failure)
            for C in Cs:
                report = watcher.follow(fitter.fit(C, ridge, l1_ratio))
                weight, bias = fitter.solution(dtype, home)
                if is_binary:
                    weight, bias = torch.cat([-weight, weight], -2), torch.cat([-bias, bias], -1)
                    weight, bias = weight / 2, bias / 2
                yield LogisticFit(C, weight, bias, report, fitter.converged.to(home))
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
