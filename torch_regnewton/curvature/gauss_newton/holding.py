"""Steps under a penalty that is linear between its corners, as `Box` and `L1` are."""

import torch
from torch import Tensor

from ...linalg.operator import Operator
from ...linalg.portable import solve_ex
from ...objective.point import Point
from ...prox import Penalty

MOST_HELD = 64
"""Entries, each of which costs a solve."""


def held_entries(point: Point) -> Tensor:
    """Those that the gradient presses into their corners."""
    return ((point.subgradient == 0) & (point.gradient != 0)).nonzero()[:, 0]


class Holding:
    """An entry that would pass a corner stops there, and the others are solved for again.

    A multiplier holds it, so the same factorization serves whichever entries those are.
    """

    def __init__(self, response: Operator, penalty: Penalty, point: Point) -> None:
        """`response` gives the step for a slope."""
        self._response, self._penalty, self._point = response, penalty, point
        self._responses: dict[int, Tensor] = {}
        self._held = held_entries(point)

    def stopped(self, step: Tensor) -> Tensor:
        step, self._held = self._stopping(step, self._point.x)
        return step

    def corrected(self, step: Tensor, straight: Tensor) -> Tensor:
        """What `stopped` has held stays where the `straight` step has put it."""
        return self._stopping(step, self._point.x + straight)[0]

    def _stopping(self, step: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        x, subgradient, held = self._point.x, self._point.subgradient, self._held
        while True:
            end = x + self._holding(step, held, (target - x)[held])
            stop = self._penalty.stop_at_corners(x, end, subgradient)
            target = stop.index_copy(0, held, target[held])
            passing = (target != end).index_fill_(0, held, False).nonzero()[:, 0]
            if not 0 < len(passing) <= MOST_HELD - len(held):
                return target - x, held
            held = torch.cat([held, passing])

    def _holding(self, step: Tensor, held: Tensor, moves: Tensor) -> Tensor:
        if not len(held):
            return step
        for entry in held.tolist():
            if entry not in self._responses:
                force = torch.zeros_like(step)
                force[entry] = 1
                self._responses[entry] = self._response(force)
        responses = torch.stack([self._responses[entry] for entry in held.tolist()])
        # In a subspace, some entries may be unable to move on their own.
        forces, failure = solve_ex(responses[:, held], moves - step[held])
        return step if failure else step + forces @ responses
