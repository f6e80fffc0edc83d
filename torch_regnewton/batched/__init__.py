"""Thousands of small, independent fits in one call."""

from .fit import least_squares, minimize
from .result import BatchedFit

__all__ = ["BatchedFit", "least_squares", "minimize"]
