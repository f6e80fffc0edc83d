"""The starting matrix of an image, a mesh or a signal, whose loss couples neighbouring entries.

    B₀⁻¹ = W Cᵀ diag(gains) C W

C is the cosine transform, in which a convolution is about diagonal. W is a smooth weight for each
entry, for a stiffness that varies from place to place. Both are fitted to the pairs.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...linalg.cosine import cosine_transform, times_along
from ...linalg.operator import floats

_LONG, _FEWEST_ENTRIES = 12, 64  # a shorter axis is a colour or a coordinate
_MOST_CHANNELS = 64  # that get gains of their own; more share them
_CONTRAST = 1.05  # between the roughness of y and that of s, beyond what chance gives
_KNOTS_PER_OCTAVE = 0.8  # finer ones follow the pairs' noise
_SPACING, _MOST_KNOTS = 4, 32  # of W: a rough one would itself look stiff to a smoothness penalty
_GAIN_CAUTION, _WEIGHT_CAUTION = 0.01, 3.0  # as in `start.py`; the second for a single pair
_WORTH_IT = 1.75  # times nearer to the pairs: less does not pay for the transforms
_ROUNDS = 2  # the second pools by the first one's gains, so that no end of an octave dominates it
_MOST_DENSE = 2**20  # entries of a matrix that pools


@dataclass(frozen=True)
class Field:
    shape: list[int]
    grid: list[int]
    """The axes along which entries are coupled."""
    gains: Tensor
    weights: Tensor
    """Both have the other axes first, and may broadcast along them."""
    fits: int = 1

    def solve_(self, rows: Tensor, inverse: bool = True) -> None:
        """Multiply by B₀⁻¹ in place, or else by B₀."""
        entries, axes = _arranged(rows, self.shape, self.grid), len(self.grid)
        gains, weights = (part.to(rows.dtype) for part in (self.gains, self.weights))
        scale = torch.mul if inverse else torch.div
        waves = cosine_transform(scale(entries.contiguous(), weights), axes)
        smoothed = cosine_transform(scale(waves, gains, out=waves), axes, inverse=True)
        scale(smoothed, weights, out=entries)


def coupled_axes(shape: list[int], pairs: Tensor) -> list[int]:
    """The long ones, if along some y is rougher or smoother than s. `pairs` is (2, pairs, size)."""
    size = math.prod(shape)
    long = [axis for axis, length in enumerate(shape) if length >= _LONG]
    if size < _FEWEST_ENTRIES or not long:
        return []
    newest = pairs[:, -1].view(2, *shape)
    roughness = [
        vector_norm(newest.diff(dim=axis + 1).flatten(1), dim=1)
        / vector_norm((newest - newest.mean(axis + 1, keepdim=True)).flatten(1), dim=1)
        for axis in long
    ]
    ratios = floats(*(of_y / of_s for of_s, of_y in roughness))
    limit = _CONTRAST + 2 / math.sqrt(size)
    return long if any(ratio > limit or ratio < 1 / limit for ratio in ratios) else []


def fitted_field(
    shape: list[int], grid: list[int], pairs: Tensor, earlier: Field | None
) -> tuple[Field, Tensor] | None:
    """Also the sums of sᵀB₀s and yᵀB₀⁻¹y. W goes on from the `earlier` fit.

    None if the product of those sums, which is least for a perfect B₀, is not much below I's.
    """
    entries, axes = _arranged(pairs, shape, grid), len(grid)
    channels = tuple(range(1, entries.dim() - axes - 1))
    shared = channels if math.prod(entries.shape[2:-axes]) > _MOST_CHANNELS else ()
    weights = None if earlier is None else earlier.weights.to(pairs.dtype)
    entries = entries.contiguous() if weights is None else _split_by(entries, weights)
    waves = cosine_transform(entries, axes)
    squares = waves.square().sum(1)
    squares = squares.sum(shared, keepdim=True) if shared else squares
    gains = _evening(squares, axes, _GAIN_CAUTION, by_octave=True)
    for _ in range(_ROUNDS - 1):
        gains = gains * _evening(_split_by(squares, gains), axes, _GAIN_CAUTION, by_octave=True)
    totals = _split_by(squares, gains).flatten(1).sum(1)
    if earlier is None and not float((squares.flatten(1).sum(1) / totals).prod()) >= _WORTH_IT**2:
        return None

    whitened = cosine_transform(_split_by(waves, gains.sqrt()), axes, inverse=True)
    caution = _WEIGHT_CAUTION / pairs.shape[1]
    change = _evening(whitened.square_().sum(1), axes, caution, by_octave=False).sqrt_()
    if earlier is None:
        return Field(shape, grid, gains, change), totals
    return Field(shape, grid, gains, change.mul_(earlier.weights), earlier.fits + 1), totals


def _arranged(vectors: Tensor, shape: list[int], grid: list[int]) -> Tensor:
    """A view in which the last dimension has become `shape`, with the `grid` at the end."""
    source = [axis - len(shape) for axis in grid]
    return vectors.unflatten(-1, shape).movedim(source, list(range(-len(grid), 0)))


def _split_by(both: Tensor, factors: Tensor) -> Tensor:
    """The part of s divided by them, and that of y multiplied."""
    result = both.new_empty(both.shape)
    torch.div(both[0], factors, out=result[0])
    torch.mul(both[1], factors, out=result[1])
    return result


def _evening(squares: Tensor, axes: int, caution: float, by_octave: bool) -> Tensor:
    """The smooth factor on B₀⁻¹ that evens out the shares of s and y in every region."""
    hats = [
        _hats(squares.shape[axis], by_octave, squares.dtype, squares.device)
        for axis in range(-axes, 0)
    ]
    widths = squares.new_full((), caution / squares[0].numel())
    for axis, each in enumerate(hats, -axes):
        squares, widths = each.pool(squares, axis), widths[..., None] * each.widths
    totals = squares.sum(tuple(range(1, squares.dim())), keepdim=True)
    of_steps, of_changes = (squares / totals).nan_to_num_(0.0).add_(widths).log_()
    logs = (of_steps - of_changes) / 2
    for axis, each in reversed([*enumerate(hats, -axes)]):
        logs = each.spread(logs, axis)
    return logs.exp_()


class _Hats:
    """Linear interpolation between knots along an axis, and its transpose."""

    def __init__(self, places: Tensor, dtype: torch.dtype, device: torch.device) -> None:
        """`places` rise from 0, and have a knot at each whole number."""
        spans = math.ceil(float(places[-1]))
        places = places * (spans / places[-1])
        left = places.long().clamp_max_(spans - 1)
        self._left, self._knots = left.to(device), spans + 1
        self._share = (places - left).clamp_(0, 1).to(dtype).to(device)
        self._matrix = None
        if len(places) * self._knots <= _MOST_DENSE:
            self._matrix = self.spread(torch.eye(self._knots, dtype=dtype, device=device), -1)
        self.widths = self.pool(torch.ones_like(self._share), -1)

    def pool(self, values: Tensor, axis: int) -> Tensor:
        if self._matrix is not None:
            return times_along(self._matrix, values, axis)
        values = values.movedim(axis, -1)
        sums, right = values.new_zeros(*values.shape[:-1], self._knots), values * self._share
        sums.scatter_add_(-1, self._left.expand_as(values), values - right)
        sums[..., 1:].scatter_add_(-1, self._left.expand_as(values), right)
        return sums.movedim(-1, axis)

    def spread(self, values: Tensor, axis: int) -> Tensor:
        if self._matrix is not None:
            return times_along(self._matrix.mT, values, axis)
        values = values.movedim(axis, -1)
        ends = values[..., self._left], values[..., 1:][..., self._left]
        return torch.lerp(*ends, self._share).movedim(-1, axis)


@functools.lru_cache(8)
def _hats(length: int, by_octave: bool, dtype: torch.dtype, device: torch.device) -> _Hats:
    k = torch.arange(length, dtype=torch.float64, device="cpu")
    spacing = max(_SPACING, length / _MOST_KNOTS)
    return _Hats(k.add_(1).log2_() * _KNOTS_PER_OCTAVE if by_octave else k / spacing, dtype, device)
