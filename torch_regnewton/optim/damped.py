"""The damped Newton method for self-concordant functions."""

from ..objective.point import Point
from .concordant import ConcordantNewton
from .run import Outcome, Run


class DampedNewton(ConcordantNewton):
    """Damped Newton (Dvurechensky and Nesterov 2018, 2.12 and 4.2).

        ν = √(gᵀG⁻¹g),    x₊ = x − τG⁻¹g/(1 + Mν)

    For a loss that is self-concordant with constant `M`; the default suits log barriers. With
    `adaptive=False`, τ = 1. Otherwise each step tries twice the last τ and halves it as needed.
    The step is shorter than 1/M in the local norm, so it stays inside a barrier's domain.

    >>> import torch
    >>> x = torch.tensor([0.01, 5.0], requires_grad=True)
    >>> report = DampedNewton([x]).minimize(lambda: (2 * x - x.log()).sum())
    >>> report.converged, x.detach()
    (True, tensor([0.5000, 0.5000]))
    """

    def _iterate(self, run: Run, point: Point) -> Outcome:
        direction = self._local(run, point).solve(point.gradient)
        nu, M = self._constant(run, point, direction)
        # In the region of quadratic convergence a τ above 1 would overshoot.
        tau = 2 * run.state.get("tau", 1.0) if self._adaptive and M * nu > 1 / 2 else 1.0
        while tau > 1 and M * tau * nu / (1 + M * nu) >= 1:
            tau /= 2
        outcome, fraction = self._newton_step(run, point, direction, M, tau / (1 + M * nu))
        run.state["tau"] = fraction * (1 + M * nu)
        return outcome
