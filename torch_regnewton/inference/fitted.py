"""The fitted parameters in any of their forms, and a way to run a function with others instead."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..linalg.nested import mapped
from ..objective.autocast import AmbientAutocast
from ..objective.capture import Handlers
from ..objective.graph import nodes_below
from ..objective.tape import changes_in_place
from ..objective.torch_compat import eager, leaf_of, twice_differentiable
from ..optim.base import NewtonOptimizer
from .faces import Face

_BUFFERS = {torch.zeros, torch.empty, torch.zeros_like, torch.empty_like, Tensor.new_zeros}
_LEAKED = (
    "The function reaches a parameter by a way that cannot be followed: through a tensor that was "
    "computed from it beforehand, a scripted module, or a custom Function that gets the parameter "
    "itself. Compute everything inside the function, and give such a Function parameter.clone()."
)


@dataclass(frozen=True)
class Form:
    """How a flat vector goes back to the user."""

    likes: list[Tensor]
    names: list[Any] | None = None
    is_bare: bool = False

    def pieces(self, x: Tensor) -> list[Tensor]:
        parts = x.split([like.numel() for like in self.likes])
        return [part.reshape(like.shape) for part, like in zip(parts, self.likes)]

    def given_back(self, parts: Sequence[Any]) -> Any:
        if self.names is not None:
            return dict(zip(self.names, parts))
        return parts[0] if self.is_bare else list(parts)

    def typed(self, x: Tensor) -> list[Tensor]:
        return [part.to(like.dtype) for part, like in zip(self.pieces(x), self.likes)]


class Fitted:
    """`x` is a flat copy, so the parameters may go on to change."""

    def __init__(self, params: Any, prox: Any) -> None:
        self.is_optimizer, names = isinstance(params, NewtonOptimizer), None
        if isinstance(params, nn.Module):
            params = {name: p for name, p in params.named_parameters() if p.requires_grad}
        if isinstance(params, NewtonOptimizer):
            groups = [(p, g) for g in params.param_groups for p in g["params"] if p.requires_grad]
            tensors = [p for p, _ in groups]
        elif isinstance(params, Mapping):
            names, tensors = list(params), list(params.values())
        else:
            is_many = isinstance(params, Iterable) and not isinstance(params, Tensor)
            tensors = list(params) if is_many else [params]
        _check(tensors)
        self.tensors, self.form = tensors, Form(tensors, names, isinstance(params, Tensor))
        self.x = torch.cat([p.detach().reshape(-1) for p in tensors])
        self.coarse = min((p.dtype for p in tensors), key=lambda dtype: dtype.itemsize)
        self.decays, proxes = [0.0] * len(tensors), _proxes(prox, names, len(tensors))
        self.has_group_prox = False
        if self.is_optimizer:
            self.decays, own = ([g[key] for _, g in groups] for key in ("weight_decay", "prox"))
            self.has_group_prox = any(each is not None for each in own)
            if self.has_group_prox and prox is not None:
                raise ValueError("The optimizer brings its own prox, so pass no other.")
            proxes = own if self.has_group_prox else proxes
        self.faces = [Face.of(each, p) for each, p in zip(proxes, tensors)]

    def run(self, function: Callable[[], Any], pieces: Sequence[Tensor], cuts: Handlers) -> Tensor:
        """`function()`, with the `pieces` wherever it uses a parameter."""
        if not callable(function):
            raise TypeError(
                f"Pass a function without arguments, such as a lambda, not {function!r}."
            )
        with (
            torch.enable_grad(),
            AmbientAutocast(self.x.device.type).suspended(),
            eager(),
            twice_differentiable(),
            _Substitution(self.tensors, pieces, cuts),
        ):
            result = mapped(
                function(), lambda part: part.view_as(part) if torch.is_tensor(part) else part
            )
        if not (isinstance(result, Tensor) and result.is_floating_point() and result.numel()):
            raise TypeError(f"The function must return a real tensor, but has returned {result!r}.")
        self.refuse_leaks([result])
        return result

    def refuse_leaks(self, results: list[Tensor]) -> None:
        ours = {id(p) for p in self.tensors}
        if any(id(leaf_of(node)) in ours for node in nodes_below([r.grad_fn for r in results])):
            raise ValueError(_LEAKED)


class _Substitution(TorchFunctionMode):
    """Data, and tensors that are made to be filled, follow the substitutes into float64."""

    def __init__(self, originals: Sequence[Tensor], pieces: Sequence[Tensor], cuts: Handlers):
        super().__init__()
        self._pieces, self._cuts = {id(p): piece for p, piece in zip(originals, pieces)}, cuts
        self._widens = any(p.dtype != piece.dtype for p, piece in zip(originals, pieces))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        dtypes = set()

        def substitute(part: Any) -> Any:
            part = self._pieces.get(id(part), part)
            dtypes.add(part.dtype if isinstance(part, Tensor) else None)
            return part

        args, kwargs = mapped((args, kwargs or {}), substitute)
        if func in self._cuts and (result := self._cuts[func](func, *args, **kwargs)) is not None:
            return result
        if self._widens and {torch.float32, torch.float64} <= dtypes:
            if changes_in_place(func):
                args = args[0], *mapped(args[1:], lambda part: _as(part, args[0].dtype))
            else:
                args, kwargs = mapped((args, kwargs), lambda part: _as(part, torch.float64))
        if self._widens and func is Tensor.float:
            return args[0].double()
        result = func(*args, **kwargs)
        return _as(result, torch.float64) if self._widens and func in _BUFFERS else result


def _as(part: Any, dtype: torch.dtype) -> Any:
    is_real = isinstance(part, Tensor) and part.is_floating_point() and dtype.is_floating_point
    return part.to(dtype) if is_real else part


def _check(tensors: list[Any]) -> None:
    if not all(isinstance(p, Tensor) for p in tensors) or not sum(p.numel() for p in tensors):
        raise TypeError(
            "params must be tensors, a dict of them, a module with trainable parameters, or one of "
            "this package's optimizers. For any other optimizer, pass its model."
        )
    if not all(p.dtype in (torch.float32, torch.float64) for p in tensors):
        raise TypeError("The parameters must be float32 or float64.")
    if len({id(p) for p in tensors}) < len(tensors) or len({p.device for p in tensors}) > 1:
        raise ValueError("Each parameter must be given once, and all must be on one device.")
    if not all(p.isfinite().all() for p in tensors):
        raise ValueError("A parameter holds NaN or infinity, so the fit has failed.")


def _proxes(prox: Any, names: list[Any] | None, count: int) -> list[Any]:
    if isinstance(prox, Mapping):
        if names is None or not set(prox) <= set(names):
            raise ValueError(f"prox has the keys {list(prox)}, but the parameters have {names}.")
        return [prox.get(name) for name in names]
    if isinstance(prox, list | tuple) and len(prox) != count:
        raise ValueError(
            f"A list of prox needs an entry, or None, for each of the {count} tensors."
        )
    return list(prox) if isinstance(prox, list | tuple) else [prox] * count
