"""A momentum step on averages over batches, whose length comes from measured curvature.

With the mean gradient m, the metric B, and the Hessian modelled as κB,

    s = −(κB + λB)⁻¹m,    λ = κ·√(1 + t/100)·‖m‖*/(the usual ‖m‖*)

at step t, and up to three times that on a plateau. So it is half of Newton's step at first, and
less as the noise comes to matter. A search for H, or an H from the Hessian's change along a step,
would fit each batch.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...monitor import messages
from ...monitor.report import StepReport
from ...objective.caller import Group
from ...objective.point import LEAST_GRADIENT
from ...objective.ranks import Ranks
from ...subproblem.damping import H_for_damping, bounded
from .moments import Moments, newest_weight, refreshes
from .sample import Pass, Sample, read, sample_of
from .stacks import Stacks, trainable_positions

_FIRST_SPAN, _GROWTH = 8, 1.4  # each span is longer than the last, as progress slows
_LEVEL, _FALLING = 0.05, 0.15  # of the loss, from one span to the next
_STRIDE, _MOST = 1.5, 3.0  # a slow descent may look level for a long time
_RESTRAINT_STEPS = 100
_VISIBLE = 0.01  # of the loss: less may be rounding, in half precision
_BROKEN, _MOST_STRETCH = 4, 8.0  # times the fall or its noise; and a safe share of what diverged
NEWEST_SHARE = 0.04  # of the newest gradient, beside m, as in Nesterov's momentum
_NORM_MEMORY, _SIZE_MEMORY, _CURVATURE_MEMORY = 10, 20, 6  # steps, steps and measurements
# Of the loss and of ‖x‖: little enough to spare a pretrained model.
_FIRST_GAIN, _FIRST_MOVE = 0.006, 0.025
# A measurement costs a second pass, and κ changes ever more slowly.
_WARY_STEPS, _EARLY_STEPS, _EARLY_PERIOD, _MEASURING_PERIOD = 16, 64, 4, 16
_MAX_GRADIENT = 2.0  # times the usual norm: B may be some steps old, and would not tame a spike
MAX_SURPRISE = 10.0  # one odd batch may move κ or the step by a decade, and no more


@dataclass(frozen=True)
class Plateau:
    """Notices that the loss has stopped falling. The rest is noise, which shorter steps lower."""

    factor: float = 1.0
    """On λ."""
    span: int = _FIRST_SPAN
    count: int = 0
    total: float = 0.0
    last: float | None = None
    """The mean loss of the last span."""

    def after(self, loss: float) -> "Plateau":
        count, total, factor = self.count + 1, self.total + loss, self.factor
        if count < self.span:
            return replace(self, count=count, total=total)
        mean = total / count
        if self.last is not None and self.last - mean < _LEVEL * abs(self.last):
            factor = min(_MOST, factor * _STRIDE)
        elif self.last is not None and self.last - mean > _FALLING * abs(self.last):
            factor = max(1.0, factor / _STRIDE)
        return Plateau(factor, round(_GROWTH * self.span), last=mean)


@dataclass(frozen=True)
class Promises:
    """Notices a loss that does not fall as its slopes say, as under a detached normalizer.

    Its value then shows no plateau, and its curvature is that of fixed weights, which is too high.
    """

    promised: float = 0.0
    fallen: float = 0.0
    squares: float = 0.0
    """Of the loss's changes, which bound their noise."""
    stretch: float | None = None
    """On the step, once the promises are broken. The slopes at the steps' ends steer it."""

    def after(self, last_slope: float, change: float, loss: float) -> "Promises":
        if not math.isfinite(last_slope + change):
            return self
        if self.stretch is not None:
            stretch = self.stretch * (_STRIDE if last_slope < 0 else _STRIDE**-2)
            return replace(self, stretch=min(_MOST_STRETCH, max(1.0, stretch)))
        promised, fallen = self.promised - last_slope, self.fallen - change
        squares = self.squares + change * change
        is_broken = promised > _BROKEN * max(fallen, math.sqrt(squares), _VISIBLE * loss)
        return Promises(promised, fallen, squares, 1.0 if is_broken else None)


