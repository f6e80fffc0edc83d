"""Parameters as one real vector."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..linalg.operator import all_equal, has_fast_float64, precise_dtype
from .torch_compat import copy_all

# Up to this size float64 solver vectors cost nothing beside the model, and they keep squared
# norms of very small or very large gradients in range.
_MAX_PRECISE_SIZE = 2**17
_MAX_SLOW_SIZE = 2**10  # where float64 is slow: Gauss-Newton multiplies matrices this wide in it


def real_size(tensor: Tensor) -> int:
    return tensor.numel() * (2 if tensor.is_complex() else 1)


class Layout:
    """Where each parameter lies in the flat vector: row-major, a complex number as two reals."""

    def __init__(self, parameters: Sequence[Tensor], widen: bool = True) -> None:
        """`widen` allows float64 vectors for parameters of less precision."""
        self.parameters = list(parameters)
        self.sizes = [real_size(p) for p in parameters]
        self.size = sum(self.sizes)
        self.device = parameters[0].device
        resolutions = [torch.finfo(p.dtype).eps for p in parameters]
        self.eps = max(resolutions)
        limit = _MAX_PRECISE_SIZE if has_fast_float64(self.device) else _MAX_SLOW_SIZE
        precise = (widen and self.size <= limit) or min(resolutions) < 1e-10
        self.dtype = precise_dtype(self.device) if precise else torch.float32
        first = parameters[0]
        alike = all(p.dtype == first.dtype and p.device == first.device for p in parameters)
        self._shared_dtype = first.dtype if alike and not first.is_complex() else None
        """If there is one, a whole vector is converted at once."""
        self._shapes = [p.shape for p in parameters]
        self._written: tuple[Tensor | None, list[Tensor]] = None, []

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """One tensor per parameter, None for zeros, as a detached vector."""
        present = [t for t in tensors if t is not None and t.layout == torch.strided]
        if self._shared_dtype is not None and len(present) == len(self.sizes):
            return self._joined(present, present[0].dtype != self.dtype).to(self.dtype)
        pieces = []
        for tensor, size in zip(tensors, self.sizes):
            if tensor is None:
                pieces.append(torch.zeros(size, dtype=self.dtype, device=self.device))
            else:
                real = _as_real(_plain(tensor).detach())
                pieces.append(real.reshape(-1).to(self.device, self.dtype))
        return torch.cat(pieces)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        """Tensors of the parameters' shapes, dtypes and devices; they may be views of `vector`."""
        if self._shared_dtype is not None:
            whole = vector.to(self.device, self._shared_dtype)
            pieces = [whole] if len(self.sizes) == 1 else whole.split_with_sizes(self.sizes)
            return [piece.view(shape) for piece, shape in zip(pieces, self._shapes)]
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

    def holds(self, vector: Tensor) -> bool:
        """Whether the parameters are at `vector`."""
        return all_equal(*self.beside(vector))

    def beside(self, vector: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The parameters, and what they would be at `vector`."""
        written, pieces = self._written
        if vector is not written:
            pieces = self.unflatten(vector)
        return [*map(_plain, self.parameters)], pieces

    def write(self, vector: Tensor) -> None:
        # Through `.data` autograd notices no change, so a graph recorded at x can be used
        # again once x has been written back.
        self._written = vector, (pieces := self.unflatten(vector))
        copy_all([_plain(p).data for p in self.parameters], pieces)

    def stored(self, vector: Tensor) -> Tensor:
        """As the parameters would hold it."""
        if self._shared_dtype is not None:
            return vector.to(self._shared_dtype).to(self.dtype)
        return self.flatten(self.unflatten(vector))

    @staticmethod
    def _joined(tensors: Sequence[Tensor], is_converted: bool) -> Tensor:
        pieces = [_plain(tensor).reshape(-1) for tensor in tensors]
        # The result must be a copy, and the conversion that follows makes one.
        joined = pieces[0] if len(pieces) == 1 and is_converted else torch.cat(pieces)
        return joined.detach() if joined.requires_grad else joined


def _plain(tensor: Tensor) -> Tensor:
    """A subclass would spread to every vector made from it, and bring its own algebra."""
    return tensor if type(tensor) in (Tensor, nn.Parameter) else tensor.as_subclass(Tensor)


def _as_real(tensor: Tensor) -> Tensor:
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
