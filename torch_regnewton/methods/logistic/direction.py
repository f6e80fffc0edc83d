"""s ≈ −(G + diag(shift))⁻¹g."""

from torch import Tensor

from ...curvature.logistic.hessian import CHEAP_MATRIX, SampledHessian
from ...curvature.logistic.preconditioner import Preconditioners
from ...linalg.cg import solve_definite
from ...linalg.portable import cholesky_solve, safe_cholesky

_TOLERANCE = 0.3  # about the error of the sample
_NOT_LAST = 5.0  # times the goal
_SETTLED, _NEGLIGIBLE = 0.15, 0.1  # of the total gain or of the goal, for a solve's second half
_MAX_PRODUCTS = 200  # by then a new point, with new curvature, gains more


def newton_direction(
    hessian: SampledHessian,
    preconditioners: Preconditioners,
    gradient: Tensor,
    shift: Tensor,
    goal: float,
) -> Tensor:
    """`goal` is a gain that would end the fit."""

    def may_stop(gains: list[float]) -> bool:
        """A small residual can hide much along flat directions. The last solve must not."""
        total, recent = sum(gains), sum(gains[len(gains) // 2 :])
        return total > _NOT_LAST * goal or recent <= max(_SETTLED * total, _NEGLIGIBLE * goal)

    if hessian.dense_work <= CHEAP_MATRIX:
        return _factorized(hessian, gradient, shift)
    diagonal = hessian.problem.ridge + shift
    step, needed = solve_definite(
        lambda v: hessian.with_diagonal(diagonal, v),
        -gradient,
        preconditioners.of(hessian, diagonal),
        tolerance=_TOLERANCE,
        max_iterations=_MAX_PRODUCTS,
        may_stop=may_stop,
        expected=None if gradient.is_cpu else preconditioners.last_products,
    )
    preconditioners.spend(needed)
    return step


def _factorized(hessian: SampledHessian, gradient: Tensor, shift: Tensor) -> Tensor:
    data, matrix = hessian.data, hessian.dense(gradient)
    matrix.diagonal().add_(shift)
    step = cholesky_solve(-gradient[:, None], safe_cholesky(matrix))[:, 0]
    if data.outputs > 1:  # without a ridge, only rounding moves all classes alike
        for part, ridge in zip(data.split(step), data.split(hessian.problem.ridge)):
            part -= part.mean(0) * (ridge[0] == 0)
    return step
