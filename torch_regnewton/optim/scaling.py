"""A diagonal norm for small problems whose parameters differ widely in scale."""

import torch

from ..geometry import Metric
from ..objective.curvature import ClosureCurvature
from ..objective.point import Point
from .checkpoint import State

_FORGETTING = 0.5


def diagonal_metric(state: State, curvature: ClosureCurvature, point: Point) -> Metric | None:
    """B = the recent maxima of |diag G| (after Moré 1978), with geometric mean 1."""
    diagonal = curvature.dense(point.x).diagonal().abs().nan_to_num(0, 0, 0)
    # A sum of squares always bends this much. Saturated losses do not, and would get no bound.
    if point.loss > 0:
        diagonal = torch.maximum(diagonal, point.gradient / (2 * point.loss) * point.gradient)
    earlier = state.get("diagonal")
    if earlier is not None and earlier.shape == diagonal.shape:
        diagonal = torch.maximum(diagonal, _FORGETTING * earlier)
    state["diagonal"] = diagonal
    if not diagonal.any():
        return None
    logs = torch.where(diagonal > 0, diagonal, diagonal.max()).log()
    return Metric((logs - logs.mean()).clamp(-100, 100).exp())
