"""Curvature held as a matrix, which serves every face without further products."""

from torch import Tensor

from ..linalg.operator import Curvature, NonFiniteCurvature, Operator
from ..linalg.restricted import restricted_solver

_MAX_THRIFTY_SIZE = 1024  # each face factorizes the matrix anew, which takes milliseconds here
_PRECONDITIONED = 4  # times the products, since a preconditioner is seldom so poor


class MatrixCurvature(Curvature):
    """G held as a matrix, which is its own best preconditioner."""

    def __init__(self, matrix: Tensor, convex: bool) -> None:
        self._matrix, self._symmetric, self.convex = matrix, (matrix + matrix.mT) / 2, convex
        if not self._matrix.isfinite().all():
            raise NonFiniteCurvature("the Hessian is not finite")

    def __call__(self, v: Tensor) -> Tensor:
        return self._matrix @ v

    def diagonal(self) -> Tensor:
        return self._matrix.diagonal().abs()

    def restricted(self, shift: Tensor) -> Operator:
        return restricted_solver(self._symmetric, shift)


class ThriftyCurvature(Curvature):
    """Matrix-free, until a small G has cost as much as its matrix."""

    def __init__(self, curvature: Curvature) -> None:
        self._curvature, self.convex, self._products = curvature, curvature.convex, 0

    def __call__(self, v: Tensor) -> Tensor:
        self._products += 1
        return self._curvature(v)

    @property
    def _is_matrix(self) -> bool:
        return isinstance(self._curvature, MatrixCurvature)

    def diagonal(self) -> Tensor | None:
        return self._curvature.diagonal()

    def sketch(self) -> Tensor | None:
        return self._curvature.sketch()

    def restricted(self, shift: Tensor) -> Operator | None:
        solve = self._curvature.restricted(shift)
        spent = self._products / (1 if solve is None else _PRECONDITIONED)
        if len(shift) <= min(spent, _MAX_THRIFTY_SIZE) and not self._is_matrix:
            self._curvature = MatrixCurvature(self._curvature.dense(shift), self.convex)
            return self._curvature.restricted(shift)
        return solve
