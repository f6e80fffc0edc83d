"""Newton's method with gradient regularization."""

from ..methods.regularized import REGULARIZED
from .adaptive import AdaptiveNewton


class RegNewton(AdaptiveNewton):
    """Gradient-regularized Newton (Mishchenko 2021; Doikov and Nesterov 2023).

        λ = √(H‖g‖*/3),    s = −(G + λB)⁻¹g

    On a convex loss with an L-Lipschitz Hessian it converges at the rate O(1/k²) from any
    start, and superlinearly near a strict minimum. Negative curvature is added to λ, so it
    descends on other losses too. H is searched for, and no argument needs tuning. By default G is
    the cheapest curvature that serves, and `curvature="hessian"` makes it exact at every step.

    >>> import torch
    >>> x = torch.tensor([30.0, -40.0], requires_grad=True)
    >>> report = RegNewton([x]).minimize(lambda: (1 + (x - 2) ** 2).sqrt().sum())
    >>> report.converged, x.detach()
    (True, tensor([2., 2.]))
    """

    _rule = REGULARIZED
    _takes_scaling_functions = True
