"""Recognize the loss's curvature in the layer's outputs from autograd's own products.

Nothing here names a loss. Two shapes are tried, each fitted to one product and checked against
more equations than it has unknowns; a closure that fits neither takes the generic path.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...linalg.operator import random_signs
from ..backward import Backward, Tensors


@dataclass(frozen=True)
class RowCurvature:
    """For each row a matrix D = diag(w), or D = diag(w) − wpᵀ with w ∝ p (softmax).

    Tensors have shape (outputs, rows).
    """

    weights: Tensor
    probabilities: Tensor | None = None

    def times_(self, U: Tensor) -> Tensor:
        if self.probabilities is not None:
            U -= (self.probabilities * U).sum(0)
        return U.mul_(self.weights)

    def diagonal(self) -> Tensor:
        if self.probabilities is None:
            return self.weights
        return torch.addcmul(self.weights, self.weights, self.probabilities, value=-1)

    def to(self, dtype: torch.dtype) -> "RowCurvature":
        def cast(tensor: Tensor) -> Tensor:
            # Products of entries this small are subnormal, which is very slow on a CPU.
            tensor = tensor.to(dtype, memory_format=torch.contiguous_format, copy=True)
            return torch.hardshrink(tensor, torch.finfo(dtype).tiny ** 0.5)

        probabilities = None if self.probabilities is None else cast(self.probabilities)
        return RowCurvature(cast(self.weights), probabilities)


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
        self._second_outputs: Tensor | None = None

    def fit(self, backward: Backward) -> tuple[RowCurvature, Tensors] | None:
        """The rows' curvature and the diagonal Hessian of any penalty in the closure."""
        first, second = self._parameters
        response, direct = self._apply(backward, self._outputs, first)
        penalty = [None if part is None else part / probe for part, probe in zip(direct, first)]

        rows = self._softmax(backward, response) if response.shape[1] > 1 else None
        if rows is not None:
            leak, direct = self._apply(backward, None, second)
            fits = not leak.any()
        else:
            if self._second_outputs is None:
                self._second_outputs = _varied(response.shape, response, seed=4)
            weights = response / self._outputs
            rows = RowCurvature(weights.mT)
            response, direct = self._apply(backward, self._second_outputs, second)
            fits = _close(response, weights * self._second_outputs)
        for part, diagonal, probe in zip(direct, penalty, second):
            if diagonal is not None:
                fits &= _close(torch.zeros_like(probe) if part is None else part, diagonal * probe)
        return (rows, penalty) if fits else None

    def _softmax(self, backward: Backward, response: Tensor) -> RowCurvature | None:
        taps, outputs = backward.live_taps, response.shape[1]
        p = _join([tap.logits.detach().reshape(-1, outputs) for tap in taps]).softmax(1)
        shape = p * self._outputs
        shape.addcmul_(p, shape.sum(1, keepdim=True), value=-1)
        eps = torch.finfo(shape.dtype).eps
        fit = torch.linalg.vecdot(shape, response) / torch.linalg.vecdot(shape, shape).add_(eps**2)
        # Saturated rows are all rounding error, on the scale of the loss's weight on a row.
        rounding = 100 * eps * len(p) ** 0.5 * fit.abs().mean()
        error = shape.mul_(fit[:, None]).sub_(response).norm()
        if not error <= eps ** (1 / 3) * response.norm() + rounding:
            return None
        return RowCurvature((p * fit[:, None]).mT, p.mT)

    def _apply(
        self, backward: Backward, outputs: Tensor | None, parameters: Sequence[Tensor]
    ) -> tuple[Tensor, Tensors]:
        taps = backward.live_taps
        changes: list[Any] = [None] * len(taps)
        if outputs is not None:
            pieces = outputs.split([len(tap.inputs) for tap in taps])
            changes = [piece.view(tap.output.shape) for piece, tap in zip(pieces, taps)]
        responses, direct = backward.second_derivatives(changes, parameters)
        if outputs is None and all(response is None for response in responses):
            return self._outputs[:0], direct
        width = self._outputs.shape[1]
        blocks = [
            (torch.zeros_like(tap.output) if response is None else response).reshape(-1, width)
            for tap, response in zip(taps, responses)
        ]
        return _join(blocks), direct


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
