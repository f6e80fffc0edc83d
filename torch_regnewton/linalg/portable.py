"""Factorizations that some devices lack, as MPS lacks `eigh`. There they run on the CPU."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .operator import precise_dtype


def _anywhere(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*tensors: Tensor, **options: Any) -> Any:
        try:
            return function(*tensors, **options)
        except NotImplementedError:
            result = function(*(tensor.cpu() for tensor in tensors), **options)
        device = tensors[0].device
        if isinstance(result, Tensor):
            return result.to(device)
        return type(result)([part.to(device) for part in result])

    return call


eigh = _anywhere(torch.linalg.eigh)
qr = _anywhere(torch.linalg.qr)
solve_ex = _anywhere(torch.linalg.solve_ex)
cholesky_solve = _anywhere(torch.cholesky_solve)
cholesky_inverse = _anywhere(torch.cholesky_inverse)


def safe_cholesky(matrices: Tensor) -> Tensor:
    """Factorize, inflating the diagonal as far as rounding makes necessary."""
    limits = torch.finfo(matrices.dtype)
    diagonal = matrices.diagonal(dim1=-2, dim2=-1)
    inflation = 16 * limits.eps
    while True:
        diagonal.mul_(1 + inflation).add_(limits.tiny**0.5)
        factor, failed = torch.linalg.cholesky_ex(matrices)
        if not failed.any() or inflation > 1:
            return factor
        inflation *= 100


def factored_solve(factor: Tensor, rows: Tensor) -> Tensor:
    """rows·(LLᵀ)⁻¹, by triangular solves, which every device has."""
    half = torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)
    return torch.linalg.solve_triangular(factor, half, upper=False, left=False)


def on_device(tensor: Tensor, device: torch.device) -> Tensor:
    """float64 becomes float32 where the device lacks it."""
    dtype = precise_dtype(device) if tensor.dtype == torch.float64 else tensor.dtype
    return tensor.to(dtype).to(device)
