"""Student's quantiles, which torch lacks. SciPy is too large a dependency for one function."""

import math
from statistics import NormalDist

import numpy as np

_NEARLY_NORMAL = 1e5  # degrees of freedom, from which one term of the series in 1/ν is exact
_NODES, _BISECTIONS = 96, 60


def two_sided_quantile(level: float, freedom: float) -> float:
    """The t with P(|T| ≤ t) = level. With t = √ν·tan θ, that chance is an integral of cos^(ν−1)."""
    z = NormalDist().inv_cdf((1 + level) / 2)
    if freedom >= _NEARLY_NORMAL:
        return z + (z**3 + z) / (4 * freedom)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    factor = math.exp(math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)) / math.sqrt(
        math.pi
    )
    low, high = 0.0, min(math.pi / 2, 12 / math.sqrt(freedom))
    for _ in range(_BISECTIONS):
        angle = (low + high) / 2
        chance = factor * angle * (weights @ np.cos(angle * (nodes + 1) / 2) ** (freedom - 1))
        low, high = (angle, high) if chance < level else (low, angle)
    return math.sqrt(freedom) * math.tan(angle)
