"""The orthonormal cosine transform (DCT-II) along a tensor's last axes, of any lengths."""

import functools
import math

import torch
from torch import Tensor

_MOST_DENSE = 208  # entries of an axis, up to which one matrix product is faster than an FFT


def cosine_transform(values: Tensor, axes: int, inverse: bool = False) -> Tensor:
    shape = values.shape
    for axis in range(-1, -axes - 1, -1):
        length = shape[axis]
        if length > _MOST_DENSE:
            by_fft = _inverse_by_fft if inverse else _by_fft
            values = by_fft(values.movedim(axis, -1)).movedim(-1, axis)
            continue
        matrix = _matrix(length, values.dtype, values.device)
        values = times_along(matrix.mT if inverse else matrix, values, axis)
    return values


def times_along(matrix: Tensor, values: Tensor, axis: int) -> Tensor:
    """Multiply each line along `axis`, which is counted from the end."""
    if axis == -1:
        return values @ matrix.mT
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    product = matrix @ values.reshape(-1, values.shape[axis], after.numel())
    return product.view(*before, -1, *after)


@functools.lru_cache(16)
def _matrix(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    k = torch.arange(length, dtype=torch.float64, device="cpu")
    matrix = torch.outer(k, k + 0.5).mul_(math.pi / length).cos_().mul_(math.sqrt(2 / length))
    matrix[0] /= math.sqrt(2)
    return matrix.to(dtype).to(device)


def _by_fft(values: Tensor) -> Tensor:
    """With the even entries first and the odd ones reversed, one FFT does it (Makhoul 1980)."""
    length = values.shape[-1]
    shuffled = torch.cat([values[..., ::2], values[..., 1::2].flip(-1)], dim=-1)
    turned = torch.fft.rfft(shuffled).mul_(_phases(length, values.dtype, values.device))
    return torch.cat([turned.real, turned.imag[..., 1 : (length + 1) // 2].flip(-1).neg_()], dim=-1)


def _inverse_by_fft(values: Tensor) -> Tensor:
    length, half = values.shape[-1], (values.shape[-1] + 1) // 2
    upper = torch.nn.functional.pad(values[..., half:].flip(-1).neg_(), (1, 0))
    turned = torch.complex(values[..., : length // 2 + 1], upper)
    shuffled = torch.fft.irfft(turned.div_(_phases(length, values.dtype, values.device)), length)
    result = torch.empty_like(shuffled)
    result[..., ::2], result[..., 1::2] = shuffled[..., :half], shuffled[..., half:].flip(-1)
    return result


@functools.lru_cache(4)
def _phases(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    k = torch.arange(length // 2 + 1, dtype=torch.float64, device="cpu")
    sizes = torch.full_like(k, math.sqrt(2 / length))
    sizes[0] /= math.sqrt(2)
    return torch.polar(sizes.to(dtype), k.mul_(-math.pi / 2 / length).to(dtype)).to(device)
