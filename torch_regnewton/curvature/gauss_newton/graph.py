"""Read the terms of a loss from the names of the nodes in its autograd graph."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...objective.graph import kind
from ...objective.torch_compat import leaf_of, saved
from ..hessian import Unsupported

_LINEAR = {
    *("Sum", "Mean", "Add", "Sub", "Rsub", "Neg", "NllLoss", "NllLoss2D", "AccumulateGrad"),
    *("View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Expand", "T", "Transpose"),
    *("Permute", "Select", "Slice", "Index", "IndexSelect", "MaskedSelect", "MaskedFill", "Where"),
    *("Gather", "Stack", "Cat", "Unbind", "Split", "Clone", "ToCopy", "Alias"),
    *("Conj", "ViewAsReal"),
}
NORMS = "LinalgVectorNorm", "Norm"
_ROBUST = {"HuberLoss", "SmoothL1Loss", "Cosh", *NORMS}
"""Functions of a square."""
_CONVEX = {
    *("HuberLoss", "SmoothL1Loss", "SoftMarginLoss", "LogSoftmax", "Logsumexp"),
    *("BinaryCrossEntropy", "BinaryCrossEntropyWithLogits", "LogSigmoid", "Softplus"),
}
# The loss is still convex in what these take, and bends in more directions there.
_ABSORBED = {"Pow": ("Abs", *NORMS), "BinaryCrossEntropy": ("Sigmoid",)}


@dataclass(frozen=True)
class Term:
    top: GradientEdge
    inputs: list[GradientEdge]
    is_square: bool
    reweighted: bool = False
    """Its weight in the loss depends on the parameters."""


def inputs_of(node: Any) -> list[GradientEdge]:
    return [GradientEdge(*edge) for edge in node.next_functions if edge[0] is not None]


class TermFinder:
    """What depends on none of the `parameters` is a constant, also if it has a graph."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._ours = set(map(id, parameters))
        self._trained: dict[Any, bool] = {None: False}

    def squares(self, loss: Tensor) -> list[Term]:
        """The loss may be any function of them, if no way to a parameter passes them by."""
        terms, seen = [], set()
        pending: list[tuple[Any, str | None]] = [(loss.grad_fn, None)]
        while pending:
            node, bend = pending.pop()  # the first operation above it that is not linear
            if node is None or node in seen:
                continue
            seen.add(node)
            if id(leaf_of(node)) in self._ours:
                raise Unsupported(_no_square(bend))
            inputs, is_robust = self._squared(node), _is_robust(node)
            if inputs is None and not is_robust:
                bend = bend or (None if self._is_linear(node) else kind(node))
                pending += [(edge.node, bend) for edge in inputs_of(node)]
            elif self._is_trained(node):
                top = GradientEdge(node, 0)
                terms.append(Term(top, inputs or inputs_of(node), True, is_robust or bool(bend)))
        return terms

    def convex(self, loss: Tensor) -> list[Term]:
        """The loss is a weighted sum of them, or else a function of squares."""
        terms, seen, pending = [], set(), [loss.grad_fn]
        while pending:
            node = pending.pop()
            if node is None or node in seen or not self._is_trained(node):
                continue
            seen.add(node)
            if (squared := self._squared(node)) is not None or kind(node) in _CONVEX:
                inputs = squared or _absorbing(node)
                terms.append(Term(GradientEdge(node, 0), inputs, squared is not None))
            elif self._is_linear(node):
                pending += [edge.node for edge in inputs_of(node)]
            else:
                return self._squares_despite(loss, kind(node))
        return terms

    def _squares_despite(self, loss: Tensor, operation: str) -> list[Term]:
        try:
            return self.squares(loss)
        except Unsupported as error:
            raise Unsupported(
                f'curvature="gauss-newton" cannot split this loss at its {operation} operation. It '
                "needs a function of squares, or a weighted sum of mse_loss, huber_loss, "
                "cross-entropy or binary cross-entropy terms. Rewrite the loss so, or use "
                'curvature="hessian".',
                error.cause,
            ) from None

    def _squared(self, node: Any) -> list[GradientEdge] | None:
        """What a node squares: one tensor, or the difference of two."""
        name = kind(node)
        if name == "MseLoss" or (name == "Pow" and _exponent(node) == 2):
            return _absorbing(node)
        if name in ("Mul", "Dot", "Vdot") and len(inputs := inputs_of(node)) == 2:
            for one, other in inputs, inputs[::-1]:
                if one in self._multiples(other):
                    return [one]
        return None

    def _multiples(self, edge: GradientEdge) -> Iterator[GradientEdge]:
        """It, and each tensor of which it is a constant multiple, as in w * r * r."""
        yield edge
        while kind(edge.node) in ("Mul", "Div", "Conj") and self._is_linear(edge.node):
            if not (trained := self._trained_inputs(edge.node)):
                return
            yield (edge := trained[0])

    def _is_linear(self, node: Any) -> bool:
        if (name := kind(node)) in ("Mul", "Dot", "Mv"):
            return len(inputs_of(node)) < 2 or len(self._trained_inputs(node)) < 2
        if name == "Div":
            return not any(self._is_trained(divisor) for divisor, _ in node.next_functions[1:])
        return name in _LINEAR

    def _trained_inputs(self, node: Any) -> list[GradientEdge]:
        return [edge for edge in inputs_of(node) if self._is_trained(edge.node)]

    def _is_trained(self, node: Any) -> bool:
        """It remembers, since the only parameter may lie at the far end of a long graph."""
        known, path = self._trained, [node]
        while path:
            if known.get(last := path[-1]) or id(leaf_of(last)) in self._ours:
                known.update(dict.fromkeys(path, True))
                return True
            parents = () if last in known else last.next_functions
            if (parent := next((p for p, _ in parents if known.get(p, True)), None)) is None:
                known[path.pop()] = False
            else:
                path.append(parent)
        return False


def _no_square(operation: str | None) -> str:
    found = "is linear" if operation is None else f"passes through {operation}"
    return (
        f"the loss has a term that {found}, and squares nothing. If it can be, write it with "
        "residual.square(), mse_loss or huber_loss"
    )


def _absorbing(node: Any) -> list[GradientEdge]:
    inputs = inputs_of(node)
    if kind(inputs[0].node) in _ABSORBED.get(kind(node), ()):
        return inputs_of(inputs[0].node) + inputs[1:]
    return inputs


def _is_robust(node: Any) -> bool:
    return kind(node) in _ROBUST and (kind(node) not in NORMS or is_euclidean(node))


def is_euclidean(norm: Any) -> bool:
    return saved(norm, "p" if kind(norm) == "Norm" else "ord") in (2, None)


def _exponent(node: Any) -> Any:
    exponent = saved(node, "exponent")
    return None if isinstance(exponent, Tensor) else exponent
