"""Count what a closure call computes, and how much of that no gradient passes through."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

_WEIGHTED = {F.linear, F.conv1d, F.conv2d, F.conv3d}
_PRODUCTS = {torch.matmul, torch.mm, torch.bmm, Tensor.matmul, Tensor.mm, Tensor.__matmul__}
_BLOCKS = {F.multi_head_attention_forward, torch.lstm, torch.gru}
_HEAVY = _WEIGHTED | _PRODUCTS | _BLOCKS

_WORTH_SKIPPING = 2e7  # multiplications: about a millisecond, which is what taping costs
_PASSES = 2  # a trained product is needed again in the backward pass
# In entries that an operation writes: what starting one costs, and what a tiny call costs in all.
_LAUNCH, _TINY = 1000, 100_000
_PER_ENTRY = 16  # multiplications of a matrix product that take as long as writing an entry


class Work:
    def __init__(self) -> None:
        self._frozen = self._trained = self._entries = 0
        self.has_fast_path = False
        """A module ran that picks other kernels when nobody watches."""

    def add(self, func: Any, args: Any, result: Any) -> None:
        if isinstance(result, Tensor):
            self._entries += _LAUNCH + result.numel()
        if func not in _HEAVY:
            return
        if func in _BLOCKS:
            result = result[0]
            depth = 4 * result.shape[-1]  # four projections, or four gates
            self.has_fast_path |= func is F.multi_head_attention_forward
        elif len(args) < 2 or not args[0].dim():
            return
        else:
            depth = args[1].shape[1:].numel() if func in _WEIGHTED else args[0].shape[-1]
        if result.requires_grad:
            self._trained += result.numel() * depth
        else:
            self._frozen += result.numel() * depth

    @property
    def is_mostly_frozen(self) -> bool:
        return self._frozen > max(_WORTH_SKIPPING, _PASSES * self._trained)

    @property
    def is_tiny(self) -> bool:
        """A fraction of a millisecond, so that even a whole Hessian is no expense."""
        return self._entries + (self._frozen + self._trained) // _PER_ENTRY <= _TINY
