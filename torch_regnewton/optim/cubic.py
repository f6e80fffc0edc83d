"""Newton's method with cubic regularization."""

from ..objective.point import Point
from ..subproblem.step import Step
from .local import Local
from .run import Run
from .searched import SearchedNewton


class CubicNewton(SearchedNewton):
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

    _cubic = True
    _solvers = ("auto", "lanczos", "dense")

    def _propose(self, local: Local, H: float, grad_norm: float) -> Step:
        return local.cubic(H)  # (2.4)

    def _is_saddle(self, run: Run, point: Point) -> bool:
        local = self._local(run, point)
        if not local.finds_negative_curvature():
            return False
        # The stationarity measure of §3 weighs curvature against the gradient: a network always
        # has a little negative curvature, which gains no more than the gradient that is left.
        H = run.state.get("H")
        if H is None or point.gradient_size == 0:
            return True
        least = local.cubic(H).min_curvature
        return least * least > H * local.geometry.dual_norm(point.subgradient)
