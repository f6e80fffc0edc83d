"""Norms and scaling functions: how the length of a step is measured."""

from .metric import EUCLIDEAN, Metric

__all__ = ["EUCLIDEAN", "Metric"]
