"""GMRES (Saad and Schultz 1986) for a nonsymmetric operator, with one basis for every shift."""

import math

import torch
from torch import Tensor

from .operator import Operator, basis_limit, read
from .portable import qr

_FIRST_ALLOCATION = 32  # most solves end within this, and never copy their basis
_MAX_RESTARTS = 10  # restarted GMRES can stagnate, and then more damping is the better cure


class Gmres:
    """Solves (J + shift·I)s = rhs. The Krylov space of J does not depend on the shift."""

    def __init__(self, operator: Operator, rhs: Tensor) -> None:
        self._operator, self._rhs = operator, rhs
        (self._rhs_norm,) = read(rhs.norm())
        self._limit = basis_limit(rhs)
        self._basis = (rhs / (self._rhs_norm or 1.0))[None]
        self._hessenberg = rhs.new_zeros(self._limit + 1, self._limit)
        self._size = 0
        self._invariant = self._rhs_norm == 0

    def solve(self, shift: float, tolerance: float) -> tuple[Tensor, Tensor]:
        """s and Js, to a relative residual of `tolerance` or as near as restarts come."""
        goal = tolerance * self._rhs_norm
        s, product = self._cycle(shift, goal)
        for _ in range(_MAX_RESTARTS if self._size == self._limit < len(s) else 0):
            residual = self._rhs - product - shift * s
            if not residual.norm() > goal:
                break
            correction, its_product = Gmres(self._operator, residual)._cycle(shift, goal)
            s, product = s + correction, product + its_product
        return s, product

    def _cycle(self, shift: float, goal: float) -> tuple[Tensor, Tensor]:
        y, residual = self._least_squares(shift)
        while not (residual <= goal or self._invariant or self._size == self._limit):
            # A review costs a factorization, so they thin out as the basis grows.
            for _ in range(min(1 + self._size // 4, self._limit - self._size)):
                if not self._invariant:
                    self._grow()
            y, residual = self._least_squares(shift)
        k = self._size
        return y @ self._basis[:k], self._hessenberg[: k + 1, :k] @ y @ self._basis[: k + 1]

    def _least_squares(self, shift: float) -> tuple[Tensor, float]:
        """The coordinates of the best s in the space, and the norm of its residual."""
        k = self._size
        if k == 0:
            return self._rhs.new_zeros(0), self._rhs_norm
        shifted = self._hessenberg[: k + 1, :k].clone()
        shifted.diagonal().add_(shift)
        Q, R = qr(shifted, mode="complete")
        rotated = self._rhs_norm * Q[0]
        y = torch.linalg.solve_triangular(R[:k], rotated[:k, None], upper=True)[:, 0]
        return y, abs(float(rotated[k]))

    def _grow(self) -> None:
        """One step of Arnoldi's process, with Gram-Schmidt done twice."""
        k = self._size
        if k + 1 == len(self._basis):
            rows = min(max(_FIRST_ALLOCATION, k), self._limit - k)
            self._basis = torch.cat([self._basis, self._basis.new_zeros(rows, len(self._rhs))])
        basis, column = self._basis[: k + 1], self._hessenberg[:, k]
        remainder = product = self._operator(basis[k])
        for _ in range(2):
            overlaps = basis @ remainder
            remainder = remainder - overlaps @ basis
            column[: k + 1] += overlaps
        left, whole = read(remainder.norm(), product.norm())
        self._size += 1
        self._invariant = left <= 16 * math.sqrt(k + 1) * torch.finfo(product.dtype).eps * whole
        if not self._invariant:
            column[k + 1], self._basis[k + 1] = left, remainder / left
