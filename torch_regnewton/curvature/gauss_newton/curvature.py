"""Gauss-Newton curvature."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ...geometry import Metric
from ...linalg.operator import random_signs
from ...objective.backward import Backward, Tensors
from ...objective.objective import Objective
from ...objective.point import Point
from ..base import Request
from ..hessian import HessianCurvature
from .kronecker import kronecker_metric
from .matrix import gauss_newton_matrix
from .split import Split

MAX_MATRIX_SIZE = 1200  # an eigenproblem of this size takes some tenths of a second


class GaussNewtonCurvature(HessianCurvature):
    """JᵀDJ: the Hessian without the model's own second derivatives."""

    name = "gauss-newton"
    convex = True

    @classmethod
    def at(
        cls, objective: Objective, point: Point, request: Request, memory: Any
    ) -> tuple[Self | None, Any]:
        return cls(objective, point) if request.name == cls.name else None, memory

    @property
    def solver(self) -> str | None:
        return None if self._matrix is None else "dense"

    def assemble(self, like: Tensor) -> Tensor:
        return super().assemble(like) if self._matrix is None else self._matrix

    def metric(self) -> Metric | None:
        # Under cross-entropy this norm favours steps on which the curvature changes fastest.
        if self._matrix is not None or not self._has_graph or not self._split.is_least_squares:
            return None
        self.objective.move_to(self.point.x)
        return kronecker_metric(self._split, self.objective)

    def gradient_at(self, other: Point) -> Tensor:
        """The loss's slopes there, pulled back through the Jacobian here."""
        objective, point = self.objective, self.point
        if not self._has_graph:
            return other.gradient
        objective.move_to(other.x)
        here, there = self._split.slopes, Split(other.backward.roots, objective.trainable).slopes
        if not objective.ranks.all([s.shape for s in here] == [s.shape for s in there], other.x):
            return other.gradient
        objective.move_to(point.x)
        pulled = self._split.pull([b - a for a, b in zip(here, there)], objective.trainable)
        gradient = point.gradient + objective.ranks.mean(objective.gather(pulled))
        return (
            gradient
            if objective.decay is None
            else gradient + objective.decay * (other.x - point.x)
        )

    def _through_graph(self, backward: Backward, directions: Sequence[Tensor]) -> Tensors:
        split = self._split if self._has_graph else Split(backward.roots, backward.parameters)
        return split.times(directions)

    @property
    def _has_graph(self) -> bool:
        return self.objective.recording.keep_graph

    @cached_property
    def _split(self) -> Split:
        self.objective.move_to(self.point.x)
        return Split(self.point.backward.roots, self.objective.trainable)

    @cached_property
    def _matrix(self) -> Tensor | None:
        objective, x = self.objective, self.point.x
        if len(x) > MAX_MATRIX_SIZE or not self._has_graph:
            return None
        objective.move_to(x)
        matrix = gauss_newton_matrix(self._split, objective, x)
        if not objective.ranks.all(matrix is not None, x) or matrix is None:
            return None
        matrix = objective.ranks.mean(matrix)
        if objective.decay is not None:
            matrix.diagonal().add_(objective.decay)
        probe = random_signs(tuple(x.shape), x, seed=5)
        expected = self(probe)
        agrees = torch.dist(matrix @ probe, expected) <= self.point.eps**0.5 * expected.norm()
        return matrix if agrees else None
