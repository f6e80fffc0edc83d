"""One call of the user's function, and the derivatives of what it has returned.

A matrix takes a backward pass for each parameter, each as long as the data. So the graph is cut at
every product z = Xw with fixed rows X: if the rows do not interact, the block of w is XᵀDX.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..glm.sampling import by_output
from ..linalg.operator import Operator, random_normal
from ..linalg.products import combine_rows, symmetric_product, times_rows
from ..objective.backward import derivative
from ..objective.work import product_eps
from .fitted import Fitted

_CACHED = 5 * 2**17  # entries of X that are converted at a time
_DEVICE_GAIN = 16
_LARGE, _LEAST_EIGENVALUE = 2**24, 0.01  # entries of X, and beside a unit diagonal
_TALL = 4  # rows for each column
_NOISE = 1e-3  # by which only a row of rounding errors misses its own product


def flat(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.reshape(-1) for part in parts])


def jacobian(outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> Tensor:
    """A row for each entry of the outputs."""
    rows = []
    for output in outputs:
        for entry in range(output.numel()):
            unit = output.new_zeros(output.shape)
            unit.view(-1)[entry] = 1
            rows.append(flat(derivative([output], inputs, [unit])))
    return torch.stack(rows)


@dataclass(frozen=True)
class _Cut:
    X: Tensor
    weight: Tensor
    """As (outputs, features), with its graph."""
    leaf: Tensor
    z: Tensor


class _Product(torch.autograd.Function):
    """XWᵀ, or with `is_back` WᵀX, in the dtype of W but without a copy of X in it."""

    @staticmethod
    def forward(ctx: Any, X: Tensor, W: Tensor, is_back: bool) -> Tensor:
        ctx.X, ctx.is_back = X, is_back
        if is_back:
            return torch.stack(
                [combine_rows(W[rows].mT, part) for rows, (part,) in _blocks([X], W)]
            ).sum(0)
        return torch.cat([times_rows(W, part).mT for _, (part,) in _blocks([X], W)])

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[None, Tensor, None]:
        return None, _Product.apply(ctx.X, slope, not ctx.is_back), None


def _blocks(matrices: list[Tensor], like: Tensor) -> Iterator[tuple[slice, list[Tensor]]]:
    """A converted block holds only until the next is asked for."""
    count = max(1, _CACHED // sum(X.shape[1] for X in matrices) // 512) * 512
    count *= 1 if like.is_cpu else _DEVICE_GAIN
    buffers = [like.new_empty(X[:count].shape) for X in matrices]
    for first in range(0, len(matrices[0]), count):
        pairs = zip((X[first : first + count] for X in matrices), buffers)
        parts = [X if X.dtype == own.dtype else own[: len(X)].copy_(X) for X, own in pairs]
        yield slice(first, first + count), parts


class Graph:
    """Operators serve a graph without cuts, and matrices any. Both are in the flat parameters."""

    def __init__(self, function: Callable[[], Any], fitted: Fitted, x: Tensor, cuts: bool) -> None:
        self._pieces = [piece.clone().requires_grad_() for piece in fitted.form.pieces(x.detach())]
        self._cuts: list[_Cut] = []
        self._room = 2 * len(x) * cuts
        products = torch.matmul, torch.mm, torch.mv, Tensor.matmul, Tensor.mm, Tensor.mv, F.linear
        handlers = dict.fromkeys([*products, Tensor.__matmul__], self._cut)
        self.output = fitted.run(function, self._pieces, handlers)
        fitted.refuse_leaks([cut.weight for cut in self._cuts])
        self.values, self.x = self.output.detach().reshape(-1).to(x), x
        self._inputs = [*self._pieces, *(cut.leaf for cut in self._cuts)]

    def gradient(self, weights: Tensor | None = None) -> Tensor:
        """Of Σ weight·value."""
        found = [g.detach() for g in self._slopes] if weights is None else self._pull(weights)
        count, weights_of_cuts = len(self._pieces), [cut.weight for cut in self._cuts]
        return flat(found[:count]) + flat(derivative(weights_of_cuts, self._pieces, found[count:]))

    def hessian_times(self, v: Tensor) -> Tensor:
        return flat(derivative(*self._paired(self._slopes, self._inputs, v)))

    def gram_times(self, v: Tensor, weights: Tensor, clusters: Tensor | None) -> Tensor:
        """By SᵀS, where S has the rows weight·∇value, added up in each cluster."""
        moves = self.pushed(v) * weights
        if clusters is not None:
            moves = torch.zeros_like(moves).index_add_(0, clusters, moves)[clusters]
        return flat(self._pull(moves * weights))

    def pushed(self, v: Tensor) -> Tensor:
        """Jv. Jᵀu is linear in u, so this is a derivative of that."""
        u, pulled = self._transposed
        return derivative(*self._paired(pulled, [u], v))[0].reshape(-1).to(v)

    def jacobian(self) -> Tensor:
        if len(self.values) <= len(self.x):
            return jacobian([self.output], self._pieces)
        return jacobian(self._transposed[1], [self._transposed[0]]).mT.to(self.x)

    def hessian(self) -> Tensor:
        ends = (
            self._first_derivatives[: len(self._pieces)]
            + self._first_derivatives[len(self._inputs) :]
        )
        matrix = self._matrix(self.hessian_times, self._hessian_of_cuts, ends)
        if self._cuts:
            slopes = [slope.detach() for slope in self._slopes[len(self._pieces) :]]
            pulled = derivative([cut.weight for cut in self._cuts], self._pieces, slopes, True)
            matrix += jacobian(pulled, self._pieces)
        return matrix

    def gram(self, weights: Tensor, clusters: Tensor | None) -> Tensor:
        times = partial(self.gram_times, weights=weights, clusters=clusters)
        return self._matrix(times, partial(self._gram_of_cuts, weights, clusters), [self.output])

    def _cut(self, func: Any, *args: Any, **kwargs: Any) -> Tensor | None:
        if kwargs or not all(isinstance(part, Tensor) for part in args[:2]):
            return None
        X, weight, *bias = args
        is_fixed = X.dim() == 2 and X.layout == torch.strided and not X.requires_grad
        is_small = weight.dim() in (1, 2) and weight.numel() <= self._room and weight.requires_grad
        if not (is_fixed and is_small and len(X) >= _TALL * X.shape[1] and torch.is_grad_enabled()):
            return None
        matrix = weight[None] if weight.dim() == 1 else weight if func is F.linear else weight.mT
        earlier = [cut.leaf for cut in self._cuts]
        is_nested = earlier and any(
            slope is not None
            for slope in torch.autograd.grad(matrix.sum(), earlier, None, True, allow_unused=True)
        )
        if is_nested or matrix.shape[1] != X.shape[1] or weight.dtype != self._pieces[0].dtype:
            return None
        leaf = matrix.detach().contiguous().requires_grad_()
        self._cuts.append(_Cut(X, matrix, leaf, z := _Product.apply(X, leaf, False)))
        self._room -= weight.numel()
        result = z[:, 0] if weight.dim() == 1 else z
        return result + bias[0] if bias and bias[0] is not None else result.clone()

    @cached_property
    def _slopes(self) -> list[Tensor]:
        return self._first_derivatives[: len(self._inputs)]

    @cached_property
    def _first_derivatives(self) -> list[Tensor]:
        return derivative([self.output], [*self._inputs, *(c.z for c in self._cuts)], graph=True)

    @cached_property
    def _transposed(self) -> tuple[Tensor, list[Tensor]]:
        u = torch.ones_like(self.output, requires_grad=True)
        return u, derivative([self.output], self._inputs, [u], graph=True)

    def _pull(self, weights: Tensor) -> list[Tensor]:
        return derivative(
            [self.output], self._inputs, [weights.view_as(self.output).to(self.output)]
        )

    def _paired(self, outputs: list[Tensor], inputs: list[Tensor], v: Tensor) -> Any:
        """Without the tensors in which v is zero, whose graphs need no pass."""
        parts = v.split([output.numel() for output in outputs])
        pairs = [
            (o, part.view_as(o)) for o, part in zip(outputs, parts) if not v.is_cpu or part.any()
        ]
        return [o for o, _ in pairs], inputs, [part for _, part in pairs]

    def _matrix(
        self, times: Operator, of_cuts: Callable[[torch.dtype], Tensor | None], ends: list[Tensor]
    ) -> Tensor:
        """An entry needs a product of its own if the `ends` depend on it other than by a cut."""
        size, count = sum(part.numel() for part in self._inputs), len(self.x)
        matrix, entries = self.x.new_zeros(size, size), list(range(size))
        if self._cuts:
            probes = [_probe(end, 5) for end in ends]
            direct = flat(derivative(ends, self._pieces, probes)).nonzero()[:, 0].tolist()
            entries = direct + entries[count:]
            if (
                len({len(cut.X) for cut in self._cuts}) == 1
                and (block := self._cheaply(of_cuts)) is not None
            ):
                matrix[count:, count:], entries = block, direct
        for entry in entries:
            unit = matrix.new_zeros(size)
            unit[entry] = 1
            matrix[entry] = matrix[:, entry] = times(unit)
        if entries:  # a parameter that cancels out of the loss would pass for one in tiny units
            v = _probe(matrix[0], 6) * matrix.diagonal().abs().rsqrt()
            v = v.nan_to_num_(0.0, 0.0, 0.0)
            is_real = ~((times(v) - matrix @ v).abs() > _NOISE * (matrix.abs() @ v.abs()))
            matrix *= is_real * is_real[:, None]
        if not self._cuts:
            return matrix
        chain = torch.cat([torch.ones_like(self.x).diag(), self._chain])
        return chain.mT @ matrix @ chain

    def _cheaply(self, of_cuts: Callable[[torch.dtype], Tensor | None]) -> Tensor | None:
        """Products in float32 take half the time, and keep five digits of a benign matrix."""
        is_large = all(c.X.dtype == torch.float32 and c.X.numel() >= _LARGE for c in self._cuts)
        if is_large and not product_eps([self._cuts[0].X], None):
            block = of_cuts(torch.float32)
            margin = None if block is None else block - _LEAST_EIGENVALUE * block.diagonal().diag()
            if margin is None or (
                margin.isfinite().all() and not torch.linalg.cholesky_ex(margin)[1]
            ):
                return block
        return of_cuts(self.x.dtype)

    @cached_property
    def _chain(self) -> Tensor:
        return jacobian([cut.weight for cut in self._cuts], self._pieces)

    def _hessian_of_cuts(self, dtype: torch.dtype) -> Tensor | None:
        """None if the rows interact, which one more product shows."""
        outputs, slopes = (
            [cut.z for cut in self._cuts],
            self._first_derivatives[len(self._inputs) :],
        )
        probes = [_probe(z, 7 + k) for k, z in enumerate(outputs)]
        expected, rows = derivative(slopes, outputs, probes), []
        for number, slope in enumerate(slopes):
            for unit, seen in zip(torch.ones_like(slope[0]).diag(), expected[number].mT):
                bends = derivative([slope], outputs, [unit.expand_as(slope)])
                if not _is_close(torch.cat([b * v for b, v in zip(bends, probes)], 1).sum(1), seen):
                    return None
                pairs = ((X[number], wide) for _, X, wide in self._spread(bends, dtype))
                parts = (
                    symmetric_product(*p) if p[0].shape == p[1].shape else p[0].mT @ p[1]
                    for p in pairs
                )
                rows.append(sum(parts, self.x.new_zeros(1, 1)))
        return torch.cat(rows)

    def _gram_of_cuts(
        self, weights: Tensor, clusters: Tensor | None, dtype: torch.dtype
    ) -> Tensor | None:
        """None unless each value depends on its own row alone."""
        if len(self.values) != len(self._cuts[0].X):
            return None
        outputs, probe = (
            [cut.z for cut in self._cuts],
            _probe(weights, 7),
        )
        slopes, seen = (
            derivative([self.output], outputs, [u.view_as(self.output).to(self.output)])
            for u in (torch.ones_like(probe), probe)
        )
        if not all(_is_close(slope * probe[:, None], own) for slope, own in zip(slopes, seen)):
            return None
        parts = self._spread([slope * weights[:, None] for slope in slopes], dtype)
        if clusters is None:
            return sum((symmetric_product(S, S) for _, _, S in parts), self.x.new_zeros(1, 1))
        total = self.x.new_zeros(int(clusters.max()) + 1, sum(c.leaf.numel() for c in self._cuts))
        for rows, _, S in parts:
            total.index_add_(0, clusters[rows], S.to(total))
        return symmetric_product(total, total)

    def _spread(
        self, factors: list[Tensor], dtype: torch.dtype
    ) -> Iterator[tuple[slice, list[Tensor], Tensor]]:
        """Block by block: the rows, each cut's X, and those times their factors, side by side."""
        for rows, parts in _blocks([cut.X for cut in self._cuts], self.x.to(dtype)):
            wide = [by_output(own[rows].mT.to(dtype), X) for own, X in zip(factors, parts)]
            yield rows, parts, wide[0] if len(wide) == 1 else torch.cat(wide, 1)


def _is_close(actual: Tensor, expected: Tensor) -> bool:
    return bool(
        torch.dist(actual, expected) <= torch.finfo(actual.dtype).eps ** 0.5 * expected.norm()
    )


def _probe(like: Tensor, seed: int) -> Tensor:
    """Drawn in float32, which is several times as fast."""
    return random_normal(tuple(like.shape), like.new_empty(0, dtype=torch.float32), seed).to(like)
