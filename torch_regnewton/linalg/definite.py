"""Conjugate gradients for a matrix that is known to be definite, with few reads from the device."""

from collections.abc import Callable

import torch
from torch import Tensor

from .operator import Operator, require_finite

_LEAST_STRIDE = 3  # products between two reads: on a GPU a wait costs more than a few too many
_MOST_STRIDE = 8  # each holds a vector until it is judged


def solve_definite(
    matrix: Operator,
    rhs: Tensor,
    preconditioner: Operator,
    *,
    tolerance: float,
    max_iterations: int,
    may_stop: Callable[[list[float]], bool],
    expected: int | None = None,
) -> tuple[Tensor, int]:
    """The solution, to a relative residual in the preconditioner's norm, and the products needed.

    `may_stop` has a veto. It gets what each iteration has gained on the quadratic. Given a number
    of products that is `expected` to do, iterations are judged several at a time.
    """
    residual, direction = rhs, preconditioner(rhs)
    energy = residual @ direction
    gains: list[float] = []
    solutions, unread, goal = [torch.zeros_like(rhs)], [energy], None
    first_direction, solved_at = direction, 0
    while True:
        product = matrix(direction)
        curvature = direction @ product
        length = energy / curvature
        solutions.append(torch.addcmul(solutions[-1], length, direction))
        residual = torch.addcmul(residual, length, product, value=-1)
        preconditioned = preconditioner(residual)
        old_energy, energy = energy, residual @ preconditioned
        unread += [curvature, energy]
        direction = torch.addcmul(preconditioned, energy / old_energy, direction)
        if len(solutions) <= min(_stride(expected, len(gains)), max_iterations - len(gains)):
            continue
        numbers = torch.stack(unread).tolist()
        goal = goal or tolerance**2 * abs(numbers[0])
        energies, bends = numbers[::2], numbers[1::2]
        for solution, before, bend, after in zip(solutions, energies, bends, energies[1:]):
            if bend <= 0:  # the residual has vanished, or only rounding error is left of it
                return solution if gains else first_direction, solved_at or len(gains) + 1
            require_finite(bend, after)
            gains.append(before / bend * before / 2)
            if not solved_at and abs(after) <= goal and may_stop(gains):
                solved_at = len(gains)
        if solved_at or len(gains) >= max_iterations:
            return solutions[-1], solved_at or len(gains)
        solutions, unread = solutions[-1:], unread[-1:]


def _stride(expected: int | None, done: int) -> int:
    if expected is None:
        return 1
    return min(_MOST_STRIDE, max(_LEAST_STRIDE, expected - done, done // 2))
