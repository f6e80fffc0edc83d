"""Norms and scaling functions: how the length of a step is measured."""

from .check import check_geometry
from .metric import EUCLIDEAN, Metric
from .protocol import Geometry
from .scaling import Entropy, Scaling

__all__ = ["EUCLIDEAN", "Entropy", "Geometry", "Metric", "Scaling", "check_geometry"]
