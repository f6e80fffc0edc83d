"""The path-following scheme for self-concordant functions."""

from typing import Any

from torch import Tensor

from ..objective.point import Point
from ..subproblem.newton import NotPositiveDefinite
from .concordant import ConcordantNewton, local_norm
from .precision import loss_noise
from .run import Outcome, Run, scale_by_lr

BETA, GAMMA = 0.026, 0.1125  # (3.3)
_MAX_TRIALS = 60

Place = dict[str, Any]
"""Where x stands to the path: c, t, `correction` = G⁻¹(g − tc) and `tangent` = G⁻¹c."""


class PathFollowingNewton(ConcordantNewton):
    """Path following (Dvurechensky and Nesterov 2018, 3.5 and 4.1).

        t₊ = max(0, t − γ/(M‖c‖ₓ*)),    x₊ = x − G⁻¹(g − t₊c)

    For a loss that is self-concordant with constant `M`. It follows the points where ∇f = tc,
    with c = ∇f(x₀), from t = 1 to the minimum at t = 0. With `adaptive=False`, γ = 0.1125.
    Otherwise each step tries twice the last γ, and halves it until x₊ is close to the path.

    >>> import torch
    >>> x = torch.tensor([0.01, 5.0], requires_grad=True)
    >>> report = PathFollowingNewton([x]).minimize(lambda: (2 * x - x.log()).sum())
    >>> report.converged, x.detach()
    (True, tensor([0.5000, 0.5000]))
    """

    def _iterate(self, run: Run, point: Point) -> Outcome:
        place = run.state.pop("place", None)
        if place is None:
            place = _new_path(point, self._local(run, point).solve(point.gradient))
        direction = place["correction"] + place["t"] * place["tangent"]
        nu, M = self._constant(run, point, direction)
        arrived = M * nu <= 1 / 2 if self._adaptive else place["t"] == 0 or M * nu <= BETA
        if arrived:
            return self._newton_step(run, point, direction, M, 1.0)[0]

        gamma = 2 * run.state.get("gamma", GAMMA) if self._adaptive else GAMMA
        for trials in range(1, _MAX_TRIALS + 1):
            c, t, tangent = place["c"], place["t"], place["tangent"]
            t_new = max(0.0, t - gamma / (M * local_norm(c, tangent)))  # (3.5)
            new = run.objective.evaluate(point.x - place["correction"] - (t - t_new) * tangent)
            descends = new.loss <= point.loss + loss_noise(point) or not self._adaptive
            if new.finite and descends and (reached := self._locate(run, new, c, t_new, M)):
                end = scale_by_lr(run.objective, point, new)
                # A step scaled by lr leaves the path, and the next starts one of its own.
                run.state.update(gamma=gamma, place=reached if end is new else None)
                return Outcome(end, H=2 * M, trials=trials)
            if gamma <= GAMMA or t == 0:  # by Theorem 2, M is too small; x is on a path of its own
                place = _new_path(point, direction)
            gamma /= 2
        return Outcome(point, "stalled", 2 * M, trials=_MAX_TRIALS)

    def _locate(self, run: Run, point: Point, c: Tensor, t: float, M: float) -> Place | None:
        """None if an adaptive step to this point is to be rejected."""
        local, offset = self._local(run, point), point.gradient - t * c
        try:
            correction = local.solve(offset)
            if self._adaptive and local_norm(offset, correction) > BETA / M:  # (3.4)
                return None
            tangent = local.solve(c) if t else correction
        except NotPositiveDefinite:
            if self._adaptive:  # a long step may have crossed the edge of the domain
                return None
            raise
        return {"c": c, "t": t, "correction": correction, "tangent": tangent}


def _new_path(point: Point, direction: Tensor) -> Place:
    """The path that starts at `point`, given G⁻¹g there."""
    return {"c": point.gradient, "t": 1.0, "correction": 0 * direction, "tangent": direction}
