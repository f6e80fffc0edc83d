"""The global minimizer of a diagonal cubic model (Nesterov and Polyak 2006, §5.1)."""

import math

import torch
from torch import Tensor

_MAX_ITERATIONS = 200  # only a guard: the iteration is monotone, and quadratic near the root


def minimize_cubic(values: Tensor, gradient: Tensor, H: float) -> tuple[Tensor, float]:
    """Minimize cᵀy + ½Σθᵢyᵢ² + (H/6)‖y‖³ for ascending θ. Returns y and λ = H‖y‖/2.

    The unknown is δ = λ − max(0, −θ₀) rather than λ: near the hard case δ is far below
    λ's rounding error, and y₀ = −c₀/δ still comes out right.
    """
    limits = torch.finfo(values.dtype)
    least_shift = max(0.0, -float(values[0]))
    gaps = values + least_shift

    # Each |yᵢ| ≤ 2λ/H bounds δ from below, and from below Newton's iteration is monotone.
    excess = (H / 2 * gradient.abs() - gaps * least_shift).clamp_min(0)
    half_sum = (gaps + least_shift) / 2
    bounds = excess / (half_sum + torch.hypot(half_sum, excess.sqrt())).clamp_min(limits.tiny)
    delta = float(bounds.max())

    for _ in range(_MAX_ITERATIONS):
        shifted = (gaps + delta).clamp_min(limits.tiny)
        y = -gradient / shifted
        shift = least_shift + delta
        length, radius = float(y.norm()), 2 * shift / H
        if delta == 0 and length <= radius:
            # The hard case: make up the length along the lowest eigenvector.
            y[0] = math.sqrt((radius - length) * (radius + length))
            break
        if length <= radius * (1 + 4 * limits.eps) or radius == 0:
            break
        # Newton's step on 1/‖y‖ − H/(2λ), which is concave and nearly linear in δ.
        slope = float(((y / length).square() / shifted).sum()) + length / radius / shift
        increment = (length / radius - 1) / slope
        if not increment > limits.eps * delta:
            break
        delta += increment
    return y, shift
