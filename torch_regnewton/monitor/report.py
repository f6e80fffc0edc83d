"""The record of one step."""

import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass
from typing import TYPE_CHECKING, Any


@dataclass(frozen=True)
class IterationReport:
    """One accepted move within a step.

    Attributes:
        loss: The whole objective after it.
        grad_norm: As in the step's report; NaN where finding it would take extra work.
        H: The H of the accepted trial, relative to the engine's norm. NaN if the move is no Newton
            step.
        damping: λ in (G + λB)s = −g.
        trials: How many values of H were tried. All but the last were rejected.
        curvature: What stood for the Hessian, in the words of the step's report; `"none"` if the
            move took none.
        engine: The engine that made it, as `explain()` names it.
        seconds: The wall time since the iteration before it, or since the step began.
    """

    loss: float
    grad_norm: float
    H: float
    damping: float
    trials: int
    curvature: str
    engine: str
    seconds: float


if TYPE_CHECKING:
    Iterations = tuple[IterationReport, ...]
else:
    Iterations = InitVar[tuple]


class _WithIterations:
    """They are in a slot, so that `asdict` and `vars` give loggers only numbers and words."""

    __slots__ = ("iterations",)

    def __post_init__(self, *given: Any) -> None:
        object.__setattr__(self, "iterations", *given)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"iterations": object.__getattribute__(self, "iterations")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__(vars(self).pop("iterations", ()))


@dataclass(frozen=True)
class StepReport(_WithIterations):
    """What one step did, in plain Python values, for loggers and `optimizer.report`.

    Attributes:
        step: Counts from 1.
        loss: The whole objective after the step, with weight decay and penalties.
        grad_norm: The norm of the gradient there; with a `prox`, of the shortest subgradient.
        step_norm: How far the parameters moved. Both norms are Euclidean unless you gave a
            geometry.
        H: The estimate of the Hessian's Lipschitz constant in the step's last iteration, relative
            to the engine's norm. Values of different engines cannot be compared. In a mini-batch
            step it is derived from the damping.
        damping: That iteration's λ in (G + λB)s = −g. A larger one means a more cautious step.
        trials: How many values of H that iteration tried. All but the last were rejected.
        hvps: The Hessian-vector products of the whole step. A matrix that the logistic solver forms
            counts as one.
        closure_calls: The closure calls of the whole step.
        min_curvature: The least curvature that the solver met, relative to B. Negative means that
            the loss is not convex here. NaN if it did not look, as in a secant step.
        seconds: The wall time of the whole step.
        status: `"running"`, `"converged"`, `"stalled"`, `"unbounded"` or, from `minimize`,
            `"max_steps"` and `"stopped"`.
        converged: Whether `status` is `"converged"`.
        curvature: What the last iteration took for the Hessian: `"secant"`, `"hessian"`,
            `"gauss-newton"`, `"linear"` (that of one linear layer), `"differences"` or
            `"minibatch"`.
        start_loss: The whole objective before the step.
        rejections: The trials that were rejected in the whole step.
        iterations: An `IterationReport` for each accepted iteration of the step. `asdict`,
            `vars`, `==` and checkpoints leave it out.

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
    start_loss: float = math.nan
    rejections: int = 0
    iterations: Iterations = ()


del StepReport.iterations  # the default would hide the slot


@dataclass(frozen=True)
class SweepReport(StepReport):
    """An iteration in `linear_model`. Its `grad_norm` is from before the step."""

    C: float = math.nan
    fit: int = 1
    """Counts the run's fits from 1."""
    score: float = math.nan
    """On the held-out rows, at the end of each fit of a cross-validation."""


@dataclass(frozen=True)
class BatchReport(StepReport):
    """A round of `batched`. Its figures are medians over the problems that took part in it.

    `loss` is their mean, and in the last report that of all problems.
    """

    left: int = 0
    """The problems that have not ended."""


Logger = Callable[[StepReport], object]
