"""How some outputs depend on the parameters, and from that the size and cost of their Jacobian."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import torch

from ...objective.objective import Objective
from ...objective.work import LAUNCH, PER_ENTRY
from .gram import factored_cost
from .owners import MOST_SETS, Passes
from .sources import Source
from .squares import Output
from .uses import Use, Uses

_CHAIN_OPERATIONS = 4  # on each entry


class Census:
    def __init__(self, objective: Objective, outputs: Sequence[Output]) -> None:
        self.objective, self.outputs = objective, outputs
        self.sizes = dict(zip(objective.used, objective.layout.sizes))
        self.rows = sum(output.scale.numel() for output in outputs)
        found = [Uses([edge.node for edge in each.edges], objective.trainable) for each in outputs]
        self.by_product = {at for uses in found for at in uses.others}
        """Positions of the tensors that need a product for each column."""
        for output, uses in zip(outputs, found):  # as in k/4, too few rows to go round
            fewest = output.scale.numel() / MOST_SETS
            scarce = (use.source for use in uses.excluding(set()) if len(use) < fewest)
            self.by_product |= {at for source in scarce for at in source.positions}
        self.passes = [
            Passes(o, uses.excluding(self.by_product)) for o, uses in zip(outputs, found)
        ]
        derived = {u.source for each in self.passes for u in each.uses if u.source.edge is not None}
        self.scalings = {
            (source, at): source.scaling(objective.trainable[at])
            for source in derived
            for at in self.by_rows(source)
        }
        self.chained = {at for (_, at), scaling in self.scalings.items() if scaling is None}
        """Positions of those whose rows of J are written out, to pass through the chain rule."""

    def by_rows(self, source: Source) -> list[int]:
        return [at for at in source.positions if at not in self.by_product]

    @property
    def chain_work(self) -> float:
        """Of all rows that are written out."""
        return _CHAIN_OPERATIONS * sum(
            each.output.scale.numel() * source.shape.numel()
            for each in self.passes
            for source in {use.source for use in each.uses}
            if self.chained.intersection(source.positions)
        )

    @property
    def product_columns(self) -> int:
        return sum(self.sizes[at] for at in self.by_product)

    @property
    def dense_columns(self) -> int:
        return self.objective.layout.size - sum(shape.numel() for shape, _ in self._factored)

    @property
    def entries(self) -> float:
        """About as many as J or a graph holds, whichever is more. No graph holds dense columns."""
        widths = (sum(shape) * depth for shape, depth in self._factored)
        return max(self.rows * (self.dense_columns / 2 + sum(widths)), self.objective.work / 3)

    @property
    def kernel_cost(self) -> float:
        """Multiplications for an entry of JJᵀ."""
        costs = (min(shape.numel(), factored_cost(depth, shape)) for shape, depth in self._factored)
        return self.dense_columns + sum(costs)

    @cached_property
    def work(self) -> float:
        """Of a closure call. The count of its operations misses the derivatives that it takes."""
        uses = {u.output: u for each in self.passes for u in each.uses if isinstance(u, Use)}
        layers = [(len(use), use.source.shape[-2:]) for use in uses.values()]
        each = (4 * LAUNCH + rows * (s.numel() / PER_ENTRY + 2 * sum(s)) for rows, s in layers)
        return max(self.objective.work, 3 * sum(each), LAUNCH)

    @cached_property
    def _factored(self) -> list[tuple[torch.Size, float]]:
        """Each weight matrix that is kept as factors, and how many outer products a row has."""
        products: Counter[int] = Counter()
        for passes in self.passes:
            for use in passes.uses:
                for at in self.by_rows(use.source) if isinstance(use, Use) else ():
                    if at not in self.chained:
                        products[at] += max(len(use), passes.output.scale.numel())
        found = ((self.objective.trainable[at].shape, n / self.rows) for at, n in products.items())
        return [(shape, depth) for shape, depth in found if min(shape) > 1]
