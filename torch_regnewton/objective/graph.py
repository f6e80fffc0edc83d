"""Walk the autograd graph. torch documents the names of its nodes, but does not promise them."""

from collections.abc import Iterator, Sequence
from typing import Any

TRANSPOSES = ("T", "Transpose", "Permute")


def kind(node: Any) -> str:
    return node.name().rpartition("::")[2].partition("Backward")[0]


def nodes_below(roots: Sequence[Any]) -> Iterator[Any]:
    seen, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            pending.extend(parent for parent, _ in node.next_functions)
