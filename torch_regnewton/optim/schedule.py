"""Restarts by the multi-stage scheme of Dvurechensky and Nesterov 2018 (5.8)."""

import math
from numbers import Real
from typing import Any

from .arguments import check_number
from .checkpoint import State


class Schedule:
    """Each stage halves F − F*, for a method with the bound 54L‖x₀ − x*‖³/k³."""

    def __init__(self, H: Any, strong_convexity: Any, lower_bound: Any) -> None:
        if strong_convexity is None or lower_bound is None:
            raise ValueError(
                "The multi-stage schedule needs strong_convexity and lower_bound. Pass both, or "
                "neither for adaptive restarts."
            )
        if not isinstance(lower_bound, Real) or not math.isfinite(lower_bound):
            error = ValueError if isinstance(lower_bound, Real) else TypeError
            raise error(f"lower_bound must be a finite number, but is {lower_bound!r}.")
        sigma = check_number("strong_convexity", strong_convexity)
        self._M = check_number("H", H) / (2 * sigma**1.5)  # (5.4)
        self._lower_bound = float(lower_bound)

    def ends_stage(self, state: State, loss: float, steps: int) -> bool:
        """Whether a stage has had its `steps`. `loss` is that before the last of them."""
        if "k_p" not in state:
            if loss < self._lower_bound:
                raise ValueError(
                    f"lower_bound={self._lower_bound:g} is above the loss, {loss:g}. Lower it."
                )
            gap = loss - self._lower_bound
            k_p = math.ceil(math.cbrt(2**3.5 * 54 * self._M * math.sqrt(gap)))  # (5.7)
            state.update(k_p=k_p, stages_done=0)
        over = steps >= state["k_p"] * 2 ** (-state["stages_done"] / 6)
        state["stages_done"] += over
        return over
