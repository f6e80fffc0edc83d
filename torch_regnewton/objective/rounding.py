"""How coarsely torch has been allowed to multiply float32 matrices."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_EPS = {"tf32": 2.0**-10, "bf16": 2.0**-7}


def product_eps(parameters: Sequence[Tensor]) -> float:
    """The machine epsilon of a product's factors; zero if they keep their digits."""
    backends: Any = torch.backends
    settings = []
    for p in parameters:
        if p.dtype == torch.float32:
            settings.append((backends.cuda if p.is_cuda else backends.mkldnn).matmul)
            if p.dim() > 2:  # cuDNN's convolutions use TF32 by default
                settings.append((backends.cudnn if p.is_cuda else backends.mkldnn).conv)
    return max((_EPS.get(setting.fp32_precision, 0.0) for setting in settings), default=0.0)
