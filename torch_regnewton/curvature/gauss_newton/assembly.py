"""Build the Jacobian of some outputs: by rows where layers allow it, or else by columns."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ...linalg.memory import is_out_of_memory
from ...linalg.operator import identity, random_signs
from ...objective.backward import add_all, vector_jacobian
from .census import Census
from .jacobian import Jacobian, Piece, Weight
from .owners import Reader, RowSet, find_sets
from .sources import Source, for_each
from .uses import Broadcast

MOST_COLUMNS = 1200  # that take a product each
_FEW_COLUMNS, _FEW_ENTRIES = 64, 2**24  # of a J whose rows failed: no budget has allowed for it
_BATCH_WORK = 1e8  # of the products that run at once, which their memory follows

Sides = tuple[Tensor, Tensor]
"""Both factors of some rows of J, with shape (residuals, rows of each, width)."""


@dataclass(frozen=True)
class Plan:
    """What one point has shown of the graph. It serves others for as long as J passes its check."""

    signature: list[Any]
    sets: list[list[RowSet]] | None
    """For each output; None if every column takes a product."""


class Assembly:
    def __init__(self, census: Census, like: Tensor) -> None:
        self._objective, self._outputs, self._like = census.objective, census.outputs, like
        self._passes, self._others, self.count = census.passes, census.by_product, census.rows
        self._census, self._sizes = census, census.sizes
        self._starts = dict(zip(census.sizes, accumulate([0, *census.sizes.values()])))

    def build(self, plan: Plan | None) -> tuple[Jacobian, Tensor, Plan] | None:
        """J, the numbers of its rows among the outputs' entries, and the plan that gave it."""
        try:
            return self._build(plan)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            return None  # an operation has no second derivative, which columns need

    def _build(self, plan: Plan | None) -> tuple[Jacobian, Tensor, Plan] | None:
        if plan is not None and plan.signature == self._signature and (built := self._by(plan)):
            return built
        sets = []
        for passes in self._passes:
            whole: RowSet = (0, passes.output.scale.numel(), 1), []
            if (found := find_sets(passes) if passes.uses else [whole]) is None:
                break
            sets.append(found)
        else:
            if built := self._by(Plan(self._signature, sets)):
                return built
        small = len(self._like) <= min(_FEW_COLUMNS, _FEW_ENTRIES // self.count)
        return self._by(Plan(self._signature, None)) if small else None

    @cached_property
    def _signature(self) -> list[Any]:
        return [
            [list(each.output.scale.shape), *([*u.source.positions, len(u)] for u in each.uses)]
            for each in self._passes
        ]

    def _by(self, plan: Plan) -> tuple[Jacobian, Tensor, Plan] | None:
        by_product = sorted(self._others if plan.sets is not None else self._sizes)
        pieces, dense, order = self._rows(plan)
        weights = []
        for at, parts in pieces.items():
            height, width = parts[0].left.shape[2], parts[0].right.shape[2]
            weight = Weight(self._starts[at], (height, width), parts)
            if at in dense:
                dense[at] += weight.written_out(self.count, self._like)
            elif min(height, width) == 1:
                dense[at] = weight.written_out(self.count, self._like)
            else:
                weights.append(weight)
        matrices = [*dense.values(), self._columns(by_product)[order]]
        places = torch.arange(len(self._like), device=self._like.device)
        spans = [
            places.narrow(0, self._starts[at], self._sizes[at]) for at in (*dense, *by_product)
        ]
        columns = torch.cat([places[:0], *spans])
        jacobian = Jacobian(len(self._like), torch.cat(matrices, dim=1), columns, weights)
        return (jacobian, order, plan) if self._agrees(jacobian, order) else None

    def _rows(self, plan: Plan) -> tuple[dict[int, list[Piece]], dict[int, Tensor], Tensor]:
        """Each tensor's part of J, in factors or written out or both; and the rows' numbers."""
        like, numbers = self._like, torch.arange(self.count, device=self._like.device)
        if plan.sets is None:
            return {}, {}, numbers
        dense = {
            at: like.new_zeros(self.count, self._sizes[at]) for at in sorted(self._census.chained)
        }
        pieces, order, first = defaultdict(list), [], 0
        for passes, sets, own in zip(self._passes, plan.sets, self._split(numbers)):
            for span, tables in sets:
                order.append(own[slice(*span)])
                sides = defaultdict(list)
                slopes = passes.slopes(slice(*span)) if tables else []
                for use, slope, table in zip(passes.uses, slopes, tables):
                    if slope is not None and table is not None and table.numel():
                        sides[use.source].append(_owned_sides(use, slope, table))
                rest = {at: matrix[first:] for at, matrix in dense.items()}
                for at, pairs in self._by_parameter(sides, rest).items():
                    pieces[at].append(Piece(first, *_joined(pairs)))
                first += len(order[-1])
        return pieces, dense, torch.cat(order)

    def _by_parameter(
        self, sides: dict[Source, list[Sides]], dense: dict[int, Tensor]
    ) -> dict[int, list[Sides]]:
        """The chain rule. What it cannot keep in factors, it adds to `dense`."""
        census = self._census
        factors: dict[int, list[Sides]] = defaultdict(list)
        for source, pairs in sides.items():
            if source.edge is None:
                factors[source.positions[0]] += pairs
                continue
            written = []
            for at in census.by_rows(source):
                if scaling := census.scalings[source, at]:
                    factors[at] += [scaling(*pair) for pair in pairs]
                else:
                    written.append(at)
            if written:
                parameters = [self._objective.trainable[at] for at in written]
                source.add_rows(*_joined(pairs), parameters, [dense[at] for at in written])
        return factors

    def _columns(self, positions: list[int]) -> Tensor:
        """Jᵀu is linear in u, so differentiating it by u gives columns without forward mode."""
        objective, like = self._objective, self._like
        if not positions:
            return like.new_empty(self.count, 0)
        parameters = [objective.trainable[at] for at in positions]
        sizes = [self._sizes[at] for at in positions]
        with torch.enable_grad():
            holders = [o.scale.new_zeros(o.scale.numel()).requires_grad_() for o in self._outputs]
            pulled = self._pull(holders, parameters, graph=True)

        def column(unit: Tensor) -> tuple[Tensor]:
            directions = [part.view_as(p).to(p) for part, p in zip(unit.split(sizes), parameters)]
            found = zip(vector_jacobian(pulled, holders, directions), holders)
            return (
                torch.cat([torch.zeros_like(u) if part is None else part for part, u in found]),
            )

        units, batch = identity(sum(sizes), like), int(_BATCH_WORK // (objective.work or 1))
        objective.hvps += len(units)
        return for_each(column, units, max(1, batch))[0].mT.to(like)

    def _agrees(self, jacobian: Jacobian, order: Tensor) -> bool:
        """With autograd, on one random product, and in every tensor that is more than rounding."""
        layout, signs = self._objective.layout, random_signs((self.count,), self._like, seed=5)
        parts = [part.to(o.scale) for part, o in zip(self._split(signs), self._outputs)]
        expected = layout.flatten(self._pull(parts, layout.parameters))
        both = torch.stack([jacobian.pull(signs[order]) - expected, expected])
        errors, sizes = torch.stack([part.norm(dim=1) for part in both.split(layout.sizes, 1)], 1)
        return bool((errors <= layout.eps**0.5 * sizes + layout.eps**0.75 * sizes.max()).all())

    def _pull(self, weights: Sequence[Tensor], onto: Sequence[Tensor], graph: bool = False) -> Any:
        total: Any = [None] * len(onto)
        for output, part in zip(self._outputs, weights):
            total = add_all(total, output.pull(part, onto, graph))
        return total

    def _split(self, vector: Tensor) -> Sequence[Tensor]:
        return vector.split([output.scale.numel() for output in self._outputs])


def _joined(pairs: list[Sides]) -> Sides:
    lefts, rights = zip(*pairs)
    left, right = torch.cat(lefts, dim=1), torch.cat(rights, dim=1)
    return left, right.to(left)


def _owned_sides(use: Reader, slope: Tensor, table: Tensor) -> Sides:
    def owned(rows: Tensor) -> Tensor:
        return rows.index_select(0, table.clamp_min(0).flatten()).unflatten(0, table.shape)

    real = (table >= 0)[..., None]
    if isinstance(use, Broadcast):
        left = (owned(use.by_row(slope)) * real).sum(1, keepdim=True)
        return left, left.new_ones(len(left), 1, 1)
    left, right = use.sides(slope)
    return owned(left) * real, owned(right)
