"""Tensors that are made from parameters alone, and the chain rule from them to the parameters."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...linalg.operator import random_signs
from ...objective.graph import TRANSPOSES, kind
from ...objective.torch_compat import leaf_of, output_shape, quiet_vmap
from .gram import CHUNK, spans
from .graph import inputs_of

VIEWS = {"View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Alias", "Clone"}
TRANSPARENT = {*TRANSPOSES, *VIEWS, "Expand"}
PRODUCTS = "Mm", "Addmm", "Bmm"


@dataclass(frozen=True)
class Scaling:
    """A chain rule that keeps outer products: it scales rows and columns, and may transpose."""

    flipped: bool
    rows: Tensor
    columns: Tensor

    def __call__(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        left, right = (right, left) if self.flipped else (left, right)
        return left * self.rows, right * self.columns


@dataclass(frozen=True)
class Source:
    """What a layer takes for its weight or its bias."""

    positions: tuple[int, ...]
    """Of the parameters that it is made from."""
    shape: torch.Size
    edge: GradientEdge | None = None
    """None if it is a parameter itself."""

    def scaling(self, parameter: Tensor) -> Scaling | None:
        """Measured on two slopes, so that no operation has to be known."""
        shape = sorted(parameter.shape)
        if len(shape) != 2 or shape[0] == 1 or shape != sorted(self.shape[-2:]):
            return None
        signs = random_signs(tuple(self.shape[-2:]), parameter, seed=7)
        (even,), (odd,) = (self._pull(slope, [parameter]) for slope in (signs * signs, signs))
        row, column = divmod(int(even.abs().argmax()), even.shape[1])
        rows, columns = even[:, column], even[row] / even[row, column]
        slack = torch.finfo(odd.dtype).eps ** 0.75 * odd.abs().max()
        for flipped, given in (False, signs), (True, signs.mT):
            fits = given.shape == odd.shape
            if fits and bool((rows[:, None] * given * columns - odd).abs().max() <= slack):
                return Scaling(flipped, rows, columns)
        return None

    def add_rows(
        self, left: Tensor, right: Tensor, parameters: Sequence[Tensor], totals: Sequence[Tensor]
    ) -> None:
        """To each parameter's total, the rows of J whose part for this tensor is leftᵀ·right."""
        widest = max(self.shape.numel(), *(p.numel() for p in parameters))
        for rows in spans(len(left), max(1, CHUNK // widest)):
            slopes = left[rows].mT @ right[rows]
            for total, part in zip(totals, for_each(lambda s: self._pull(s, parameters), slopes)):
                total[rows] += part.reshape(len(part), -1)

    def _pull(self, slope: Tensor, onto: Sequence[Tensor]) -> tuple[Tensor, ...]:
        edges: Any = [self.edge]
        slopes = [slope.reshape(self.shape)]
        return torch.autograd.grad(edges, onto, slopes, retain_graph=True, materialize_grads=True)


def for_each(
    function: Callable[[Tensor], tuple[Tensor, ...]], inputs: Tensor, at_once: int | None = None
) -> Sequence[Tensor]:
    """`function` of each input, stacked. It is made of backward passes."""
    if min(at_once or len(inputs), len(inputs)) > 1:
        try:
            with quiet_vmap():
                return torch.func.vmap(function, chunk_size=at_once)(inputs)
        except RuntimeError:  # some backward formulas cannot be batched
            pass
    return [torch.stack(parts) for parts in zip(*map(function, inputs))]


def made_from_parameters(
    nodes: Sequence[Any], positions: Mapping[int, int]
) -> dict[Any, tuple[int, ...]]:
    """Each node whose output holds no rows of data, and the positions of the parameters behind it.

    Data enters where an output outgrows its trained inputs, or in a product with another matrix.
    Without such products there is no layer to serve, and only the parameters' views count.
    """
    consumers = defaultdict(list)
    for node in nodes:
        for parent, _ in node.next_functions:
            consumers[parent].append(node)
    made: dict[Any, tuple[int, ...]] = {
        node: (positions[key],) for node in nodes if (key := id(leaf_of(node))) in positions
    }
    trained, pending = set(made), list(made)
    while pending:
        fresh = set(consumers[pending.pop()]) - trained
        trained |= fresh
        pending += fresh
    has_layers = any(kind(node) in PRODUCTS for node in trained)
    sizes, pending = {node: _size(node) for node in made}, list(made)
    while pending:
        for node in consumers[pending.pop()]:
            inputs = [edge.node for edge in inputs_of(node) if edge.node in trained]
            name = kind(node)
            if node in made or not all(each in made for each in inputs):
                continue
            room = sum(sizes[each] for each in inputs)
            if name in PRODUCTS:
                passes = all(factor in made for factor, _ in node.next_functions[-2:])
            else:
                passes = name in TRANSPARENT or (has_layers and _size(node) <= room)
            if passes:
                made[node] = tuple(sorted({at for each in inputs for at in made[each]}))
                sizes[node] = room if name == "Expand" else _size(node)
                pending.append(node)
    return made


def _size(node: Any) -> int:
    return math.prod(output_shape(node))
