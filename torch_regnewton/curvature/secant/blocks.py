"""Cut the flat vector into matrices, each with what the closure's structure says of its curvature.

A layer's Hessian is roughly a multiple of the second moments of its inputs, and that of a table's
row a multiple of how often it is looked up.
"""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...linalg.axes import principal_axes
from ...linalg.operator import precise_dtype
from ...objective.objective import Objective
from ...objective.ranks import Ranks
from ...objective.survey import Survey

_RANK = 64  # axes: twice as many saved a twentieth of the closure calls, and cost more than that
_CANCELLED = 200  # roundings, that the gradient of a bias without any effect may amount to
Axes = tuple[Tensor, Tensor]
"""A `Block`'s `axes` and `moments`."""


@dataclass(frozen=True)
class Block:
    """One tensor as a matrix of shape (rows, columns). A layer's bias is one more column."""

    start: int
    rows: int
    columns: int
    transposed: bool = False
    bias_start: int | None = None
    axes: Tensor | None = None
    """The inputs' leading principal axes, as columns."""
    moments: Tensor | None = None
    """Along each axis, and then along any other direction if there is one. Their mean is 1."""
    lookups: Tensor | None = None
    """For each row, with mean 1."""
    bias_scale: float = 0.0
    """While the bias seems to cancel out of the loss: how large its gradient would be if not."""
    shape: list[int] | None = None
    """As the closure uses it, if it is no layer or table, so that the pairs must show more."""

    @property
    def omitted(self) -> int:
        """How many dimensions `axes` leaves out."""
        return 0 if self.axes is None else self.axes.shape[0] - self.axes.shape[1]

    def entries(self, vectors: Tensor) -> Tensor:
        """A flat view, without any bias."""
        return vectors.narrow(-1, self.start, self.rows * self.columns)

    def read(self, vectors: Tensor) -> Tensor:
        weight, bias = self.views(vectors)
        return weight if bias is None else torch.cat([weight, bias], dim=-1)

    def write(self, vectors: Tensor, matrices: Tensor) -> None:
        weight, bias = self.views(vectors)
        if bias is not None:
            bias.copy_(matrices[..., -1:])
        weight.copy_(matrices[..., : self.columns])

    def views(self, vectors: Tensor) -> tuple[Tensor, Tensor | None]:
        flat = self.entries(vectors)
        weight = flat.view(*flat.shape[:-1], *(self.rows, self.columns)[:: 1 - 2 * self.transposed])
        bias = self.bias_start
        column = None if bias is None else vectors.narrow(-1, bias, self.rows).unsqueeze(-1)
        return weight.mT if self.transposed else weight, column


