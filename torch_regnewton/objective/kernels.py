"""Stand-ins for torch functions, which choose the kernel that suits what will be done with it."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .torch_compat import usual_attention, without_cudnn

ATTENTION = F.scaled_dot_product_attention, F.multi_head_attention_forward


def _attention(func: Any, *args: Any, **kwargs: Any) -> Any:
    """What has no first derivative needs no second, and keeps the fused kernel."""
    tensors = (value for value in (*args, *kwargs.values()) if isinstance(value, Tensor))
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return func(*args, **kwargs)
    with usual_attention():
        return func(*args, **kwargs)


def _linear(func: Any, *args: Any, **kwargs: Any) -> Any:
    """MPS has one opaque node for it. Elsewhere torch leaves a matrix product in the graph."""
    if kwargs or args[1].is_cpu or args[1].is_cuda or args[1].dim() != 2:
        return func(*args, **kwargs)
    inputs, weight, bias = args[0], args[1], args[2] if len(args) > 2 else None
    if inputs.layout != torch.strided or inputs.is_nested or not weight.requires_grad:
        return func(*args)
    rows = inputs.reshape(-1, inputs.shape[-1])
    outputs = rows @ weight.t() if bias is None else torch.addmm(bias, rows, weight.t())
    return outputs.view(*inputs.shape[:-1], len(weight))


def _unfused_rnn(func: Any, *args: Any, **kwargs: Any) -> Any:
    with without_cudnn():
        return func(*args, **kwargs)


KERNELS = {**dict.fromkeys(ATTENTION, _attention), F.linear: _linear}
"""For every call that is watched."""
UNFUSED_RNNS = dict.fromkeys([torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu], _unfused_rnn)
