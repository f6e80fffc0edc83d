"""Searches for H. Each is a callback `(Trial) -> (accept, next_H)`, as the user's own would be."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Trial:
    """A step s from x that is on trial, for a search of your own to judge.

    A search returns whether to accept it, and the H to try next: at this point after a rejection,
    and at the next point otherwise. A trial whose loss is not finite is rejected whatever it says.
    Set the function's attribute `refine = True` to get what `"auto"` gets: the fast engines, a
    fitted norm, solves that are only as exact as they need be, and improved trial points. G and the
    norm are then those of the engine that runs.

    Attributes:
        H: The H that gave this step.
        first_H: The H of the first trial at this point.
        attempt: How many trials at this point were rejected before.
        loss: The objective F at x.
        change: F(x + s) − F(x), or inf. Where rounding hides it, it is taken from the gradients.
        quadratic_change: What the quadratic model predicted for `change`.
        step_norm: ‖s‖, in the geometry's norm.
        grad_norm: ‖g‖* at x, in the dual norm.
        new_grad_norm: The same at x + s.
        gradient_error: ‖g₊ − g − Gs‖*: how far the new gradient is from its prediction.
        damping: λ in (G + λB)s = −g.
        curvature: sᵀGs/‖s‖², the curvature along the step.
        min_curvature: The least curvature that the solver met.
        residual: What an inexact solve left of (G + λB)s + g.
        cubic: Whether λ = H‖s‖/2, as in most steps of `CubicNewton`, and not √(H‖g‖*/3).

    Examples:
        >>> import torch
        >>> from torch_regnewton import CubicNewton
        >>> def triple(trial):
        ...     accept = trial.new_loss <= trial.model_loss
        ...     return accept, trial.H / 3 if accept else trial.H * 3
        >>> x = torch.full((2,), 3.0, requires_grad=True)
        >>> CubicNewton([x], search=triple).minimize(lambda: (x - 1).cosh().sum()).converged
        True
    """

    H: float
    first_H: float
    attempt: int
    loss: float
    change: float
    quadratic_change: float
    step_norm: float
    grad_norm: float
    new_grad_norm: float
    gradient_error: float
    damping: float
    curvature: float
    min_curvature: float
    residual: float
    cubic: bool

    @property
    def new_loss(self) -> float:
        """F(x + s). Near the optimum, `change` keeps more digits."""
        return self.loss + self.change

    @property
    def model_change(self) -> float:
        """What the cubic model predicted for `change`."""
        r = self.step_norm
        return self.quadratic_change + self.H * r * r * r / 6

    @property
    def model_loss(self) -> float:
        """The cubic upper model at x + s."""
        return self.loss + self.model_change


Search = Callable[[Trial], tuple[bool, float]]


def fixed(first_H: float) -> Search:
    """Accept everything. H rises only within a step, to get past a non-finite loss."""
    return lambda trial: (True, first_H)


def increasing(trial: Trial) -> tuple[bool, float]:
    """Nesterov and Polyak 2006 (5.6), with the model test (3.3) that its rate needs."""
    accept = trial.change <= trial.model_change
    return accept, trial.H if accept else 2 * trial.H


def doubling(least_H: float) -> Search:
    """Nesterov and Polyak 2006 (5.7); Doikov and Nesterov 2023 (43)."""

    def search(trial: Trial) -> tuple[bool, float]:
        accept = trial.change <= trial.model_change
        return accept, max(least_H, trial.H / 2) if accept else 2 * trial.H

    return search


def adan(trial: Trial) -> tuple[bool, float]:
    """Mishchenko 2021: f₊ ≤ f − ⅔λr² and ‖g₊‖ ≤ 2λr."""
    r = trial.step_norm
    # The part of λ that only cancels negative curvature promises no decrease.
    net_damping = trial.damping + min(0.0, trial.min_curvature)
    descends = trial.change <= -2 / 3 * net_damping * r * r
    accept = descends and trial.new_grad_norm <= 2 * trial.damping * r + trial.residual
    return accept, trial.H / 2 if accept else 2 * trial.H


def adan_plus(trial: Trial) -> tuple[bool, float]:
    if not math.isfinite(trial.change):
        return False, 4 * trial.H
    return True, observed_H(trial.gradient_error, trial.step_norm, trial.H)


def observed_H(gradient_error: float, step_norm: float, H: float) -> float:
    """Mishchenko 2021: max(‖g₊ − g − Gs‖/r², H/2), where his H is a third of ours."""
    return max(3 * gradient_error / step_norm / step_norm if step_norm else 0.0, H / 2)


_SUFFICIENT_DECREASE = 0.1  # the usual threshold of trust-region and adaptive cubic methods


def auto(trial: Trial) -> tuple[bool, float]:
    """Accept a tenth of the cubic model's decrease, and set H by the step length it should give.

    Any H that passes the papers' model test passes this one, so their rates hold up to the
    constant. Aiming at a length, rather than doubling, crosses many decades of H in one trial.
    """
    if not math.isfinite(trial.change):
        return False, _H_for_length(trial, 0.1)
    agreement = trial.change / trial.quadratic_change if trial.quadratic_change else 1.0
    promised = min(trial.model_change, trial.quadratic_change / 4)
    if not trial.change <= _SUFFICIENT_DECREASE * promised:
        return False, _H_for_length(trial, _best_fraction(trial))
    # The bands are those of trust regions. λ goes with √H, so H must move by larger factors.
    next_H, error = trial.H, abs(1 - agreement)
    if agreement < 0.3:
        next_H = _H_for_length(trial, 0.85)
    elif error < 0.003:
        # Less damping than this gains nothing, and lets rounding move along flat directions.
        next_H /= 1000 if trial.damping > 0.001 * trial.curvature else 1
    elif agreement > 0.7 and trial.damping > 0.03 * trial.curvature:
        next_H /= 30 if agreement > 0.9 else 4
    if trial.attempt:
        # Some of the rise after a rejection was for that one direction only.
        next_H = min(next_H, math.sqrt(trial.H) * math.sqrt(trial.first_H))
    return True, next_H


auto.refine = True  # type: ignore[attr-defined]


_BOLD_DECREASE = 0.01
_BOLD_RELIEF = {0.01: 1000, 0.1: 16}
"""By which H falls, if the first trial has missed its promise by less than this share."""


def bold(trial: Trial) -> tuple[bool, float]:
    """What "auto" means on a sum of squares: keep a step that gains little, and lower H even then.

    On networks that reaches far lower losses than steps which the model predicts well.
    """
    agreement = trial.change / trial.quadratic_change
    if not agreement >= _BOLD_DECREASE:
        return False, trial.H * 4 ** max(1, trial.attempt // 3)
    falls = (fall for limit, fall in _BOLD_RELIEF.items() if abs(1 - agreement) < limit)
    return True, trial.H / (2 if trial.attempt else next(falls, 4))


def refines(search: Search) -> bool:
    """Whether a search asks for the refinements, which leave the papers' iterates behind."""
    return bool(getattr(search, "refine", False))


