"""In a user's words, why a closure is not one linear layer under a loss of its rows."""

from typing import Any

from ...objective.graph import TRANSPOSES, kind, nodes_below
from ...objective.layers import is_layer_node
from ...objective.objective import Objective
from ...objective.point import Point
from ...objective.torch_compat import leaf_of

_NAMED = 3  # tensors or operations
_CORNERS = "Abs", "LinalgVectorNorm", "Norm"
_LINEAR = {
    "AccumulateGrad",
    "Add",
    "Sub",
    "Rsub",
    "Neg",
    "Sum",
    "Mean",
    "View",
    "Squeeze",
    "Select",
}


def why_not_one_layer(objective: Objective, point: Point) -> str:
    backward = point.backward
    if objective.traits.differenced:
        return "it needs autograd's second derivatives, which this closure lacks"
    if calls := backward.live_layers:
        wiring = calls[-1].wiring
        others = [
            objective.described(i) for i in objective.used if i not in (wiring.weight, wiring.bias)
        ]
        if not others:
            return f"{objective.described(wiring.weight)} is used in several ways. Use it in one"
        return (
            f"besides the layer of {objective.described(wiring.weight)}, the optimizer trains "
            f"{_listed(others)}. To fit a head alone, freeze the rest"
        )
    if len(missed := backward.layers.missed) > 1:
        names = [objective.described(position) for position in missed]
        return f"{_listed(names)} are layers of their own. To fit a head alone, freeze the rest"
    for position, obstacle in missed.items():
        return f"{objective.described(position)} {obstacle}"
    largest = max(objective.used, key=lambda position: objective.trainable[position].numel())
    operations = _operations_on(objective, point, largest)
    way = f"goes into {_listed(operations)}, and into" if operations else "goes into"
    return (
        f"{objective.described(largest)} {way} no linear layer on fixed inputs. If the model is "
        "one, write it as nn.Linear or X @ W"
    )


def corner_in_penalty(point: Point) -> str | None:
    """Derivatives do not show one, and Newton steps would stop at each weight that crosses zero."""
    for node in nodes_below([root.grad_fn for root in point.backward.roots]):
        for below, _ in node.next_functions if not _is_power(node) else ():
            is_corner = below is not None and kind(below) in _CORNERS
            if is_corner and not any(map(is_layer_node, nodes_below([below]))):
                return (
                    f"a penalty in the closure has a corner at zero, from {kind(below)}. Take it "
                    "out, and pass prox=L1(...) or GroupL1(...)"
                )
    return None


def why_not_by_rows(point: Point) -> str:
    nodes = nodes_below([root.grad_fn for root in point.backward.roots])
    names = [kind(node) for node in nodes if not is_layer_node(node)]
    suspects = [name for name in dict.fromkeys(names) if name not in (*_LINEAR, *TRANSPOSES)]
    return (
        "the loss ties rows together, is not convex in a row's outputs, or has a penalty that ties "
        f"weights together. Its operations are {', '.join(suspects) or 'hidden'}. It takes a sum "
        "over the rows, with weight_decay or prox=L1"
    )


def _is_power(node: Any) -> bool:
    inputs = node.next_functions
    return kind(node) == "Pow" or (kind(node) == "Mul" and len(set(inputs)) < len(inputs))


def _operations_on(objective: Objective, point: Point, position: int) -> list[str]:
    def is_ours(node: object) -> bool:
        return leaf_of(node) is objective.trainable[position]

    nodes = nodes_below([root.grad_fn for root in point.backward.roots])
    return sorted({kind(n) for n in nodes if any(is_ours(below) for below, _ in n.next_functions)})


def _listed(names: list[str]) -> str:
    shown = [*names[:_NAMED], f"{len(names) - _NAMED} more"] if len(names) > _NAMED else names
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
