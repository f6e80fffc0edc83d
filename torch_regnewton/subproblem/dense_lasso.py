"""argmin gᵀs + ½sᵀAs + Σ weightⱼ|xⱼ + sⱼ| for a matrix A ≻ 0, by a primal-dual interior method.

It takes about twenty factorizations however badly A is conditioned. With x + s = u − v and
z = g + As, the central path is u·(weight + z) = v·(weight − z) = μ.
"""

import torch
from torch import Tensor

from ..linalg.restricted import restricted_solver

_MAX_ITERATIONS = 50
_CENTRING, _TO_BOUNDARY = 0.1, 0.99
_ACCURACY = 1e-3  # of the gain


def dense_lasso(A: Tensor, g: Tensor, weights: Tensor, x: Tensor) -> Tensor:
    """The step s. Where x + s should be zero, it is exactly."""
    penalized, diagonal = weights > 0, A.diagonal()
    bound = weights.where(penalized, 1)
    margin = (bound * (x.abs() + g.abs() / diagonal))[penalized].mean() / bound + bound / diagonal
    u, v = x.clamp_min(0) + margin, margin - x.clamp_max(0)
    s, z = torch.zeros_like(x), torch.zeros_like(x)

    def change(step: Tensor) -> float:
        end = x + step  # it rounds a tiny step away, so it only tells who changes sign
        growth = (x.sign() * step).where(end * x > 0, end.abs() - x.abs())
        return float(step @ torch.addmv(g, A, step, alpha=0.5) + weights @ growth)

    best, noise = s, 100 * torch.finfo(x.dtype).eps * float(weights @ x.abs())
    for _ in range(_MAX_ITERATIONS):
        a, b = bound + z, bound - z
        gap, give = (u * a + v * b)[penalized], u / a + v / b
        if gap.sum() <= max(-_ACCURACY * change(s), noise):
            held = penalized & (give * diagonal < 1)
            start = (-x).where(held, s)
            slope = torch.addmv(g + weights * (x + s).sign(), A, start)
            exact = start - restricted_solver(A, torch.zeros_like(x).masked_fill_(held, torch.inf))(
                slope
            )
            best = min(best, start, exact.where(~held, start), key=change)
            if change(best) <= (1 - 10 * _ACCURACY) * change(s) + noise:
                return best
        mu = _CENTRING * gap.mean() / 2
        pull, stiffness = mu / a - u - mu / b + v, penalized / give
        residual = z - torch.addmv(g, A, s)
        ds = restricted_solver(A, stiffness)(residual + pull * stiffness)
        dz = (pull - ds) * stiffness
        du, dv = ((mu - u * dz) / a - u) * penalized, ((mu + v * dz) / b - v) * penalized
        steepest = float(-torch.stack([du / u, dv / v, dz / a, -dz / b]).min())
        if not steepest < torch.inf:
            break
        length = _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)
        s, z, u, v = (old + length * move for old, move in ((s, ds), (z, dz), (u, du), (v, dv)))
    return s if change(s) < 2 * change(best) - noise else best  # s has no exact zeros
