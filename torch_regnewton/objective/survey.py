"""Read from a loss's graph what each weight is applied to.

A node that does not show what it has saved is passed over, and that costs only speed.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .graph import TRANSPOSES, kind, nodes_below
from .layers import LayerCall, Wiring
from .torch_compat import Unreadable, leaf_of, output_shape, saved, saved_without_hooks

_SAMPLE = 2048  # rows: twice as many saved no closure calls on layers of up to 800 inputs
_FRUGAL_SAMPLE = 256  # with low_memory, where a sample must not outweigh a micro-batch
_GOLDEN = 0.6180339887498949  # its multiples spread evenly, and fall into step with no period
_ENTRYWISE = ("Exp", "Softplus", "Sigmoid", "Tanh", "Neg", "ToCopy")


@dataclass
class Inputs:
    """Rows that one weight matrix has met."""

    wiring: Wiring
    fixed: bool
    """They do not depend on the parameters."""
    size: int
    """Of the sample."""
    chunks: list[Tensor] = field(default_factory=list)
    kept: float = 1.0
    """The share of each new chunk that joins the sample."""

    def add(self, rows: Tensor) -> None:
        chunk = _spread(rows, min(self.size, round(self.kept * len(rows)) or 1))
        self.chunks.append(chunk.clone() if chunk is rows else chunk)  # let the batch be freed
        if (total := sum(map(len, self.chunks))) > 2 * self.size:
            self.chunks, self.kept = [self.sample()], self.kept * self.size / total

    def sample(self) -> Tensor:
        return _spread(
            self.chunks[0] if len(self.chunks) == 1 else torch.cat(self.chunks), self.size
        )


class Survey:
    """Of one closure call. Parameters go by their positions."""

    def __init__(self, parameters: Sequence[Tensor], frugal: bool) -> None:
        self.inputs: dict[int, Inputs] = {}
        self.lookups: dict[int, Tensor] = {}
        """How often each row of a table was indexed."""
        self.shapes: dict[int, Sequence[int]] = {}
        """Of a flat tensor, the one in which it is viewed."""
        self.sliced: set[int] = set()
        """As for a difference of neighbours, which no table needs."""
        self._parameters, self._size = parameters, _FRUGAL_SAMPLE if frugal else _SAMPLE
        self._positions = {id(p): i for i, p in enumerate(parameters) if not p.is_complex()}
        self._readers: dict[str, Callable[[Any, list[Any]], None]] = {
            **dict.fromkeys(("Mm", "Addmm"), self._product),
            **dict.fromkeys(("Index", "IndexSelect", "Embedding"), self._lookup),
            "Slice": self._slice,
            "View": self._view,
            "Mv": self._vector_product,
            "Convolution": self._convolution,
            "MkldnnRnnLayer": self._recurrence,
        }

    def add_term(self, loss: Tensor) -> None:
        """Call this before the term's backward pass, which frees what the graph has saved."""
        with torch.no_grad():
            for node in nodes_below([loss.grad_fn]):
                if reader := self._readers.get(kind(node)):
                    with suppress(Unreadable):
                        reader(node, [parent for parent, _ in node.next_functions])

    def add_layers(self, calls: Sequence[LayerCall]) -> None:
        """Watched layers leave no product in the graph."""
        for call in calls:
            self._add(call.wiring, call.inputs, fixed=True)

    def _product(self, node: Any, parents: list[Any]) -> None:
        *added, left, right = parents
        weight, flipped = self._resolve(right)
        if weight is not None:
            bias = self._resolve(added[0])[0] if added else None
            rows = saved_without_hooks(node, "mat1" if added else "self")
            self._add(Wiring(weight, not flipped, bias), rows, left is None)
        weight, flipped = self._resolve(left)
        if weight is not None:
            self._add(Wiring(weight, flipped), saved_without_hooks(node, "mat2").mT, right is None)

    def _vector_product(self, node: Any, parents: list[Any]) -> None:
        if (weight := self._resolve(parents[1])[0]) is not None:
            self._add(Wiring(weight, False), saved_without_hooks(node, "self"), parents[0] is None)

    def _convolution(self, node: Any, parents: list[Any]) -> None:
        weight, bias = self._resolve(parents[1])[0], self._resolve(parents[2])[0]
        if weight is None or saved(node, "groups") > 1 or saved(node, "transposed"):
            return
        images, kernel = saved_without_hooks(node, "input"), self._parameters[weight].shape[2:]
        sizes = kernel, saved(node, "dilation"), saved(node, "padding"), saved(node, "stride")
        if len(kernel) == 1:
            images = images[:, :, None]
            sizes = tuple((first, *size) for first, size in zip((1, 1, 0, 1), sizes))  # type: ignore[assignment]
        if images.dim() == 4:
            enough = 1 + 4 * self._size // images[0, 0].numel()
            patches = F.unfold(_spread(images, enough), *sizes).mT.flatten(0, 1)
            self._add(Wiring(weight, False, bias), patches, parents[0] is None)

    def _recurrence(self, node: Any, parents: list[Any]) -> None:
        """A fused LSTM layer: one matrix meets its inputs, and another its own outputs."""
        for parent, name in zip(parents[1:3], ("input", "result0")):
            if (weight := self._resolve(parent)[0]) is not None:
                self._add(
                    Wiring(weight, False),
                    saved_without_hooks(node, name).flatten(0, -2),
                    fixed=False,
                )

    def _lookup(self, node: Any, parents: list[Any]) -> None:
        table = parents[0]
        while table is not None and kind(table) in _ENTRYWISE:
            table = table.next_functions[0][0]
        position = self._positions.get(id(leaf_of(table)))
        if position is None or (kind(node) == "IndexSelect" and saved(node, "dim") != 0):
            return
        index = saved_without_hooks(node, "index" if kind(node) == "IndexSelect" else "indices")
        index, size = index[0] if isinstance(index, tuple) else index, self._parameters[position]
        if index is not None and index.dtype in (torch.int32, torch.int64) and size.dim():
            counts = torch.bincount(index.flatten() % len(size), minlength=len(size))
            self.lookups[position] = counts.to(size.device) + self.lookups.get(position, 0)

    def _slice(self, node: Any, parents: list[Any]) -> None:
        position = self._positions.get(id(leaf_of(parents[0])))
        if position is not None and saved(node, "dim") == 0:
            self.sliced.add(position)

    def _view(self, node: Any, parents: list[Any]) -> None:
        position = self._positions.get(id(leaf_of(parents[0])))
        if position is not None and self._parameters[position].dim() == 1:
            self.shapes[position] = output_shape(node)

    def _resolve(self, node: Any) -> tuple[int | None, bool]:
        """The parameter behind a node, and whether it is transposed on the way."""
        flipped = False
        while node is not None and (name := kind(node)) in (*TRANSPOSES, "ToCopy"):
            node, flipped = node.next_functions[0][0], flipped ^ (name != "ToCopy")
        return self._positions.get(id(leaf_of(node))), flipped

    def _add(self, wiring: Wiring, rows: Tensor, fixed: bool) -> None:
        outputs, width = wiring.matrix(self._parameters[wiring.weight]).flatten(1).shape
        if wiring.bias is not None and self._parameters[wiring.bias].numel() != outputs:
            wiring = Wiring(wiring.weight, wiring.transposed)
        if rows.layout == torch.strided and rows.shape[1] == width and len(rows):
            inputs = self.inputs.setdefault(wiring.weight, Inputs(wiring, fixed, self._size))
            if inputs.wiring.transposed == wiring.transposed:
                inputs.add(rows.detach())


def _spread(rows: Tensor, count: int) -> Tensor:
    if len(rows) <= count:
        return rows
    shares = torch.arange(count, dtype=torch.float64, device="cpu").mul_(_GOLDEN).frac_()
    return rows.index_select(0, shares.mul_(len(rows)).long().to(rows.device))
