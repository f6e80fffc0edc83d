"""Find where parameters meet rows of data in the autograd graph, derivatives' graphs included."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...objective.graph import TRANSPOSES, kind, nodes_below
from ...objective.torch_compat import leaf_of, output_shape, saved
from .graph import inputs_of
from .sources import PRODUCTS, TRANSPARENT, Source, made_from_parameters

_MATRIX_VIEWS = {*TRANSPOSES, "Alias", "Clone"}
_BROADCASTS = {"Add", "Sub", "Rsub", "Mul", "Div"}


@dataclass(frozen=True)
class Use:
    """A product of rows with a weight matrix: in a layer, or in a layer's derivative."""

    source: Source
    bias: int | None
    rows: Tensor
    output: GradientEdge
    forward: bool
    """`rows` meet the matrix's second dimension, as a layer's inputs do."""
    columns_out: bool
    """The product holds one column for each row."""

    def __len__(self) -> int:
        return len(self.rows)

    def by_row(self, slope: Tensor) -> Tensor:
        """From the slope at `output`, the part that belongs to each row."""
        return (slope.mT if self.columns_out else slope).reshape(len(self.rows), -1)

    def sides(self, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Rows l and r such that Σ lᵀr is the derivative by the matrix."""
        slope = self.by_row(slope)
        return (slope, self.rows) if self.forward else (self.rows, slope)


@dataclass(frozen=True)
class Broadcast:
    """A tensor that is added to every row, or multiplies it."""

    source: Source
    output: GradientEdge
    argument: int | None
    """Its place among the operation's; None for a layer's bias."""

    def __len__(self) -> int:
        return math.prod(output_shape(self.output.node)) // self.source.shape.numel()

    def by_row(self, slope: Tensor) -> Tensor:
        """Rows that sum to the derivative. A node leaves that sum to the engine."""
        node: Any = self.output.node
        if self.argument is not None:
            slopes = node(slope)
            slope = slopes if isinstance(slopes, Tensor) else slopes[self.argument]
        return slope.reshape(-1, self.source.shape.numel())


class Uses:
    """Below some nodes of a graph."""

    def __init__(self, roots: Sequence[Any], parameters: Sequence[Tensor]) -> None:
        nodes, self._parameters = list(nodes_below(roots)), parameters
        self._made = made_from_parameters(nodes, {id(p): at for at, p in enumerate(parameters)})
        self.matrices: list[Use] = []
        self.broadcasts: list[Broadcast] = []
        self.others = {at for root in roots for at in self._made.get(root, ())}
        """Positions of the parameters that are also used in some other way."""
        for node in nodes:
            for argument, (parent, _) in enumerate(node.next_functions):
                if parent in self._made and node not in self._made:
                    self.others.update(() if self._add(node, argument) else self._made[parent])

    def excluding(self, positions: set[int]) -> list[Use | Broadcast]:
        uses: list[Use | Broadcast] = [*self.matrices, *self.broadcasts]
        return [use for use in uses if not positions.issuperset(use.source.positions)]

    def _add(self, node: Any, argument: int) -> bool:
        name, edge = kind(node), GradientEdge(*node.next_functions[argument])
        if any(self._parameters[at].is_complex() for at in self._made[edge.node]):
            return False
        if name in _BROADCASTS or (name, argument) == ("Addmm", 0):
            return self._add_broadcast(node, edge, argument if name in _BROADCASTS else None)
        return name in PRODUCTS and self._add_product(node, edge, argument)

    def _add_broadcast(self, node: Any, edge: GradientEdge, argument: int | None) -> bool:
        shape = self._source(_below(edge, {"Expand"})[0]).shape
        if shape.numel() != (shape[-1] if shape else 1):
            return False
        source = self._source(_below(edge, TRANSPARENT - {*TRANSPOSES})[0])
        self.broadcasts.append(Broadcast(source, GradientEdge(node, 0), argument))
        return True

    def _add_product(self, node: Any, edge: GradientEdge, argument: int) -> bool:
        name, on_right = kind(node), argument == len(node.next_functions) - 1
        edge, flipped = _below(edge, {"Transpose"} if name == "Bmm" else _MATRIX_VIEWS)
        source = self._source(edge)
        rows = saved(node, ("mat1" if name == "Addmm" else "self") if on_right else "mat2").detach()
        if rows.layout != torch.strided or len(source.shape) < 2 or source.shape[:-2].numel() > 1:
            return False
        rows, bias = (rows if on_right else rows.mT).flatten(0, -2), None
        if name == "Addmm" and on_right and flipped and node.next_functions[0][0] in self._made:
            added = self._source(inputs_of(node)[0])
            if added.edge is None and added.shape == source.shape[:1]:
                (bias,) = added.positions
        output = GradientEdge(node, 0)
        self.matrices.append(Use(source, bias, rows, output, flipped == on_right, not on_right))
        return True

    def _source(self, edge: GradientEdge) -> Source:
        shape = torch.Size(output_shape(edge.node, edge.output_nr))
        return Source(self._made[edge.node], shape, edge if leaf_of(edge.node) is None else None)


def _below(edge: GradientEdge, views: set[str]) -> tuple[GradientEdge, bool]:
    """The tensor of which this is such a view, and whether it is transposed."""
    flipped = False
    while (name := kind(edge.node)) in views:
        edge, flipped = inputs_of(edge.node)[0], flipped != (name in TRANSPOSES)
    return edge, flipped
