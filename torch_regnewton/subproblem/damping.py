"""The papers' relations among H, the damping λ and a step's length, in one place.

Regularized Newton has λ = √(H‖g‖*/3), and cubic Newton λ = H‖s‖/2.
"""

import math

REACH = 30.0  # times ‖x‖: long enough not to damp a step that Newton gets right
_H_RANGE = 1e-150, 1e150  # the product of two such numbers still fits a double


def bounded(H: float) -> float:
    return min(max(H, _H_RANGE[0]), _H_RANGE[1])


def damping_for_H(H: float, grad_norm: float) -> float:
    return math.sqrt(H / 3) * math.sqrt(grad_norm)


def H_for_damping(damping: float, grad_norm: float, cubic_length: float | None = None) -> float:
    """Of a regularized step, or else of a cubic one of that length."""
    if cubic_length is None:
        return bounded(3 * damping / grad_norm * damping)
    return bounded(2 * damping / cubic_length)


def H_for_length(length: float, grad_norm: float) -> float:
    """The H for which a regularized step without curvature is this long."""
    return bounded(3 * grad_norm / length / length) if grad_norm and length else 1.0


def first_H(extent: float, grad_norm: float) -> float:
    """Where a search starts: damping only rules out steps far longer than x, of this `extent`."""
    return H_for_length(REACH * extent, grad_norm)


def H_for_share(share: float, grad_norm: float, cubic: bool) -> float:
    """Where G is the norm's own matrix: the H for which the step is this share of Newton's."""
    return H_for_damping(1 / share - 1, grad_norm, share * grad_norm if cubic else None)


def share_for_H(H: float, grad_norm: float, cubic: bool) -> float:
    """The inverse of `H_for_share`: 1/(1 + λ)."""
    if cubic:
        return 2 / (1 + math.sqrt(1 + 2 * H * grad_norm))
    return 1 / (1 + math.sqrt(H * grad_norm / 3))
