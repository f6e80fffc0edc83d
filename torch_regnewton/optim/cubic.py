"""Newton's method with cubic regularization."""

from ..methods.adaptive import model_at
from ..methods.context import StepContext
from ..methods.cubic import CUBIC, is_saddle
from ..objective.point import Point
from ..stochastic.switch import AdaptiveState
from .adaptive import AdaptiveNewton


class CubicNewton(AdaptiveNewton):
    """Cubic Newton (Nesterov and Polyak 2006; with constraints, Nesterov 2006).

        s = argmin gᵀs + ½sᵀGs + (H/6)‖s‖³

    The minimizer is global also where G is indefinite, so the method leaves saddles and
    maxima, and stops only where it finds no negative curvature.

    >>> import torch
    >>> x = torch.zeros(1, requires_grad=True)  # a maximum, where the gradient is zero
    >>> report = CubicNewton([x]).minimize(lambda: (x**2 - 1).square().sum())
    >>> report.converged, x.detach().abs()
    (True, tensor([1.]))
    """

    _rule = CUBIC
    _solvers = ("auto", "lanczos", "dense")

    def _is_saddle(self, context: StepContext, point: Point, state: AdaptiveState) -> bool:
        model = model_at(self._adaptive_method, context, point, state.search)
        return is_saddle(model, state.search.H)
