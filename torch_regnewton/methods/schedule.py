"""Restarts by the multi-stage scheme of Dvurechensky and Nesterov 2018 (5.8)."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class ScheduleState:
    k_p: int
    """The length of the first stage."""
    stages_done: int = 0


@dataclass(frozen=True)
class Schedule:
    """Each stage halves F − F*, for a method with the bound 54L‖x₀ − x*‖³/k³."""

    M: float
    """L/(2σ^1.5) (5.4)."""
    lower_bound: float

    def after(
        self, state: ScheduleState | None, loss: float, steps: int
    ) -> tuple[ScheduleState, bool]:
        """Also whether a stage ends with its `steps`. `loss` is that before the last of them."""
        if state is None:
            if loss < self.lower_bound:
                raise ValueError(
                    f"lower_bound={self.lower_bound:g} is above the loss, {loss:g}. Lower it."
                )
            gap = loss - self.lower_bound
            state = ScheduleState(math.ceil(math.cbrt(2**3.5 * 54 * self.M * gap**0.5)))  # (5.7)
        over = steps >= state.k_p * 2 ** (-state.stages_done / 6)
        return replace(state, stages_done=state.stages_done + over), over
