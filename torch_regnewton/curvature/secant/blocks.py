"""Cut the flat vector into matrices, each with what the closure's structure says of its curvature.

A layer's Hessian is roughly a multiple of the second moments of its inputs, and that of a table's
row a multiple of how often it is looked up.
"""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...linalg.operator import precise_dtype, random_normal
from ...objective.objective import Objective
from ...objective.survey import Survey

_POWERS = 2  # of the moments, in the search for their leading axes
_CANCELLED = 200  # roundings, that the gradient of a bias without any effect may amount to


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

    @property
    def omitted(self) -> int:
        """How many dimensions `axes` leaves out."""
        return 0 if self.axes is None else self.axes.shape[0] - self.axes.shape[1]

    def read(self, vectors: Tensor) -> Tensor:
        weight, bias = self._views(vectors)
        return weight if bias is None else torch.cat([weight, bias], dim=-1)

    def write(self, vectors: Tensor, matrices: Tensor) -> None:
        weight, bias = self._views(vectors)
        if bias is not None:
            bias.copy_(matrices[..., -1:])
        weight.copy_(matrices[..., : self.columns])

    def _views(self, vectors: Tensor) -> tuple[Tensor, Tensor | None]:
        flat = vectors.narrow(-1, self.start, self.rows * self.columns)
        weight = flat.view(*flat.shape[:-1], *(self.rows, self.columns)[:: 1 - 2 * self.transposed])
        bias = self.bias_start
        column = None if bias is None else vectors.narrow(-1, bias, self.rows).unsqueeze(-1)
        return weight.mT if self.transposed else weight, column


def blocks_of(
    objective: Objective,
    survey: Survey | None,
    gradient: Tensor,
    rank: int,
    earlier: dict[str, Block],
    refresh: bool,
) -> dict[str, Block]:
    """By position. Without `refresh`, layers on fixed inputs keep their `earlier` axes."""
    starts, blocks, offset = {}, {}, 0
    for position, p, size in zip(
        objective.used, objective.layout.parameters, objective.layout.sizes
    ):
        rows = len(p) if p.dim() else 1
        starts[position], blocks[position] = offset, Block(offset, rows, size // rows)
        offset += size
    if survey is None:
        return {str(position): block for position, block in blocks.items()}

    layers, tables = _seen_by_all_ranks(objective, survey, gradient)
    for position in tables:
        counts = objective.ranks.mean(survey.lookups[position].to(gradient))
        blocks[position] = replace(blocks[position], lookups=counts / counts.mean().clamp_min(1e-9))
    taken = {*layers, *tables}
    for position in layers:
        inputs, old = survey.inputs[position], earlier.get(str(position))
        wiring, X = inputs.wiring, inputs.sample().to(gradient)
        rows, columns = wiring.matrix(objective.trainable[position]).flatten(1).shape
        block = Block(starts[position], rows, columns, wiring.transposed)
        if (bias := wiring.bias) is not None and bias in blocks and bias not in taken:
            block = replace(block, bias_start=starts[bias])
            if not old or old.bias_start is None:
                block = _unless_cancelled(block, old, X, gradient, objective)
        same = old and old.axes is not None and replace(old, axes=None, moments=None) == block
        if old and block.bias_scale:  # seen twice, since at a symmetric start any bias looks so
            X, same = X - objective.ranks.mean(X.mean(0)), False
        found = (
            old if same and inputs.fixed and not refresh else _with_axes(block, X, objective, rank)
        )
        if found is not None:
            blocks[position] = found
            if bias is not None and found.bias_start is not None:
                del blocks[bias]
    return {str(position): block for position, block in blocks.items()}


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


def _with_axes(block: Block, X: Tensor, objective: Objective, rank: int) -> Block | None:
    """None if the inputs are all zero or overflow."""
    like, mean = X, objective.ranks.mean
    if block.bias_start is not None:
        X = F.pad(X, (0, 1), value=1.0)
    count, width = X.shape
    total = float(mean(torch.linalg.vector_norm(X).square() / count))
    if not torch.finfo(X.dtype).tiny ** 0.5 < total < torch.finfo(X.dtype).max ** 0.5:
        return None
    basis = None
    if width > 2 * rank:  # Halko, Martinsson and Tropp 2011
        basis = random_normal((width, rank), X, seed=11)
        for _ in range(_POWERS):
            basis = torch.linalg.qr(mean(X.mT @ (X @ basis) / count)).Q
        X = X @ basis
    X = X.to(precise_dtype(X.device))  # raw columns differ by more than float32 can square
    moments, axes = (part.to(like) for part in torch.linalg.eigh(mean(X.mT @ X / count)))
    moments = moments.clamp_min(0) * (width / total)
    if basis is not None:
        rest = (width - moments.sum(0, keepdim=True)).clamp_min(0) / (width - rank)
        moments, axes = torch.cat([moments, rest]), basis @ axes
    return replace(block, axes=axes.contiguous(), moments=moments)
