"""The damped Newton method for self-concordant functions."""

from ..methods.damped import DampedState, damped_step
from .concordant import ConcordantNewton
from .descriptions import other_arguments_as_in
from .regularized import RegNewton


@other_arguments_as_in(RegNewton)
class DampedNewton(ConcordantNewton):
    """Newton's method for log barriers and other self-concordant losses.

    With the gradient g and the Hessian G, the step of Dvurechensky and Nesterov 2018 (2.12, 4.2) is

        ν = √(gᵀG⁻¹g),    x₊ = x − τG⁻¹g/(1 + Mν)

    It is shorter than 1/M in the norm of G, so it stays inside a barrier's domain. G must be
    positive definite.

    Args:
        params: The tensors to train, or groups of them as dicts. A group may set its own `lr` and
            `weight_decay`.
        M: The loss's constant of self-concordance. The default suits log barriers.
        adaptive: Try twice the last τ at each step, and halve it as needed. False keeps τ = 1.
        prox: Must be None, since the method takes no penalty or constraint.

    Examples:
        >>> import torch
        >>> x = torch.tensor([0.01, 5.0], requires_grad=True)
        >>> report = DampedNewton([x]).minimize(lambda: (2 * x - x.log()).sum())
        >>> report.converged, x.detach()
        (True, tensor([0.5000, 0.5000]))
    """

    _State = DampedState
    _step = staticmethod(damped_step)
