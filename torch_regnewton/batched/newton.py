"""Gradient-regularized Newton on a pool of problems, each with its own H and its own verdict.

    λ = √(H‖g‖*/3),    s = −(G + λB)⁻¹g

B follows G's diagonal. A round gives each problem one trial point, so none waits for another's
search. The problems go along the last dimension of every tensor.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..subproblem.damping import REACH
from .losses import Derivatives, Loss
from .step import Spectrum, dots, restricted, solve, times

STATUSES = "running", "converged", "stalled", "unbounded", "max_steps", "stopped"
RUNNING, CONVERGED, STALLED, UNBOUNDED, MAX_STEPS, STOPPED = range(len(STATUSES))

_FIRST_DAMPING = 0.01
_MOST_DAMPING = 1e16
_FADING = 0.7  # of B at each step. Were it to follow G down at once, parameters would run away
_SUFFICIENT = 0.01  # of the promised gain
_STIFF = 30  # times λ: a correction moves only across a valley
_CORRECTION = 0.75  # of a rejected step's length
_ROUNDINGS = 32
_FLOOR = 30  # times the goal: a gain that a rejected trial shows to be the gradient's rounding
_LONG, _FLAT, _IDLE = 3e-3, 1e4, 4  # a step over x, its square over its gain, and so many of them
_TAIL, _FADED = 0.02, 1e-3  # on an exponential tail: a step over x, and B over its largest


@dataclass
class Pool:
    which: Tensor
    x: Tensor
    trial: Tensor
    value: Tensor
    """NaN until the first trial, which is the start."""
    gradient: Tensor
    curvature: Tensor
    metric: Tensor
    largest_metric: Tensor
    H: Tensor
    damping: Tensor
    promise: Tensor
    bend: Tensor
    """The curvature along the step, relative to B."""
    gain: Tensor
    """Of the last accepted step, relative to the loss."""
    least_loss: Tensor
    """One that is as good as zero."""
    farthest: Tensor
    steps: Tensor
    idle: Tensor
    """Long steps in a row that had nothing to gain."""
    is_corrected: Tensor
    """The trial is the second try at its step."""

    @classmethod
    def at(cls, which: Tensor, x: Tensor) -> Self:
        x, zeros = x.mT, x.new_zeros(x.shape[::-1])
        one, count = x.new_ones(len(which)), torch.zeros_like(which)
        return cls(
            *(which, x, x, one * math.nan, zeros, zeros.expand(len(zeros), -1, -1), zeros, zeros),
            *(one, one, one, one, one, one, one, count - 1, count, count > 0),
        )

    def __len__(self) -> int:
        return len(self.which)

    def taken(self, places: Tensor) -> Self:
        return type(self)(*(_taken(part, places) for part in vars(self).values()))

    def joined(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values())
        return type(self)(*(torch.cat(pair, -1) for pair in pairs))


def _taken(part: Tensor, places: Tensor) -> Tensor:
    return part.gather(-1, places.expand(*part.shape[:-1], -1))


class _Units(NamedTuple):
    """A quadratic model in units in which B is the identity."""

    x: Tensor
    unit: Tensor
    g: Tensor
    G: Tensor
    bounds: tuple[Tensor, Tensor] | None
    is_free: Tensor | None
    free_g: Tensor
    free_G: Tensor

    @classmethod
    def of(
        cls, x: Tensor, metric: Tensor, g: Tensor, G: Tensor, bounds: tuple[Tensor, Tensor] | None
    ) -> "_Units":
        unit = metric.rsqrt().where(metric > torch.finfo(metric.dtype).tiny, 1)
        g, G = g * unit, G * unit * unit[:, None]
        if bounds is None:
            return cls(x, unit, g, G, None, None, g, G)
        lower, upper = bounds
        is_free = ~(((x <= lower) & (g > 0)) | ((x >= upper) & (g < 0)) | (lower == upper))
        return cls(x, unit, g, G, bounds, is_free, g * is_free, restricted(G, is_free))

    def within(self, step: Tensor, damping: Tensor, is_saddle: Tensor) -> Tensor:
        """Parameters that would cross a bound stop there, and the others are solved for again."""
        x, unit, end = self.x, self.unit, torch.addcmul(self.x, step, self.unit)
        if self.bounds is None or self.is_free is None:
            return end
        inside = end.clamp(*self.bounds)
        stays, reached = self.is_free & (inside == end), (inside - x) / unit
        slopes = (self.g + times(self.G, reached * ~stays)) * stays
        rest, is_solved = solve(restricted(self.G, stays), slopes, damping)
        again = torch.addcmul(x, rest, unit).where(stays, inside).clamp(*self.bounds)
        # At a bound, the way out of a saddle may be open only in the other direction.
        back = (2 * x - end).clamp(*self.bounds)
        is_wider = ((back - x) / unit).square().sum(0) > 4 * dots(reached, reached)
        return again.where(is_solved & ~is_saddle, back.where(is_saddle & is_wider, inside))


class Newton:
    def __init__(self, loss: Loss, coarse: torch.dtype, tol: float | None) -> None:
        """`coarse` is the dtype that limits the loss's digits."""
        self.loss, self._eps, self._dtype = loss, torch.finfo(coarse).eps, loss.problems.start.dtype
        self._tol = max(tol or 0.0, self._eps**0.85)
        self._least_damping = loss.least_curvature(coarse)

    def round(self, pool: Pool) -> tuple[Tensor, Tensor, Tensor]:
        """Judge the trials, and choose the next ones.

        Returns each problem's status, whether its trial was accepted, and whether an end needs the
        exact Hessian's word.
        """
        trial, caution = pool.trial.mT.to(self._dtype), (10 * pool.gain).clamp_max_(1)
        new = self.loss.derivatives(trial, pool.which, caution)
        accepted, factor, may_correct = self._judge(pool, new)
        corrections = self._corrections(pool, new, may_correct)
        self._move(pool, new, accepted)
        status, is_doubtful = self._propose(pool, accepted, factor)
        if corrections is not None:
            places, ends, pool_then = corrections
            pool.is_corrected[places], pool.trial[:, places], status[places] = True, ends, RUNNING
            for name in "H", "damping", "promise", "bend":
                getattr(pool, name)[places] = getattr(pool_then, name)
        return status, accepted, is_doubtful

    def _judge(self, pool: Pool, new: Derivatives) -> tuple[Tensor, Tensor, Tensor]:
        """Whether each trial is accepted, the factor on its λ, and whether it clearly is too high."""
        is_finite = (new.value + new.gradient.sum(0) + new.curvature.sum((0, 1))).isfinite()
        gain = (pool.value - new.value).where(is_finite, -math.inf)

        # Where rounding may hide the gain, the trapezoid rule has it from the gradients.
        by_slopes = dots(pool.gradient + new.gradient, pool.trial - pool.x) / (-2 * pool.promise)
        size, level = dots(pool.metric * pool.x, pool.x), pool.value.abs()
        change = torch.maximum(pool.promise, gain.abs())
        terms = level + size + pool.least_loss / self._eps  # that may cancel in the loss
        is_hidden = (change <= _ROUNDINGS * self._eps * terms) & ((by_slopes - 1).abs() < 0.5)
        is_hidden |= change <= self._noise(level, size)
        ratio = by_slopes.where(is_hidden, gain / pool.promise)
        accepted = (((ratio >= _SUFFICIENT) & (pool.promise > 0)) | (pool.steps < 0)) & is_finite

        # A rejected step is cut to where a parabola is least. The other rule is Nielsen's (1999).
        fraction = (2 - ratio).reciprocal_().nan_to_num_(0.0).clamp_(0.1, 0.5)
        rise = 1 + (1 / fraction - 1) * (pool.bend.clamp_min(0) / pool.damping + 1)
        fall = (1 - (2 * ratio.clamp(0, 1) - 1) ** 3).clamp_min_(0.1)
        is_high = ~(accepted | is_hidden | pool.is_corrected) & is_finite & (pool.promise > 0)
        return accepted, fall.where(accepted, rise), is_high

    def _corrections(
        self, pool: Pool, new: Derivatives, may_correct: Tensor
    ) -> tuple[Tensor, Tensor, Pool] | None:
        """In a curved valley, a short step from the rejected point leads back to the floor."""
        if not len(places := may_correct.nonzero()[:, 0]):
            return None
        own, (value, g, G) = pool.taken(places), (_taken(part, places) for part in new)
        model = _Units.of(own.trial, own.metric, g, G, self._bounds(own.which))
        step, is_solved = solve(model.free_G, model.free_g, own.damping * _STIFF)
        ends = self._rounded(model.within(step, own.damping, torch.zeros_like(is_solved)))
        step, first = (ends - own.trial) / model.unit, (own.trial - own.x) / model.unit
        is_short = dots(step, step) <= _CORRECTION**2 * dots(first, first)
        forecast = value + dots(model.g + times(model.G, step) / 2, step)
        kept = (is_solved & is_short & (forecast < own.value - own.promise / 4)).nonzero()[:, 0]
        return places[kept], ends[:, kept], own.taken(kept)

    def _move(self, pool: Pool, new: Derivatives, accepted: Tensor) -> None:
        is_first, diagonal = pool.steps < 0, new.curvature.diagonal().mT.abs()
        if self.loss.is_exact:  # where there is no curvature, a step may be some times as long as x
            diagonal = diagonal.maximum(new.gradient.abs() / (REACH * (pool.trial.abs() + 1)))
        pool.metric = diagonal.maximum(_FADING * pool.metric).where(accepted, pool.metric)
        pool.largest_metric = pool.largest_metric.maximum(pool.metric)
        gain = ((pool.value - new.value) / pool.value).abs_().nan_to_num_(1.0)
        pool.gain, pool.x = gain.where(accepted, pool.gain), pool.trial.where(accepted, pool.x)
        pool.value = new.value.where(accepted, pool.value)
        pool.gradient = new.gradient.where(accepted, pool.gradient)
        pool.curvature = new.curvature.where(accepted, pool.curvature)
        least = self._eps * pool.value.abs().clamp_max_(1)
        farthest = pool.x.abs().amax(0).clamp_min_(1) / max(self._eps, 1e-10) ** 2
        pool.least_loss = least.where(is_first, pool.least_loss)
        pool.farthest, pool.steps = farthest.where(is_first, pool.farthest), pool.steps + 1
        pool.is_corrected = torch.zeros_like(accepted)

    def _propose(self, pool: Pool, accepted: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        model = _Units.of(
            pool.x, pool.metric, pool.gradient, pool.curvature, self._bounds(pool.which)
        )
        g, G = model.free_g, model.free_G
        grad_norm = dots(g, g).sqrt_().clamp_min_(torch.finfo(g.dtype).tiny ** 0.25)
        # H is lowered if the gradient has grown, as it does off a saddle or a valley's floor.
        damping = (pool.H / 3 * grad_norm).sqrt_().minimum(pool.damping).mul_(factor)
        damping = damping.where(pool.steps > 0, _FIRST_DAMPING)
        damping = pool.damping = damping.clamp_(self._least_damping, _MOST_DAMPING)
        pool.H = 3 * damping * damping / grad_norm

        size, level = dots(pool.metric * pool.x, pool.x), pool.value.abs()
        goal = self._tol * (level + pool.least_loss) + (2 * self._eps) ** 2 * size
        bare, is_convex = solve(G, g, torch.full_like(damping, self._least_damping))
        step, is_saddle = solve(G, g, damping)[0], torch.zeros_like(is_convex)
        if len(others := (~is_convex).nonzero()[:, 0]):
            spectrum = Spectrum(*(_taken(part, others).nan_to_num_(0, 0, 0) for part in (G, g)))
            bare[:, others] = spectrum.step(self._least_damping)
            is_near = dots(g, bare)[others] >= -_FLAT * goal[others]
            is_saddle[others] = is_near & (spectrum.least < -(self._least_damping**0.5))
            reach = (level + size)[others].sqrt_()
            escape = reach.where(reach > 0, 1) / (1 + damping[others]) * is_saddle[others]
            step[:, others] = spectrum.step(damping[others], escape)

        pool.trial = self._rounded(model.within(step, damping, is_saddle))
        step = (pool.trial - pool.x) / model.unit
        bend, square = dots(step, times(model.G, step)), dots(step, step)
        pool.promise, pool.bend = -dots(model.g, step) - bend / 2, bend / square
        left = (dots(g, bare) / -2).masked_fill_(is_saddle, math.inf)
        status = self._verdict(pool, accepted, left, goal, size)

        # A last step that is this short needs no trial, and doubles the digits.
        is_safe = (status == CONVERGED) & accepted & (square <= _FLAT * goal) & (pool.promise > 0)
        pool.x = pool.trial.where(is_safe, pool.x)
        if self.loss.is_exact:
            return status, torch.zeros_like(is_safe)
        is_doubtful = self._may_hide_saddle(model) | (status == STALLED)
        return status, is_doubtful & (level > goal) & (status != UNBOUNDED)

    def _verdict(
        self, pool: Pool, accepted: Tensor, left: Tensor, goal: Tensor, size: Tensor
    ) -> Tensor:
        """`left` is what a model without the damping promises, and `size` is ‖x‖²."""
        x, move, level = pool.x, pool.trial - pool.x, pool.value.abs()
        is_spent = left <= goal * torch.where(accepted, 1, _FLOOR)

        # Where there is no minimum, steps lead outwards and stay long, however little they gain.
        pulled = x * pool.largest_metric
        length, extent = dots(move * pool.largest_metric, move), dots(pulled, x)
        is_long = is_spent & (length > _LONG**2 * extent) & (length > _FLAT * goal)
        is_tail = (level <= pool.least_loss / self._eps**0.4) & (size < _FADED * extent)
        is_long |= is_tail & (length > _TAIL**2 * extent)
        pool.idle = (pool.idle + 1) * (is_long & accepted & (dots(pulled, move) > 0))
        is_lost = (pool.idle >= _IDLE) | (x.abs().amax(0) > pool.farthest)
        is_lost |= pool.value < -(torch.finfo(self._dtype).max ** 0.9)

        is_vain = (pool.damping >= _MOST_DAMPING) | (pool.promise.abs() <= self._eps * goal)
        is_stuck = is_vain & (~accepted | ((pool.promise == 0) & (pool.damping <= 1)))
        is_done = (is_spent & (pool.idle == 0)) | (is_stuck & (left <= self._noise(level, size)))
        is_level = (pool.metric.amax(0) == 0) & (level > 0) & (left == 0)
        status = torch.where(is_stuck, STALLED, RUNNING).masked_fill_(is_done, CONVERGED)
        status.masked_fill_(is_lost, UNBOUNDED)
        return status.masked_fill_(pool.value.isnan() | is_level, STALLED)

    def _may_hide_saddle(self, model: _Units) -> Tensor:
        """JᵀJ shows none. A run ends at one only by a symmetry, which leaves one of two signs."""
        g, least = model.g, self._least_damping
        is_untouched = g == 0 if model.is_free is None else (g == 0) & model.is_free
        probe = torch.linspace(1, 2, len(g), dtype=g.dtype, device=g.device).square()[:, None]
        flat, _ = solve(model.free_G, probe.expand_as(g), torch.full_like(g[0], least))
        return is_untouched.any(0) | ~(flat.abs().amax(0) * least < 1e-3)

    def _rounded(self, x: Tensor) -> Tensor:
        return x.to(self._dtype).to(x.dtype)

    def _bounds(self, which: Tensor) -> tuple[Tensor, Tensor] | None:
        if (bounds := self.loss.problems.bounds) is None:
            return None
        rows = (side[:1] if side.stride(0) == 0 else side[which] for side in bounds)
        lower, upper = (side.mT.to(self.loss.wide).contiguous() for side in rows)
        return lower, upper

    def _noise(self, level: Tensor, size: Tensor) -> Tensor:
        """Of a loss of this level, at an x with this square norm."""
        return _ROUNDINGS * self._eps * (level + (level * size).sqrt_() + self._eps * size)
