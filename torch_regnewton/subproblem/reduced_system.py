"""Newton's system on one face of ψ, by preconditioned conjugate gradients."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry import EUCLIDEAN, Metric
from ..linalg.cg import conjugate_gradients
from ..linalg.operator import Curvature, Operator, read
from ..prox.term import Face

_MAX_CG_ITERATIONS = 1000  # by then a new round, on a better face, gains more
_TIGHTEST_CG = 1e-5  # the next round starts from the true residual, and adds as many digits


class Indefinite(Exception):
    """The model is not convex along `direction`."""

    def __init__(self, direction: Tensor) -> None:
        self.direction = direction


@dataclass(frozen=True)
class ReducedSystem:
    """(SᵀAS + C)·v = −Sᵀ(r + slope), where the model's Hessian is A = G + `added`."""

    face: Face
    curvature: Curvature
    added: Operator

    def spread(self, v: Tensor) -> Tensor:
        return self.face.spread(v) if self.face.spread else self.face.weights * v

    def gather(self, r: Tensor) -> Tensor:
        return self.face.gather(r) if self.face.gather else self.spread(r)

    def hessian_times(self, move: Tensor) -> Tensor:
        return self.curvature(move) + self.added(move)

    def __call__(self, v: Tensor) -> Tensor:
        product = self.gather(self.hessian_times(self.spread(v)))
        return product + self.face.bend(v) if self.face.bend else product

    def preconditioner(self, diagonal: Tensor, added: Tensor, resembles: Metric | None) -> Operator:
        """G's own preconditioner, or else a metric that G resembles, or else G's `diagonal`.

        `added` is the diagonal of that part of A.
        """
        # With W = diag(weights), WAW + bend = W(A + bend/W²)W, and W = 0 is an infinite shift.
        weights = self.face.weights
        free = weights != 0
        if self.face.bend_diagonal is not None:
            added = added.addcdiv(self.face.bend_diagonal, weights * weights)
        shift, undo = torch.where(free, added, math.inf), torch.where(free, 1 / weights, 0)
        if solve := self.curvature.restricted(shift):
            return lambda residual: undo * solve(undo * residual)
        inverse = undo * undo / (diagonal + shift).clamp_min(torch.finfo(shift.dtype).tiny ** 0.5)
        if resembles is None:
            return inverse.mul
        scale = (inverse * resembles.diagonal(inverse)).sqrt_()
        return lambda residual: scale * resembles.solve(scale * residual)

    def solve(
        self, gradient: Tensor, precondition: Operator, tolerance: float, enough: float
    ) -> tuple[Tensor, float]:
        """v and the decrease it promises. Errors that cost less than `enough` are not pursued."""
        rhs = -self.gather(gradient if self.face.slope is None else gradient + self.face.slope)
        (energy,) = read(rhs @ precondition(rhs))
        if energy <= 0:
            return torch.zeros_like(rhs), 0.0
        path = conjugate_gradients(
            self,
            rhs,
            shift=0.0,
            metric=EUCLIDEAN,
            preconditioner=precondition,
            tolerance=max(_TIGHTEST_CG, min(tolerance, math.sqrt(2 * enough / energy))),
            max_iterations=min(_MAX_CG_ITERATIONS, len(rhs) + 10),
        )
        if path.indefinite:
            # Errors in S or in G can fake this, and then the path so far is the answer.
            move = self.spread(path.legs.pop())
            if not self.curvature.convex and move.any() and move @ self.hessian_times(move) <= 0:
                raise Indefinite(move)
        v = sum(path.legs, torch.zeros_like(rhs))
        return v, float(rhs @ v) / 2
