"""See linear layers on fixed inputs, and let differentiation stop at their outputs.

With z = XWᵀ + b cut out, the closure is a function φ(z, parameters) of small tensors. Autograd
differentiates φ, and the chain rule through X is applied here, by faster products.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..linalg.memory import raise_if_out_of_memory
from ..linalg.products import Transposes, combine_rows, times_rows, worth_blocking
from .capture import Handlers


@dataclass(frozen=True)
class Wiring:
    """Which parameters form a layer, by their positions in the optimizer's list."""

    weight: int
    transposed: bool
    """The parameter is stored as (features, outputs)."""
    bias: int | None = None

    def matrix(self, weight: Tensor) -> Tensor:
        """A tensor shaped like the parameter, as (outputs, features)."""
        return weight[None] if weight.dim() == 1 else weight.mT if self.transposed else weight

    def stored(self, matrix: Tensor, weight: Tensor) -> Tensor:
        return matrix[0] if weight.dim() == 1 else matrix.mT if self.transposed else matrix


@dataclass
class LayerCall:
    """One use of a layer."""

    wiring: Wiring
    inputs: Tensor
    """X, as (rows, features)."""
    output: Tensor
    edge: GradientEdge
    logits: Tensor
    """What the closure made of z before a softmax, or z itself."""
    slope: Tensor | None = None
    """∂φ/∂z, with its graph; None while the loss is not known to depend on z."""
    loss: tuple[Any, Tensor, Tensor, Mapping[str, Any]] | None = None
    """A loss of `torch.nn.functional` that followed, with its input, target and options."""

    def push(self, directions: Sequence[Tensor]) -> Tensor:
        """The change in z when the parameters move along `directions`."""
        change = times_rows(self.wiring.matrix(directions[self.wiring.weight]), self.inputs).mT
        if self.wiring.bias is not None:
            change = change + directions[self.wiring.bias].view(-1)
        return change.reshape(self.output.shape)

    def pull(
        self, slope: Tensor, parameters: Sequence[Tensor], transposes: Transposes
    ) -> dict[int, Tensor]:
        """The chain rule: from a derivative by z to derivatives by the parameters."""
        wiring, rows = self.wiring, slope.reshape(len(self.inputs), -1)
        if self.inputs.layout == torch.strided:
            matrix = combine_rows(rows.mT, self.inputs)
        else:
            matrix = times_rows(rows.mT, transposes.of(self.inputs))
        weight = wiring.stored(matrix, parameters[wiring.weight])
        if wiring.bias is None:
            return {wiring.weight: weight}
        return {wiring.weight: weight, wiring.bias: rows.sum(0).view_as(parameters[wiring.bias])}


@dataclass
class _Switch:
    cut: bool = False


class _Layer(torch.autograd.Function):
    """A linear layer whose value is already known, and whose backward can be switched off."""

    @staticmethod
    def forward(
        ctx: Any, switch: _Switch, value: list[Tensor], X: Tensor, W: Tensor, b: Tensor | None
    ) -> Tensor:
        ctx.switch, ctx.bias_shape = switch, None if b is None else b.shape
        ctx.save_for_backward(X)
        ctx.set_materialize_grads(False)
        return value[0]

    @staticmethod
    def backward(ctx: Any, slope: Tensor | None) -> tuple[Tensor | None, ...]:
        (X,) = ctx.saved_tensors  # raises if the closure has overwritten its inputs since
        if ctx.switch.cut or slope is None:
            return (None,) * 5
        rows = slope.reshape(len(X), -1)
        bias = None if ctx.bias_shape is None else rows.sum(0).view(ctx.bias_shape)
        return None, None, None, (X.t() @ rows).mT, bias


_PRODUCTS = [torch.matmul, torch.mm, torch.mv, torch.sparse.mm, Tensor.matmul, Tensor.mm, Tensor.mv]
_TRANSPOSES = [Tensor.T.__get__, Tensor.mT.__get__, Tensor.t, torch.t, Tensor.transpose]  # type: ignore[attr-defined]
_SOFTMAXES = [
    *(F.cross_entropy, F.log_softmax, F.softmax, torch.log_softmax, torch.softmax),
    *(torch.logsumexp, Tensor.log_softmax, Tensor.softmax, Tensor.logsumexp),
]
_LOSSES = [function for name, function in vars(F).items() if name.endswith("_loss")]


