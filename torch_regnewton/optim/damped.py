"""The damped Newton method for self-concordant functions."""

from ..methods.damped import DampedState, damped_step
from .concordant import ConcordantNewton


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

    _State = DampedState
    _step = staticmethod(damped_step)
