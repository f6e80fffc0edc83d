"""Parameters as one real vector."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.operator import precise_dtype

# Up to this size float64 solver vectors cost nothing beside the model, and they keep squared
# norms of very small or very large gradients in range.
_MAX_PRECISE_SIZE = 2**20


def real_size(tensor: Tensor) -> int:
    return tensor.numel() * (2 if tensor.is_complex() else 1)


class Layout:
    """Where each parameter lies in the flat vector: row-major, a complex number as two reals."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = list(parameters)
        self.sizes = [real_size(p) for p in parameters]
        self.size = sum(self.sizes)
        self.device = parameters[0].device
        resolutions = [torch.finfo(p.dtype).eps for p in parameters]
        self.eps = max(resolutions)
        precise = self.size <= _MAX_PRECISE_SIZE or min(resolutions) < 1e-10
        self.dtype = precise_dtype(self.device) if precise else torch.float32

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """One tensor per parameter, None for zeros, as a detached vector."""
        pieces = []
        for tensor, size in zip(tensors, self.sizes):
            if tensor is None:
                pieces.append(torch.zeros(size, dtype=self.dtype, device=self.device))
            else:
                pieces.append(_as_real(tensor.detach()).reshape(-1).to(self.device, self.dtype))
        return torch.cat(pieces)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        """Tensors of the parameters' shapes, dtypes and devices; they may be views of `vector`."""
        tensors = []
        for piece, p in zip(vector.split(self.sizes), self.parameters):
            if p.is_complex():
                piece = torch.complex(piece[0::2], piece[1::2])
            tensors.append(piece.view(p.shape).to(p.device, p.dtype))
        return tensors

    def spread(self, values: Sequence[float]) -> Tensor:
        """One number per parameter, repeated over its entries."""
        vector = torch.empty(self.size, dtype=self.dtype, device=self.device)
        for piece, value in zip(vector.split(self.sizes), values):
            piece.fill_(value)
        return vector

    def read(self) -> Tensor:
        return self.flatten(self.parameters)

    def write(self, vector: Tensor) -> None:
        # Through `.data` autograd notices no change, so a graph recorded at x can be used
        # again once x has been written back.
        for p, value in zip(self.parameters, self.unflatten(vector)):
            p.data.copy_(value)


def _as_real(tensor: Tensor) -> Tensor:
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
