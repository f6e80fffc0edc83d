"""JJᵀ and JᵀJ, a few megabytes of J at a time. Only their lower triangles are filled."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from .jacobian import Jacobian, Piece

CHUNK = 2**21  # entries
_STRIP = 256  # rows: narrower ones skip more of the upper triangle, but multiply slowly
_ENTRYWISE = 32  # multiplications of a matrix product that one entry of a temporary is worth


def spans(size: int, length: int) -> Iterator[slice]:
    return (slice(first, min(size, first + length)) for first in range(0, size, max(1, length)))


def add_gram(gram: Tensor, rows: Tensor, scale: float = 1.0) -> None:
    """Of the rows of a matrix."""
    for strip in spans(len(rows), _STRIP):
        gram[strip, : strip.stop].addmm_(rows[strip], rows[: strip.stop].mT, alpha=scale)


def row_gram(jacobian: Jacobian, scales: Tensor) -> Tensor:
    """J·diag(scales)·Jᵀ, for scales that are constant over each weight matrix."""
    count, dense = len(jacobian), jacobian.dense
    gram = dense.new_zeros(count, count)
    add_gram(gram, dense * scales[jacobian.columns].sqrt())
    for weight in jacobian.weights:
        scale = float(scales[weight.start])
        depth = sum(piece.left.shape[:2].numel() for piece in weight.pieces) / count
        if factored_cost(depth, weight.shape) < weight.size:
            for index, piece in enumerate(weight.pieces):
                for earlier in weight.pieces[: index + 1]:
                    _add_from_factors(gram, piece, earlier, scale)
        else:
            for lines in spans(weight.shape[0], max(1, CHUNK // (count * weight.shape[1]))):
                add_gram(gram, weight.written_out(count, dense, lines), scale)
    return gram


def factored_cost(depth: float, shape: Sequence[int]) -> float:
    """Multiplications for an entry of JJᵀ, from rows that are each `depth` outer products."""
    return depth * depth * (sum(shape) + 3 * _ENTRYWISE)


def _add_from_factors(gram: Tensor, a: Piece, b: Piece, scale: float) -> None:
    """⟨lᵀr, l′ᵀr′⟩ = ⟨l, l′⟩·⟨r, r′⟩."""
    depth, other_depth = a.left.shape[1], b.left.shape[1]
    block = gram[a.rows, b.rows]
    for strip in spans(
        len(a.left), max(1, min(_STRIP, CHUNK // b.left.shape[:2].numel() // depth))
    ):
        reach = strip.stop if a is b else len(b.left)
        lefts = a.left[strip].flatten(0, 1) @ b.left[:reach].flatten(0, 1).mT
        lefts *= a.right[strip].flatten(0, 1) @ b.right[:reach].flatten(0, 1).mT
        if depth * other_depth > 1:
            lefts = (
                lefts.view(-1, depth, reach * other_depth)
                .sum(1)
                .view(-1, reach, other_depth)
                .sum(2)
            )
        block[strip, :reach].add_(lefts, alpha=scale)
