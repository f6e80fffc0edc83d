"""What a method is handed for one step, and what it hands back."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from ..curvature.choice import Curvatures
from ..monitor.journal import Journal
from ..objective.objective import Objective
from ..objective.point import Point
from .precision import RunHistory


@dataclass(frozen=True)
class StepContext:
    objective: Objective
    curvatures: Curvatures
    journal: Journal
    geometry: Any
    """A geometry object, "euclidean", or "auto" for a norm fitted to the problem."""
    solver: str
    history: RunHistory
    loss_jump: float | None
    """How much the loss at these parameters changed since the last step; None if they moved."""
    continued: bool
    """Parameters and objective are as the last step left them."""
    self_tuning: bool
    """The user asked for a minimum, and not for a paper's iterates, so any step is welcome."""

    @property
    def looks_far(self) -> bool:
        """The closure may be asked about points that no model of the method's leads to."""
        return self.self_tuning and self.objective.is_judged


class Halt(Enum):
    """Why a method sees no way to go on."""

    SOLVED = auto()
    """What its model still promises is rounding error."""
    STUCK = auto()
    """Its model promises more, but no trial point delivers."""
    DIVERGED = auto()


@dataclass(frozen=True)
class Outcome:
    point: Point
    halt: Halt | None = None
    H: float = math.nan
    damping: float = 0.0
    trials: int = 0
    min_curvature: float = math.nan
    curvature: str | None = None
    """Its name, unless it is the latest that `Curvatures` handed out."""
    gap: float | None = None
    """The engine's own estimate of what is left to gain, relative to the loss."""
