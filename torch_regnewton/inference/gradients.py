"""The fitted parameters as a differentiable function of whatever else the loss depends on."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..linalg.implicit import through_minimum
from ..monitor.warnings import warn
from ..objective.backward import derivative
from .fitted import Fitted
from .graph import flat
from .minimum import Minimum, Objective

_MOST_DENSE = 256  # parameters: a matrix takes a product for each, which CG seldom needs
_SHARE, _SHORT = 1e-4, 1e-4  # of the loss and of x: a gain and a step that are as good as none


def solution(loss: Callable[[], Tensor], params: Any, *, prox: Any = None) -> Any:
    """Tensors equal to the fitted parameters, which pass gradients on to the loss's other inputs.

    Those may be penalties, sample weights, data or an upstream network, and the weight or bounds
    of the prox. It warns if the parameters are not at a minimum, or if a solve fails.

    Args:
        loss: It takes no arguments, and returns what the fit has minimized.
        params: Tensors, a dict of them, a module or one of this package's optimizers. An optimizer
            brings its groups' `weight_decay` and `prox`.
        prox: That of the fit, for all tensors, or as a list or a dict with one for each.

    Returns:
        A tensor, a list, or for a dict or a module a dict that suits `functional_call`.

    Examples:
        >>> from torch_regnewton import RegNewton
        >>> w, ridge = torch.zeros(1, requires_grad=True), torch.tensor(1.0, requires_grad=True)
        >>> loss = lambda: ((w - 4) ** 2 + ridge * w**2).sum()  # least at 4/(1 + ridge)
        >>> _ = RegNewton([w]).minimize(loss)
        >>> torch.autograd.grad(solution(loss, w), ridge)
        (tensor(-1.),)
    """
    fitted = Fitted(params, prox)
    if not torch.is_grad_enabled():
        return fitted.form.given_back(fitted.form.typed(fitted.x))
    objective, is_dense = Objective(fitted, loss), len(fitted.x) <= _MOST_DENSE
    graph = Minimum.graph_of(fitted, loss, is_dense)
    if graph.output.numel() != 1:
        raise ValueError(
            f"loss() must return one number, but has returned {graph.output.numel():,}. Combine "
            "them as the fit did."
        )
    minimum = Minimum(objective, graph, is_dense)
    allowed = max(_SHARE * abs(float(graph.values)), _SHORT**2 * minimum.size)
    if minimum.is_saddle or minimum.gain(by_solve=False) > allowed:
        warn(
            "The parameters are not at a minimum of this loss, so gradients through them are "
            "wrong. Fit them to the end first, and pass the fit's prox, or its optimizer."
        )

    def typed(y: Tensor) -> list[Tensor]:
        return [piece.to(p.dtype) for piece, p in zip(objective.onto(y), fitted.tensors)]

    def gradient_at(y: Tensor) -> Tensor:
        y = y if y.requires_grad else y.detach().requires_grad_()
        pieces = typed(y)
        total = fitted.run(loss, pieces, {}).sum() + objective.extras(pieces)
        return derivative([total], [y], graph=True)[0]

    def solve(slope: Tensor, may_be_noise: bool) -> Tensor:
        solutions, failed = minimum.solve(slope.to(graph.x)[None])
        if not may_be_noise and failed and slope.isfinite().all():
            ending = "That part is left out" if is_dense else "CG has failed, and they are zero"
            warn(
                "Gradients through the fit are unreliable: they lead along a direction in which "
                f"the loss is flat or not convex. {ending}. Add a small ridge to the loss."
            )
        return solutions[0].to(slope)

    moved = flat(typed(through_minimum(fitted.x, gradient_at, solve)))
    return fitted.form.given_back(fitted.form.typed(fitted.x + (moved - moved.detach())))
