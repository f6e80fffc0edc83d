"""What the methods with momentum share: a constant L, and stages between restarts."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..geometry import Geometry
from ..objective.objective import Objective
from ..objective.point import Point
from ..subproblem.damping import bounded
from .context import Outcome, StepContext
from .precision import loss_noise

State = TypeVar("State", bound=Any)

_FASTEST_FALL = 16.0  # one step's error may be small by luck, in the one direction it saw


def with_restarts(
    step: Callable[[StepContext, Point, State], tuple[State, Outcome | None]],
    context: StepContext,
    point: Point,
    state: State,
) -> tuple[State, Outcome]:
    """Run a method whose state has a `stage`. It asks for a restart by giving no outcome."""
    state, outcome = step(context, point, state if context.continued else type(state)())
    if outcome is None:
        state, outcome = step(context, point, replace(state, stage=None))
    assert outcome is not None
    return state, outcome


def mix(objective: Objective, x: Tensor, v: Tensor, share: float) -> Tensor:
    """x + share·(v − x), which rounding must not take out of the feasible set."""
    return objective.feasible(torch.lerp(x, v, share))


def is_worse(objective: Objective, new: Point, old: Point) -> bool:
    """Whether F is higher at `new`; by the trapezoid rule where rounding hides it."""
    change = new.loss - old.loss
    if abs(change) <= loss_noise(old):
        change = float((new.gradient + old.gradient) @ (new.x - old.x)) / 2
        if objective.penalty is not None:
            change += objective.penalty.value(new.x) - objective.penalty.value(old.x)
    return change > 0


def first_constant(point: Point, geometry: Geometry) -> float:
    """The L for which √(‖g‖*/L), the length of a step without curvature, is ten times ‖x‖."""
    length = 10 * max(1.0, geometry.norm(point.x))
    return bounded(geometry.dual_norm(point.subgradient) / length / length)


def judge_constant(L: float, error: float, r: float) -> tuple[bool, float]:
    """Whether ‖g₊ − g − Gs‖* ≤ Lr²/2 (Nesterov 2006, 3.4), and the L to try next."""
    seen = 2 * error / r / r if r else 0.0
    if seen <= L:
        return True, bounded(max(1.5 * seen, L / _FASTEST_FALL))
    # A larger L shortens the step, and over a shorter one less of the error may remain.
    return False, bounded(max(2 * L, min(1.5 * seen, 100 * L)))