@dataclass(frozen=True)
class Averages:
    """The numbers that are averaged over steps."""

    count: int = 0
    mean_square: float = 0.0
    """Of the gradient's entries."""
    grad_norm: float = 0.0
    curvature: float = 0.0
    """κ."""
    weight: float = 0.0
    """Of the measurements behind κ, each of which counts as ‖m‖*² over its usual value."""
    loss: float = 0.0
    """In absolute value."""
    calm: int = 0
    """Steps since one went too far."""
    unit: float = 0.0
    """The root of `mean_square` when B was last refreshed."""
    plateau: Plateau = field(default_factory=Plateau)
    promises: Promises = field(default_factory=Promises)

    def blend(self, old: float, new: float, memory: int) -> float:
        return old + newest_weight(self.count, memory) * (new - old)

    def with_curvature(self, measured: float, weight: float) -> "Averages":
        weight = weight / self.grad_norm / self.grad_norm
        total = self.blend(min(self.weight, MAX_SURPRISE), weight, _CURVATURE_MEMORY)
        share = newest_weight(self.count, _CURVATURE_MEMORY) * weight / total
        # A batch on which the loss is flat must not let the step leap.
        change = max(share * (measured - self.curvature), -self.curvature / 2)
        return replace(self, curvature=bounded(self.curvature + change), weight=total)

    def stiffness(self, grad_norm: float) -> float:
        """κ + λ."""
        restraint = self.plateau.factor * math.sqrt(1 + self.count / _RESTRAINT_STEPS)
        stiffness = self.curvature * (1 + restraint * grad_norm / self.grad_norm)
        return stiffness / (self.promises.stretch or 1.0)

    def with_step(self, last_slope: float, change: float) -> "Averages":
        """The slope along a step at its end, and what it did to the loss."""
        return replace(self, promises=self.promises.after(last_slope, change, self.loss))

    @property
    def measures_next(self) -> bool:
        # Not in a step that refreshes the factors, which spreads the cost.
        period = _EARLY_PERIOD if self.count < _EARLY_STEPS else _MEASURING_PERIOD
        return self.calm < _WARY_STEPS or self.count % period == 1


@dataclass(frozen=True)
class Departure:
    """Where a step began that no trial has checked."""

    keys: list[str]
    x: Tensor
    loss: float
    slope: float = math.nan
    """The loss's own along the step, if it was looked at."""
    clipping: float = 1.0


@dataclass(frozen=True)
class MinibatchState:
    averages: Averages = field(default_factory=Averages)
    moments: dict[str, Moments] = field(default_factory=dict)
    """By the keys of `Stacks`."""
    departure: Departure | None = None
    foreseen: int = 0
    """Steps in a row whose loss was what the same objective would have given."""
    blind: bool = False
    """Inside `watch()`, the loss has proved to have no second derivative."""

    @property
    def repeats_its_loss(self) -> bool:
        """So that Newton steps would do better. Once may be chance."""
        return self.foreseen >= 2 and not self.blind

    def taken_back(self, groups: Sequence[Group]) -> "MinibatchState":
        """Return the parameters to `departure`, and be wary from there."""
        assert self.departure is not None
        Stacks(groups, self.departure.keys).layout.write(self.departure.x)
        averages = replace(self.averages, curvature=bounded(2 * self.averages.curvature), calm=0)
        return MinibatchState(averages, self.moments, blind=self.blind)


@dataclass(frozen=True)
class Move:
    x: Tensor
    """Its end, as the parameters store it."""
    vector: Tensor
    gain: Tensor
    """−mᵀs·(κ + λ), in the step's unit squared."""
    weight: Tensor
    """sᵀBs·(κ + λ)², likewise."""


