"""A loss as ½‖ρ‖² plus a ridge, read from its autograd graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...objective.backward import Tensors
from ...objective.graph import kind
from ...objective.torch_compat import leaf_of, saved, saved_dimensions
from ..hessian import Unsupported
from .graph import convex_terms, inputs_of, is_square, no_square
from .uses import VIEWS

_ENTRYWISE = {*VIEWS, "Add", "Sub", "Rsub", "Neg"}
_MEAN = 1  # of torch's codes for a reduction


@dataclass(frozen=True)
class Output:
    """A tensor in the graph, or a difference of two, times `scale`."""

    edges: list[GradientEdge]
    scale: Tensor

    def pull(self, weights: Tensor, onto: Sequence[Any], graph: bool = False) -> Tensors:
        """The derivative of Σ weights·output, for tensors or edges that it may depend on."""
        slope = weights.view(self.scale.shape) * self.scale
        edges: Any = self.edges
        slopes = [slope, -slope] if len(edges) == 2 else [slope]
        return list(
            torch.autograd.grad(
                edges, onto, slopes, retain_graph=True, create_graph=graph, allow_unused=True
            )
        )


class Squares:
    """Raises `Unsupported` for any other loss."""

    def __init__(self, losses: Sequence[Tensor], parameters: Sequence[Tensor]) -> None:
        self.outputs: list[Output] = []
        self.values: list[Tensor] = []
        """Of ρ, for each output."""
        self.ridges: list[tuple[Output, Tensor]] = []
        """The same for terms that square the parameters themselves."""
        for loss in losses:
            terms = convex_terms(loss)
            others = [kind(top.node) for top, _ in terms if not is_square(top.node)]
            if others or not terms:
                raise Unsupported(no_square(others[0]) if others else "the loss has no square")
            weights = torch.autograd.grad(loss, [top for top, _ in terms], retain_graph=True)
            for (top, edges), weight in zip(terms, weights):
                residual, weight = _residual(top.node, weight)
                if residual.is_complex():
                    raise Unsupported("a residual is complex. Square its view_as_real instead")
                if bool((weight < 0).any()):
                    raise Unsupported("a square has a negative weight. Check the loss's signs")
                output = Output(edges, (2 * weight).sqrt().expand_as(residual))
                value = (residual.detach() * output.scale).reshape(-1)
                if len(edges) == 1 and _entries_of(edges[0].node, parameters) == len(value):
                    self.ridges.append((output, value))
                elif len(value):
                    self.outputs.append(output)
                    self.values.append(value)

    @property
    def sizes(self) -> list[int]:
        return [len(value) for value in self.values]


def _residual(node: Any, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The tensor that a term squares, and the weights of its entries."""
    if kind(node) == "MseLoss":
        residual = saved(node, "self").detach() - saved(node, "target").detach()
        sign = -1 if node.next_functions[0][0] is None else 1  # only the target is trained
        return sign * residual, weight / (
            residual.numel() if saved(node, "reduction") == _MEAN else 1
        )
    inner: Any = inputs_of(node)[0].node if kind(node) == "Pow" else None
    if inner is None or kind(inner) not in ("Abs", "LinalgVectorNorm", "Norm"):
        return saved(node, "self"), weight
    if kind(inner) == "Abs":
        return saved(inner, "self"), weight
    if saved(inner, "p" if kind(inner) == "Norm" else "ord") not in (2, None):
        raise Unsupported("the loss squares a norm that is not Euclidean. Square the entries")
    residual = saved(inner, "self")
    summed = saved_dimensions(inner)
    kept = [
        size if summed and not summed & {d, d - residual.dim()} else 1
        for d, size in enumerate(residual.shape)
    ]
    return residual, weight.reshape(kept)


def _entries_of(node: Any, parameters: Sequence[Tensor]) -> int:
    """How many parameters a node passes on one by one, up to signs and constants; or else 0."""
    if (leaf := leaf_of(node)) is not None and any(leaf is p for p in parameters):
        return leaf.numel()
    inputs = inputs_of(node)
    if kind(node) == "Cat" or (kind(node) in _ENTRYWISE and len(inputs) == 1):
        counts = [_entries_of(edge.node, parameters) for edge in inputs]
        return sum(counts) if all(counts) else 0
    return 0
