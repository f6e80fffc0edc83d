"""Gradient-regularized Newton on a pool of problems, each with its own H and its own verdict.

    λ = √(H‖g‖*/3),    s = −(G + λB)⁻¹g

B follows G's diagonal. A round gives each problem one trial point, so none waits for another's
search.
"""

import math

import torch
from torch import Tensor

from ..subproblem.damping import REACH
from .losses import Derivatives, Loss
from .pool import Pool, taken_at
from .step import Model, Spectrum, dots, solve, times
from .verdict import CONVERGED, FLAT, MOST_DAMPING, ROUNDINGS, RUNNING, STALLED, UNBOUNDED, Verdict

_FIRST_DAMPING = 0.01
_FADING = 0.7  # of B at each step. Were it to follow G down at once, parameters would run away
_SUFFICIENT = 0.01  # of the promised gain
_STIFF = 30  # times λ: a correction moves only across a valley
_CORRECTION = 0.75  # of a rejected step's length


class Newton:
    def __init__(self, loss: Loss, coarse: torch.dtype, tol: float | None) -> None:
        """`coarse` is the dtype that limits the loss's digits."""
        self.loss, self._eps, self._dtype = loss, torch.finfo(coarse).eps, loss.problems.start.dtype
        self._verdict = Verdict(coarse, tol)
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
        """Whether each trial is accepted, the factor on its λ, and whether it may be corrected."""
        is_finite = (new.value + new.gradient.sum(0) + new.curvature.sum((0, 1))).isfinite()
        gain = (pool.value - new.value).where(is_finite, -math.inf)

        # Where rounding may hide the gain, the trapezoid rule has it from the gradients.
        by_slopes = dots(pool.gradient + new.gradient, pool.trial - pool.x) / (-2 * pool.promise)
        size, level = dots(pool.metric * pool.x, pool.x), pool.value.abs()
        change = torch.maximum(pool.promise, gain.abs())
        terms = level + size + pool.least_loss / self._eps  # that may cancel in the loss
        is_hidden = (change <= ROUNDINGS * self._eps * terms) & ((by_slopes - 1).abs() < 0.5)
        is_hidden |= change <= self._verdict.noise(level, size)
        ratio = by_slopes.where(is_hidden, gain / pool.promise)
        accepted = (((ratio >= _SUFFICIENT) & (pool.promise > 0)) | (pool.steps < 0)) & is_finite

        # A rejected step is cut to where a parabola is least. After a good one, λ falls.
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
        own, (value, g, G) = pool.taken(places), (taken_at(part, places) for part in new)
        model = Model.of(own.trial, own.metric, g, G, self._bounds(own.which))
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
        model = Model.of(
            pool.x, pool.metric, pool.gradient, pool.curvature, self._bounds(pool.which)
        )
        g, G = model.free_g, model.free_G
        grad_norm = dots(g, g).sqrt_().clamp_min_(torch.finfo(g.dtype).tiny ** 0.25)
        # H is lowered if the gradient has grown, as it does off a saddle or a valley's floor.
        damping = (pool.H / 3 * grad_norm).sqrt_().minimum(pool.damping).mul_(factor)
        damping = damping.where(pool.steps > 0, _FIRST_DAMPING)
        damping = pool.damping = damping.clamp_(self._least_damping, MOST_DAMPING)
        pool.H = 3 * damping * damping / grad_norm

        size, level = dots(pool.metric * pool.x, pool.x), pool.value.abs()
        goal = self._verdict.goal(pool, level, size)
        bare, is_convex = solve(G, g, torch.full_like(damping, self._least_damping))
        step, is_saddle = solve(G, g, damping)[0], torch.zeros_like(is_convex)
        if len(others := (~is_convex).nonzero()[:, 0]):
            spectrum = Spectrum(*(taken_at(part, others).nan_to_num_(0, 0, 0) for part in (G, g)))
            bare[:, others] = spectrum.step(self._least_damping)
            is_near = dots(g, bare)[others] >= -FLAT * goal[others]
            is_saddle[others] = is_near & (spectrum.least < -(self._least_damping**0.5))
            reach = (level + size)[others].sqrt_()
            escape = reach.where(reach > 0, 1) / (1 + damping[others]) * is_saddle[others]
            step[:, others] = spectrum.step(damping[others], escape)

        pool.trial = self._rounded(model.within(step, damping, is_saddle))
        step = (pool.trial - pool.x) / model.unit
        bend, square = dots(step, times(model.G, step)), dots(step, step)
        pool.promise, pool.bend = -dots(model.g, step) - bend / 2, bend / square
        left = (dots(g, bare) / -2).masked_fill_(is_saddle, math.inf)
        status = self._verdict.statuses(pool, accepted, left, goal, size)

        # A last step that is this short needs no trial, and doubles the digits.
        is_safe = (status == CONVERGED) & accepted & (square <= FLAT * goal) & (pool.promise > 0)
        pool.x = pool.trial.where(is_safe, pool.x)
        if self.loss.is_exact:
            return status, torch.zeros_like(is_safe)
        is_doubtful = self._may_hide_saddle(model) | (status == STALLED)
        return status, is_doubtful & (level > goal) & (status != UNBOUNDED)

    def _may_hide_saddle(self, model: Model) -> Tensor:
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