def plain_blocks(objective: Objective) -> dict[str, Block]:
    """One for each tensor, by its position."""
    blocks, start, layout = {}, 0, objective.layout
    for position, p, size in zip(objective.used, layout.parameters, layout.sizes):
        rows = len(p) if p.dim() else 1
        blocks[str(position)], start = Block(start, rows, size // rows), start + size
    return blocks


def surveyed_blocks(
    objective: Objective, survey: Survey, gradient: Tensor, earlier: dict[str, Block], long: bool
) -> dict[str, Block]:
    """Layers on fixed inputs keep their `earlier` axes, until the run is `long` and earns more."""
    blocks, ranks = plain_blocks(objective), objective.ranks
    layers, tables = _seen_by_all_ranks(objective, survey, gradient)
    for position in tables:
        counts = ranks.mean(survey.lookups[position].to(gradient))
        lookups = counts / counts.mean().clamp_min(1e-9)
        blocks[str(position)] = replace(blocks[str(position)], lookups=lookups)
    finder = AxesFinder(ranks)
    for position in layers:
        inputs, name, old = survey.inputs[position], str(position), earlier.get(str(position))
        wiring, X = inputs.wiring, inputs.sample().to(gradient)
        rows, columns = wiring.matrix(objective.trainable[position]).flatten(1).shape
        block = Block(blocks[name].start, rows, columns, wiring.transposed)
        if str(wiring.bias) in blocks and wiring.bias not in (*layers, *tables):
            block = replace(block, bias_start=blocks[str(wiring.bias)].start)
            if not old or old.bias_start is None:
                block = _unless_cancelled(block, old, X, gradient, objective)
        same = old and old.axes is not None and replace(old, axes=None, moments=None) == block
        if old and block.bias_scale:  # seen twice, since at a symmetric start any bias looks so
            X, same = X - ranks.mean(X.mean(0)), False
        if old and same and inputs.fixed and not long:
            block = old
        else:
            # With one output the inputs are all that there is to know, so more axes pay.
            rank = _RANK * (4 if long else 2 if rows == 1 else 1)
            if (found := finder.of(X, block.bias_start is not None, rank, inputs.fixed)) is None:
                continue
            block = replace(block, axes=found[0], moments=found[1])
        blocks[name] = block
        if block.bias_start is not None:
            del blocks[str(wiring.bias)]
    return _with_shapes(blocks, objective, survey)


def _with_shapes(
    blocks: dict[str, Block], objective: Objective, survey: Survey
) -> dict[str, Block]:
    is_alone = objective.ranks.group is None  # or else another rank may have seen other uses
    for position, p in zip(objective.used, objective.layout.parameters):
        block, is_sliced = blocks.get(str(position)), is_alone and position in survey.sliced
        if block and block.axes is None and (block.lookups is None or is_sliced):
            shape = survey.shapes.get(position, p.shape) if is_alone else p.shape
            blocks[str(position)] = replace(block, shape=[*shape, *[2] * p.is_complex()])
    return blocks


def _unless_cancelled(
    block: Block, old: Block | None, X: Tensor, gradient: Tensor, objective: Objective
) -> Block:
    """A bias before BatchNorm has no effect, and as a column of its layer it would drift."""
    slopes = block.read(gradient)
    sizes = slopes[:, :-1].norm(), slopes[:, -1].norm(), objective.ranks.mean(X.square().mean())
    of_weight, of_bias, square = torch.stack(sizes).tolist()
    scale = max(
        of_weight / ((square * block.columns) ** 0.5 or 1.0), old.bias_scale if old else 0.0
    )
    if of_bias >= _CANCELLED * objective.layout.eps * scale:
        return block
    return replace(block, bias_start=None, bias_scale=scale)


def _seen_by_all_ranks(
    objective: Objective, survey: Survey, like: Tensor
) -> tuple[list[int], list[int]]:
    """The positions of layers, and of tables."""
    codes = dict.fromkeys(survey.lookups, -1)
    for position, inputs in survey.inputs.items():
        bias = 0 if inputs.wiring.bias is None else inputs.wiring.bias + 1
        codes[position] = 1 + inputs.wiring.transposed + 2 * inputs.fixed + 4 * bias
    mine = [codes.get(position, 0) for position in objective.used]
    if objective.ranks.group is not None:
        own = like.new_tensor(mine)
        differences = objective.ranks.mean((own - objective.ranks.mean(own)).abs()).tolist()
        mine = [code * (difference == 0) for code, difference in zip(mine, differences)]
    coded = list(zip(objective.used, mine))
    return [at for at, code in coded if code > 0], [at for at, code in coded if code < 0]


class AxesFinder:
    """Several heads on the same features share one search."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._last: tuple[Tensor, tuple[bool, int], Axes | None] | None = None

    def of(self, X: Tensor, bias: bool, rank: int, fixed: bool) -> Axes | None:
        """None if the rows are all zero, or overflow."""
        if self._last is not None and self._last[1] == (bias, rank):
            rows, _, found = self._last
            if self._ranks.all(torch.equal(rows, X), X):
                return found
        found = self._search(F.pad(X, (0, 1), value=1.0) if bias else X, rank, fixed)
        self._last = X, (bias, rank), found
        return found

    def _search(self, X: Tensor, rank: int, fixed: bool) -> Axes | None:
        (count, width), mean, limits = X.shape, self._ranks.mean, torch.finfo(X.dtype)
        total = float(mean(torch.linalg.vector_norm(X).square() / count))
        if not limits.tiny**0.5 < total < limits.max**0.5:
            return None
        leading = rank if width > 2 * rank else None
        # Raw data can lie far from zero, and then float32 loses its spread.
        dtype = precise_dtype(X.device) if fixed else None
        moments, axes = principal_axes([X], lambda sums: mean(sums / count), leading, dtype, 11)
        moments, axes = moments.clamp_min(0).mul_(width / total).to(X), axes.to(X).contiguous()
        if leading is None:
            return axes, moments
        rest = (width - moments.sum(0, keepdim=True)).clamp_min(0) / (width - rank)
        return axes, torch.cat([moments, rest])
