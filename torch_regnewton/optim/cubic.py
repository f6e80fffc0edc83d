"""Newton's method with cubic regularization."""

from ..iteration.adaptive import SearchState, model_at
from ..iteration.context import StepContext
from ..methods.cubic import CUBIC, is_saddle
from ..objective.point import Point
from .adaptive import AdaptiveNewton
from .descriptions import other_arguments_as_in
from .regularized import RegNewton


@other_arguments_as_in(RegNewton)
class CubicNewton(AdaptiveNewton):
    """Cubic Newton: like `RegNewton`, and it also leaves saddle points and maxima.

    With the gradient g and the Hessian G, the step is

        s = argmin gᵀs + ½sᵀGs + (H/6)‖s‖³

    (Nesterov and Polyak 2006, 3.3; with constraints, Nesterov 2006). The minimizer is the global
    one even where G has negative eigenvalues, so the run stops only where it finds no direction
    that curves down.

    Args:
        geometry: How the length of a step is measured: `"euclidean"` or a `Metric`. `"auto"` fits a
            norm to the parameters' scales, but is Euclidean under the papers' rules for H.
        solver: How the step is computed. `"lanczos"` needs only Hessian-vector products. `"dense"`
            forms the matrix and is exact, for up to 4,096 parameters. `"auto"` chooses by size.

    Examples:
        >>> import torch
        >>> x = torch.zeros(1, requires_grad=True)  # a maximum, where the gradient is zero
        >>> report = CubicNewton([x]).minimize(lambda: (x**2 - 1).square().sum())
        >>> report.converged, x.detach().abs()
        (True, tensor([1.]))
    """

    _rule = CUBIC
    _solvers = ("auto", "lanczos", "dense")

    def _is_saddle(self, context: StepContext, point: Point, state: SearchState) -> bool:
        model = model_at(self._adaptive_method, context, point, state)
        return is_saddle(model, state.H)
