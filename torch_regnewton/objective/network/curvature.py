"""Gauss-Newton curvature."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...geometry import Metric
from ...linalg.operator import random_signs
from ..backward import Backward, Tensors
from ..curvature import ClosureCurvature
from ..objective import Objective
from ..point import Point
from .jacobian import gauss_newton_matrix
from .kronecker import kronecker_metric
from .split import Split

_MAX_MATRIX_SIZE = 1200


class GaussNewtonCurvature(ClosureCurvature):
    """JᵀDJ: the Hessian without the model's own second derivatives."""

    convex = True

    def __init__(self, objective: Objective, point: Point) -> None:
        super().__init__(objective, point)
        self._has_graph = not objective.settings.low_memory

    @property
    def solver(self) -> str | None:
        return None if self._matrix is None else "dense"

    def dense(self, like: Tensor) -> Tensor:
        return super().dense(like) if self._failures or self._matrix is None else self._matrix

    def metric(self) -> Metric | None:
        # Under cross-entropy this norm favours steps on which the curvature changes fastest.
        if self._matrix is not None or not self._has_graph or not self._split.is_least_squares:
            return None
        self._objective.move_to(self._point.x)
        return kronecker_metric(self._split, self._objective)

    def gradient_at(self, other: Point) -> Tensor:
        """The loss's slopes there, pulled back through the Jacobian here."""
        objective, point = self._objective, self._point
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

    def _times(self, backward: Backward, directions: Sequence[Tensor]) -> Tensors:
        split = self._split if self._has_graph else Split(backward.roots, backward.parameters)
        return split.times(directions)

    @cached_property
    def _split(self) -> Split:
        self._objective.move_to(self._point.x)
        return Split(self._point.backward.roots, self._objective.trainable)

    @cached_property
    def _matrix(self) -> Tensor | None:
        objective, x = self._objective, self._point.x
        if len(x) > _MAX_MATRIX_SIZE or not self._has_graph:
            return None
        objective.move_to(x)
        matrix = gauss_newton_matrix(self._split, objective.used, x)
        if not objective.ranks.all(matrix is not None, x) or matrix is None:
            return None
        matrix = objective.ranks.mean(matrix)
        if objective.decay is not None:
            matrix.diagonal().add_(objective.decay)
        probe = random_signs(tuple(x.shape), x, seed=5)
        expected = self(probe)
        agrees = torch.dist(matrix @ probe, expected) <= self._point.eps**0.5 * expected.norm()
        return matrix if agrees else None
