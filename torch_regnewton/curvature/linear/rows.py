"""Recognize the loss's curvature in the layer's outputs from autograd's own products.

Nothing here names a loss. Four shapes are tried, each fitted to products and checked against
more equations than it has unknowns; a closure that fits none takes the generic path.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from ...glm.design import Design
from ...glm.rivals import RivalRows, Rivalry
from ...glm.sampling import BlockSample, Sample, by_output
from ...glm.softmax import likeliest_labels
from ...linalg.operator import floats, identity, random_signs
from ...objective.backward import Backward, Tensors

MAX_COUPLED = 16  # outputs: each costs a product with the loss's curvature at every point
_UNEXPLAINED = 0.1  # a true softmax leaves this much to rounding only at a loss of about zero


@dataclass(frozen=True)
class LinearMemory:
    """What the tuned path keeps from step to step."""

    ruled_out: bool = False
    """The closure has proved not to be a linear model."""
    checks_passed: int = 0
    """Steps on the present objective at which the linear structure held."""
    softmax: bool = False
    softmax_weight: float = 0.0
    """The softmax's factor, if it is the same for all rows."""
    coarse_dtypes: int = 0
    """How many of the cheap dtypes have proved too coarse."""
    full_preconditioner: bool = False
    """The leading axes of the features have proved too few to precondition."""
    coupled: bool = False
    """A row's curvature may be any matrix. With `ruled_out`, that has yet to be looked at."""
    cause: str | None = None
    """Why it is `ruled_out`."""
    rivals: bool = False
    """A row's loss is a function of its cross-entropy."""


@dataclass(frozen=True)
class RowCurvature:
    """For each row a matrix scale·D, with D = diag(w), or diag(w) − wpᵀ and w ∝ p (softmax).

    Tensors have shape (outputs, rows), and |w| ≤ 1 keeps a cheap dtype in range whatever the
    scale of the loss.
    """

    scale: float
    convex: bool
    weights: Tensor
    probabilities: Tensor | None = None
    blocks: Tensor | None = None
    """Or else any convex D, of shape (outputs, outputs, rows). Then `weights` is its diagonal."""
    rivalry: Rivalry | None = None
    gain: float = 1.0
    """Or else D is this, with that gain. Then too `weights` is its diagonal."""

    @property
    def competes(self) -> bool:
        """A shift of all outputs changes nothing."""
        return self.probabilities is not None or self.rivalry is not None

    def labels(self, slopes: list[Tensor], gain: float, rows: Tensor) -> Tensor:
        """Of some rows of a softmax, from the slopes of each call of the layer."""
        if self.rivalry is not None:
            return self.rivalry.labels[rows]
        assert self.probabilities is not None
        chosen = _join([slope.reshape(-1, len(self.weights)) for slope in slopes])[rows].mT
        bends = self.weights[:, rows] * (self.scale / gain)
        return likeliest_labels(chosen.to(bends), bends, self.probabilities[:, rows])

    def samples(self, data: Design, factor: float) -> list[Sample]:
        """`factor` times D, for each block."""
        sizes, weights = data.blocks.sizes, self.weights if factor == 1 else self.weights * factor
        if self.blocks is not None:
            return [BlockSample(data, part * factor) for part in self.blocks.split(sizes, 2)]
        if self.rivalry is not None:
            ends = pairwise(accumulate(sizes, initial=0))
            return [RivalRows(data, self.rivalry.rows(slice(*pair), factor)) for pair in ends]
        p = self.probabilities
        shares = [None] * len(sizes) if p is None else p.split(sizes, 1)
        return [_AllRows(data, *pair) for pair in zip(weights.split(sizes, 1), shares)]


class _AllRows(Sample):
    def __init__(self, data: Design, signed: Tensor, probabilities: Tensor | None) -> None:
        self._signed, self._probabilities, diagonal = signed, probabilities, signed
        if probabilities is not None:
            diagonal = torch.addcmul(signed, signed, probabilities, value=-1)
        super().__init__(data, diagonal.abs())

    def respond_(self, moves: Tensor) -> Tensor:
        if self._probabilities is not None:
            moves -= (self._probabilities * moves).sum(0)
        return moves.mul_(self._signed)

    def _couplings(self, rows: Tensor) -> Tensor:
        if self._probabilities is None:
            return super()._couplings(rows)
        left, right = (by_output(part, rows) for part in (-self._signed, self._probabilities))
        return left.mT @ right


