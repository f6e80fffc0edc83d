"""Read the convex terms of a loss from the names of the nodes in its autograd graph."""

from typing import Any

from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...objective.graph import kind
from ...objective.torch_compat import saved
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


def inputs_of(node: Any) -> list[GradientEdge]:
    return [GradientEdge(*edge) for edge in node.next_functions if edge[0] is not None]


def convex_terms(loss: Tensor) -> list[tuple[GradientEdge, list[GradientEdge]]]:
    """Output and inputs of each convex operation, where the loss is a weighted sum of those."""
    terms, seen, pending = [], set(), [loss.grad_fn]
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        name, inputs = kind(node), inputs_of(node)
        product = name in ("Mul", "Dot", "Mv")
        if product and len(inputs) == 2 and inputs[0] == inputs[1]:
            terms.append((GradientEdge(node, 0), inputs[:1]))
        elif name in _CONVEX or (name == "Pow" and _exponent(node) == 2):
            if kind(inputs[0].node) in _ABSORBED.get(name, ()):
                inputs = inputs_of(inputs[0].node) + inputs[1:]
            terms.append((GradientEdge(node, 0), inputs))
        elif name in _LINEAR or (len(inputs) == 1 and (product or _divides_by_constant(node))):
            pending.extend(edge.node for edge in inputs)
        else:
            raise Unsupported(
                f'curvature="gauss-newton" cannot split this loss at its {name} operation. It '
                "needs a weighted sum of squares, mse_loss, huber_loss, cross-entropy or binary "
                'cross-entropy terms. Rewrite the loss so, or use curvature="hessian".',
                no_square(name),
            )
    return terms


def no_square(operation: str) -> str:
    return (
        f"the loss has a term that ends in {operation}, and not in a square. If it can be, write "
        "it as residual.square() or mse_loss, with only sums and constant weights after that"
    )


def is_square(term: Any) -> bool:
    return kind(term) in ("Pow", "Mul", "Dot", "MseLoss")


def _exponent(node: Any) -> Any:
    exponent = saved(node, "exponent")
    return None if isinstance(exponent, Tensor) else exponent


def _divides_by_constant(node: Any) -> bool:
    return kind(node) == "Div" and node.next_functions[0][0] is not None
