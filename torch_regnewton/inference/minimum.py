"""The curvature G of an objective at its minimum, without any damping, and solves with it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..linalg.cg import solve_each
from ..linalg.inverse import Inverse, invert, least_curvature
from ..linalg.operator import identity, precise_dtype, random_signs
from ..objective.backward import derivative
from .fitted import Fitted
from .graph import Graph, flat, jacobian

_ROUNDS = 3  # of Newton steps, each of which doubles the digits
_BLUR, _MOST_BLUR = 10, 1e-3  # on ‖g‖/‖x‖: the curvature that a flat valley has beside its floor
_MOST_PRODUCTS = 3000
_SCALINGS, _PROBES = 3, 4


@dataclass(frozen=True)
class Objective:
    """Σ terms, or Σ terms², plus `penalty`, plus `factor` times the decays and the proxes."""

    fitted: Fitted
    terms: Callable[[], Any]
    are_residuals: bool = False
    penalty: Callable[[], Any] | None = None
    factor: float = 1.0

    def onto(self, y: Tensor) -> list[Tensor]:
        pieces = self.fitted.form.pieces(y)
        return [face.onto(piece) for face, piece in zip(self.fitted.faces, pieces)]

    def extras(self, pieces: Sequence[Tensor]) -> Tensor:
        """What the optimizer adds to its closure's loss."""
        parts = zip(pieces, self.fitted.faces, self.fitted.decays)
        terms = [
            face.value(p) + (decay and decay / 2 * p.square().sum()) for p, face, decay in parts
        ]
        return self.factor * torch.stack(terms).sum()


class Model:
    """At one point x, and along the face that holds it. For squares, G is Gauss-Newton's."""

    def __init__(self, objective: Objective, x: Tensor, graph: Graph) -> None:
        self.objective, self.x, self.graph, fitted = objective, x, graph, objective.fitted
        if not graph.values.isfinite().all():
            raise ValueError("The function returns NaN or infinity at the fitted parameters.")
        self._penalty = objective.penalty and Graph(objective.penalty, fitted, x, cuts=False)
        self.weights = 2 * graph.values if objective.are_residuals else None
        """The objective's derivatives by the terms, unless they are 1."""
        self._slope = graph.gradient(self.weights)
        self._slope += 0 if self._penalty is None else self._penalty.gradient()
        with torch.enable_grad():
            pieces = objective.onto(y := x.detach().requires_grad_())
            self._y, self._onto = y, flat(pieces)
            rest = self._slope @ self._onto + objective.extras(pieces)
            (self._rest,) = derivative([rest], [y], graph=True)
        self.gradient = self._rest.detach()
        self.has_face = any(face.term is not None for face in fitted.faces)

    def along_face(self, v: Tensor) -> Tensor:
        return derivative([self._onto], [self._y], [v])[0] if self.has_face else v

    def times(self, v: Tensor) -> Tensor:
        v, graph = self.along_face(v), self.graph
        if self.objective.are_residuals:
            product = 2 * graph.gram_times(v, torch.ones_like(graph.values), None)
        else:
            product = graph.hessian_times(v)
        product += 0 if self._penalty is None else self._penalty.hessian_times(v)
        return self.along_face(product.add_(derivative([self._rest], [self._y], [v])[0]))

    def matrix(self) -> tuple[Tensor, Tensor | None]:
        """G, with a usual curvature across the face; and the projection on that."""
        graph, is_squares = self.graph, self.objective.are_residuals
        G = 2 * graph.gram(torch.ones_like(graph.values), None) if is_squares else graph.hessian()
        G += 0 if self._penalty is None else self._penalty.hessian()
        if self.has_face or any(self.objective.fitted.decays):
            G += jacobian([self._rest], [self._y])
        if not self.has_face:
            return G, None
        along, sizes = jacobian([self._onto], [self._y]), G.diagonal().abs()
        across = identity(len(G), G) - along
        return along @ G @ along + across * sizes.where(sizes > 0, 1) @ across, along

    def pull_off_face(self) -> Tensor:
        """The part of the shortest subgradient that would free what is fixed."""
        objective, pulls = self.objective, []
        fitted, factor = objective.fitted, objective.factor
        parts = zip(*map(fitted.form.pieces, (self.x, self._slope, self.gradient)))
        for face, decay, (x, slope, along) in zip(fitted.faces, fitted.decays, parts):
            slope = slope / factor + decay * x
            shortest = slope if face.term is None else face.term.subgradient(x, slope, x * 0 + 1)
            pulls.append(factor * shortest - along)
        return flat(pulls) * self.has_face


