"""The record of one step."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class StepReport:
    """What one step did, in plain Python values, for loggers and `optimizer.report`.

    >>> import torch
    >>> from torch_regnewton import RegNewton
    >>> x = torch.zeros(2, requires_grad=True)
    >>> reports = []
    >>> _ = RegNewton([x], logger=reports.append).minimize(lambda: (x - 1).square().sum())
    >>> reports[0].step, reports[-1].status
    (1, 'converged')
    """

    step: int
    """Counts from 1."""
    loss: float
    """The whole objective after the step, weight decay and penalties included."""
    grad_norm: float
    """Of the gradient after the step; with a penalty, of the least-norm subgradient."""
    step_norm: float
    """How far the parameters moved."""
    H: float
    """The estimate of the Hessian's Lipschitz constant that the step used."""
    damping: float
    """λ in (G + λB)s = −g."""
    trials: int
    """Values of H that the step's last iteration tried; all but the last were rejected."""
    hvps: int
    """Hessian-vector products of this step."""
    closure_calls: int
    """Closure calls of this step."""
    min_curvature: float
    """The least curvature that the solver met, relative to B; NaN if it did not look."""
    seconds: float
    """Wall time of this step."""
    status: str
    """One of "running", "converged", "stalled", "unbounded" or, from `minimize`, "max_steps"."""
    converged: bool
    curvature: str = "hessian"
    """What the step's last iteration took for G: "secant", "hessian", "gauss-newton", "linear"
    (the tuned path), "differences" or "minibatch"."""


@dataclass(frozen=True)
class SweepReport(StepReport):
    """An iteration in `linear_model`. Its `grad_norm` is from before the step."""

    C: float = math.nan
    fit: int = 1
    """Counts the run's fits from 1."""
    score: float = math.nan
    """On the held-out rows, at the end of each fit of a cross-validation."""


Logger = Callable[[StepReport], object]