def _rows_of(factors: Tensor, logits: Tensor | None, dtype: torch.dtype) -> RowCurvature:
    """From a diagonal as (rows, outputs), or from softmax's logits and a factor for each row."""
    least, most = floats(*factors.aminmax())
    scale = max(-least, most) or 1.0
    convex = least >= -100 * torch.finfo(factors.dtype).eps * most
    # Products of smaller entries would be subnormal, which is very slow on a CPU.
    negligible = torch.finfo(dtype).tiny ** 0.4
    layout = torch.contiguous_format
    weights = (factors / scale).mT.to(dtype, memory_format=layout).hardshrink(negligible)
    if logits is None:
        return RowCurvature(scale, convex, weights)
    p = logits.to(dtype).softmax(1).mT.contiguous().hardshrink(negligible)
    return RowCurvature(scale, convex, p if least == most > 0 else p * weights, p)


def _coupled_rows(blocks: Tensor, dtype: torch.dtype) -> RowCurvature:
    scale = float(blocks.abs().max()) or 1.0
    blocks, rounding = blocks / scale, 100 * torch.finfo(blocks.dtype).eps
    failed = torch.linalg.cholesky_ex(blocks + rounding * identity(blocks.shape[1], blocks))[1]
    blocks = blocks.permute(1, 2, 0).to(dtype, memory_format=torch.contiguous_format)
    return RowCurvature(scale, not failed.any(), blocks.diagonal().mT.contiguous(), blocks=blocks)


