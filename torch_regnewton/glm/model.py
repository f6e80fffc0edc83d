"""The sampled quadratic model at one point, and its step for a given H."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.cg import solve_definite, solve_each
from ..linalg.operator import Operator, floats
from ..search import Trial
from ..subproblem.damping import H_for_damping, damping_for_H, first_H
from .design import Design
from .hessian import SampledHessian
from .preconditioners import Preconditioners

_NOT_LAST = 5.0  # times the goal
_SETTLED, _NEGLIGIBLE = 0.15, 0.1  # of the total gain or of the goal, for a solve's second half
_FAR_AHEAD = 100  # a solve ends if so many more products like its last would not gain the goal
_MAX_PRODUCTS = 200  # by then a new point, with new curvature, gains more


@dataclass(frozen=True)
class Step:
    vector: Tensor
    H: float
    damping: float
    promise: float
    """Minus the slope of F along it."""
    norm: float
    grad_norm: float
    """Both in the norm B."""
    plain_norm: float
    plain_grad_norm: float
    is_unsure: bool
    """For some weight, the damping may hide a gain."""

    @property
    def bend(self) -> float:
        """The curvature along it, relative to B, as the solve implies it."""
        return self.promise / (self.norm * self.norm or math.inf) - self.damping

    def trial(self, value: float, change: float) -> Trial:
        """Without what would take a pass over X."""
        return Trial(
            H=self.H,
            first_H=self.H,
            attempt=0,
            loss=value,
            change=change,
            quadratic_change=max(0.0, self.bend) * self.norm * self.norm / 2 - self.promise,
            step_norm=self.norm,
            grad_norm=self.grad_norm,
            new_grad_norm=math.nan,
            gradient_error=math.nan,
            damping=self.damping,
            curvature=self.bend,
            min_curvature=self.bend,
            residual=math.nan,
            cubic=False,
        )


class Model:
    def __init__(
        self,
        hessian: SampledHessian,
        x: Tensor,
        metric: Tensor,
        least_damping: float,
        solve: Callable[[Tensor, Tensor], Tensor],
    ) -> None:
        """`metric` is B's diagonal. `solve` takes the shortest subgradient and λ times that."""
        self.hessian, self._x, self._metric, self._solve = hessian, x, metric, solve
        self._slope = hessian.problem.slope(x, hessian.loss_gradient)
        self._grad_norm = self._dual_norm(self._slope)
        self._least_H = H_for_damping(least_damping, self._grad_norm or 1.0)

    @property
    def first_H(self) -> float:
        return first_H(
            max(1.0, math.sqrt(float(self._x @ (self._metric * self._x)))), self._grad_norm
        )

    def H_for(self, M: float) -> float:
        """The one for which λ = M‖g‖*, over the length on which the curvature changes."""
        damping = M * self._grad_norm / self.hessian.problem.length
        return H_for_damping(damping, self._grad_norm or 1.0)

    def step(self, H: float) -> Step:
        problem, x, slope, H = self.hessian.problem, self._x, self._slope, max(H, self._least_H)
        damping = damping_for_H(H, self._grad_norm or 1.0)
        shift = self._metric * damping
        if problem.lasso is None:
            step = self._solve(slope, shift) if self._grad_norm else slope
            unsure = shift > problem.ridge
        else:
            step = self._solve(slope, shift)
            unsure = slope.abs() > problem.lasso / 2 + problem.ridge * x.abs()
        promise, square, *plain, is_unsure = floats(
            -problem.slope_along(x, self.hessian.loss_gradient, step),
            step @ (self._metric * step),
            step.norm(),
            slope.norm(),
            problem.data.split(unsure)[0].any().to(step.dtype),
        )
        norms = math.sqrt(square), self._grad_norm, plain[0], plain[1]
        return Step(step, H, damping, promise, *norms, bool(is_unsure))

    def measured(self, trial: Trial, step: Step, loss_gradient: Tensor) -> Trial:
        """The whole trial, from one product and the loss's gradient at the step's end."""
        problem, x, s = self.hessian.problem, self._x, step.vector
        product, gradient = self.hessian(s), problem.smooth_slope(x, self.hessian.loss_gradient)
        predicted = s @ (gradient + product / 2)
        if problem.lasso is not None:
            predicted += problem.lasso @ ((x + s).abs() - x.abs())
        # The model's own subgradient there, in which the damping takes part.
        left = (
            self.hessian.loss_gradient + product + (step.damping * self._metric - problem.ridge) * s
        )
        error = problem.smooth_slope(x + s, loss_gradient) - gradient - product
        curvature, finite = float(s @ product) / step.norm / step.norm, trial.change < math.inf
        new_slope = problem.slope(x + s, loss_gradient)
        return replace(
            trial,
            quadratic_change=min(float(predicted), -step.damping * step.norm * step.norm / 2),
            new_grad_norm=self._dual_norm(new_slope) if finite else math.inf,
            gradient_error=self._dual_norm(error) if finite else math.inf,
            curvature=curvature,
            min_curvature=curvature,
            residual=self._dual_norm(problem.slope(x + s, left)),
        )

    def _dual_norm(self, gradient: Tensor) -> float:
        return math.sqrt(float(gradient @ (gradient / self._metric)))


def smooth_step(
    hessian: SampledHessian,
    preconditioners: Preconditioners,
    goal: float,
    tolerance: float,
    gradient: Tensor,
    shift: Tensor,
) -> Tensor:
    """`goal` is a gain that would end the fit."""

    def may_stop(gains: list[float]) -> bool:
        """A small residual can hide much along flat directions. The last solve must not."""
        total, recent = sum(gains), sum(gains[len(gains) // 2 :])
        return total > _NOT_LAST * goal or recent <= max(_SETTLED * total, _NEGLIGIBLE * goal)

    if hessian.is_cheap:
        return hessian.inverse(shift)(-gradient)
    diagonal = hessian.ridge + shift
    matrix = lambda v: hessian.of_loss(v).addcmul_(diagonal, v)  # noqa: E731
    inverse = preconditioners.of(hessian, diagonal)
    if hessian.problem.is_apart:
        step, needed = _by_output(hessian.data, matrix, -gradient, inverse, tolerance)
    else:
        step, needed = solve_definite(
            matrix,
            -gradient,
            inverse,
            tolerance=tolerance,
            max_iterations=_MAX_PRODUCTS,
            may_stop=may_stop,
            negligible=goal / _FAR_AHEAD,
            expected=None if gradient.is_cpu else preconditioners.last_products,
        )
    preconditioners.spend(needed)
    return step


def _by_output(
    data: Design, matrix: Operator, rhs: Tensor, inverse: Operator, tolerance: float
) -> tuple[Tensor, int]:
    """One CG for all would be content once the large outputs are solved."""

    def as_rows(v: Tensor) -> Tensor:
        return torch.cat(data.split(v), 1)

    def as_vector(rows: Tensor) -> Tensor:
        return data.join(rows[:, : data.blocks.width], rows[:, data.blocks.width :])

    def on_rows(operator: Operator) -> Operator:
        return lambda rows: as_rows(operator(as_vector(rows)))

    rows, needed = solve_each(
        on_rows(matrix), as_rows(rhs), on_rows(inverse), tolerance, _MAX_PRODUCTS
    )
    return as_vector(rows), needed
