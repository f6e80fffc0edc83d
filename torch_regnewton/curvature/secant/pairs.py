"""Limited-memory BFGS in compact form (Byrd, Nocedal and Schnabel 1994)."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_MOST, _FEWEST = 40, 10  # pairs: from a good starting matrix, more save almost no closure calls
_BYTES = 2**30


@dataclass(frozen=True)
class SavedPairs:
    vectors: Tensor
    """Of shape (2, pairs, size): steps s and changes y of the gradient, scaled so that sᵀy = 1."""
    coupling: Tensor
    """R⁻¹, where R holds sᵢᵀyⱼ if pair i is not younger than pair j."""
    newest: int


class Pairs:
    """A working copy, in which a new pair takes the place of the oldest."""

    def __init__(self, saved: SavedPairs | None, like: Tensor, frugal: bool) -> None:
        self.count, self._newest = (saved.vectors.shape[1], saved.newest) if saved else (0, -1)
        fitting = _BYTES // (2 * like.numel() * like.element_size())
        room = max(self.count, _FEWEST if frugal else min(_MOST, max(_FEWEST, fitting)))
        self._vectors = like.new_empty(2, room, len(like))
        self._coupling = like.new_zeros(room, room)
        self._view()
        if saved:
            self._vectors[:, : self.count] = saved.vectors
            self._used_coupling.copy_(saved.coupling)

    def saved(self) -> SavedPairs | None:
        if not self.count:
            return None
        # A view would carry its whole storage into a checkpoint.
        vectors, coupling = self._vectors[:, : self.count], self._used_coupling
        return SavedPairs(vectors.contiguous(), coupling.contiguous(), self._newest)

    def clear(self) -> None:
        self.count, self._newest = 0, -1
        self._coupling.zero_()
        self._view()

    def add(self, step: Tensor, change: Tensor, curvature: float) -> None:
        """`curvature` is sᵀy, above zero."""
        room = len(self._coupling)
        slot = self._newest = self.count if self.count < room else (self._newest + 1) % room
        if self.count < room:
            self.count += 1
            self._view()
        coupling, unit = self._used_coupling, curvature**-0.5
        self._steps[slot] = step * unit
        self._changes[slot] = change * unit
        # The inverse of a triangle without its first pair is that part of the inverse.
        coupling[slot] = 0
        coupling[:, slot] = torch.mv(coupling, torch.mv(self._steps, self._changes[slot])).neg_()
        coupling[slot, slot] = 1

    def solve(self, g: Tensor, start: Callable[[Tensor], Tensor]) -> Tensor:
        """B⁻¹g. `start` applies the starting inverse to rows; the newest pair sets its size."""
        if not self.count:
            return start(g[None])[0]
        steps, changes, coupling = self._steps, self._changes, self._used_coupling
        along, newest = torch.mv(coupling, torch.mv(steps, g)), changes[self._newest]
        rest, image = start(torch.stack([torch.addmv(g, changes.mT, along, alpha=-1), newest]))
        rest = rest / image.dot(newest)
        back = torch.mv(coupling.mT, torch.addmv(along, changes, rest, alpha=-1))
        return rest.addmv_(steps.mT, back)

    def recent(self, count: int) -> Tensor:
        """A copy of the last pairs, oldest first, of shape (2, pairs, size)."""
        ages = range(min(count, self.count) - 1, -1, -1)
        return self._vectors[:, [(self._newest - age) % self.count for age in ages]]

    def asymmetry(self) -> float:
        """Zero if one symmetric matrix explains all pairs, as on a quadratic."""
        overlaps = self._steps @ self._changes.mT
        return float(torch.dist(overlaps, overlaps.mT) / overlaps.norm())

    def _view(self) -> None:
        self._steps, self._changes = self._vectors[:, : self.count]
        self._used_coupling = self._coupling[: self.count, : self.count]