class LayerWatcher:
    """The linear layers on fixed inputs that one closure call runs."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.seen: list[LayerCall] = []
        self.missed: dict[int, str] = {}
        """For the position of a weight, why its layer is none of those."""
        self._parameters = parameters
        self._positions = {id(p): i for i, p in enumerate(parameters)}
        self._transposes: dict[int, tuple[Tensor, int]] = {}
        self._switch = _Switch()

    def handlers(self) -> Handlers:
        return {
            F.linear: self._linear,
            torch.addmm: self._addmm,
            **dict.fromkeys([*_PRODUCTS, Tensor.__matmul__], self._product),
            **dict.fromkeys([torch.add, Tensor.add, Tensor.__add__], self._add),
            **dict.fromkeys(_TRANSPOSES, self._transpose),
            **dict.fromkeys(_SOFTMAXES, self._softmax),
            **dict.fromkeys(_LOSSES, self._loss),
        }

    @property
    def hold_every_parameter(self) -> bool:
        """All the calls so far are of one layer, and it is all that is trained."""
        wirings = {call.wiring for call in self.seen}
        return len(wirings) == 1 and len(self._parameters) == 1 + (wirings.pop().bias is not None)

    @contextmanager
    def cut(self) -> Iterator[None]:
        """Meanwhile autograd treats each z as independent of the parameters."""
        self._switch.cut = True
        try:
            yield
        finally:
            self._switch.cut = False

    def _linear(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        operands = dict(zip(("input", "weight", "bias"), args), **kwargs)
        X, W, b = (operands.get(name) for name in ("input", "weight", "bias"))
        return self._layer(X, W, b, False, lambda: func(*args, **kwargs))

    def _product(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        if kwargs or len(args) != 2:
            return func(*args, **kwargs)
        return self._layer(args[0], args[1], None, True, lambda: func(*args))

    def _addmm(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        if kwargs or len(args) != 3:
            return func(*args, **kwargs)
        return self._layer(args[1], args[2], args[0], True, lambda: func(*args))

    def _transpose(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        result = func(*args, **kwargs)
        position = self._positions.get(id(args[0])) if args else None
        swaps = not kwargs and (len(args) == 1 or (args[1] - args[2]) % 2 == 1)
        if position is not None and swaps and result.dim() == 2 and result.requires_grad:
            self._transposes[id(result)] = result, position  # held, so that the id stays its own
        return result

    def _add(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        """`X @ W + b` becomes one layer with a bias."""
        if self.seen and len(args) == 2 and not kwargs and torch.is_grad_enabled():
            call = self.seen[-1]
            z, b = args if args[0] is call.output else args[::-1]
            bare = z is call.output and z.grad_fn is call.edge.node and call.wiring.bias is None
            if bare and self._is_bias(b, z.numel() // len(call.inputs), z.dtype):
                wiring = replace(call.wiring, bias=self._positions[id(b)])
                with torch.no_grad():
                    value = func(*args)
                return self._record(wiring, call.inputs, value)
        return func(*args, **kwargs)

    def _softmax(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        if self.seen and args and args[0].requires_grad:
            call = self.seen[-1]
            if args[0].numel() == call.output.numel():
                call.logits = args[0]
        return func(*args, **kwargs)

    def _loss(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        if self.seen and len(args) == 2 and args[0].requires_grad:
            call = self.seen[-1]
            if args[0].shape == args[1].shape and args[0].numel() == call.output.numel():
                call.loss = func, args[0].detach(), args[1].detach(), kwargs
        return func(*args, **kwargs)

    def _layer(self, X: Any, W: Any, b: Any, transposed: bool, compute: Any) -> Any:
        position = self._positions.get(id(W))
        if id(W) in self._transposes:
            position, transposed = self._transposes[id(W)][1], not transposed
        if position is None or W.dim() not in (1, 2):
            return compute()
        if obstacle := _obstacle_of(X, W):
            self.missed[position] = obstacle
            return compute()
        wiring = Wiring(position, transposed and W.dim() == 2)
        matrix = wiring.matrix(self._parameters[position].detach())
        if matrix.shape[1] != X.shape[-1]:
            return compute()
        if self._is_bias(b, len(matrix), W.dtype):
            wiring = replace(wiring, bias=self._positions[id(b)])
        elif b is not None and b.requires_grad:
            self.missed[position] = "has a bias that is computed, or is not in the optimizer"
            return compute()

        rows = X if X.dim() == 2 else X.reshape(-1, X.shape[-1])
        with torch.no_grad():
            if worth_blocking(rows, len(matrix)):
                shape = (*X.shape[:-1], *([len(matrix)] if W.dim() == 2 else []))
                value = times_rows(matrix, rows).mT.contiguous().view(shape)
                value = value.clone() if b is None else value + b
            else:
                value = compute()
        try:
            return self._record(wiring, rows, value)
        except RuntimeError as error:  # inside torch.func, or on inference tensors
            raise_if_out_of_memory(error)
            return compute()

    def _is_bias(self, b: Any, outputs: int, dtype: torch.dtype) -> bool:
        if id(b) not in self._positions or b.dtype != dtype:
            return False
        return b.shape in ((outputs,), (1, outputs)) or (b.dim() == 0 and outputs == 1)

    def _record(self, wiring: Wiring, rows: Tensor, value: Tensor) -> Tensor:
        weight = wiring.matrix(self._parameters[wiring.weight])
        bias = None if wiring.bias is None else self._parameters[wiring.bias]
        # Detached because autograd forbids in-place changes to a view made inside a Function.
        output = _Layer.apply(self._switch, [value.detach()], rows, weight, bias)
        self.seen.append(LayerCall(wiring, rows, output, get_gradient_edge(output), output))
        return output


def _obstacle_of(X: Any, W: Tensor) -> str | None:
    """Why X @ W is no layer on fixed inputs, to follow the weight's name."""
    if type(X) not in (Tensor, torch.nn.Parameter) or X.is_nested:
        return "gets a nested tensor or a subclass. Pass a plain tensor"
    if X.requires_grad:
        return "gets inputs that require a gradient. If they are fixed features, detach them"
    if not (X.numel() and (X.dim() == 2 or (X.dim() > 2 and X.layout == torch.strided))):
        return "gets no matrix of rows. Pass all rows at once"
    if not torch.is_grad_enabled():
        return "is used under no_grad"
    if torch.is_autocast_enabled(X.device.type):
        return "is used under autocast. Turn that off for this layer"
    if X.dtype != W.dtype or X.dtype not in (torch.float32, torch.float64):
        return f"gets inputs in {X.dtype}. Use float32 or float64"
    if _saved_tensors_are_hooked():
        return "is used under checkpointing. Take this layer out of that"
    return None


def _saved_tensors_are_hooked() -> bool:
    """Under activation checkpointing the layer runs again later, unseen, and must match."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("hooked"):
            return False
    except RuntimeError:
        return True


def is_layer_node(node: Any) -> bool:
    return isinstance(getattr(node, "switch", None), _Switch)
