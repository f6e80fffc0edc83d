"""Standard errors of a fit, and gradients through it."""

from .errors import covariance
from .gradients import solution
from .result import Covariance

__all__ = ["Covariance", "covariance", "solution"]
