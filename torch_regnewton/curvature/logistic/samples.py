"""One block's part of the Hessian, from a sample of its terms.

A row's curvature in its margins is c·(diag(p) − ppᵀ), with a term for each rival class. Most terms
are tiny. Each is kept with a chance in proportion to its size, and scaled up by the inverse, as
when a graph is sparsified (Spielman and Srivastava 2011).
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .loss import Targets
from .problem import Data
from .sparse import quiet_csr

_UNSET = 2.0**100  # no product is as large


class RowSample:
    """Some rows, each with all its rivals. `terms` holds c·p and `mass` holds c."""

    def __init__(self, data: Data, targets: Targets, terms: Tensor, mass: Tensor) -> None:
        self.data, self.targets, self._terms, self._mass = data, targets, terms, mass
        self._shares = terms / mass.clamp_min(torch.finfo(mass.dtype).tiny)
        self.weights = torch.addcmul(terms, terms, self._shares, value=-1).clamp_min_(0)
        """The diagonal of each row's curvature in its logits."""
        if len(terms) > 1:
            rest = terms.sum(0, keepdim=True)
            own = (1 - self._shares.sum(0)).clamp_min_(0) * rest
            self.weights.scatter_(0, targets.index, own)

    def times(self, X: Tensor, v: Tensor) -> Tensor:
        moves = self.data.logits(X, v)
        if len(moves) == 1:
            return self.data.pull(X, moves.mul_(self.weights))
        moves = self.targets.relative_(moves)
        moves -= (self._shares * moves).sum(0)
        return self.data.pull(X, self.targets.absolute_(moves.mul_(self._terms)))

    def matrix(self, X: Tensor) -> Tensor:
        rows = F.pad(X, (0, 1), value=1) if self.data.has_bias else X
        if len(self._terms) == 1:
            return (rows.mT * self.weights) @ rows
        # Two classes are coupled by −c·p·p′, and each has a block of its own.
        outputs, wide = len(self._terms), rows.shape[1]
        own = (1 - self._shares.sum(0, keepdim=True)).clamp_min_(0)
        roots = (self._terms * self._shares).scatter_(0, self.targets.index, self._mass * own * own)
        spread = (roots.sqrt_().mT[:, :, None] * rows[:, None]).flatten(1)
        matrix = (spread.mT @ spread).neg_().view(outputs, wide, outputs, wide)
        blocks = (rows.mT * self.weights[:, None]) @ rows
        matrix.diagonal(dim1=0, dim2=2).copy_(blocks.permute(1, 2, 0))
        places = torch.arange(outputs * wide, device=X.device).view(outputs, wide)
        order = self.data.join(places[:, : X.shape[1]], places[:, X.shape[1] :])
        return matrix.view(len(order), -1)[order][:, order]

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """For each output, Σ weight·x and Σ weight."""
        return self.data.blocks.combine(X, self.weights), self.weights.sum(1)


class EntrySample:
    """Some pairs of a row and a class. A row that has any also has its label."""

    def __init__(self, data: Data, classes: Tensor, rows: Tensor, terms: Tensor, labels: Tensor):
        """The pairs are sorted by class. At a label, `terms` holds c·p of the label."""
        self.data, self.classes, self.rows, self._terms = data, classes, rows, terms
        self._height = len(labels)
        self.starts = _starts(classes, data.outputs)
        (own,) = (labels.index_select(0, rows) == classes).nonzero(as_tuple=True)
        anchors = torch.zeros_like(labels).index_copy_(0, rows[own], own)
        self._anchors = anchors.index_select(0, rows)
        mass = self._row_sums(terms)
        self._shares = terms / mass
        rest = self._row_sums(terms.index_fill(0, own, 0))
        others = (mass - terms).index_copy_(0, own, rest[own])  # exact where it is tiny
        self.weights = others.mul_(self._shares)

        # Sorted by row, the products with the weights read X once and in order.
        by_row, order = rows.int().sort(stable=True)
        self._places = torch.empty_like(order).index_copy_(
            0, order, torch.arange(len(order), device=order.device)
        )
        with quiet_csr():
            self._pattern = torch.sparse_csr_tensor(
                _starts(by_row, len(labels)),
                classes.index_select(0, order),
                torch.full_like(terms, _UNSET),
                (len(labels), data.outputs),
                device=terms.device,
                check_invariants=False,
            )

    def times(self, X: Tensor, v: Tensor) -> Tensor:
        weights, biases = self.data.split(v)
        moves = torch.sparse.sampled_addmm(self._pattern, X, weights.mT, beta=0).values()
        # If OpenMP grants fewer threads than torch asks for, that kernel skips the last rows.
        if (moves[-1:] == _UNSET).any():
            moves = self.data.blocks.times(X, weights)[self.classes, self.rows]
        else:
            moves = moves.index_select(0, self._places)
        if self.data.has_bias:
            moves += biases[:, 0].index_select(0, self.classes)
        return self.data.join(*self._pull(X, self.respond(moves)))

    def respond(self, moves: Tensor) -> Tensor:
        """The change of the pairs' slopes for this change of their logits."""
        moves = moves - moves.index_select(0, self._anchors)
        return moves.sub_(self._row_sums(self._shares * moves)).mul_(self._terms)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._pull(X, self.weights)

    def _pull(self, X: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        weights = F.embedding_bag(
            self.rows, X, self.starts[:-1], mode="sum", per_sample_weights=slopes
        )
        return weights, slopes.new_zeros(len(weights)).index_add_(0, self.classes, slopes)

    def _row_sums(self, values: Tensor) -> Tensor:
        """For each pair, the sum over its row."""
        sums = values.new_zeros(self._height).index_add_(0, self.rows, values)
        return sums.index_select(0, self.rows)


def _starts(sorted_numbers: Tensor, count: int) -> Tensor:
    """Where each of 0, …, `count` first stands."""
    return F.pad(torch.bincount(sorted_numbers, minlength=count).cumsum(0), (1, 0))
