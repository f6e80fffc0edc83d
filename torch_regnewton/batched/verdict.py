"""The status of each problem in a pool."""

import math

import torch
from torch import Tensor

from .pool import Pool
from .step import dots

STATUSES = "running", "converged", "stalled", "unbounded", "max_steps", "stopped"
RUNNING, CONVERGED, STALLED, UNBOUNDED, MAX_STEPS, STOPPED = range(len(STATUSES))

MOST_DAMPING = 1e16
ROUNDINGS = 32
FLAT = 1e4  # a step's square over its gain, from which it leads along a valley
_FLOOR = 30  # times the goal: a gain that a rejected trial shows to be the gradient's rounding
_LONG, _IDLE = 3e-3, 4  # a step over x, and so many of those in a row without a gain
_TAIL, _FADED = 0.02, 1e-3  # on an exponential tail: a step over x, and B over its largest


class Verdict:
    """`level` is |loss|, and `size` is ‖x‖²."""

    def __init__(self, coarse: torch.dtype, tol: float | None) -> None:
        """`coarse` is the dtype that limits the loss's digits."""
        self.eps, self._lowest = torch.finfo(coarse).eps, -math.pow(torch.finfo(coarse).max, 0.9)
        self._tol = max(tol or 0.0, self.eps**0.85)

    def noise(self, level: Tensor, size: Tensor) -> Tensor:
        """Of the loss."""
        return ROUNDINGS * self.eps * (level + (level * size).sqrt_() + self.eps * size)

    def goal(self, pool: Pool, level: Tensor, size: Tensor) -> Tensor:
        """A gain that is not worth a step."""
        return self._tol * (level + pool.least_loss) + (2 * self.eps) ** 2 * size

    def statuses(
        self, pool: Pool, accepted: Tensor, left: Tensor, goal: Tensor, size: Tensor
    ) -> Tensor:
        """`left` is what a model without the damping promises. Also counts `pool.idle`."""
        x, move, level = pool.x, pool.trial - pool.x, pool.value.abs()
        is_spent = left <= goal * torch.where(accepted, 1, _FLOOR)

        # Where there is no minimum, steps lead outwards and stay long, however little they gain.
        pulled = x * pool.largest_metric
        length, extent = dots(move * pool.largest_metric, move), dots(pulled, x)
        is_long = is_spent & (length > _LONG**2 * extent) & (length > FLAT * goal)
        is_tail = (level <= pool.least_loss / self.eps**0.4) & (size < _FADED * extent)
        is_long |= is_tail & (length > _TAIL**2 * extent)
        pool.idle = (pool.idle + 1) * (is_long & accepted & (dots(pulled, move) > 0))
        is_lost = (pool.idle >= _IDLE) | (x.abs().amax(0) > pool.farthest)
        is_lost |= pool.value < self._lowest

        is_vain = (pool.damping >= MOST_DAMPING) | (pool.promise.abs() <= self.eps * goal)
        is_stuck = is_vain & (~accepted | ((pool.promise == 0) & (pool.damping <= 1)))
        is_done = (is_spent & (pool.idle == 0)) | (is_stuck & (left <= self.noise(level, size)))
        is_level = (pool.metric.amax(0) == 0) & (level > 0) & (left == 0)
        status = torch.where(is_stuck, STALLED, RUNNING).masked_fill_(is_done, CONVERGED)
        status.masked_fill_(is_lost, UNBOUNDED)
        return status.masked_fill_(pool.value.isnan() | is_level, STALLED)
