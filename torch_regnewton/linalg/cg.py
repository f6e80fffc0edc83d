"""Preconditioned conjugate gradients: one recurrence, and two ways to follow it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from .operator import InnerProduct, Operator, require_finite

_LEAST_STRIDE = 3  # products between two reads: on a GPU a wait costs more than a few too many
_FEWEST = 4  # iterations whose gains must all be negligible
_MOST_STRIDE = 8  # each holds two vectors until it is judged


class _Iteration(NamedTuple):
    """Its numbers are still on the device. It moves the solution by length·direction."""

    direction: Tensor
    product: Tensor
    """Without the shift."""
    length: Tensor
    curvature: Tensor
    energy: Tensor
    new_energy: Tensor
    """rᵀP⁻¹r for the residual r, before and after."""
    residual: Tensor


def _iterations(
    matrix: Operator,
    rhs: Tensor,
    preconditioner: Operator,
    shift: float = 0.0,
    metric: InnerProduct | None = None,
) -> Iterator[_Iteration]:
    residual, direction = rhs, preconditioner(rhs)
    energy = residual @ direction
    while True:
        shifted = product = matrix(direction)
        if shift and metric is not None:
            shifted = torch.add(product, metric.apply(direction), alpha=shift)
        curvature = direction @ shifted
        # A direction with hardly any curvature can be so long that this sum overflows to NaN.
        length = torch.where(curvature > 0, energy / curvature, 0)
        residual = torch.addcmul(residual, length, shifted, value=-1)
        preconditioned = preconditioner(residual)
        new_energy = residual @ preconditioned
        yield _Iteration(direction, product, length, curvature, energy, new_energy, residual)
        direction = torch.addcmul(preconditioned, new_energy / energy, direction)
        energy = new_energy


@dataclass
class Path:
    """CG's moves after 1, 2, 4, 8, … iterations, and G times each.

    The legs add up to the solution. Early legs point where more heavily damped steps go, so
    their span answers other shifts well, in memory logarithmic in the iteration count.
    """

    legs: list[Tensor] = field(default_factory=list)
    products: list[Tensor] = field(default_factory=list)
    indefinite: bool = False
    """The last leg is a direction in which G + shift·B is not positive."""


def conjugate_gradients(
    hessian: Operator,
    rhs: Tensor,
    *,
    shift: float,
    metric: InnerProduct,
    preconditioner: Operator,
    tolerance: float,
    max_iterations: int,
    measure: Operator | None = None,
) -> Path:
    """Solve (G + shift·B)s = rhs to a relative residual.

    That is in the norm of `measure`, which is an inverse too, or else in the preconditioner's.
    """
    path, goal = Path(), None if measure is None else tolerance**2 * float(rhs @ measure(rhs))
    iterations = _iterations(hessian, rhs, preconditioner, shift, metric)
    for number, each in zip(range(max_iterations), iterations):
        direction, product, length, *unread, residual = each
        if measure is not None:
            unread[-1] = residual @ measure(residual)
        bend, before, left = torch.stack(unread).tolist()
        if bend <= 0:
            path.legs.append(direction)
            path.products.append(product)
            path.indefinite = True
            break
        require_finite(left)
        if number & (number - 1) == 0:
            path.legs.append(length * direction)
            path.products.append(length * product)
        else:
            path.legs[-1].addcmul_(length, direction)
            path.products[-1].addcmul_(length, product)
        goal = tolerance**2 * abs(before) if goal is None else goal
        if abs(left) <= goal:
            break
    return path


def solve_definite(
    matrix: Operator,
    rhs: Tensor,
    preconditioner: Operator,
    *,
    tolerance: float,
    max_iterations: int,
    may_stop: Callable[[list[float]], bool],
    expected: int | None = None,
    negligible: float = 0.0,
) -> tuple[Tensor, int]:
    """The solution for a definite matrix, and the products needed, with few reads from the device.

    It ends at a relative residual, or once iterations gain only what is `negligible`. `may_stop`
    has a veto, and gets what each has gained on the quadratic. Given a number of products that is
    `expected` to do, iterations are judged several at a time.
    """
    iterations = _iterations(matrix, rhs, preconditioner)
    gains: list[float] = []
    solution, goal, solved_at = torch.zeros_like(rhs), None, 0
    while not solved_at and len(gains) < max_iterations:
        count = min(_stride(expected, len(gains)), max_iterations - len(gains))
        batch = list(islice(iterations, count))
        numbers = torch.stack([number for each in batch for number in each[3:6]]).view(-1, 3)
        for each, (bend, before, after) in zip(batch, numbers.tolist()):
            if bend <= 0:  # the residual has vanished, or only rounding error is left of it
                return solution if gains else each.direction, solved_at or len(gains) + 1
            require_finite(bend, after)
            solution.addcmul_(each.length, each.direction)
            gains.append(before / bend * before / 2)
            goal = goal or tolerance**2 * abs(before)
            is_spent = len(gains) >= _FEWEST and max(gains[-_FEWEST:]) <= negligible
            if not solved_at and (abs(after) <= goal or is_spent) and may_stop(gains):
                solved_at = len(gains)
    return solution, solved_at or len(gains)


def _stride(expected: int | None, done: int) -> int:
    if expected is None:
        return 1
    return min(_MOST_STRIDE, max(_LEAST_STRIDE, expected - done, done // 2))


def solve_each(
    matrices: Operator, rhs: Tensor, preconditioner: Operator, tolerance: float, max_iterations: int
) -> tuple[Tensor, int]:
    """Separate definite systems along the first dimension.

    Returns the solutions, and the products that the slowest has needed.
    """
    own = tuple(range(1, rhs.dim()))
    solution, residual, direction = torch.zeros_like(rhs), rhs.clone(), preconditioner(rhs)
    energy = (rhs * direction).sum(own, keepdim=True)
    goal, is_open = tolerance**2 * energy, energy > 0
    for products in range(1, max_iterations + 1):
        product = matrices(direction)
        curvature = (direction * product).sum(own, keepdim=True)
        is_open &= curvature > 0
        length = (energy / curvature).where(is_open, 0)
        solution.addcmul_(length, direction)
        preconditioned = preconditioner(residual.addcmul_(length, product, value=-1))
        new_energy = (residual * preconditioned).sum(own, keepdim=True)
        is_open &= new_energy > goal
        if (rhs.is_cpu or products % _LEAST_STRIDE == 0) and not is_open.any():
            break
        direction = preconditioned.addcmul_((new_energy / energy).where(is_open, 0), direction)
        energy = new_energy
    return solution, products
