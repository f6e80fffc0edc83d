"""The ψ of all parameters together, on the flat vector."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from ..linalg.operator import Operator
from .catalogue import bind
from .pinned import Pinned
from .sets import Box
from .sparsity import L1
from .term import Face, Term, like


class Penalty:
    """The sum of each tensor's ψ. `entries` pairs every parameter, in order, with its prox."""

    def __init__(
        self, entries: Iterable[tuple[Any, Tensor]], held: Sequence[Tensor | None] = ()
    ) -> None:
        """`held` may give each parameter a mask of entries that stay as they are now."""
        self._terms: list[Term] = []
        self._places: list[tuple[slice, torch.Size]] = []
        self._parameter_eps = 0.0
        start = 0
        for (prox, parameter), mask in zip_longest(entries, held):
            stop = start + parameter.numel() * (2 if parameter.is_complex() else 1)
            term = None if prox is None or stop == start else bind(prox, parameter)
            if term := term if mask is None else Pinned.of(term, parameter, mask):
                self._terms.append(term)
                self._places.append((slice(start, stop), parameter.shape))
                self._parameter_eps = max(self._parameter_eps, torch.finfo(parameter.dtype).eps)
            start = stop

    @property
    def is_box(self) -> bool:
        """ψ only bounds single entries, so between the bounds the problem is smooth."""
        return all(isinstance(term, Box) for term in self._terms)

    @property
    def is_separable(self) -> bool:
        return all(term.separable for term in self._terms)

    def l1_weights(self, x: Tensor) -> Tensor | None:
        """For each entry, if ψ is Σ weightᵢ·|xᵢ|."""
        terms = [term for term in self._terms if type(term) is L1]
        weights = (like(term.weight, x).expand(p.shape) for term, p in zip(terms, self._parts(x)))
        return self._join(torch.zeros_like(x), weights) if terms == self._terms else None

    def stop_at_corners(self, x: Tensor, y: Tensor, subgradient: Tensor) -> Tensor:
        parts = zip(self._terms, self._parts(x), self._parts(y), self._parts(subgradient))
        return self._join(y, (term.stop_at_corners(*arguments) for term, *arguments in parts))

    def value(self, x: Tensor) -> float:
        return math.fsum(term.value(part) for term, part in zip(self._terms, self._parts(x)))

    def project(self, x: Tensor) -> Tensor:
        """The nearest feasible point. A feasible x comes back bit for bit."""
        return self._join(x, (term.project(p) for term, p in zip(self._terms, self._parts(x))))

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """The proximal map. A step for each coordinate must come from `admissible`."""
        parts = zip(self._terms, self._parts(x), self._steps(step, x))
        return self._join(x, (term.prox(part, t) for term, part, t in parts))

    def admissible(self, steps: Tensor) -> Tensor:
        """`steps`, evened out over each tensor whose ψ takes only one."""
        parts = zip(self._terms, self._parts(steps))
        evened = ((1 / (1 / t).mean()).expand_as(t) if term.one_step else t for term, t in parts)
        return self._join(steps, evened)

    def admits(self, steps: float | Tensor) -> bool:
        return not isinstance(steps, Tensor) or torch.allclose(
            self.admissible(steps), steps, atol=0
        )

    def subgradient(self, x: Tensor, gradient: Tensor, steps: float | Tensor = 1.0) -> Tensor:
        """The shortest element of gradient + ∂ψ(x); for the user's own ψ, an estimate of it."""
        parts = zip(self._terms, self._parts(x), self._parts(gradient), self._steps(steps, x))
        return self._join(gradient, (term.subgradient(*arguments) for term, *arguments in parts))

    def subgradient_error(self, eps: float) -> float:
        """Its rounding error relative to the gradient, if the flat vector's own is `eps`."""
        return max([4 * eps, self._parameter_eps, *(4 * eps * term.blur for term in self._terms)])

    def face(self, x: Tensor, slope: Tensor, steps: Tensor) -> Face:
        """The product of the tensors' faces."""
        parts = zip(self._terms, self._parts(x), self._parts(slope), self._steps(steps, x))
        faces = [term.face(*arguments) for term, *arguments in parts]
        zeros = torch.zeros_like(x)
        weights = self._join(torch.ones_like(x), (face.weights for face in faces))

        def land(v: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
            ends = [f.land(*pair) for f, *pair in zip(faces, self._parts(v), self._parts(guess))]
            points, slopes = (end[0] for end in ends), (end[1] for end in ends)
            return self._join(x + v, points), self._join(guess, slopes)

        return Face(
            weights,
            land,
            slope=self._join(zeros, (face.slope for face in faces)),
            spread=self._operator([face.spread for face in faces], weights.mul),
            gather=self._operator([face.gather or face.spread for face in faces], weights.mul),
            bend=self._operator([face.bend for face in faces], torch.zeros_like),
            bend_diagonal=self._join(zeros, (face.bend_diagonal for face in faces)),
            needs_guess=any(face.needs_guess for face in faces),
        )

    def difference_points(
        self, x: Tensor, direction: Tensor, length: float
    ) -> list[tuple[Tensor, float]]:
        """Feasible points pᵢ, about `length` from x, and weights with Σwᵢ(pᵢ − x) = direction.

        The part of `direction` that no two feasible points differ by is left out.
        """
        size = float(direction.norm())
        if size == 0:
            return []
        reaches = (term.reach(d) for term, d in zip(self._terms, self._parts(direction)))
        h = min([length / size, *reaches])
        move = h * direction
        parts = zip(self._terms, self._parts(x), self._parts(move))
        pairs = [term.straddle(part, d) for term, part, d in parts]
        ahead = self._join(x + move, (pair[0] for pair in pairs))
        behind = self._join(x, (pair[1] for pair in pairs))
        return [(ahead, 1 / h)] + ([] if torch.equal(behind, x) else [(behind, -1 / h)])

    def _parts(self, x: Tensor) -> Iterator[Tensor]:
        return (x[place].view(shape) for place, shape in self._places)

    def _steps(self, step: float | Tensor, x: Tensor) -> Iterator[Tensor]:
        steps = like(step, x)
        for term, (place, shape) in zip(self._terms, self._places):
            if steps.dim() == 0:
                yield steps
            else:
                yield steps[place.start] if term.one_step else steps[place].view(shape)

    def _join(self, rest: Tensor, parts: Iterable[Tensor | None]) -> Tensor:
        """`rest`, with the parts that are not None written over a copy of it."""
        joined = rest.clone()
        for (place, _), part in zip(self._places, parts):
            if part is not None:
                joined[place] = part.reshape(-1)
        return joined

    def _operator(
        self, blocks: list[Operator | None], rest: Callable[[Tensor], Tensor]
    ) -> Operator | None:
        if not any(blocks):
            return None
        return lambda v: self._join(
            rest(v), (block(part) if block else None for block, part in zip(blocks, self._parts(v)))
        )
