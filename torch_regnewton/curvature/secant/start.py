"""The matrix that BFGS starts from: the blocks' structure, at the scales that recent pairs show.

If Bs = y held for every pair, sᵀBs and yᵀB⁻¹y would agree in every part of the vector. Their ratio
gives a factor for each block, and within it for each row and each column.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...linalg.operator import on_host
from ...linalg.portable import eigh
from .blocks import Block
from .fields import Field, coupled_axes, fitted_field

PAIRS = 8
FIELDS_FROM, _FACTORS_FROM = 16, 24  # pairs: an easy fit is over before either would pay
_FIELD_PAIRS = 4  # each takes four transforms, and more save no closure calls
_MOST_COLUMNS, _TALL = 32, 4  # of a factor whose columns are coupled, and its rows for each
_GRAM_CAUTION = 1e-4  # of the mean moment, which keeps both Gram matrices definite
_FORGETTING = 0.8  # for each pair
_FIRST_RIDGE = 1.0  # of the mean moment, before any pair has shown how much a penalty adds
_RIDGES = -8, 2, 21  # decades to try, and how many values
_OMITTED_RIDGE = 1e-4  # beside omitted axes, less would be lost in the subtraction that finds them
# A part that holds less than this of a mean part's movement is evidence of nothing.
_LINE_CAUTION, _BLOCK_CAUTION = 0.5, 0.001
_ENTRY_CAUTION, _MANY_ENTRIES = 0.03, 1024  # on fewer, the pairs themselves soon learn as much
_EARLY_CAUTION = 2  # scales from the first few pairs led mixture models into worse minima


@dataclass(frozen=True)
class Start:
    """B₀⁻¹ scales along each block's axes by its `gains`, and then each entry by `diagonal`.

    The blocks of `fields` have their own matrices in place of axes.
    """

    blocks: dict[str, Block]
    diagonal: Tensor
    gains: dict[str, Tensor] = field(default_factory=dict)
    fields: dict[str, Field] = field(default_factory=dict)

    def solve(self, vectors: Tensor) -> Tensor:
        return self.solve_(torch.atleast_2d(vectors).clone()).view_as(vectors)

    def solve_(self, rows: Tensor) -> Tensor:
        """In place, since on a large model fresh memory costs more than the arithmetic."""
        return self._along_axes_(rows, inverse=True).mul_(self.diagonal)

    def apply(self, vectors: Tensor) -> Tensor:
        rows = self._along_axes_(torch.atleast_2d(vectors).clone(), inverse=False)
        return rows.div_(self.diagonal).view_as(vectors)

    def _along_axes_(self, rows: Tensor, inverse: bool) -> Tensor:
        for name, each in self.fields.items():
            each.solve_(self.blocks[name].entries(rows), inverse)
        key = inverse, rows.dtype
        if key not in self._factors:
            self._factors[key] = [self._factors_of(name, *key) for name in self.gains]
        for block, (into, back), bias_factors in self._factors[key]:
            weight, bias = block.views(rows)
            along, kept = weight @ into, int(block.omitted > 0)
            if bias is not None:
                along.addcmul_(bias, bias_factors[0])
                bias.baddbmm_(along, bias_factors[1].expand(len(rows), -1, -1), beta=kept)
            weight.baddbmm_(along, back.expand(len(rows), -1, -1), beta=kept)
        return rows

    def _factors_of(self, name: str, inverse: bool, dtype: torch.dtype) -> Any:
        """A block, and for its weight and its bias the matrices to its axes and back."""
        block, gains = self.blocks[name], self.gains[name].to(dtype)
        assert block.axes is not None
        axes, gains = block.axes.to(dtype), gains if inverse else gains.reciprocal()
        # What the axes omit is kept as it is, so only the difference is added along them.
        scaled = axes * (gains - 1 if block.omitted else gains)
        parts = slice(block.columns), slice(block.columns, None)
        return block, *((axes[part], scaled[part].mT) for part in parts)

    @cached_property
    def _factors(self) -> dict[tuple[bool, torch.dtype], list[Any]]:
        return {}


def fitted_start(
    blocks: dict[str, Block], pairs: Tensor, earlier: Start | None, seen: int
) -> Start:
    """`pairs` has shape (2, pairs, size), oldest first: the last of those `seen`, or none."""
    ages = torch.arange(pairs.shape[1] - 1, -1, -1, dtype=pairs.dtype, device=pairs.device)
    weights = (_FORGETTING**0.5) ** ages[:, None]
    fields, fits, blocks = {}, {}, dict(blocks)
    for name, block in blocks.items():
        known = earlier.fields.get(name) if earlier else None
        if seen >= FIELDS_FROM and (found := _as_field(block, pairs, weights, known)):
            fields[name], blocks[name] = found[0], replace(block, axes=None, moments=None)
            fits[name] = pairs.new_ones(block.rows), pairs.new_ones(block.columns), found[1]
        elif pairs.shape[1]:
            blocks[name] = _as_factor(block, pairs, weights) if seen >= _FACTORS_FROM else block
            fits[name] = _fitted(blocks[name], pairs, weights)
        else:
            fits[name] = _unfitted(block, pairs)
    rows, columns, totals = zip(*fits.values())
    factors = _balance(torch.stack(totals, dim=1), _BLOCK_CAUTION * len(blocks))
    diagonal, gains = pairs.new_empty(pairs.shape[2]), {}
    for (name, block), row, column, factor in zip(blocks.items(), rows, columns, factors):
        if block.axes is not None:
            gains[name] = column[-1] / column[: block.axes.shape[1]]
            column = column[-1].expand(len(block.axes))
        scales = torch.outer(row * factor, column)
        is_plain = block.shape is not None and block.axes is None and name not in fields
        if (
            is_plain
            and pairs.shape[1] == PAIRS
            and seen >= FIELDS_FROM
            and scales.numel() >= _MANY_ENTRIES
        ):
            scales *= _entry_factors(block.read(pairs), weights, scales)
        block.write(diagonal, scales.reciprocal_())
    return Start(blocks, diagonal, gains, fields)


def _entry_factors(matrices: Tensor, weights: Tensor, scales: Tensor) -> Tensor:
    """What rows and columns leave unexplained, as where each pixel has its own variance."""
    steps, changes = (matrices * weights[..., None]).square_().sum(1)
    sums = torch.stack([steps.mul_(scales), changes.div_(scales)]).flatten(1)
    return _balance(sums, _ENTRY_CAUTION).view_as(scales)


def _as_field(
    block: Block, pairs: Tensor, weights: Tensor, known: Field | None
) -> tuple[Field, Tensor] | None:
    if block.shape is None or not pairs.shape[1]:
        return None
    known, own = known if known and known.shape == block.shape else None, block.entries(pairs)
    if not (grid := known.grid if known else coupled_axes(block.shape, own)):
        return None
    return fitted_field(block.shape, grid, own[:, -_FIELD_PAIRS:] * weights[-_FIELD_PAIRS:], known)


def _as_factor(block: Block, pairs: Tensor, weights: Tensor) -> Block:
    """A tall or wide matrix may be a factor, whose Hessian is the Gram matrix M of the others.

    M·SᵀS·M = YᵀY gives it, which evens out the two sums along every axis at once.
    """
    if block.shape is None or len(block.shape) != 2 or block.lookups is not None:
        return block
    columns, rows = sorted(block.shape)
    if not (1 < columns <= _MOST_COLUMNS and rows >= _TALL * columns):
        return block
    is_wide = block.shape[0] < block.shape[1]
    matrices = (block.entries(pairs) * weights).unflatten(-1, block.shape)
    matrices = (matrices.mT if is_wide else matrices).flatten(1, 2)
    (grams,) = on_host(matrices.mT @ matrices)
    grams = grams.double() / grams.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
    if not grams.isfinite().all():
        return block
    grams.diagonal(dim1=1, dim2=2).add_(_GRAM_CAUTION / columns)
    factor = torch.linalg.cholesky_ex(grams[0])[0]
    values, vectors = eigh(factor.mT @ grams[1] @ factor)
    root = torch.linalg.solve_triangular(factor.mT, vectors * values.abs() ** 0.25, upper=True)
    moments, axes = (part.to(pairs.dtype).to(pairs.device) for part in eigh(root @ root.mT))
    block = replace(block, rows=rows, columns=columns, transposed=is_wide)
    return replace(block, axes=axes, moments=moments / moments.mean())


def _unfitted(block: Block, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    row = like.new_ones(block.rows) if block.lookups is None else block.lookups + _FIRST_RIDGE
    column = like.new_ones(block.columns) if block.moments is None else block.moments + _FIRST_RIDGE
    return row, column, like.new_ones(2)


def _fitted(block: Block, pairs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """B's factors for rows and for columns, and the block's sums of sᵀBs and yᵀB⁻¹y."""
    matrices, widths = block.read(pairs), None
    if block.axes is not None:
        along = matrices @ block.axes
        if block.omitted:
            rest = torch.linalg.vector_norm(matrices - along @ block.axes.mT, dim=-1, keepdim=True)
            along = torch.cat([along, rest], dim=-1)
            widths = pairs.new_ones(along.shape[-1])
            widths[-1] = block.omitted
        matrices = along
    squares = (matrices * weights[..., None]).square_().sum(1)

    row = column = None
    if block.moments is not None:
        least = _OMITTED_RIDGE if block.omitted else 0.0
        column = _with_ridge(block.moments + least, squares.sum(1))
        squares *= torch.stack([column, column.reciprocal()])[:, None]
    elif block.lookups is not None:
        row = _with_ridge(block.lookups, squares.sum(2))
        squares *= torch.stack([row, row.reciprocal()])[..., None]
    by_row, by_column = squares.sum(2), squares.sum(1)
    caution = _LINE_CAUTION * (PAIRS / pairs.shape[1]) ** _EARLY_CAUTION
    rows, columns = _balance(by_row, caution), _balance(by_column, caution, widths)
    return (
        rows if row is None else rows * row,
        columns if column is None else columns * column,
        by_row.sum(1),
    )


def _with_ridge(sizes: Tensor, squares: Tensor) -> Tensor:
    """Add the constant that makes sᵀBs·yᵀB⁻¹y least; for a perfect B it would be (sᵀy)²."""
    options = sizes + torch.logspace(*_RIDGES, dtype=sizes.dtype, device=sizes.device)[:, None]
    misfit = (options @ squares[0]) * (options.reciprocal() @ squares[1])
    return options.index_select(0, misfit.argmin()[None])[0]


def _balance(sums: Tensor, caution: float, widths: Tensor | None = None) -> Tensor:
    """For each part, the factor of B that evens out its two sums. `caution` pulls it towards 1."""
    if sums.shape[1] == 1:
        return sums.new_ones(1)
    shares = (sums / sums.sum(1, keepdim=True)).nan_to_num_(0.0)
    mean = 1 / sums.shape[1] if widths is None else widths / widths.sum()
    of_steps, of_changes = shares.add_(caution * mean)
    return (of_changes / of_steps).sqrt_()