def _best_fraction(trial: Trial) -> float:
    """Where along the step a cubic through the observed loss is least, kept within [0.1, 0.5]."""
    bend = trial.curvature * trial.step_norm * trial.step_norm
    slope, excess = trial.quadratic_change - bend / 2, trial.change - trial.quadratic_change
    root = math.sqrt(max(0.0, bend * bend - 12 * excess * slope))
    return min(0.5, max(0.1, -2 * slope / (bend + root))) if bend + root > 0 else 0.5


def _H_for_length(trial: Trial, fraction: float) -> float:
    """The H that would shorten the step to `fraction`, were its curvature the only one."""
    if trial.damping <= 0:
        return 4 * trial.H
    ratio = 1 + (1 / fraction - 1) * max(0.0, trial.curvature + trial.damping) / trial.damping
    if trial.cubic:
        return trial.H * ratio / fraction
    return trial.H * max(ratio * ratio, 1 / fraction**2)


NAMES = ("auto", "fixed", "increasing", "doubling", "adan", "adan+")


def named_search(name: str, given_H: float | None) -> Search:
    if name == "fixed":
        return fixed(given_H or 0.0)
    if name == "doubling":
        return doubling(given_H or 0.0)
    return {"auto": auto, "increasing": increasing, "adan": adan, "adan+": adan_plus}[name]
