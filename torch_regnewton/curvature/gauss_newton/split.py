"""A loss as Σ φ(outputs), with φ convex: the Gauss-Newton matrix is JᵀDJ, for D = ∇²φ."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...objective.backward import Tensors, vector_jacobian
from .graph import TermFinder


class Split:
    def __init__(self, losses: Sequence[Tensor], parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self.outputs: list[Any] = []
        """Graph edges into the convex terms."""
        self.slopes: list[Tensor] = []
        """∂φ/∂output, with its graph."""
        self.is_least_squares = True
        self._terms: list[slice] = []
        for loss in losses:
            terms = TermFinder(parameters).convex(loss)
            tops = [term.top for term in terms]
            weights = torch.autograd.grad(loss, tops, retain_graph=True) if terms else ()
            for term, weight in zip(terms, weights):
                self._terms.append(slice(len(self.outputs), len(self.outputs) + len(term.inputs)))
                self.is_least_squares &= term.is_square
                self.outputs += term.inputs
                self.slopes += torch.autograd.grad(
                    [term.top], term.inputs, [weight], create_graph=True
                )

    def times(self, directions: Sequence[Tensor]) -> Tensors:
        """JᵀDJv."""
        placeholders, pulled = self._transposed
        return self.pull(
            self.bend(vector_jacobian(pulled, placeholders, directions)), self.parameters
        )

    def bend(self, changes: Sequence[Tensor | None]) -> Tensors:
        """D times changes of the outputs; term by term, since one output may feed another."""
        return [
            response
            for term in self._terms
            for response in vector_jacobian(self.slopes[term], self.outputs[term], changes[term])
        ]

    def pull(
        self, weights: Sequence[Tensor | None], onto: Sequence[Any], graph: bool = False
    ) -> Tensors:
        """Jᵀ times one tensor for each output, for any tensors or edges that they depend on."""
        pairs = [pair for pair in zip(self.outputs, weights) if pair[1] is not None]
        if not pairs:
            return [None] * len(onto)
        outputs: Any = [output for output, _ in pairs]
        given: Any = [weight for _, weight in pairs]
        return list(
            torch.autograd.grad(
                outputs, onto, given, retain_graph=True, create_graph=graph, allow_unused=True
            )
        )

    @cached_property
    def _transposed(self) -> tuple[list[Tensor], Tensors]:
        """Jᵀu is linear in u, so differentiating it by u gives Jv without forward mode."""
        placeholders = [torch.zeros_like(slope, requires_grad=True) for slope in self.slopes]
        return placeholders, self.pull(placeholders, self.parameters, graph=True)
