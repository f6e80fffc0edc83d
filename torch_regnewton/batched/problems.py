"""A user's function, starts, bounds and data, checked and mapped over the problems."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..linalg.memory import raise_if_out_of_memory
from ..linalg.nested import mapped
from ..objective.tape import changes_in_place

MOST_PARAMETERS = 300
Params = Tensor | dict[str, Tensor]

_UNMAPPABLE = (
    "The function cannot be mapped over the problems: {}\nIt must not read a tensor's value, as "
    ".item(), float() and an `if` do, select by a mask, call NumPy or draw random numbers. Use "
    "torch.where for a branch, weights of zero for a mask, and pass random numbers as data."
)


class Problems:
    """A problem's parameters are one row of `start`, and so are its bounds."""

    entries = 1
    """Of the largest tensor that the function handles for one problem."""

    def __init__(
        self, function: Any, start: Any, data: Sequence[Any], in_dims: Any, bounds: Any
    ) -> None:
        if not callable(function):
            raise TypeError(f"The first argument must be a function, but is {function!r}.")
        self._function, self._is_dict = function, isinstance(start, Mapping)
        parts = {k: _as_start(v) for k, v in (start if self._is_dict else {"": start}).items()}
        self._shapes = {name: part.shape[1:] for name, part in parts.items()}
        self._dtypes = {name: part.dtype for name, part in parts.items()}
        if len({(len(part), part.device) for part in parts.values()}) != 1:
            found = {name: (len(part), str(part.device)) for name, part in parts.items()}
            raise ValueError(
                f"All of start must have one number of problems and one device, but has {found}."
            )
        self.coarse = min(self._dtypes.values(), key=lambda dtype: dtype.itemsize)
        self.count = len(next(iter(parts.values())))
        self.start = self._joined(list(parts.values()))
        self.size = self.start.shape[1]
        if not 0 < self.size <= MOST_PARAMETERS:
            raise ValueError(
                f"Each problem has {self.size:,} parameters, and batched is meant for 1 to about "
                "100. The problems go along the first dimension of start. Fit a larger model with "
                "RegNewton."
            )
        self.bounds = None if bounds is None else self._read_bounds(bounds)
        dims = in_dims if isinstance(in_dims, tuple | list) else [in_dims] * len(data)
        if len(dims) != len(data):
            raise ValueError(
                f"in_dims must have an entry for each of the {len(data)} data arguments, and none "
                f"for start, but is {in_dims!r}."
            )
        self._own: list[Tensor] = []
        """The data that differ from problem to problem."""
        self._data = [self._read(part, *place) for part, place in zip(data, enumerate(dims))]

    def outputs(self, x: Tensor | Sequence[Tensor], which: Tensor) -> Tensor:
        """A row for each of the problems `which`, at the rows of x. It may come as its columns."""
        return self.mapped(operator.call, x, which)

    def mapped(self, transform: Callable[[Any, Any], Any], x: Any, which: Tensor) -> Any:
        """`transform(function, x)` for each, where the function has that problem's data."""

        def of_one(x: Any, *own: Tensor) -> Any:
            return transform(lambda x: self._of_one(x, *own), x)

        return torch.vmap(of_one)(x, *(part.index_select(0, which) for part in self._own))

    def examine(self) -> tuple[Tensor, bool]:
        """One problem's output, and whether anything needs its gradient. Sets `entries`."""
        if not self.count:
            return self.start.new_ones(1), False
        x = self.start[0].detach()
        x = x if self.bounds is None else x.clamp(*(side[0].detach() for side in self.bounds))
        x = x.nan_to_num().expand(2, -1)
        which = torch.zeros(2, dtype=torch.long, device=x.device)
        largest = _Largest()
        try:
            own = (part.index_select(0, which) for part in self._own)
            output = torch.vmap(largest.over(self._of_one))(x, *own)
        except (RuntimeError, IndexError) as error:
            raise_if_out_of_memory(error)
            raise ValueError(self._why_not(error, x[0])) from error
        is_bound = any(side.requires_grad for side in self.bounds or ())
        self.entries = largest.entries
        return output[0].detach(), output.requires_grad or is_bound

    def shaped(self, x: Tensor) -> Params:
        """As `start` was given, or as one of its problems."""
        sizes = [shape.numel() for shape in self._shapes.values()]
        pieces = x.split(sizes, -1) if len(sizes) > 1 else [x]
        parts = {
            name: piece.reshape((*x.shape[:-1], *shape)).to(self._dtypes[name])
            for (name, shape), piece in zip(self._shapes.items(), pieces)
        }
        return parts if self._is_dict else parts[""]

    def _of_one(self, x: Tensor | Sequence[Tensor], *own: Tensor) -> Tensor:
        arguments = mapped(self._data, lambda part: own[part] if type(part) is _Own else part)
        if isinstance(x, Tensor):
            output = self._function(self.shaped(x), *arguments)
        else:
            with _Entries() as entries:
                columns = iter(x)
                params = {
                    name: entries.joined(
                        list(islice(columns, shape.numel())), shape, self._dtypes[name]
                    )
                    for name, shape in self._shapes.items()
                }
                output = self._function(params if self._is_dict else params[""], *arguments)
        parts = output if isinstance(output, tuple | list) else [output]
        if not (parts and all(isinstance(part, Tensor) for part in parts)):
            raise TypeError(f"The function must return a tensor, but has returned {output!r}.")
        rows = [(torch.view_as_real(p) if p.is_complex() else p).reshape(-1) for p in parts]
        return rows[0] if len(rows) == 1 else torch.cat(rows)

    def _why_not(self, error: Exception, x: Tensor) -> str:
        first = [part[0] for part in self._own]
        try:
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                self._of_one(x, *first)
        except (RuntimeError, IndexError) as own:
            shapes = mapped(
                [self.shaped(x), *self._data],
                lambda p: tuple(getattr(first[p] if type(p) is _Own else p, "shape", ())),
            )
            return (
                f"The function fails on one problem, whose arguments have the shapes {shapes}: "
                f"{own}\nWrite it for one problem, and pass in_dims=None for data that all share."
            )
        return _UNMAPPABLE.format(str(error).splitlines()[0])

    def _joined(self, parts: list[Tensor]) -> Tensor:
        rows = [part.reshape(len(part), math.prod(part.shape[1:])) for part in parts]
        return rows[0] if len(rows) == 1 else torch.cat(rows, 1)

    def _read(self, argument: Any, position: int, dim: int | None) -> Any:
        def read(part: Any) -> Any:
            if isinstance(part, np.ndarray):
                part = torch.tensor(np.ascontiguousarray(part), device=self.start.device)
            if isinstance(part, Tensor) and part.is_inference():
                part = part.clone()
            if dim is None:
                return part
            shape = tuple(part.shape) if isinstance(part, Tensor) else ()
            if not (-len(shape) <= dim < len(shape) and shape[dim] == self.count):
                raise ValueError(
                    f"start has {self.count:,} problems along its first dimension, but data "
                    f"argument {position} has the shape {shape}, with in_dims={dim}. If all "
                    "problems share it, give it None in in_dims. Expand a start that they share."
                )
            if part.device != self.start.device:
                raise ValueError(
                    f"start is on {self.start.device}, but data argument {position} is on "
                    f"{part.device}. Move them to one device."
                )
            part = part.movedim(dim, 0)
            if self.count and part.stride(0) == 0 and not part.requires_grad:
                return part[0]
            self._own.append(part)
            return _Own(len(self._own) - 1)

        if dim is not None and type(dim) is not int:
            raise TypeError(f"An entry of in_dims must be a whole number or None, but is {dim!r}.")
        return mapped(argument, read)

    def _read_bounds(self, bounds: Any) -> tuple[Tensor, Tensor]:
        if not (isinstance(bounds, tuple | list | Tensor | np.ndarray) and len(bounds) == 2):
            raise ValueError(f"bounds must be a pair (lower, upper), but is {bounds!r}.")
        lower, upper = (self._read_bound(*side) for side in zip(bounds, (-math.inf, math.inf)))
        is_wrong = ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all(1)
        if is_wrong.any():
            raise ValueError(
                f"In problem {int(is_wrong.nonzero()[0])}, a lower bound is above its upper one, "
                "or a bound is NaN. Use inf or None where there is none."
            )
        return lower, upper

    def _read_bound(self, given: Any, default: float) -> Tensor:
        if isinstance(given, Mapping) and not (self._is_dict and set(given) <= set(self._shapes)):
            keys = list(self._shapes) if self._is_dict else "none"
            raise ValueError(f"bounds has the keys {list(given)}, but start has {keys}.")
        parts = []
        for name, shape in self._shapes.items():
            own = given.get(name) if isinstance(given, Mapping) else given
            own = mapped(own, lambda number: default if number is None else number)
            own = torch.as_tensor(own, dtype=self.start.dtype, device=self.start.device)
            try:
                parts.append(own.expand(self.count, *shape))
            except RuntimeError:
                raise ValueError(
                    f"A bound of shape {tuple(own.shape)} does not broadcast to that of start"
                    f"{f'[{name!r}]' * self._is_dict}, which is {(self.count, *shape)}."
                ) from None
        return self._joined(parts)


