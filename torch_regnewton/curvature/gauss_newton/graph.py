"""Read the autograd graph: the convex terms of a loss, and the uses of weight matrices.

This relies on the names of torch's graph nodes and on their `_saved_` attributes. torch documents
both, but does not promise them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...objective.graph import kind, nodes_below
from ..hessian import Unsupported

_LINEAR = {
    *("Sum", "Mean", "Add", "Sub", "Rsub", "Neg", "NllLoss", "NllLoss2D", "AccumulateGrad"),
    *("View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Expand", "T", "Transpose"),
    *("Permute", "Select", "Slice", "Index", "IndexSelect", "MaskedSelect", "MaskedFill", "Where"),
    *("Gather", "Stack", "Cat", "Unbind", "Split", "Clone", "ToCopy", "Alias"),
}
_CONVEX = {
    *("MseLoss", "HuberLoss", "SmoothL1Loss", "SoftMarginLoss", "LogSoftmax", "Logsumexp"),
    *("BinaryCrossEntropy", "BinaryCrossEntropyWithLogits", "LogSigmoid", "Softplus"),
}
# The loss is still convex in what these take, and bends in more directions there.
_ABSORBED = {"Pow": ("Abs", "LinalgVectorNorm", "Norm"), "BinaryCrossEntropy": ("Sigmoid",)}
_TRANSPOSES = ("T", "Transpose", "Permute")


def _inputs(node: Any) -> list[GradientEdge]:
    return [GradientEdge(*edge) for edge in node.next_functions if edge[0] is not None]


def convex_terms(loss: Tensor) -> list[tuple[GradientEdge, list[GradientEdge]]]:
    """Output and inputs of each convex operation, where the loss is a weighted sum of those."""
    terms, seen, pending = [], set(), [loss.grad_fn]
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        name, inputs = kind(node), _inputs(node)
        product = name in ("Mul", "Dot", "Mv")
        if product and len(inputs) == 2 and inputs[0] == inputs[1]:
            terms.append((GradientEdge(node, 0), inputs[:1]))
        elif name in _CONVEX or (name == "Pow" and _exponent(node) == 2):
            if kind(inputs[0].node) in _ABSORBED.get(name, ()):
                inputs = _inputs(inputs[0].node) + inputs[1:]
            terms.append((GradientEdge(node, 0), inputs))
        elif name in _LINEAR or (len(inputs) == 1 and (product or _divides_by_constant(node))):
            pending.extend(edge.node for edge in inputs)
        else:
            raise Unsupported(
                f'curvature="gauss-newton" cannot split this loss at its {name} operation. It '
                "needs a weighted sum of squares, mse_loss, huber_loss, cross-entropy or binary "
                'cross-entropy terms. Rewrite the loss so, or use curvature="hessian".'
            )
    return terms


def is_square(term: Any) -> bool:
    return kind(term) in ("Pow", "Mul", "Dot", "MseLoss")


def _exponent(node: Any) -> Any:
    exponent = getattr(node, "_saved_exponent", None)
    return None if isinstance(exponent, Tensor) else exponent


def _divides_by_constant(node: Any) -> bool:
    return kind(node) == "Div" and node.next_functions[0][0] is not None


@dataclass(frozen=True)
class Use:
    """A product of rows with a weight matrix: in a layer, or in a layer's derivative."""

    weight: int
    bias: int | None
    rows: Tensor
    output: GradientEdge
    forward: bool
    """`rows` meet the matrix's second dimension, as a layer's inputs do."""
    columns_out: bool
    """The product holds one column for each row."""

    def sides(self, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Rows l and r such that Σ lᵀr is the derivative by the matrix."""
        slope = slope.mT if self.columns_out else slope
        return (slope, self.rows) if self.forward else (self.rows, slope)


def weight_uses(roots: Sequence[Any], parameters: Sequence[Tensor]) -> list[Use]:
    positions = {id(p): index for index, p in enumerate(parameters) if not p.is_complex()}

    def resolve(node: Any) -> tuple[int | None, bool]:
        flipped = False
        while node is not None and kind(node) in _TRANSPOSES:
            node, flipped = node.next_functions[0][0], not flipped
        return positions.get(id(getattr(node, "variable", None))), flipped

    uses = []
    for node in nodes_below(roots):
        if kind(node) not in ("Mm", "Addmm"):
            continue
        *added, left, right = (parent for parent, _ in node.next_functions)
        bias, edge = resolve(added[0])[0] if added else None, GradientEdge(node, 0)
        weight, flipped = resolve(right)
        if weight is not None:
            rows = node._saved_mat1 if added else node._saved_self
            fits = (
                flipped
                and bias is not None
                and parameters[bias].shape == parameters[weight].shape[:1]
            )
            uses.append(Use(weight, bias if fits else None, rows.detach(), edge, flipped, False))
        weight, flipped = resolve(left)
        if weight is not None:
            uses.append(Use(weight, None, node._saved_mat2.detach().mT, edge, not flipped, True))
    return uses
