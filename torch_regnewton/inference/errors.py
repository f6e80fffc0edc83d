"""G⁻¹ for a likelihood, s²(JᵀJ)⁻¹ for residuals, and the sandwich G⁻¹·SᵀS·G⁻¹ for either."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg.operator import MAX_DENSE_SIZE, identity
from ..monitor.warnings import warn
from ..optim.arguments import check_choice, check_flag
from .fitted import Fitted
from .graph import Graph, flat
from .minimum import Minimum, Objective
from .result import Covariance

_NEAR = 0.03  # of a standard error: so far from the minimum is as good as at it
_MOST_SHARE = 1e-4  # of the loss, should its scale be no likelihood's
_ROUNDINGS = 16


def covariance(
    terms: Callable[[], Tensor],
    params: Any,
    *,
    residuals: bool = False,
    robust: bool = False,
    clusters: Any = None,
    penalty: Callable[[], Tensor] | None = None,
    prox: Any = None,
    reduction: str | None = None,
) -> Covariance:
    """The covariance of fitted parameters, from the curvature at their minimum.

    It warns if they are not at a minimum of what it is given, or if some are not identified.

    Args:
        terms: It takes no arguments, and returns one negative log-likelihood for each observation.
        params: Tensors, a dict of them, a module or one of this package's optimizers. An optimizer
            brings its groups' `weight_decay` and `prox`.
        residuals: `terms` returns residuals, and the fit has minimized the sum of their squares.
        robust: The sandwich (HC0), which holds even if the model's noise is wrong.
        clusters: A label for each observation, for the sandwich that lets those with the same label
            depend on each other. Neither has a factor for small samples.
        penalty: It returns what the fit has added to the sum of the terms, or of their squares.
        prox: The same, for all tensors, or as a list or a dict with one for each.
        reduction: `"mean"` or `"sum"`: how the optimizer's closure has combined the terms. It is
            needed if the optimizer has a penalty.

    Returns:
        A `Covariance`.

    Examples:
        >>> from torch_regnewton import RegNewton
        >>> counts, log_rate = torch.tensor([20.0, 30.0, 50.0]), torch.zeros(1, requires_grad=True)
        >>> terms = lambda: log_rate.exp() - counts * log_rate
        >>> _ = RegNewton([log_rate]).minimize(lambda: terms().mean())
        >>> covariance(terms, [log_rate]).standard_errors
        [tensor([0.1000])]
    """
    flags = check_flag("residuals", residuals), check_flag("robust", robust)
    return estimate(terms, Fitted(params, prox), *flags, clusters, penalty, reduction)


@torch.inference_mode(False)
def estimate(
    terms: Callable[[], Tensor],
    fitted: Fitted,
    residuals: bool,
    robust: bool,
    clusters: Any,
    penalty: Callable[[], Tensor] | None,
    reduction: str | None = None,
    tol: float = 0.0,
) -> Covariance:
    """`tol` is how far above its least value the fit was allowed to end, relative to that."""
    _check_reduction(fitted, reduction)
    is_dense = len(fitted.x) <= MAX_DENSE_SIZE
    graph = Minimum.graph_of(fitted, terms, is_dense)
    if graph.output.numel() == 1:
        raise ValueError(
            "terms() must return one number for each observation, but has returned a single one. A "
            'mean would make the errors wrong by a factor: drop it, or pass reduction="none" to '
            "the loss."
        )
    if reduction == "mean" and not fitted.has_group_prox and any(f.term for f in fitted.faces):
        raise ValueError(
            'With reduction="mean", give the prox to the optimizer, which has used it.'
        )
    factor = len(graph.values) if reduction == "mean" else 1
    labels = None if clusters is None else _numbered(clusters, graph.output)
    minimum = Minimum(Objective(fitted, terms, residuals, penalty, factor), graph, is_dense)
    source = _Source(minimum, robust or clusters is not None, labels)
    source.check_minimum(tol)
    fixed = flat([face.fixed for face in fitted.faces])
    result = Covariance._of(source, fitted.form, fitted.x.to(graph.x), fixed, None)
    if is_dense:
        result._errors  # noqa: B018  (so that any warning comes now)
    return result


class _Source:
    def __init__(self, minimum: Minimum, is_robust: bool, clusters: Tensor | None) -> None:
        self._minimum, self._is_robust, self._clusters = minimum, is_robust, clusters
        values, is_squares = minimum.model.graph.values, minimum.model.objective.are_residuals
        self._size = float(values.square().sum() if is_squares else values.abs().sum())
        self.freedom = max(0, len(values) - minimum.rank) if is_squares else math.inf
        self._unit = 2 * self._size / (self.freedom or 1) if is_squares else 1.0
        """The objective over the negative log-likelihood: 2s² for squares."""
        plain = "s²(JᵀJ)⁻¹" if is_squares else "The inverse Hessian"
        sandwich = "The sandwich" if clusters is None else "The clustered sandwich"
        self.kind = sandwich if is_robust else plain

    def check_minimum(self, tol: float) -> None:
        minimum, size = self._minimum, self._size
        rounding = (4 * minimum.eps + tol) * size + (_ROUNDINGS * minimum.eps) ** 2 * minimum.size
        gain = minimum.gain()
        if minimum.is_saddle or gain > max(
            rounding, min(_NEAR**2 / 2 * self._unit, _MOST_SHARE * size)
        ):
            distance = math.sqrt(2 * gain / (self._unit or 1.0))
            why = f"Newton's step would move them by {distance:.2g} standard errors"
            warn(
                "The parameters are not at a minimum of these terms: "
                f"{'the curvature is negative in some direction' if minimum.is_saddle else why}. "
                "Fit them to the end first. If the fit had a penalty or a prox, pass that too, or "
                "pass the optimizer."
            )

    @torch.inference_mode(False)
    def factors(self, rows: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        minimum, x = self._minimum, self._minimum.model.x
        if rows is None and not minimum.is_dense:
            raise ValueError(
                f"The matrix for {len(x):,} parameters would take {len(x) ** 2 * 8 / 1e9:,.2f} GB, "
                f"and the limit is {MAX_DENSE_SIZE:,} parameters. Use .of(function) for what you "
                "need, which takes no matrix."
            )
        noun, rows = ("parameters", identity(len(x), x)) if rows is None else ("values", rows)
        solutions, is_unknown = minimum.solve(rows)
        is_unknown = is_unknown | (self.freedom == 0)
        if count := int(is_unknown.sum()):
            cause = "" if minimum.is_dense else ", or CG has not converged for them"
            cause = ", as no residual is left to show the noise" if self.freedom == 0 else cause
            warn(
                f"{count:,} of {len(rows):,} {noun} are not identified by the data{cause}, so "
                "their errors are infinite. Differences among them may be: use .of(function)."
            )
        if not self._is_robust:
            return solutions * self._unit, rows, is_unknown
        if minimum.is_dense:
            return solutions, solutions @ self._scatter, is_unknown
        times = minimum.model.graph.gram_times
        scattered = [times(each, self._weights, self._clusters) for each in solutions]
        return solutions, torch.stack(scattered), is_unknown

    @torch.inference_mode(False)
    def derivatives(self, function: Callable[[], Any]) -> tuple[Tensor, Tensor]:
        model = self._minimum.model
        graph = Graph(function, model.objective.fitted, model.x, cuts=False)
        if not graph.output.requires_grad:
            raise ValueError(
                "The function must compute its result from the parameters, with a graph."
            )
        return graph.output.detach().to(model.objective.fitted.x.dtype), graph.jacobian()

    @cached_property
    def _scatter(self) -> Tensor:
        return self._minimum.model.graph.gram(self._weights, self._clusters)

    @property
    def _weights(self) -> Tensor:
        model = self._minimum.model
        return torch.ones_like(model.graph.values) if model.weights is None else model.weights


def _check_reduction(fitted: Fitted, reduction: str | None) -> None:
    if reduction is not None:
        check_choice("reduction", reduction, ("mean", "sum"))
        if not fitted.is_optimizer:
            raise ValueError(
                "reduction is for an optimizer's own penalties. penalty and prox are added to the "
                "sum of the terms, so multiply those of a mean by the number of terms."
            )
    elif fitted.has_group_prox or any(fitted.decays):
        raise ValueError(
            'The optimizer has a penalty, so pass reduction="mean" or "sum", to say how its '
            "closure has combined the terms."
        )


def _numbered(clusters: Any, terms: Tensor) -> Tensor:
    """From 0, for each term. The terms of a row may share its label."""
    labels = np.asarray(clusters.cpu() if isinstance(clusters, Tensor) else clusters)
    if labels.size not in (terms.numel(), len(terms)) or (labels != labels).any():
        raise ValueError(
            f"clusters must have a label, and no NaN, for each of the {len(terms):,} observations, "
            f"but has the shape {labels.shape}."
        )
    names, numbers = np.unique(labels.reshape(-1), return_inverse=True)
    if len(names) < 2:
        raise ValueError("A clustered sandwich needs many clusters, but all have the same label.")
    return (
        torch.from_numpy(numbers).repeat_interleave(terms.numel() // labels.size).to(terms.device)
    )