class _Own(int):
    """Stands for a problem's row of one of the data."""


class _Entries(TorchFunctionMode):
    """Makes p[k] the very tensor that p was stacked from.

    A derivative by it then passes only through the operations that depend on it.
    """

    def __init__(self) -> None:
        super().__init__()
        self._known: dict[int, tuple[Tensor, ...]] = {}

    def joined(self, entries: list[Tensor], shape: torch.Size, dtype: torch.dtype) -> Tensor:
        if not (shape and entries):
            return entries[0].to(dtype) if entries else torch.empty(shape, dtype=dtype)
        whole = torch.stack(entries).view(shape).to(dtype)
        if len(shape) == 1:
            self._known[id(whole)] = tuple(entry.to(dtype) for entry in entries)
        return whole

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if args and (entries := self._known.get(id(args[0]))):
            if func is Tensor.__getitem__ and type(args[1]) is int:
                return entries[args[1]]
            if func in (Tensor.unbind, torch.unbind):
                return entries
            if changes_in_place(func):
                del self._known[id(args[0])]
        return func(*args, **kwargs or {})


class _Largest(TorchFunctionMode):
    entries = 1

    def over(self, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def watched(*arguments: Tensor) -> Tensor:
            self.entries = max(part.numel() for part in arguments)
            with self:
                return function(*arguments)

        return watched

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if isinstance(result, Tensor):
            self.entries = max(self.entries, result.numel())
        return result


def _as_start(given: Any) -> Tensor:
    start = given.detach() if isinstance(given, Tensor) else torch.tensor(given)
    if not (start.is_floating_point() or start.is_complex()):
        start = start.to(torch.get_default_dtype())
    if start.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"start must be float32 or float64, but is {start.dtype}.")
    if not start.dim():
        raise ValueError("start needs a first dimension, with an entry for each problem.")
    return start