class BatchStep:
    """The moments with one more batch, and the moves that they suggest. Call `begin` first."""

    def __init__(
        self,
        groups: Sequence[Group],
        used: Sequence[int],
        made: Pass,
        state: MinibatchState,
        ranks: Ranks,
        masked: Mapping[str, Tensor],
    ) -> None:
        self._positions, self._ranks = trainable_positions(groups), ranks
        self.stacks, self.moments = Stacks.of(groups, used, state.moments)
        self.averages = state.averages
        self._refresh = refreshes(self.averages.count + 1)
        kept = 0.0 if self._refresh else self.averages.unit
        known = kept or math.sqrt(self.averages.mean_square) or None
        self.start, self.unit = sample_of(made, self._positions, self.stacks, ranks, known)
        if known is None:  # the moments' floors are relative to a typical entry
            typical = float(vector_norm(self.start.gradient)) / math.sqrt(len(self.start.x))
            unit = self.unit * (typical if 0 < typical < math.inf else 1.0)
            self.start, self.unit = sample_of(made, self._positions, self.stacks, ranks, unit)
        self.penalty = self.stacks.penalty(masked)
        self.grad_norm = 0.0
        """‖m‖*."""
        self._size = vector_norm(self.start.gradient)
        self._slope, self.direction, self._steps = self._update_moments()
        self._square = self._slope @ self.direction

    def sample(self, made: Pass) -> Sample:
        return sample_of(made, self._positions, self.stacks, self._ranks, self.unit)[0]

    def begin(self, **others: Tensor) -> dict[str, float]:
        """Read what sets the step's length, and `others` with it."""
        start, old = self.start, self.averages
        if not old.curvature:
            others |= {"reach": vector_norm(self.direction), "extent": vector_norm(start.x)}
        found = read(**self.summary(start), square=self._square, smooth_size=self._size, **others)
        if not math.isfinite(found["loss"] + found["smooth_size"]):
            raise messages.not_finite(found["loss"])
        self._start_loss = found["loss"]
        self.grad_norm = norm = self.unit * math.sqrt(abs(found["square"]))
        size = self.unit * found["smooth_size"]
        silent = not LEAST_GRADIENT < norm < math.inf or 0 < size < LEAST_GRADIENT
        if (not old.curvature and self._is_false_start(found)) or silent:
            self.grad_norm = 0.0
            return found
        new = replace(old, count=old.count + 1, calm=old.calm + 1)
        self.averages = replace(
            new,
            unit=self.unit,
            plateau=Plateau() if old.promises.stretch else old.plateau.after(found["loss"]),
            mean_square=new.blend(old.mean_square, size * size / len(start.x), _SIZE_MEMORY),
            grad_norm=new.blend(old.grad_norm, norm, _NORM_MEMORY),
            loss=new.blend(old.loss, abs(found["loss"]), _SIZE_MEMORY),
            curvature=old.curvature or self._first_curvature(found),
        )
        return found

    def summary(self, sample: Sample) -> dict[str, Tensor]:
        """What `report` needs to have been read."""
        loss, gradient = sample.loss, sample.gradient
        if self.penalty is not None:
            loss = loss + self.penalty.value(sample.x)
            gradient = self.penalty.subgradient(sample.x, gradient * self.unit) / self.unit
        return {"loss": loss, "size": vector_norm(gradient)}

    def move(self, stiffness: float) -> Move:
        """Set the parameters to the step's end for this κ + λ."""
        stacks, x, length = self.stacks, self.start.x, self.unit / stiffness
        direction, slope, gain, weight = self.direction, self._slope, self._square, self._square
        target = torch.add(x, direction, alpha=-length)
        if self.penalty is not None and self._steps is not None:
            free, target = target, self.penalty.prox(target, self._steps / stiffness)
            pull = (free - target) / length
            direction, slope = direction + pull, slope + pull / self._steps
            gain = weight = direction @ slope
        if any(rate != 1 for rate in stacks.rates):
            scaled = stacks.scaled(direction, stacks.rates)
            gain, weight = scaled @ slope, scaled @ stacks.scaled(slope, stacks.rates)
            target = torch.add(x, scaled, alpha=-length)
            target = target if self.penalty is None else self.penalty.project(target)
        stacks.layout.write(target := stacks.layout.stored(target))
        return Move(target, target - x, gain, weight)

    def report(self, found: Mapping[str, float], stiffness: float, length: float) -> StepReport:
        """With what only the caller knows left at zero."""
        damping = max(0.0, stiffness - self.averages.curvature)
        return StepReport(
            step=0,
            loss=found["loss"],
            grad_norm=self.unit * found["size"],
            step_norm=length,
            H=H_for_damping(damping, self.grad_norm) if self.grad_norm else math.nan,
            damping=damping,
            trials=int(self.grad_norm > 0),
            hvps=0,
            closure_calls=0,
            min_curvature=math.nan,
            seconds=0.0,
            status="running",
            converged=False,
            curvature="minibatch",
            start_loss=self._start_loss,
        )

    def _update_moments(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """m with the newest gradient's share, B⁻¹ times that, and with a penalty B⁻¹'s diagonal."""
        stacks, gradient = self.stacks, self.start.gradient
        if usual := math.sqrt(self.averages.mean_square * len(gradient)) / self.unit:
            excess = self._size / (_MAX_GRADIENT * usual)
            gradient = gradient / excess.clamp_min_(1)
        slope, direction, scales = torch.empty_like(gradient), torch.empty_like(gradient), []
        pieces = map(stacks.matrices, (gradient, slope, direction))
        for key, group, newest, mixed, solved in zip(stacks.keys, stacks.groups, *pieces):
            moments = self.moments.get(key)
            if moments is None or moments.mean.dtype != gradient.dtype:
                moments = Moments.empty(newest)
            moments = moments.updated(newest, self.unit, self._refresh, group["prox"] is None)
            self.moments[key] = moments
            moments.solve(torch.lerp(moments.mean, newest, NEWEST_SHARE, out=mixed), solved)
            scales += [] if self.penalty is None else [moments.scale.flatten()]
        direction.masked_fill_(slope == 0, 0)  # what has never had a gradient stays where it is
        if self.penalty is None:
            return slope, direction, None
        steps = self.penalty.admissible(torch.cat(scales).square_())
        penalized = [float(group["prox"] is not None) for group in stacks.groups]
        return slope, direction + stacks.scaled(steps * slope - direction, penalized), steps

    def _is_false_start(self, found: Mapping[str, float]) -> bool:
        """Whether the first gradient is no guide to the size of later ones.

        It may have all but vanished, or come from outside a set, into which x then moves.
        """
        x = self.start.x
        if self.penalty is not None and not torch.equal(feasible := self.penalty.project(x), x):
            self.stacks.layout.write(feasible)
            return True
        effect = self.unit * found["smooth_size"] * max(1.0, found["extent"])
        limits = torch.finfo(x.dtype)
        return effect <= (limits.eps**2 * abs(found["loss"]) or limits.tiny**0.5)

    def _first_curvature(self, found: Mapping[str, float]) -> float:
        """A κ for which Newton's step would change both the loss and the parameters a little."""
        scale = abs(found["loss"]) or self.unit * found["smooth_size"]
        by_loss = self.grad_norm / (_FIRST_GAIN * scale) * self.grad_norm
        # Parameters that are as good as zero have nothing to spare, and give no scale.
        length = _FIRST_MOVE * found["extent"] if found["extent"] > self.stacks.layout.eps else 1.0
        by_size = self.unit * found["reach"] / length
        return bounded(max(by_loss, by_size))
