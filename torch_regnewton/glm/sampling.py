"""One block's part of XᵀDX, from a sample of its rows.

Most rows have little curvature. Each is kept with a chance in proportion to its own, and scaled up
by the inverse, as when a graph is sparsified (Spielman and Srivastava 2011).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from .design import Design, quiet_csr

_NOISE_SHIFT = 37  # a prime, so that each pass meets the noise in another place
_NOISE_SHIFTS = 64
_SMALL = 2e6  # work of a product, below which drawing a sample costs more than it saves
_SMALL_ON_DEVICE = 1e9  # a GPU is through that much before the next fifty launches are made
_ROW_GAIN = 3  # on the rate: beside a pass over all of X, a product with some rows is cheap
_DRIFT = 30.0  # of one column's precision against another's, as a sweep weakens the ridge
_EVEN = 3.0  # times the mean: if no row of a sample has more leverage, all count alike
_UNSET = 2.0**100  # no product is as large
READING = 12  # multiplications, for each entry of X: a thin product is no faster than that
MAX_BLOCK_WIDTH = 48
"""Up to this many features, each output can afford a matrix of its own."""


class Sample:
    """Rows with D = diag(weights). A subclass may add couplings, and keep only its diagonal."""

    by_rows = True
    """It has a `matrix`, and its weights have the shape (outputs, rows)."""

    def __init__(self, data: Design, weights: Tensor) -> None:
        self.data, self.weights = data, weights

    def respond_(self, moves: Tensor) -> Tensor:
        """D times a change of the outputs."""
        return moves.mul_(self.weights)

    def times(self, X: Tensor, v: Tensor) -> Tensor:
        return self.data.pull(X, self.respond_(self.data.logits(X, v)))

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """For each output, Σ weight·x and Σ weight."""
        return self.data.blocks.combine(X, self.weights), self.weights.sum(1)

    def matrix(self, X: Tensor) -> Tensor:
        rows = F.pad(X, (0, 1), value=1) if self.data.has_bias else X
        if len(self.weights) == 1:
            return (rows.mT * self.weights) @ rows
        outputs, wide = len(self.weights), rows.shape[1]
        matrix = self._couplings(rows).view(outputs, wide, outputs, wide)
        blocks = (rows.mT * self.weights[:, None]) @ rows
        matrix.diagonal(dim1=0, dim2=2).copy_(blocks.permute(1, 2, 0))
        places = torch.arange(outputs * wide, device=X.device).view(outputs, wide)
        order = self.data.join(places[:, : X.shape[1]], places[:, X.shape[1] :])
        return matrix.view(len(order), -1)[order][:, order]

    def _couplings(self, rows: Tensor) -> Tensor:
        """The matrix by outputs, of which only the blocks off the diagonal count."""
        return rows.new_zeros(2 * [len(self.weights) * rows.shape[1]])


def by_output(factors: Tensor, rows: Tensor) -> Tensor:
    """Each row times each of its `factors`, side by side."""
    return (factors.mT[:, :, None] * rows[:, None]).flatten(1)


class BlockSample(Sample):
    """Rows with a matrix each. `blocks` has the shape (outputs, outputs, rows)."""

    def __init__(self, data: Design, blocks: Tensor) -> None:
        super().__init__(data, blocks.diagonal().mT.abs().contiguous())
        self._blocks = blocks

    def respond_(self, moves: Tensor) -> Tensor:
        return (self._blocks * moves).sum(1)

    def _couplings(self, rows: Tensor) -> Tensor:
        return torch.cat([rows.mT @ by_output(own, rows) for own in self._blocks])


class EntrySample(Sample):
    """Some pairs of an output and a row, sorted by output. `weights` has a number for each."""

    by_rows = False

    def __init__(self, data: Design, outputs: Tensor, rows: Tensor, weights: Tensor, height: int):
        self.data, self.outputs, self.rows, self.weights = data, outputs, rows, weights
        self.starts, self._height = _starts(outputs, data.outputs), height
        # Sorted by row, the products with the weights read X once and in order.
        by_row, order = rows.int().sort(stable=True)
        self._places = torch.empty_like(order).index_copy_(
            0, order, torch.arange(len(order), device=order.device)
        )
        with quiet_csr():
            self._pattern = torch.sparse_csr_tensor(
                _starts(by_row, height),
                outputs.index_select(0, order),
                torch.full_like(weights, _UNSET),
                (height, data.outputs),
                device=weights.device,
                check_invariants=False,
            )

    def times(self, X: Tensor, v: Tensor) -> Tensor:
        weights, biases = self.data.split(v)
        moves = torch.sparse.sampled_addmm(self._pattern, X, weights.mT, beta=0).values()
        # If OpenMP grants fewer threads than torch asks for, that kernel skips the last rows.
        if (moves[-1:] == _UNSET).any():
            moves = self.data.blocks.times(X, weights)[self.outputs, self.rows]
        else:
            moves = moves.index_select(0, self._places)
        if self.data.has_bias:
            moves += biases[:, 0].index_select(0, self.outputs)
        return self.data.join(*self._pull(X, self.respond_(moves)))

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._pull(X, self.weights)

    def anchors(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The places of the pairs with a label, and for each pair that of its row's."""
        (own,) = (labels.index_select(0, self.rows) == self.outputs).nonzero(as_tuple=True)
        by_row = torch.zeros_like(labels).index_copy_(0, self.rows[own], own)
        return own, by_row.index_select(0, self.rows)

    def row_sums(self, values: Tensor) -> Tensor:
        """For each pair, the sum over its row."""
        sums = values.new_zeros(self._height).index_add_(0, self.rows, values)
        return sums.index_select(0, self.rows)

    def _pull(self, X: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        weights = F.embedding_bag(
            self.rows, X, self.starts[:-1], mode="sum", per_sample_weights=slopes
        )
        return weights, slopes.new_zeros(len(weights)).index_add_(0, self.outputs, slopes)


def _starts(sorted_numbers: Tensor, count: int) -> Tensor:
    """Where each of 0, …, `count` first stands."""
    return F.pad(torch.bincount(sorted_numbers, minlength=count).cumsum(0), (1, 0))


@dataclass(frozen=True)
class Sampling:
    rate: float
    """A term of curvature is kept with the chance rate·term·(its row's leverage), or surely."""
    draw: int
    """Picks the random numbers."""
    last_gain: float
    """Relative, up to 1. While it is large, steps meet curvature that is not there yet."""


class Sampler:
    """What sampling needs of the data, worked out once."""

    def __init__(self, data: Design, precision: Tensor) -> None:
        """`precision` is about the inverse of the Hessian's diagonal, for each column."""
        self.data, blocks = data, data.blocks
        self._precision = precision
        self.row_cost = data.outputs + READING
        small = _SMALL if blocks.like.is_cpu else _SMALL_ON_DEVICE
        self.takes_all = blocks.is_sparse or blocks.height * blocks.width * self.row_cost < small
        is_wide = data.outputs > 2 and blocks.width > MAX_BLOCK_WIDTH
        self.takes_pairs = blocks.like.is_cpu and is_wide and not self.takes_all

    def suits(self, precision: Tensor) -> bool:
        """Whether the columns still weigh about as they did against each other."""
        if self.takes_all:
            return True
        least, most = (precision / self._precision).aminmax()
        return bool(most <= _DRIFT * least)

    def rates(self, number: int, sampling: Sampling, by_rows: bool = True) -> Tensor:
        """For each row of a block, the chance of a term over its size."""
        return self._leverages[number] * (sampling.rate * (_ROW_GAIN if by_rows else 1))

    def noise(self, sampling: Sampling) -> Tensor:
        """Uniform, and longer than any block by the number of outputs."""
        return self._noise[sampling.draw % _NOISE_SHIFTS * _NOISE_SHIFT :]

    def thinned(
        self, sizes: Tensor, curvature: Tensor, number: int, sampling: Sampling
    ) -> tuple[Tensor, Tensor | None]:
        """The `curvature` of the rows that are drawn by their `sizes`, and their numbers."""
        if self.takes_all:
            return curvature, None
        chances = (sizes * self.rates(number, sampling)).clamp_max_(1)
        rows = self.draw(chances, sampling)
        return curvature if rows is None else curvature[..., rows] / chances[rows], rows

    def pairs(
        self,
        terms: Tensor,
        rates: Tensor,
        chances: Tensor,
        sampling: Sampling,
        labels: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor] | None:
        """The outputs, rows and sizes of some terms; None if rows with these `chances` cost less.

        A row that has any term also gets that of its label.
        """
        luck = self.noise(sampling).unfold(0, len(chances), 1)[: len(terms)]
        won = torch.addcmul(luck, terms, rates).floor_()
        if labels is not None:
            won.scatter_(0, labels[None], won.amax(0, keepdim=True))
        outputs, rows = won.nonzero(as_tuple=True)
        pair_cost = 4 + 500 / self.data.blocks.width  # in entries of a dense product
        if len(rows) * pair_cost >= min(len(chances), 2 * float(chances.sum())) * self.row_cost:
            return None
        return outputs, rows, terms[outputs, rows].maximum(1 / rates[rows])

    def draw(self, chances: Tensor, sampling: Sampling) -> Tensor | None:
        """The rows that are kept; None for all, where a copy would cost more than it saves."""
        (rows,) = (self.noise(sampling)[: len(chances)] + chances).floor_().nonzero(as_tuple=True)
        return None if 2 * len(rows) > len(chances) else rows

    @cached_property
    def _leverages(self) -> list[Tensor]:
        """Relative to their mean. Half is shared out evenly, since they are only estimates."""
        blocks = self.data.blocks
        typical = blocks.spread.to(self._precision) @ self._precision
        if typical.max() <= _EVEN * typical.mean():
            return [typical.new_ones(size) for size in blocks.sizes]
        sizes = blocks.leverages(self._precision)
        mean = torch.stack([size.sum() for size in sizes]).sum() / sum(blocks.sizes)
        return [size.div_(2 * mean).nan_to_num_(0.5).add_(0.5) for size in sizes]

    @cached_property
    def _noise(self) -> Tensor:
        blocks = self.data.blocks
        size = max(blocks.sizes) + self.data.outputs
        generator = torch.Generator(blocks.like.device).manual_seed(0)
        noise = blocks.like.new_empty(size + _NOISE_SHIFT * _NOISE_SHIFTS)
        return noise.uniform_(0, 1 - 1e-6, generator=generator)
