"""Count what a closure call computes, and how much of that no gradient passes through.

The unit is the writing of one tensor entry, about a nanosecond on a CPU.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .torch_compat import MAKE_DUAL

_WEIGHTED = {F.linear, F.conv1d, F.conv2d, F.conv3d}
_PRODUCTS = {torch.matmul, torch.mm, torch.bmm, Tensor.matmul, Tensor.mm, Tensor.__matmul__}
_RECURRENT = {torch.lstm, torch.gru}
_HEAVY = {*_WEIGHTED, *_PRODUCTS, *_RECURRENT, F.multi_head_attention_forward}

_CONVOLUTIONS = [function for name, function in vars(F).items() if name.startswith("conv")]
_OTHER_PRODUCTS = [
    torch.addmm,
    torch.baddbmm,
    torch.einsum,
    torch.tensordot,
    Tensor.bmm,
    F.bilinear,
]
_KERNELS = {
    **dict.fromkeys([F.linear, *_PRODUCTS, *_OTHER_PRODUCTS, Tensor.__rmatmul__], "matmul"),
    **dict.fromkeys([F.multi_head_attention_forward, F.scaled_dot_product_attention], "matmul"),
    **dict.fromkeys(_CONVOLUTIONS, "conv"),
    **dict.fromkeys([*_RECURRENT, torch.rnn_tanh, torch.rnn_relu], "rnn"),
}
_PRODUCT_EPS = {"tf32": 2.0**-10, "bf16": 2.0**-7}

LAUNCH = 5000  # to start an operation
WORK_PER_PARAMETER = 50  # of our own, in a secant iteration
PER_ENTRY = 16  # multiplications of a matrix product
_PER_TIME_STEP = 10  # operations of a recurrent cell
_PASSES = 3  # a trained operation has a backward pass of about twice its cost


class Work:
    def __init__(self) -> None:
        self.frozen = self.trained = 0
        self.operations = 0
        """Those that have a graph."""
        self.detaches = False
        """A value that was cut from the graph has gone back into it."""
        self.differentiates = False
        """A derivative is taken, and keeps its graph."""
        self._cut: dict[int, weakref.ref[Tensor]] = {}
        self.has_fast_path = False
        """A module ran that picks other kernels when nobody watches."""
        self.kernels: set[str] = set()
        """Those that have run, of the kinds that a flag can make coarse."""
        self.is_constant = True
        """Nothing was computed that has a graph, or might have had one."""

    def add(self, func: Any, args: Any, options: Any, result: Any) -> None:
        heavy = func in _HEAVY and len(args) > 1
        self.differentiates |= func is torch.autograd.grad and bool(options.get("create_graph"))
        self.differentiates |= func is MAKE_DUAL
        if func in _KERNELS:
            self.kernels.add(_KERNELS[func])
        if not self.detaches:
            self._follow_cuts(func, args, result)
        output = result[0] if heavy and isinstance(result, tuple) else result
        if not isinstance(output, Tensor) or output.is_nested:
            return
        cost = LAUNCH + output.numel() + (self._inside(func, args, output) if heavy else 0)
        self.is_constant &= not output.requires_grad and torch.is_grad_enabled()
        if output.requires_grad:
            self.trained += _PASSES * cost
            self.operations += 1
        else:
            self.frozen += cost

    def _follow_cuts(self, func: Any, args: Any, result: Any) -> None:
        output = result[0] if isinstance(result, tuple) and result else result
        if not isinstance(output, Tensor) or (output.requires_grad and not self._cut):
            return
        inputs = [each for each in args if isinstance(each, Tensor)]
        is_derived = any((known := self._cut.get(id(t))) and known() is t for t in inputs)
        if output.requires_grad:
            self.detaches = is_derived and output.grad_fn is not None
        elif is_derived or (
            (func is Tensor.detach or not torch.is_grad_enabled())
            and any(each.requires_grad for each in inputs)
        ):
            self._cut[id(output)] = weakref.ref(output)

    def _inside(self, func: Any, args: Any, output: Tensor) -> int:
        if func in _WEIGHTED or func in _PRODUCTS:
            shape = args[1].shape[1:] if func in _WEIGHTED else args[0].shape[-1:]
            # A thin product is no faster than reading its larger factor.
            return max(output.numel() * shape.numel() // PER_ENTRY, args[0].numel() // 4)
        self.has_fast_path |= func not in _RECURRENT
        steps = output.shape[args[-1] is True] if func in _RECURRENT else 1
        # Four gates, or four projections.
        return 4 * output.numel() * output.shape[-1] // PER_ENTRY + steps * _PER_TIME_STEP * LAUNCH


def product_eps(parameters: Sequence[Tensor], kernels: Sequence[str] | None) -> float:
    """The machine epsilon of a product's factors; zero if they keep their digits.

    Without a closure it is not known which `kernels` run.
    """
    backends: Any = torch.backends
    settings = []
    for is_cuda in {p.is_cuda for p in parameters if p.dtype == torch.float32}:
        for name in ["matmul"] if kernels is None else kernels:
            library = backends.cuda if name == "matmul" else backends.cudnn
            settings.append(getattr(library if is_cuda else backends.mkldnn, name))
    return max((_PRODUCT_EPS.get(setting.fp32_precision, 0.0) for setting in settings), default=0.0)
