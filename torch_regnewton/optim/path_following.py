"""The path-following scheme for self-concordant functions."""

from ..methods.path_following import PathState, path_following_step
from .concordant import ConcordantNewton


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

    _State = PathState
    _step = staticmethod(path_following_step)
