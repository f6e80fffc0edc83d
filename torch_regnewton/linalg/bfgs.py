"""Limited-memory BFGS in compact form (Byrd, Nocedal and Schnabel 1994)."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .memory import is_out_of_memory
from .operator import Operator, identity

MOST_PAIRS = 40  # from a good starting matrix, more save almost no closure calls
_RESERVE = 24  # vectors that must still fit beside a buffer, for the rest of a step
_ALIGNMENT = 16  # entries; BLAS rounds by a row's address, and a resumed run must round alike


@dataclass(frozen=True)
class SavedPairs:
    vectors: Tensor
    """Of shape (pairs, 2, size), oldest first: steps s and changes y of the gradient, sᵀy = 1."""
    coupling: Tensor
    """R⁻¹, where R is the upper triangle of the sᵢᵀyⱼ."""


def solve_compact(
    steps: Tensor, changes: Tensor, coupling: Tensor, start: Operator, g: Tensor
) -> Tensor:
    """B⁻¹g (2.6), for pairs as in `SavedPairs`. What `start` gives of B₀⁻¹ is overwritten."""
    along = torch.mv(coupling, torch.mv(steps, g))
    rest = start(torch.addmv(g, changes.mT, along, alpha=-1))
    back = torch.mv(coupling.mT, torch.addmv(along, changes, rest, alpha=-1))
    return rest.addmv_(steps.mT, back)


class Pairs:
    """A window that slides along a buffer. What `saved` has handed out is never overwritten."""

    def __init__(
        self, saved: SavedPairs | None, like: Tensor, limit: int, may_shrink: bool = True
    ) -> None:
        """If it `may_shrink`, a failed allocation lowers the `limit` on pairs."""
        self._limit = self._room = limit
        self._may_shrink = may_shrink
        self._like, self._shared = like, True
        self._scratch = like.new_empty(2, len(like))
        self._last_row = identity(MOST_PAIRS + 1, like)[-1:]
        self._buffer = like.new_empty(0, 2, len(like))
        self._end, self._coupling = 0, like.new_empty(0, 0)
        if saved:
            self._coupling = saved.coupling.to(like, copy=True)
            self._restart(saved.vectors)
        self._view()

    def __len__(self) -> int:
        return self._coupling.shape[0]

    def saved(self) -> SavedPairs | None:
        self._shared = True
        return SavedPairs(self._window, self._coupling) if self else None

    def clear(self) -> None:
        self._coupling = self._like.new_empty(0, 0)
        self._view()

    def add(self, step: Tensor, change: Tensor, curvature: float, wanted: int = MOST_PAIRS) -> None:
        """`curvature` is sᵀy, above zero. The window grows only up to the `wanted` pairs."""
        self._room = min(self._limit, wanted)
        if self._end == len(self._buffer):
            self._restart(self._window)
            self._view()
        new_step, new_change = self._buffer[self._end].unbind()
        torch.mul(step, curvature**-0.5, out=new_step)
        torch.mul(change, curvature**-0.5, out=new_change)
        column = torch.mv(self._coupling, torch.mv(self._steps, new_change)).neg_()
        above = torch.cat([self._coupling, column.unsqueeze(1)], dim=1)
        coupling = torch.cat([above, self._last_row[:, -above.shape[1] :]])
        # The inverse of a triangle without its first pair is that part of the inverse.
        self._coupling = coupling if len(self) < self._room else coupling[1:, 1:].clone()
        self._end += 1
        self._view()

    def solve(self, g: Tensor, start: Callable[[Tensor], Tensor]) -> Tensor:
        """B⁻¹g. `start` applies the starting inverse to rows, which it may overwrite.

        The newest pair sets that matrix's size. The next call may overwrite the result.
        """
        if not self:
            return start(g[None].clone())[0]

        def sized_start(rest: Tensor) -> Tensor:
            newest = self._changes[-1]
            solved, image = start(torch.stack([rest, newest], out=self._scratch)).unbind()
            return solved.div_(image.dot(newest))

        return solve_compact(self._steps, self._changes, self._coupling, sized_start, g)

    def recent(self, count: int) -> Tensor:
        """A view of the last pairs, oldest first, of shape (2, pairs, size)."""
        return self._window[max(0, len(self) - count) :].transpose(0, 1)

    def asymmetry(self) -> float:
        """Zero if one symmetric matrix explains all pairs, as on a quadratic."""
        overlaps = self._steps @ self._changes.mT
        return float(torch.dist(overlaps, overlaps.mT) / overlaps.norm())

    def _restart(self, vectors: Tensor) -> None:
        """Put the window at the start of a buffer."""
        slots = max(2, max(self._room, len(vectors)) * 3 // 2)
        if self._shared or len(self._buffer) < slots:
            self._buffer, self._shared = self._allocate(slots), False
        if len(self._buffer) < slots:  # memory is short, so the oldest pairs go
            self._limit = self._room = len(self._buffer) * 2 // 3
            dropped = max(0, len(vectors) - self._limit)
            vectors, self._coupling = vectors[dropped:], self._coupling[dropped:, dropped:].clone()
        for slot, pair in zip(self._buffer, vectors):  # one by one, since the two may overlap
            slot.copy_(pair)
        self._end = len(vectors)

    def _allocate(self, slots: int) -> Tensor:
        """So many pairs, or else as many as the allocator gives."""
        size = len(self._like)
        while True:
            try:
                buffer = self._like.new_empty(slots, 2, -(-size // _ALIGNMENT) * _ALIGNMENT)
                self._like.new_empty(_RESERVE * (slots > 2), size)
                return buffer[..., :size]
            except (RuntimeError, MemoryError) as error:
                if slots <= 2 or not (self._may_shrink and is_out_of_memory(error)):
                    raise
            buffer, slots = self._scratch, max(2, slots // 2)  # which frees the last one

    def _view(self) -> None:
        self._window = self._buffer[self._end - len(self) : self._end]
        self._steps, self._changes = self._window.unbind(1)