class Minimum:
    """Dense up to `most_dense` parameters, and by CG beyond."""

    def __init__(self, objective: Objective, graph: Graph, is_dense: bool) -> None:
        self.is_dense, self.model = is_dense, Model(objective, graph.x, graph)
        self.eps = torch.finfo(objective.fitted.coarse).eps
        self.inverse: Inverse | None = None
        self._along: Tensor | None = None
        wide, rows = graph.x.dtype, len(graph.values)
        self._least = least_curvature(len(graph.x), wide, objective.fitted.coarse)
        self._least = max(self._least, least_curvature(len(graph.x), wide) * rows**0.5 / 16)
        if is_dense:
            self._factorize()

    @staticmethod
    def graph_of(fitted: Fitted, function: Callable[[], Any], is_dense: bool) -> Graph:
        return Graph(function, fitted, fitted.x.to(precise_dtype(fitted.x.device)), cuts=is_dense)

    def solve(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Each row times G⁻¹, and whether that has failed because the row is not identified."""
        if self.inverse is not None:
            rows = rows if self._along is None else rows @ self._along
            return rows @ self.inverse.matrix[0], self.inverse.is_unknown(rows[None], self._least)[
                0
            ]
        solutions, failures = zip(*map(self._by_cg, map(self.model.along_face, rows)))
        return torch.stack(solutions), torch.stack(failures)

    @property
    def rank(self) -> int:
        """The directions in which the fit is free and identified, or at most so many."""
        fixed = sum(int(face.fixed.sum()) for face in self.model.objective.fitted.faces)
        free = (
            len(self.model.x) - fixed if self._along is None else round(float(self._along.trace()))
        )
        return free - (
            0 if self.inverse is None else round(float(self.inverse.flat.square().sum()))
        )

    @property
    def size(self) -> float:
        """xᵀ·diag(G)·x."""
        return float((self.model.x * self._scale).square().sum())

    @property
    def is_saddle(self) -> bool:
        return self.inverse is not None and bool(self.inverse.is_negative)

    def gain(self, by_solve: bool = True) -> float:
        """What Newton's step promises. Without a matrix or `by_solve`, only a part of that."""
        model, g = self.model, self.model.gradient
        if self.inverse is not None:
            level = ((g / self._scale) @ self.inverse.flat[0]).square().sum()
            gain = (g @ self.inverse.matrix[0] @ g).abs() + level / self._least**0.5
        else:
            v = model.along_face(g / self._scale**2)
            gain = ((g @ v) ** 2 / (v @ model.times(v))).abs().nan_to_num(0.0)
            if by_solve:
                gain = gain.maximum(g @ self._by_cg(g, 0.1)[0])
        return float(gain + (model.pull_off_face() / self._scale).square().sum()) / 2

    def _factorize(self) -> None:
        """Where x is too rough to tell a flat direction from a weak one, it is refined."""
        for rounds in range(_ROUNDS, -1, -1):
            model, (G, self._along) = self.model, self.model.matrix()
            if not G.isfinite().all():
                raise ValueError(
                    "The loss has no finite second derivative at the fitted parameters."
                )
            self.inverse = invert(G[None], self._least)
            slope = float((model.gradient / self.inverse.scale[0]).norm())
            blur = _BLUR * slope / (float((model.x * self.inverse.scale[0]).norm()) or math.inf)
            if model.objective.are_residuals or not (rounds and self._least < blur < _MOST_BLUR):
                return
            rough = invert(G[None], blur)
            if rough.flat.square().sum() < self.inverse.flat.square().sum() + 0.5:
                return
            x = flat(model.objective.onto(model.x - rough.matrix[0] @ model.gradient)).detach()
            graph = Graph(model.objective.terms, model.objective.fitted, x, cuts=True)
            self.model = Model(model.objective, x, graph)

    @cached_property
    def _scale(self) -> Tensor:
        """The roots of G's diagonal, or what balances its rows as they do."""
        if self.inverse is not None:
            return self.inverse.scale[0]
        scale = torch.ones_like(self.model.x)
        for number in range(_SCALINGS):
            probes = random_signs((_PROBES, len(scale)), scale, seed=number)
            sizes = (
                torch.stack([self.model.times(v / scale) / scale for v in probes]).square().mean(0)
            )
            scale = scale * sizes.where(sizes > 0, 1) ** 0.25
        return scale

    def _by_cg(self, row: Tensor, tolerance: float | None = None) -> tuple[Tensor, Tensor]:
        times, scale = self.model.times, self._scale
        tolerance = tolerance or torch.finfo(row.dtype).eps ** 0.55
        solve = partial(solve_each, lambda v: times(v[0])[None], row[None], (scale**-2).mul)
        solution = self.model.along_face(solve(tolerance, _MOST_PRODUCTS)[0][0])
        error = ((times(solution) - row) / scale).norm()
        failed = ~(error <= tolerance**0.5 * (row / scale).norm())
        return solution.masked_fill_(failed, 0), failed
