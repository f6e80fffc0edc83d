"""Follow a closure that zeroes part of `.grad`, by holding those entries where they are."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .edits import Edit
from .layout import Layout
from .ranks import Ranks


class Masks:
    """The held entries on the flat vector of all trainable parameters, during one step."""

    def __init__(
        self, layout: Layout, keys: Sequence[str], allowed: Sequence[bool], ranks: Ranks
    ) -> None:
        """`keys` name the tensors in the saved masks, and `allowed` says which can be held."""
        self._layout, self._keys, self._allowed, self._ranks = layout, keys, allowed, ranks

    def updated(
        self, masks: dict[str, Tensor], edit: Edit, first_gradient: Tensor | None
    ) -> tuple[dict[str, Tensor] | None, bool]:
        """The new masks if they differ, and whether they account for all of the edit.

        At a trial point, pass the step's `first_gradient`. Only its zeros can have hidden a mask;
        any other zero comes and goes with the point, and so is no mask at all.
        """
        layout, like = self._layout, edit.kept.to(self._layout.dtype)
        zeroed, kept = self._ranks.mean(torch.stack([edit.zeroed.to(like), like])) > 0
        old = layout.flatten([masks.get(key) for key in self._keys]).bool()
        new = zeroed & layout.spread(self._allowed).bool()
        new = (new | old) & ~kept if first_gradient is None else old | (new & (first_gradient == 0))
        complete = self._ranks.all(not (edit.other or (zeroed & ~new).any()), like)
        if torch.equal(new, old):
            return None, complete
        parts = zip(self._keys, layout.parameters, new.split(layout.sizes))
        return {key: part.view(p.shape) for key, p, part in parts if part.any()}, complete
