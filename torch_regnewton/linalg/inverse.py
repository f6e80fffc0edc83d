"""The inverse of a curvature that may be singular, told apart from one that is badly scaled."""

from typing import NamedTuple

import torch
from torch import Tensor

from .operator import identity
from .portable import cholesky_inverse, eigh

_MARGIN = 8  # roundings of a matrix's entries


class Inverse(NamedTuple):
    """Of matrices along any leading dimensions."""

    matrix: Tensor
    """It is right for all combinations of parameters that have no part along `flat`."""
    flat: Tensor
    """Orthonormal columns, and zero ones, for parameters that have been multiplied by `scale`."""
    scale: Tensor
    is_negative: Tensor
    """There is a direction of negative curvature."""

    def is_unknown(self, rows: Tensor, least: float) -> Tensor:
        """Whether each of these combinations of the parameters has a part along `flat`."""
        rows = rows / self.scale[:, None]
        return (rows @ self.flat).square().sum(2) > least ** (2 / 3) * rows.square().sum(2)


def least_curvature(size: int, dtype: torch.dtype, of_jacobian: torch.dtype | None = None) -> float:
    """That rounding leaves visible beside a unit diagonal, in a Hessian or in JᵀJ."""
    squared = 0.0 if of_jacobian is None else size * (_MARGIN * torch.finfo(of_jacobian).eps) ** 2
    return max(_MARGIN * size**0.5 * torch.finfo(dtype).eps, squared)


def invert(matrices: Tensor, least: float) -> Inverse:
    """Matrices of shape (count, size, size). Those that are not finite give NaN."""
    scale = matrices.diagonal(dim1=1, dim2=2).abs().sqrt()
    scale = scale.where(scale > 0, 1)
    outer, unit = scale[:, :, None] * scale[:, None], identity(scale.shape[1], scale)
    is_finite = matrices.isfinite().all(2, keepdim=True).all(1, keepdim=True)
    balanced = (matrices / outer).where(is_finite, unit)
    factors, failed = torch.linalg.cholesky_ex(balanced)
    inverses = cholesky_inverse(factors.where(failed[:, None, None] == 0, unit))
    flat, is_negative = torch.zeros_like(inverses), torch.zeros_like(failed, dtype=torch.bool)
    is_doubtful = (failed != 0) | ~(inverses.diagonal(dim1=1, dim2=2).sum(1) * least < 0.01)
    if len(doubtful := is_doubtful.nonzero()[:, 0]):
        values, axes = eigh(balanced[doubtful])
        is_seen = values.abs() > least * values.abs().amax(1, keepdim=True).clamp_min(1)
        inverses[doubtful] = (axes * values.reciprocal().where(is_seen, 0)[:, None]) @ axes.mT
        flat[doubtful], is_negative[doubtful] = (
            axes * ~is_seen[:, None],
            (is_seen & (values < 0)).any(1),
        )
    return Inverse((inverses / outer).where(is_finite, torch.nan), flat, scale, is_negative)


def with_infinities(covariance: Tensor, is_unknown: Tensor) -> Tensor:
    """What the data do not identify has an infinite variance, and no covariance with anything."""
    is_lost = is_unknown[..., :, None] | is_unknown[..., None, :]
    covariance = covariance.masked_fill(is_lost, torch.nan)
    covariance.diagonal(dim1=-2, dim2=-1).masked_fill_(is_unknown, torch.inf)
    return covariance
