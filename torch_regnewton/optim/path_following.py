"""The path-following scheme for self-concordant functions."""

from ..methods.path_following import PathState, path_following_step
from .concordant import ConcordantNewton
from .damped import DampedNewton
from .descriptions import other_arguments_as_in


@other_arguments_as_in(DampedNewton)
class PathFollowingNewton(ConcordantNewton):
    """Path following, for self-concordant losses from a far start.

    It follows the points where the gradient g is t times the first gradient c, from t = 1 to the
    minimum at t = 0 (Dvurechensky and Nesterov 2018, 3.5 and 4.1):

        t₊ = max(0, t − γ/(M‖c‖ₓ*)),    x₊ = x − G⁻¹(g − t₊c)

    The Hessian G must be positive definite.

    Args:
        adaptive: Try twice the last γ at each step, and halve it until x₊ is close to the path.
            False keeps γ = 0.1125.

    Examples:
        >>> import torch
        >>> x = torch.tensor([0.01, 5.0], requires_grad=True)
        >>> report = PathFollowingNewton([x]).minimize(lambda: (2 * x - x.log()).sum())
        >>> report.converged, x.detach()
        (True, tensor([0.5000, 0.5000]))
    """

    _State = PathState
    _step = staticmethod(path_following_step)
