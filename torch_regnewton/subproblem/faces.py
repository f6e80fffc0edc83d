"""Newton's system on one face of ψ, by preconditioned conjugate gradients."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry import EUCLIDEAN, Geometry, Metric
from ..linalg.blocks import Blocks
from ..linalg.cg import conjugate_gradients
from ..linalg.operator import Curvature, NonFiniteCurvature, Operator, read
from ..prox.term import Face

_MAX_CG_ITERATIONS = 1000


class MatrixCurvature(Curvature):
    """G held as a matrix, which is its own best preconditioner."""

    def __init__(self, curvature: Curvature, like: Tensor) -> None:
        self.convex, self._matrix = curvature.convex, curvature.dense(like)
        if not self._matrix.isfinite().all():
            raise NonFiniteCurvature("the Hessian is not finite")

    def __call__(self, v: Tensor) -> Tensor:
        return self._matrix @ v

    def diagonal(self) -> Tensor:
        return self._matrix.diagonal().abs()

    def blocks(self, free: Tensor) -> Blocks:
        index = torch.arange(len(free), device=free.device)
        return Blocks(index[None], (self._matrix + self._matrix.mT)[None] / 2)


class Indefinite(Exception):
    """The model is not convex along `direction`."""

    def __init__(self, direction: Tensor) -> None:
        self.direction = direction


@dataclass(frozen=True)
class FaceSystem:
    """(SAS + (I − S²)/t)·v = −S(r + slope), for the model's Hessian A = G + shift·bowl."""

    face: Face
    curvature: Curvature
    shift: float
    bowl: Operator

    def spread(self, v: Tensor) -> Tensor:
        return self.face.spread(v) if self.face.spread else self.face.weights * v

    def hessian_times(self, move: Tensor) -> Tensor:
        return torch.add(self.curvature(move), self.bowl(move), alpha=self.shift)

    def __call__(self, v: Tensor) -> Tensor:
        product = self.spread(self.hessian_times(self.spread(v)))
        return product + self.face.bend(v) if self.face.bend else product

    def preconditioner(
        self, geometry: Geometry, bowl_diagonal: Tensor, diagonal: Tensor, steps: Tensor
    ) -> Operator:
        """From the best that is known of G: blocks, its diagonal, or that B resembles it."""
        weights = self.face.weights
        free, squares = weights != 0, weights * weights
        bend = (1 - squares) / steps
        if blocks := getattr(self.curvature, "blocks", lambda free: None)(free):
            return blocks.solver(weights, bend.addcmul_(squares, bowl_diagonal, value=self.shift))
        if isinstance(geometry, Metric) and self.curvature.diagonal() is None:
            scale = (free * bowl_diagonal / bend.addcmul_(squares, diagonal)).sqrt_()
            return lambda residual: scale * geometry.solve(scale * residual)
        return (free / bend.addcmul_(squares, diagonal)).mul

    def solve(
        self, gradient: Tensor, precondition: Operator, tolerance: float, enough: float
    ) -> tuple[Tensor, float]:
        """v and the decrease it promises. Errors that cost less than `enough` are not pursued."""
        rhs = -self.spread(gradient if self.face.slope is None else gradient + self.face.slope)
        (energy,) = read(rhs @ precondition(rhs))
        if energy <= 0:
            return torch.zeros_like(rhs), 0.0
        path = conjugate_gradients(
            self,
            rhs,
            shift=0.0,
            metric=EUCLIDEAN,
            preconditioner=precondition,
            tolerance=min(tolerance, math.sqrt(2 * enough / energy)),
            max_iterations=min(_MAX_CG_ITERATIONS, 4 * len(rhs)),
        )
        if path.indefinite:
            raise Indefinite(self.spread(path.legs[-1]))
        v = torch.stack(path.legs).sum(0)
        return v, float(rhs @ v) / 2
