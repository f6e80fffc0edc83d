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

VIEWS = {"View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Alias", "Clone"}
_TRANSPARENT = {*TRANSPOSES, *VIEWS, "Expand"}
_MATRIX_VIEWS = {*TRANSPOSES, "Alias", "Clone"}
_BROADCASTS = {"Add", "Sub", "Rsub", "Mul", "Div"}


@dataclass(frozen=True)
class Use:
    """A product of rows with a weight matrix: in a layer, or in a layer's derivative."""

    position: int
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

    position: int
    size: int
    output: GradientEdge
    argument: int | None
    """Its place among the operation's; None for a layer's bias."""

    def __len__(self) -> int:
        return math.prod(output_shape(self.output.node)) // self.size

    def by_row(self, slope: Tensor) -> Tensor:
        """Rows that sum to the derivative. A node leaves that sum to the engine."""
        node: Any = self.output.node
        if self.argument is not None:
            slopes = node(slope)
            slope = slopes if isinstance(slopes, Tensor) else slopes[self.argument]
        return slope.reshape(-1, self.size)


class Uses:
    """Below some nodes of a graph."""

    def __init__(self, roots: Sequence[Any], parameters: Sequence[Tensor]) -> None:
        self._parameters = parameters
        self._positions = {id(p): index for index, p in enumerate(parameters)}
        self.matrices: list[Use] = []
        self.broadcasts: list[Broadcast] = []
        self.others = {at for root in roots if (at := self._resolve(root)[0]) is not None}
        """Positions of the parameters that are also used in some other way."""
        self.has_derivatives = False
        """Of an activation, which only a derivative inside the closure puts in the graph."""
        for node in nodes_below(roots):
            self.has_derivatives |= "BackwardBackward" in node.name()
            if (name := kind(node)) in _TRANSPARENT:
                continue
            found = [self._resolve(parent) for parent, _ in node.next_functions]
            for argument, (position, _) in enumerate(found):
                if position is not None and not self._add(node, name, argument, found):
                    self.others.add(position)

    def excluding(self, positions: set[int]) -> list[Use | Broadcast]:
        uses: list[Use | Broadcast] = [*self.matrices, *self.broadcasts]
        return [use for use in uses if use.position not in positions]

    def _resolve(self, node: Any) -> tuple[int | None, list[str]]:
        """The parameter of which a node gives a view, and the operations on the way."""
        way = []
        while node is not None and (name := kind(node)) in _TRANSPARENT:
            node = node.next_functions[0][0]
            way.append(name)
        return self._positions.get(id(leaf_of(node))), way

    def _add(self, node: Any, name: str, argument: int, found: list[Any]) -> bool:
        position, way = found[argument]
        p, edge = self._parameters[position], GradientEdge(node, 0)
        flips = sum(step in TRANSPOSES for step in way)
        if p.is_complex():
            return False
        if name in _BROADCASTS or (name, argument) == ("Addmm", 0):
            plain = not flips and p.numel() == (p.shape[-1] if p.dim() else 1)
            place = argument if name in _BROADCASTS else None
            self.broadcasts += [Broadcast(position, p.numel(), edge, place)] * plain
            return plain
        if name not in ("Mm", "Addmm") or p.dim() != 2 or not set(way) <= _MATRIX_VIEWS:
            return False
        flipped, on_right = flips % 2 == 1, argument == len(found) - 1
        if on_right:
            rows = saved(node, "mat1") if name == "Addmm" else saved(node, "self")
        else:
            rows = saved(node, "mat2").mT
        if rows.layout != torch.strided:
            return False
        bias = found[0][0] if name == "Addmm" and on_right and flipped else None
        if bias is not None and self._parameters[bias].shape != p.shape[:1]:
            bias = None
        self.matrices.append(
            Use(position, bias, rows.detach(), edge, flipped == on_right, not on_right)
        )
        return True
