"""The cubic step for a monotone operator with a nonsymmetric Jacobian J (Nesterov 2006, 3.5)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.gmres import Gmres
from ..linalg.operator import Curvature, Operator, identity, random_signs, read
from ..linalg.portable import solve_ex
from ..prox import Penalty
from .balance import balance

_MAX_NEWTON_STEPS = 30  # where Newton's method works, it finds the face in far fewer
_MAX_HALVINGS = 6  # a direction that needs more is at a kink, and a proximal step does better
_MAX_PROXIMAL_STEPS = 40  # room for μ to rise over a dozen decades and come back


@dataclass(frozen=True)
class Move:
    """A solution y of g + J(y − x) + λ(y − x) + ∂ψ(y) ∋ 0, or an approximate one."""

    target: Tensor
    vector: Tensor
    """s = y − x."""
    product: Tensor
    """Js."""
    damping: float
    residual: float
    """The distance of that left-hand side from zero."""
    solved: bool = True


@dataclass(frozen=True)
class _PenaltyInUnits:
    """u ↦ ψ(units∘u)."""

    penalty: Penalty
    units: Tensor | float

    def prox(self, u: Tensor, step: float) -> Tensor:
        return self.penalty.prox(u * self.units, step * self.units**2) / self.units

    def subgradient(self, u: Tensor, gradient: Tensor) -> Tensor:
        units = self.units
        return self.penalty.subgradient(u * units, gradient / units, units**2) * units


class VariationalModel:
    """The linear model g + J(y − x) of an operator. Later calls reuse the work of earlier ones."""

    def __init__(
        self,
        x: Tensor,
        value: Tensor,
        jacobian: Curvature,
        penalty: Penalty | None,
        dense: bool,
        tolerance: float,
        noise: float,
        units: Tensor | None = None,
    ) -> None:
        """`noise` is the relative error of a product with J. Inside, x is measured in `units`."""
        self._units = torch.ones_like(x) if units is None else units
        self._jacobian = jacobian
        self._penalty = penalty and _PenaltyInUnits(penalty, 1.0 if units is None else self._units)
        self._x, self._value = x, value = x / self._units, value * self._units
        self._dense, self._tolerance, self._noise = dense, tolerance, noise
        self._eps = torch.finfo(x.dtype).eps
        subgradient = value if self._penalty is None else self._penalty.subgradient(x, value)
        self._size = float(subgradient.norm())
        self._last = Move(x, torch.zeros_like(x), torch.zeros_like(x), 0.0, self._size)

    def cubic(self, H: float) -> Move:
        """T(x): the move whose damping is λ = H‖s‖/2."""

        def length_at(damping: float) -> float:
            self._last = self._free(damping) if self._penalty is None else self._held(damping)
            return float(self._last.vector.norm())

        if self._size:
            most = math.sqrt(H / 2) * math.sqrt(self._size)  # since λ‖s‖ ≤ ‖g‖
            balance(length_at, H, most, max(16 * self._eps, 10 * self._tolerance))
        move, units = self._last, self._units
        target, vector = move.target * units, move.vector * units
        return replace(move, target=target, vector=vector, product=move.product / units)

    @cached_property
    def _matrix(self) -> Tensor:
        matrix = self._jacobian.dense(self._x) * self._units * self._units[:, None]
        read(matrix.abs().max())
        return matrix

    @cached_property
    def _krylov(self) -> Gmres:
        return Gmres(self._times, -self._value)

    def _times(self, v: Tensor) -> Tensor:
        return self._matrix @ v if self._dense else self._units * self._jacobian(self._units * v)

    def _free(self, damping: float) -> Move:
        """s = −(J + λI)⁻¹g."""
        if self._dense:
            shifted = self._matrix + damping * identity(len(self._x), self._x)
            s = solve_ex(shifted, -self._value)[0]
            product = self._matrix @ s
        else:
            s, product = self._krylov.solve(damping, self._tolerance)
        residual = float((self._value + product + damping * s).norm())
        return Move(self._x + s, s, product, damping, residual)

    def _held(self, damping: float) -> Move:
        """With a penalty: Newton's method, within proximal-point steps where it gets stuck.

        Those add μ(y − anchor) to the operator. For a large μ that is an easy problem, and it
        brings the anchor nearer to the solution (Rockafellar 1976).
        """
        goal = max(self._tolerance * self._size, 4 * self._eps * float(self._value.norm()))
        anchor, weight = self._last, 0.0
        for _ in range(_MAX_PROXIMAL_STEPS):
            move, solved = self._newton(anchor, damping, weight, goal)
            if solved and (weight == 0 or move.residual <= goal):
                return move
            if solved:
                anchor, weight = move, weight / 4 if weight > damping else 0.0
            else:
                weight = 8 * weight if weight else max(damping, self._typical / 16)
        return replace(self._move(anchor.target, anchor.product, damping), solved=False)

    def _newton(
        self, anchor: Move, damping: float, weight: float, goal: float
    ) -> tuple[Move, bool]:
        """Semismooth Newton on Robinson's normal map U(y) + (z − y)/t, where y = prox(z, t)."""
        penalty, shift = self._penalty, damping + weight
        assert penalty is not None
        t = 1 / (self._typical + shift)
        constant = self._value - weight * anchor.vector

        def normal_map(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            y = penalty.prox(z, t)
            product = self._times(y - self._x)
            return y, product, constant + product + shift * (y - self._x) + (z - y) / t

        slope = constant + anchor.product + shift * anchor.vector
        z = anchor.target + t * (penalty.subgradient(anchor.target, slope) - slope)
        y, product, error = normal_map(z)
        (size,) = read(error.norm())
        floor = 16 * self._eps * float(z.norm()) / t
        goal = max(goal, floor, 1e-2 * size if weight else 0.0)
        for _ in range(_MAX_NEWTON_STEPS):
            if size <= goal:
                break
            direction = self._solve(self._derivative(z, y, t, shift), -error, goal / size / 2)
            for halvings in range(_MAX_HALVINGS):
                trial = z + direction / 2**halvings
                found = normal_map(trial)
                if (new_size := float(found[2].norm())) < size:
                    z, (y, product, error), size = trial, found, new_size
                    break
            else:
                break
        noise = self._noise * float(product.norm())
        return self._move(y, product, damping), size <= max(goal, noise)

    def _derivative(self, z: Tensor, y: Tensor, t: float, shift: float) -> Operator:
        """The normal map's, by differences of the prox, which is all that every ψ offers."""
        penalty = self._penalty
        assert penalty is not None
        width = self._eps**0.5 * (float(z.norm()) or t * self._size)

        def times(unit: Tensor) -> Tensor:
            moved = (penalty.prox(z + width * unit, t) - y) / width
            return self._times(moved) + shift * moved + (unit - moved) / t

        return times

    def _solve(self, operator: Operator, rhs: Tensor, tolerance: float) -> Tensor:
        solution = Gmres(operator, rhs).solve(0.0, max(tolerance, 1e-3))[0]
        return solution.nan_to_num(0.0, 0.0, 0.0)

    def _move(self, y: Tensor, product: Tensor, damping: float) -> Move:
        assert self._penalty is not None
        s = y - self._x
        residual = self._penalty.subgradient(y, self._value + product + damping * s)
        return Move(y, s, product, damping, float(residual.norm()))

    @cached_property
    def _typical(self) -> float:
        """The size of J, along a random direction."""
        v = random_signs(self._x.shape, self._x, seed=0)
        return read(self._times(v).norm() / v.norm())[0]