class Probes:
    """Two fixed directions in (outputs, parameters), and what they reveal of ∇²φ."""

    def __init__(self, rows: int, outputs: int, parameters: Sequence[Tensor], like: Tensor) -> None:
        # Distinct magnitudes, so that no two classes of a row move together.
        levels = torch.linspace(1, 2, outputs, dtype=like.dtype, device=like.device)
        levels[1::2] *= -1
        self._outputs = random_signs((rows, 1), like, seed=3) * levels
        self._parameters = [
            [_varied(p.shape, p, seed=10 + 2 * index + k) for index, p in enumerate(parameters)]
            for k in range(2)
        ]

    def fit(
        self, backward: Backward, dtype: torch.dtype, found: LinearMemory, trusted: bool
    ) -> tuple[RowCurvature, Tensors, LinearMemory] | None:
        """The rows' curvature, the diagonal Hessian of any penalty in the closure, and the shape.

        `trusted` takes the shape from `found` instead of checking it again.
        """
        first, second = self._parameters
        known = trusted and found.softmax_weight > 0
        response, direct = self._apply(backward, None if known else self._outputs, first)
        penalty = [None if part is None else part / probe for part, probe in zip(direct, first)]
        if trusted and not (found.softmax or found.coupled or found.rivals):
            return _rows_of(response / self._outputs, None, dtype), penalty, found

        outputs = self._outputs.shape[1]
        logits = _join([call.logits.detach().reshape(-1, outputs) for call in backward.live_layers])
        if known:
            weight = logits.new_full((1, 1), found.softmax_weight)
            return _rows_of(weight, logits, dtype), penalty, found

        factors, sure = self._softmax_factors(backward, logits, response, found.softmax_weight > 0)
        found = replace(found, softmax=factors is not None, softmax_weight=0.0, rivals=False)
        if factors is None:
            factors = response / self._outputs
            rows, probe = _rows_of(factors, None, dtype), _varied(response.shape, response, seed=4)
            response, direct = self._apply(backward, probe, second)
            fits = _close(response, factors * probe)
            if not fits and (by_rivals := self._by_rivals(backward, probe, response, dtype)):
                rows, fits, found = by_rivals, True, replace(found, rivals=True)
            if not fits and found.coupled:
                blocks = self._blocks(backward)
                rows = _coupled_rows(blocks, dtype)
                fits = rows.convex and _close(response, (blocks * probe[:, None]).sum(2))
        else:
            if sure and factors.numel() == 1:
                found = replace(found, softmax_weight=float(factors))
            rows = _rows_of(factors, logits, dtype)
            leak, direct = self._apply(backward, None, second)
            fits = not leak.any()
        for part, diagonal, probe in zip(direct, penalty, second):
            if diagonal is not None:
                fits &= _close(torch.zeros_like(probe) if part is None else part, diagonal * probe)
        return (rows, penalty, found) if fits else None

    def _by_rivals(
        self, backward: Backward, probe: Tensor, response: Tensor, dtype: torch.dtype
    ) -> RowCurvature | None:
        """If that shape explains the `response`, with one gain for all rows."""
        slopes, still = _slopes(backward, probe.shape[1]).mT, [None] * len(backward.parameters)
        if len(slopes) < 3 or slopes.sum(0).norm() > _UNEXPLAINED * slopes.norm():
            return None
        found = Rivalry.of(
            slopes, 1.0, lambda v: self._apply(backward, v.mT.contiguous(), still)[0].mT
        )
        moves = probe.mT - probe.mT.gather(0, found.labels[None])
        shares = found.terms / found.terms.sum(0).clamp_min(torch.finfo(slopes.dtype).tiny)
        mean = (shares * moves).sum(0)
        among = (moves - mean) * found.terms
        radial = shares.scatter_(0, found.labels[None], -1) * (found.radial * mean)
        fitted = ((response.mT - radial) * among).sum() / among.square().sum()
        gain, least, most = floats(fitted, *found.radial.aminmax())
        if not (gain > 0 and _close(response.mT, radial.add_(among, alpha=gain))):
            return None
        scale = max(-least, most) or 1.0
        terms = (found.terms * (gain / scale)).to(dtype).contiguous()
        found = Rivalry(found.labels, terms, (found.radial / scale).to(dtype))
        is_convex = least >= -100 * torch.finfo(slopes.dtype).eps * most
        return RowCurvature(scale, is_convex, found.diagonal(), rivalry=found, gain=gain)

    def _blocks(self, backward: Backward) -> Tensor:
        """Each row's matrix, as (rows, outputs, outputs), provided that no rows are coupled."""
        units, still = (
            identity(self._outputs.shape[1], self._outputs),
            [None] * len(backward.parameters),
        )
        moves = (unit.expand_as(self._outputs).contiguous() for unit in units)
        return torch.stack([self._apply(backward, move, still)[0] for move in moves], 2)

    def _softmax_factors(
        self, backward: Backward, logits: Tensor, response: Tensor, known: bool
    ) -> tuple[Tensor | None, bool]:
        """c with D = c·(diag(p) − ppᵀ), one for all rows if that fits; and whether c is exact.

        It is `known` to be a softmax if an earlier point has given c.
        """
        if logits.shape[1] == 1:
            return None, False
        p, eps = logits.softmax(1), torch.finfo(logits.dtype).eps
        shape = p * self._outputs
        shape.addcmul_(p, shape.sum(1, keepdim=True), value=-1)
        # A saturated row is all rounding error, on the scale of c, which bounds the slopes.
        slopes, rounding = _slopes(backward, p.shape[1]), 100 * eps * len(p) ** 0.5
        bound = slopes.abs().max()
        steepest, size, bend = floats(bound, response.norm(), shape.norm())

        def fits_blindly() -> bool:
            """Rounding error fits any shape. But a softmax's slopes add up to zero in each row."""
            return known or bool(slopes.sum(1).abs().max() <= _UNEXPLAINED * bound)

        if size <= rounding * steepest and not fits_blindly():
            return None, False
        if size <= rounding * steepest and bend <= rounding:
            return bound.view(1, 1), False
        for width in (shape.numel(), shape.shape[1]):
            model, seen = shape.view(-1, width), response.reshape(-1, width)
            factors = (vecdot(model, seen) / vecdot(model, model).add_(eps**2))[:, None]
            misfit = torch.addcmul(seen, model, factors, value=-1)
            error, usual = floats(misfit.norm(), factors.abs().mean())
            if error <= eps**0.5 * size + rounding * max(usual, steepest):
                fits = error <= _UNEXPLAINED * size or fits_blindly()
                return factors if fits else None, error <= 1e-3 * size
        return None, False

    def _apply(
        self, backward: Backward, outputs: Tensor | None, parameters: Sequence[Tensor | None]
    ) -> tuple[Tensor, Tensors]:
        calls = backward.live_layers
        changes: list[Any] = [None] * len(calls)
        if outputs is not None:
            pieces = outputs.split([len(call.inputs) for call in calls])
            changes = [piece.view(call.output.shape) for piece, call in zip(pieces, calls)]
        responses, direct = backward.second_derivatives(changes, parameters)
        if outputs is None and all(response is None for response in responses):
            return self._outputs[:0], direct
        width = self._outputs.shape[1]
        blocks = [
            (torch.zeros_like(call.output) if response is None else response).reshape(-1, width)
            for call, response in zip(calls, responses)
        ]
        return _join(blocks), direct


def _slopes(backward: Backward, outputs: int) -> Tensor:
    slopes = (call.slope for call in backward.live_layers)
    return _join([slope.detach().reshape(-1, outputs) for slope in slopes if slope is not None])


def _varied(shape: Sequence[int], like: Tensor, seed: int) -> Tensor:
    """Random entries of size 1 to 2: safe to divide by, and never equal in two probes."""
    generator = torch.Generator(like.device).manual_seed(seed)
    values = like.new_empty(shape).uniform_(-1, 1, generator=generator)
    return values.add_(torch.ones_like(values).copysign_(values))


def _join(blocks: list[Tensor]) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks)


def _close(actual: Tensor, expected: Tensor) -> bool:
    tolerance = torch.finfo(actual.dtype).eps ** (1 / 3)
    return bool(torch.dist(actual, expected) <= tolerance * expected.norm())
