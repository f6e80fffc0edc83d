"""The plain Newton system Gs = u, for a Hessian that must be positive definite."""

from functools import cached_property

import torch
from torch import Tensor

from ..geometry import EUCLIDEAN, Metric
from ..linalg.cg import conjugate_gradients
from ..linalg.lanczos import Lanczos
from ..linalg.operator import Curvature, Operator, read
from ..linalg.portable import cholesky_solve

_MAX_CG_ITERATIONS = 2000  # more than for a damped step, since these methods need G⁻¹g itself


class NotPositiveDefinite(Exception):
    pass


class NewtonSystem:
    """u ↦ G⁻¹u. A dense G that is within `slack` of positive definite, relatively, is let pass."""

    def __init__(
        self,
        curvature: Curvature,
        like: Tensor,
        metric: Metric,
        solver: str,
        tolerance: float,
        slack: float,
    ) -> None:
        self._curvature, self._like, self._metric = curvature, like, metric
        self._solver, self._tolerance, self._slack = solver, tolerance, slack

    def solve(self, u: Tensor) -> Tensor:
        if self._solver == "dense":
            return cholesky_solve(u[:, None], self._factor)[:, 0]
        if not u.any():
            return u
        return self._by_lanczos(u) if self._solver == "lanczos" else self._by_cg(u)

    @cached_property
    def _factor(self) -> Tensor:
        matrix = self._curvature.dense(self._like)
        read(matrix.abs().max())
        matrix, diagonal = (matrix + matrix.mT) / 2, matrix.diagonal()
        rounding = 4 * torch.finfo(matrix.dtype).eps * diagonal
        for lift in (0.0, self._slack):
            factor, failed = torch.linalg.cholesky_ex(matrix + (lift * diagonal).diag())
            if not failed and (factor.diagonal().square() > rounding).all():
                return factor
        raise NotPositiveDefinite

    @cached_property
    def _preconditioner(self) -> Operator:
        return self._curvature.preconditioner(0.0, EUCLIDEAN) or self._metric.solve

    def _by_cg(self, u: Tensor) -> Tensor:
        path = conjugate_gradients(
            self._curvature,
            u,
            shift=0.0,
            metric=EUCLIDEAN,
            preconditioner=self._preconditioner,
            tolerance=self._tolerance,
            max_iterations=min(_MAX_CG_ITERATIONS, 10 * len(u)),
        )
        if not path.indefinite:
            return torch.stack(path.legs).sum(0)
        direction, product = path.legs.pop(), path.products.pop()
        stiffest = max(
            (float(p.norm() / s.norm()) for s, p in zip(path.legs, path.products)), default=0.0
        )
        if not path.legs or direction @ product <= -self._slack * stiffest * (
            direction @ direction
        ):
            raise NotPositiveDefinite
        return torch.stack(path.legs).sum(0)

    def _by_lanczos(self, u: Tensor) -> Tensor:
        lanczos = Lanczos(self._curvature, u, self._metric)
        lanczos.grow()
        while self._tolerance < lanczos.residual(0.0) < torch.inf and not lanczos.exhausted:
            lanczos.grow()
        spectrum = lanczos.spectrum()
        values = spectrum.values
        if values[0] <= 0:
            values = values + self._slack * values[-1]
        if values[0] <= 0:
            raise NotPositiveDefinite
        return spectrum.lift(spectrum.gradient / values)[0]
