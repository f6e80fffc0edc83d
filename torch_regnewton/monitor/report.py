"""The record of one step."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class StepReport:
    """What one step did, in plain Python values, for loggers and `optimizer.report`.

    Attributes:
        step: Counts from 1.
        loss: The whole objective after the step, with weight decay and penalties.
        grad_norm: The norm of the gradient there; with a `prox`, of the shortest subgradient.
        step_norm: How far the parameters moved. Both norms are Euclidean unless you gave a
            geometry.
        H: The estimate of the Hessian's Lipschitz constant in the step's last iteration, relative
            to the norm in use.
        damping: That iteration's λ in (G + λB)s = −g. A larger one means a more cautious step.
        trials: How many values of H that iteration tried. All but the last were rejected.
        hvps: The Hessian-vector products of the whole step. A matrix that the logistic solver forms
            counts as one.
        closure_calls: The closure calls of the whole step.
        min_curvature: The least curvature that the solver met, relative to B. Negative means that
            the loss is not convex here. NaN if it did not look, as in a secant step.
        seconds: The wall time of the whole step.
        status: `"running"`, `"converged"`, `"stalled"`, `"unbounded"` or, from `minimize`,
            `"max_steps"`.
        converged: Whether `status` is `"converged"`.
        curvature: What the last iteration took for the Hessian: `"secant"`, `"hessian"`,
            `"gauss-newton"`, `"linear"` (that of one linear layer), `"differences"` or
            `"minibatch"`.

    Examples:
        >>> import torch
        >>> from torch_regnewton import RegNewton
        >>> x = torch.zeros(2, requires_grad=True)
        >>> reports = []
        >>> _ = RegNewton([x], logger=reports.append).minimize(lambda: (x - 1).square().sum())
        >>> reports[0].step, reports[-1].status
        (1, 'converged')
    """

    step: int
    loss: float
    grad_norm: float
    step_norm: float
    H: float
    damping: float
    trials: int
    hvps: int
    closure_calls: int
    min_curvature: float
    seconds: float
    status: str
    converged: bool
    curvature: str = "hessian"


@dataclass(frozen=True)
class SweepReport(StepReport):
    """An iteration in `linear_model`. Its `grad_norm` is from before the step."""

    C: float = math.nan
    fit: int = 1
    """Counts the run's fits from 1."""
    score: float = math.nan
    """On the held-out rows, at the end of each fit of a cross-validation."""


Logger = Callable[[StepReport], object]
