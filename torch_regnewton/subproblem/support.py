"""The cubic regularization of a support function (Nesterov 2006, §2)."""

import math

import torch
from torch import Tensor

from ..geometry import EUCLIDEAN, Metric
from ..linalg.operator import Curvature
from ..prox import Penalty
from .balance import balance
from .composite import composite_model
from .smooth import EXACT_TOLERANCE


class _Flat(Curvature):
    convex = True

    def __call__(self, v: Tensor) -> Tensor:
        return torch.zeros_like(v)


def support_point(
    center: Tensor, slope: Tensor, beta: float, metric: Metric, penalty: Penalty | None
) -> Tensor:
    """π_β(s) = argmax sᵀ(y − x₀) − (β/3)‖y − x₀‖³ − ψ(y), for x₀ = `center` and s = `slope`."""
    damping = math.sqrt(beta) * math.sqrt(metric.dual_norm(slope))
    if penalty is None:
        return center + metric.solve(slope) / damping if damping else center
    steps = 1.0 if metric is EUCLIDEAN else 1 / metric.diagonal(center)
    if metric is not EUCLIDEAN and not (metric.is_diagonal and penalty.admits(steps)):
        model = composite_model(center, -slope, _Flat(), metric, penalty, "cg", EXACT_TOLERANCE)
        return model.cubic(2 * beta).target

    def point_at(damping: float) -> Tensor:
        return penalty.prox(center + steps * slope / damping, steps / damping)

    steepness = metric.dual_norm(penalty.subgradient(center, -slope, steps))
    if steepness == 0:
        return center
    guess, tolerance = math.sqrt(beta) * math.sqrt(steepness), 16 * torch.finfo(slope.dtype).eps
    return point_at(
        balance(lambda damping: metric.norm(point_at(damping) - center), 2 * beta, guess, tolerance)
    )
