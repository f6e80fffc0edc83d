"""s ≈ −(G + diag(shift))⁻¹g, on all weights or on those that a lasso leaves free."""

import torch
from torch import Tensor

from ...curvature.logistic.hessian import SampledHessian
from ...curvature.logistic.preconditioner import Preconditioners
from ...geometry import EUCLIDEAN
from ...linalg.cg import conjugate_gradients
from ...linalg.operator import Operator

_TOLERANCE = 0.3  # about the error of the sample
_MAX_PRODUCTS = 200  # by then a new point, with new curvature, gains more
_MAX_FACES = 4  # each costs a solve
_LANDED = 0.7  # of the gain that the step promised before it was clipped
_FEWEST_NEWCOMERS = 8  # for each output
_MAX_HALVINGS = 30


def newton_direction(
    hessian: SampledHessian, preconditioners: Preconditioners, gradient: Tensor, shift: Tensor
) -> Tensor:
    return _solve(
        lambda v: hessian(v).addcmul_(shift, v), -gradient, preconditioners.of(hessian, shift)
    )


def lasso_direction(
    hessian: SampledHessian,
    preconditioners: Preconditioners,
    slope: Tensor,
    shift: Tensor,
    x: Tensor,
    free: Tensor,
) -> Tensor:
    """A step of the `free` entries that changes no sign. `slope` is the shortest subgradient.

    A weight that would cross zero is held there, and the others are solved for again.
    """
    lasso = hessian.problem.lasso
    assert lasso is not None
    sides = x.where(x != 0, -slope).sign_().mul_(lasso > 0)

    def system(v: Tensor) -> Tensor:
        return hessian(v).addcmul_(shift, v)

    def clipped(move: Tensor) -> tuple[Tensor, Tensor, float]:
        move = (-x).where((x + move) * sides < 0, move)
        product = system(move)
        return move, slope + product, float(move @ slope.add(product, alpha=0.5))

    step, residual, first, best, least = torch.zeros_like(x), slope, None, None, 0.0
    for _ in range(_MAX_FACES):
        move = _solve(
            lambda v, free=free: system(v).mul_(free),  # type: ignore[misc]
            -residual * free,
            preconditioners.of(hessian, shift, free),
        )
        first, aim = move if first is None else first, step + move
        promised = float(step @ (slope + residual) + move @ residual) / 2
        step, residual, value = clipped(aim)
        if value < least:
            best, least = step, value
        if value <= _LANDED * promised:
            break
        free = free & (step == aim)
    for _ in range(_MAX_HALVINGS if best is None else 0):
        assert first is not None
        first = first / 3
        step, _, value = clipped(first)
        if value < 0:
            return step
    return torch.zeros_like(x) if best is None else best


def free_entries(x: Tensor, slope: Tensor, lasso: Tensor, metric: Tensor, outputs: int) -> Tensor:
    """The working set: the support, and the zeros that are pulled hardest.

    It grows by a share at a time, since most of what is pulled at first ends at zero.
    """
    free = (x != 0) | (lasso == 0)
    pull = slope.square().div_(metric).masked_fill_(free, 0)
    count = min(len(x), max(_FEWEST_NEWCOMERS * outputs, int(free.sum())))
    return free | ((pull > 0) & (pull >= pull.topk(count, sorted=False).values.min()))


def _solve(system: Operator, rhs: Tensor, preconditioner: Operator) -> Tensor:
    if not rhs.any():
        return rhs
    path = conjugate_gradients(
        system,
        rhs,
        shift=0.0,
        metric=EUCLIDEAN,
        preconditioner=preconditioner,
        tolerance=_TOLERANCE,
        max_iterations=_MAX_PRODUCTS,
    )
    legs = path.legs[:-1] if path.indefinite and len(path.legs) > 1 else path.legs
    return sum(legs[1:], legs[0])
