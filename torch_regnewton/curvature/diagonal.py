"""A diagonal norm for small problems whose parameters differ widely in scale."""

import torch
from torch import Tensor

from ..geometry import Metric
from .base import ClosureCurvature

_FORGETTING = 0.5  # a maximum that never falls would hold back a parameter that has left a wall


def recent_diagonal(curvature: ClosureCurvature, earlier: Tensor | None) -> Tensor:
    """The recent maxima of |diag G| (after Moré 1978)."""
    point = curvature.point
    diagonal = curvature.dense(point.x).diagonal().abs().nan_to_num(0, 0, 0)
    # A sum of squares always bends this much. Saturated losses do not, and would get no bound.
    if point.loss > 0:
        diagonal = torch.maximum(diagonal, point.gradient / (2 * point.loss) * point.gradient)
    if earlier is not None and earlier.shape == diagonal.shape:
        diagonal = torch.maximum(diagonal, _FORGETTING * earlier)
    return diagonal


def diagonal_metric(diagonal: Tensor) -> Metric | None:
    """B in proportion to `diagonal`, with geometric mean 1."""
    if not diagonal.any():
        return None
    logs = torch.where(diagonal > 0, diagonal, diagonal.max()).log()
    return Metric((logs - logs.mean()).clamp(-100, 100).exp())
