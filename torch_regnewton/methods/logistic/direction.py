"""s ≈ −(G + diag(shift))⁻¹g."""

from torch import Tensor

from ...curvature.logistic.hessian import SampledHessian
from ...curvature.logistic.preconditioner import Preconditioners
from ...geometry import EUCLIDEAN
from ...linalg.cg import conjugate_gradients

_TOLERANCE = 0.3  # about the error of the sample
_MAX_PRODUCTS = 200  # by then a new point, with new curvature, gains more


def newton_direction(
    hessian: SampledHessian, preconditioners: Preconditioners, gradient: Tensor, shift: Tensor
) -> Tensor:
    if not gradient.any():
        return gradient
    path = conjugate_gradients(
        lambda v: hessian(v).addcmul_(shift, v),
        -gradient,
        shift=0.0,
        metric=EUCLIDEAN,
        preconditioner=preconditioners.of(hessian, shift),
        tolerance=_TOLERANCE,
        max_iterations=_MAX_PRODUCTS,
    )
    preconditioners.spend(hessian.products)
    legs = path.legs[:-1] if path.indefinite and len(path.legs) > 1 else path.legs
    return sum(legs[1:], legs[0])
