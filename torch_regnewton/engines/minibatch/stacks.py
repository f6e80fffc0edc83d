"""The parameters of one mini-batch step, in an order that puts those of equal shape side by side.

A deep model has few shapes, so one batched operation serves many layers.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...objective.caller import Group
from ...objective.layout import Layout, real_size
from ...objective.objective import rate_of
from ...objective.torch_compat import scaled_all
from ...prox import Penalty
from .moments import Moments


class Stacks:
    """A stack's key lists its tensors' positions among the optimizer's parameters, as "2,6"."""

    def __init__(self, groups: Sequence[Group], keys: Sequence[str]) -> None:
        entries = _entries(groups)
        members = [_members(key) for key in keys]
        self.keys = list(keys)
        self.positions = [position for stack in members for position in stack]
        self.groups = [entries[stack[0]][1] for stack in members]
        self.layout = Layout([entries[position][0] for position in self.positions], widen=False)
        self._proxes = [entries[position][1]["prox"] for position in self.positions]
        self._shapes = [(len(stack), *_matrix_shape(entries[stack[0]][0])) for stack in members]
        self._sizes = [size * rows * columns for size, rows, columns in self._shapes]
        self.decays = [float(group["weight_decay"]) for group in self.groups]
        self.rates = [rate_of(group) for group in self.groups]

    @staticmethod
    def of(
        groups: Sequence[Group], used: Sequence[int], saved: Mapping[str, Moments]
    ) -> tuple["Stacks", dict[str, Moments]]:
        """For the tensors at these positions. A stack that is used only in part is taken apart."""
        entries, unplaced, keys = _entries(groups), set(used), []
        moments: dict[str, Moments] = {}
        for key, own in saved.items():
            members = _members(key)
            parts = {key: own}
            if own.mean.dim() == 2 or len({position in unplaced for position in members}) > 1:
                parts = {str(position): own.member(i) for i, position in enumerate(members)}
            keys += [name for name in parts if _members(name)[0] in unplaced]
            unplaced -= set(members)
            moments |= parts
        alike: dict[Any, list[str]] = {}
        for position in sorted(unplaced):
            p, group = entries[position]
            alike.setdefault((id(group), _matrix_shape(p)), []).append(str(position))
        return Stacks(groups, keys + [",".join(names) for names in alike.values()]), moments

    def matrices(self, vector: Tensor) -> list[Tensor]:
        """A view for each stack."""
        pieces = vector.split_with_sizes(self._sizes)
        return [piece.view(shape) for piece, shape in zip(pieces, self._shapes)]

    def flatten(self, by_position: Mapping[int, Tensor | None]) -> Tensor:
        return self.layout.flatten([by_position.get(position) for position in self.positions])

    def scaled(self, vector: Tensor, factors: Sequence[float]) -> Tensor:
        """With a factor for each stack."""
        if len(set(factors)) == 1:
            return vector if factors[0] == 1 else vector * factors[0]
        return torch.cat(scaled_all(vector.split_with_sizes(self._sizes), list(factors)))

    def penalty(self, masked: Mapping[str, Tensor]) -> Penalty | None:
        if not masked and all(prox is None for prox in self._proxes):
            return None
        held = [masked.get(str(position)) for position in self.positions]
        return Penalty(zip(self._proxes, self.layout.parameters), held)


def trainable_positions(groups: Sequence[Group]) -> list[int]:
    return [i for i, (p, _) in enumerate(_entries(groups)) if p.requires_grad and p.numel()]


def _entries(groups: Sequence[Group]) -> list[tuple[Tensor, Group]]:
    return [(p, group) for group in groups for p in group["params"]]


@functools.cache
def _members(key: str) -> tuple[int, ...]:
    return tuple(map(int, key.split(",")))


def _matrix_shape(p: Tensor) -> tuple[int, int]:
    rows = p.shape[0] if p.dim() > 1 else 1
    return rows, real_size(p) // rows
