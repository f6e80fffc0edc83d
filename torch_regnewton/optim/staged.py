"""What the methods with momentum share: a constant L, and stages between restarts."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..geometry import Geometry
from ..monitor.report import Logger
from ..objective.objective import Objective
from ..objective.point import Point
from .arguments import check_flag, check_number
from .base import NewtonOptimizer
from .descent import bounded
from .precision import loss_noise
from .run import Outcome, Run

Stage = dict[str, Any]
"""The sequences that a restart forgets. Empty before a stage's first step."""

_FASTEST_FALL = 16.0


class StagedNewton(NewtonOptimizer):
    """A method implements `_iterate`."""

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        H: float | None = None,
        restart: bool = True,
        geometry: Any = "auto",
        weight_decay: float = 0.0,
        prox: Any = None,
        solver: str = "auto",
        tuned: bool = True,
        low_memory: bool = False,
        process_group: Any = None,
        logger: Logger | list[Logger] | None = None,
    ) -> None:
        self._given_H = None if H is None else check_number("H", H)
        self._restart = check_flag("restart", restart)
        super().__init__(
            params,
            {"lr": lr, "weight_decay": weight_decay, "prox": prox, **self._own_defaults},
            # A given L is meant in a norm that the user knows.
            geometry="euclidean" if H is not None and geometry == "auto" else geometry,
            solver=solver,
            tuned=tuned,
            low_memory=low_memory,
            process_group=process_group,
            logger=logger,
        )

    @property
    def _own_defaults(self) -> dict[str, Any]:
        return {}

    def _iterate(self, run: Run, point: Point, stage: Stage) -> Outcome | None:
        """One step, which saves the stage that follows. None asks for a restart instead."""
        raise NotImplementedError

    def _advance(self, run: Run, point: Point) -> Outcome:
        stage = run.state.pop("stage", {})
        if not run.continued:
            run.state.clear()
        elif stage and (outcome := self._iterate(run, point, stage)):
            return outcome
        outcome = self._iterate(run, point, {})
        assert outcome is not None
        return outcome

    def _constant(self, run: Run) -> float | None:
        """L, unless it is still to be guessed."""
        return self._given_H or run.state.get("H")


def mix(objective: Objective, x: Tensor, v: Tensor, share: float) -> Tensor:
    """x + share·(v − x), which rounding must not take out of the feasible set."""
    mixed = torch.lerp(x, v, share)
    return mixed if objective.penalty is None else objective.penalty.project(mixed)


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
