"""A loss as ½‖ρ‖² plus a ridge, read from its autograd graph.

The weight of each square is the loss's derivative by it. So any rising function of squares gets the
right gradient, and the curvature of iteratively reweighted least squares.
"""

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
from .graph import NORMS, Term, TermFinder, inputs_of, is_euclidean
from .sources import VIEWS

_ENTRYWISE = {*VIEWS, "Add", "Sub", "Rsub", "Neg"}
_LOSSES = "MseLoss", "HuberLoss", "SmoothL1Loss"
_PRODUCTS = "Mul", "Dot", "Vdot"
_MEAN = 1  # of torch's codes for a reduction


@dataclass(frozen=True)
class Output:
    """A tensor in the graph, or a difference of two, times `scale`."""

    edges: list[GradientEdge]
    scale: Tensor
    is_complex: bool = False
    """The last dimension of `scale` is then that of real and imaginary parts."""

    def pull(self, weights: Tensor, onto: Sequence[Any], graph: bool = False) -> Tensors:
        """The derivative of Σ weights·output, for tensors or edges that it may depend on."""
        slope = weights.view(self.scale.shape) * self.scale
        slope = torch.complex(*slope.unbind(-1)) if self.is_complex else slope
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
        self._parameters = parameters
        self._scales: list[Tensor | None] = []
        """For each term that is among the outputs."""
        for loss in losses:
            if not (terms := TermFinder(parameters).squares(loss)):
                raise Unsupported("the loss has no square")
            weights = torch.autograd.grad(loss, [term.top for term in terms], retain_graph=True)
            for term, weight in zip(terms, weights):
                self._add(term, weight)

    def values_of(self, losses: Sequence[Tensor]) -> list[Tensor] | None:
        """ρ at another point, with the weights of this one. None if it has other terms."""
        terms = [term for loss in losses for term in TermFinder(self._parameters).squares(loss)]
        if len(terms) != len(self._scales):
            return None
        pairs = [(_as_real(_residual(t)), s) for t, s in zip(terms, self._scales) if s is not None]
        if any(residual.shape != scale.shape for residual, scale in pairs):
            return None
        return [(residual * scale).reshape(-1) for residual, scale in pairs]

    def _add(self, term: Term, weight: Tensor) -> None:
        residual, edges = _residual(term), term.inputs
        weight, real = _weights(term, residual, weight).real, _as_real(residual)
        if not bool((weight >= 0).all()):
            raise Unsupported("a square has a negative weight. Check the loss's signs")
        scale = (2 * weight).sqrt().expand_as(residual)
        scale = scale[..., None].expand_as(real) if residual.is_complex() else scale
        output, value = Output(edges, scale, residual.is_complex()), (real * scale).reshape(-1)
        is_ridge = len(edges) == 1 and _entries_of(edges[0].node, self._parameters) == len(value)
        if is_ridge:
            self.ridges.append((output, value))
        elif len(value):
            self.outputs.append(output)
            self.values.append(value)
        self._scales.append(scale if len(value) and not is_ridge else None)


def _as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _reader_of(term: Term) -> Any:
    """The node that takes the residual: the term's own, or the abs or norm that it squares."""
    node = term.top.node
    inner = inputs_of(node)[0]
    return inner.node if kind(node) == "Pow" and inner != term.inputs[0] else node


def _residual(term: Term) -> Tensor:
    node = _reader_of(term)
    if kind(node) in _LOSSES:
        residual = saved(node, "self").detach() - saved(node, "target").detach()
        return -residual if node.next_functions[0][0] is None else residual  # a trained target
    if kind(node) in _PRODUCTS and inputs_of(node)[0] != term.inputs[0]:
        return saved(node, "tensor" if kind(node) == "Dot" else "other").detach()
    return saved(node, "self").detach()


def _weights(term: Term, residual: Tensor, weight: Tensor) -> Tensor:
    """The loss's derivative by each |entry|², from its derivative by the term."""
    node = _reader_of(term)
    name = kind(node)
    if residual.is_complex() and not _is_modulus(node):
        raise Unsupported("a complex residual is multiplied by itself. Square its abs instead")
    if name in _LOSSES:
        weight = weight / (residual.numel() if saved(node, "reduction") == _MEAN else 1)
    if name == "HuberLoss":
        delta = saved(node, "delta")
        return weight * delta / 2 / residual.abs().clamp_min(delta)
    if name == "SmoothL1Loss":
        return weight / 2 / residual.abs().clamp_min(saved(node, "beta"))
    if name == "Cosh":
        return weight / 2 * (residual.sinh() / residual).nan_to_num(1.0)
    if name in NORMS:
        return _spread_by_norm(node, residual, weight, is_squared=node is not term.top.node)
    if name in _PRODUCTS and (others := [e for e in inputs_of(node) if e != term.inputs[0]]):
        edges: list[Any] = [others, term.inputs]
        weight = weight if name == "Mul" else weight.expand_as(residual)
        return torch.autograd.grad(edges[0], edges[1], [weight], retain_graph=True)[0]
    return weight


def _is_modulus(node: Any) -> bool:
    if kind(node) in ("Mul", "Dot"):
        return [kind(edge.node) for edge in inputs_of(node)].count("Conj") == 1
    return kind(node) in ("Abs", "Vdot", *NORMS)


def _spread_by_norm(norm: Any, residual: Tensor, weight: Tensor, is_squared: bool) -> Tensor:
    if not is_euclidean(norm):
        raise Unsupported("the loss squares a norm that is not Euclidean. Square the entries")
    if not is_squared:
        length = saved(norm, "result").detach()
        weight = torch.where(length > 0, weight / (2 * length), 0)
    summed = saved_dimensions(norm)
    kept = [
        size if summed and not summed & {d, d - residual.dim()} else 1
        for d, size in enumerate(residual.shape)
    ]
    return weight.reshape(kept)


def _entries_of(node: Any, parameters: Sequence[Tensor]) -> int:
    """How many parameters a node passes on one by one, up to signs and constants; or else 0."""
    if (leaf := leaf_of(node)) is not None and any(leaf is p for p in parameters):
        return leaf.numel()
    inputs = inputs_of(node)
    if kind(node) == "Cat" or (kind(node) in _ENTRYWISE and len(inputs) == 1):
        counts = [_entries_of(edge.node, parameters) for edge in inputs]
        return sum(counts) if all(counts) else 0
    return 0
