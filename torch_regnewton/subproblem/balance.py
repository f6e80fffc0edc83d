"""Turn a quadratic regularizer into a cubic one, by a root in its weight (Nesterov 2006, §6)."""

import math
from collections.abc import Callable

_MAX_ITERATIONS = 60  # at worst each halves the error, so this exhausts a double


def balance(length_at: Callable[[float], float], H: float, guess: float, tolerance: float) -> float:
    """The λ = H·r(λ)/2 for the length r(λ) of a λ-regularized step. It is the last one tried.

    On a monotone problem r falls with λ and λr rises, so log(2λ/Hr) has a slope between 1
    and 2 in log λ. The secant method, held to such slopes, converges from anywhere.
    """
    damping, slope = guess, 1.5
    previous: tuple[float, float] | None = None
    for iteration in range(_MAX_ITERATIONS):
        wanted = H * length_at(damping) / 2
        if not 0 < wanted < math.inf:
            break
        error = math.log(damping / wanted)
        if abs(error) <= tolerance or iteration == _MAX_ITERATIONS - 1:
            break
        if previous is not None:
            last_error, last_move = previous
            if tolerance**0.5 > abs(error) >= abs(last_error):
                break  # the rest is the solver's own error
            slope = min(2.0, max(1.0, (error - last_error) / last_move))
        previous = error, -error / slope
        damping *= math.exp(-error / slope)
    return damping
