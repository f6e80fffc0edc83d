"""A sum of squares at one point, with its residuals taken as linear in the step."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import Tensor

from ...linalg.memory import raise_if_out_of_memory
from ...objective.graph import kind
from ...objective.objective import Objective
from ...objective.point import Point
from ..hessian import Unsupported
from ..scales import within_reach
from .assembly import MOST_COLUMNS, Assembly, Plan
from .budget import Form, choose_form
from .census import Census
from .graph import convex_terms, is_square, no_square
from .squares import Squares
from .subspace import Subspace
from .system import ParameterSystem, ResidualSystem, System

_ROUNDINGS = 1000  # that a long sum may amount to
_FORGETTING = 0.5  # of a column's largest norm, for each iteration


class NotSquares(Exception):
    """On all ranks. It says why the loss cannot be linearized."""


def require_squares(objective: Objective, point: Point) -> None:
    """A quick look, for which a graph that has been used up will do."""
    with _on_all_ranks(objective, point):
        for loss in point.backward.roots:
            for top, _ in convex_terms(loss):
                if not is_square(top.node):
                    raise Unsupported(no_square(kind(top.node)))


@contextmanager
def _on_all_ranks(objective: Objective, point: Point) -> Iterator[None]:
    """Another loss, a saved tensor that was changed in place, or a node that torch has renamed."""
    cause = None
    try:
        yield
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        cause = (error.cause if isinstance(error, Unsupported) else str(error)).partition("\n")[0]
    if not objective.ranks.all(cause is None, point.x):
        raise NotSquares((cause or "the loss is no sum of squares on another rank").rstrip("."))


def _too_large(census: Census) -> str:
    if census.product_columns <= MOST_COLUMNS:
        return f"the Jacobian of {census.rows:,} residuals would take too much memory. Use fewer"
    largest = max(census.by_product, key=census.sizes.__getitem__)
    return (
        f"{census.product_columns:,} entries would each need a backward pass, most of them in "
        f"{census.objective.described(largest)}. Use each large weight as it is, in nn.Linear or "
        "a matrix product"
    )


class Linearization:
    """Raises `NotSquares` unless every rank has a sum of squares that it can afford."""

    def __init__(self, objective: Objective, point: Point, directions: float) -> None:
        """Steps are exact if that costs little more than so many `directions` for the layers."""
        self._objective, self.point = objective, objective.with_residuals(point)
        self.omitted = 0.0
        """The squared norm of the columns of J that the system leaves out."""
        ranks, x = objective.ranks, point.x
        objective.move_to(x)
        with _on_all_ranks(objective, point):
            self._squares = Squares(self.point.backward.roots, objective.trainable)
            if not self._squares.outputs:
                raise Unsupported("the loss squares only the parameters, which needs no Jacobian")
            self._census = Census(objective, self._squares.outputs)
            if not (form := choose_form(self._census, x, directions, ranks.group is not None)):
                raise Unsupported(_too_large(self._census))
        self.form: Form = form
        self.has_derivatives = ranks.all(self._census.has_derivatives, x)
        if ranks.group is not None:
            fewest = int(-ranks.largest(-(form.directions or 0), x))
            self.form = Form(fewest, ranks.largest(form.cost, x))

    def differentiate(self, plan: Plan | None, scales: Tensor | None) -> bool:
        """Build J and B, from what earlier points left of `plan` and `scales`. It may fail."""
        ranks, x = self._objective.ranks, self.point.x
        built = Assembly(self._census, x).build(plan)
        if not ranks.all(built is not None, x) or built is None:
            return False
        self.jacobian, self._order, self.plan = built
        places = [*self.jacobian.columns.tolist(), *(w.start for w in self.jacobian.weights)]
        if not (ranks.agree(places, x) and places):
            return False
        sets = self.plan.sets
        further = len(x) if sets is None else sum(map(len, sets)) - len(sets)  # backward passes
        self.form = Form(self.form.directions, self.form.cost + ranks.largest(further, x))
        self.residuals = torch.cat(self._squares.values).to(x)[self._order]
        self.scales = sizes = self._column_sizes(scales)
        self._norm = torch.ones_like(x)
        if sizes is not None:
            self._norm = within_reach(sizes.where(sizes > 0, sizes.max()), self.point)
        return True

    @property
    def has_faint_columns(self) -> bool:
        """No larger than the rounding error of the largest."""
        if self.scales is None:
            return False
        limit = (_ROUNDINGS * self.point.eps) ** 2 * self.scales.max()
        return bool(((self.scales > 0) & (self.scales < limit)).any())

    def hold_back(self, entries: Tensor) -> None:
        self._norm = self._norm.where(~entries, self._norm.max())

    def length(self, step: Tensor) -> float:
        return float((step * self._norm) @ step) ** 0.5

    def dual_norm(self, gradient: Tensor) -> float:
        return self.length(gradient / self._norm)

    @cached_property
    def grad_norm(self) -> float:
        return self.dual_norm(self.point.gradient)

    def times(self, v: Tensor) -> Tensor:
        """JᵀJv, with the ridge."""
        product = self._objective.ranks.mean(self.jacobian.pull(self.jacobian.times(v)))
        return product + self._ridge[0] * v

    @cached_property
    def extent(self) -> float:
        """A length that is plausible for a step."""
        least = 1.0 if self.scales is None else (2 * abs(self.point.loss)) ** 0.5
        return max(least, self.length(self.point.x))

    def system(self, damping: float) -> System:
        parts = self.jacobian, *self._ridge, self._norm
        if self.form.directions is None:
            return ResidualSystem(*parts, damping)
        basis = Subspace(self.jacobian, self.form.directions, self._objective.ranks)
        self.omitted = basis.omitted
        return ParameterSystem(*parts, basis, self._objective.ranks)

    def forecast(self, step: Tensor) -> tuple[Tensor, float]:
        """Js, and the change of the loss."""
        (diagonal, slope), response = self._ridge, self.jacobian.times(step)
        change = self._objective.ranks.mean(response @ (self.residuals + response / 2))
        return response, float(change + step @ (slope + diagonal * step / 2))

    def residuals_at(self, other: Point) -> Tensor | None:
        """None if the loss has other terms there."""
        squares = self._squares_at(other)
        same = squares is not None and squares.sizes == self._squares.sizes
        if not self._objective.ranks.all(same, other.x) or squares is None:
            return None
        return torch.cat(squares.values).to(other.x)[self._order]

    def _column_sizes(self, earlier: Tensor | None) -> Tensor | None:
        """B's diagonal (after Moré 1978). None for a network, which does best with B = I."""
        jacobian = self.jacobian
        if jacobian.weights or self.has_derivatives:
            return None
        squares = self._objective.ranks.mean(jacobian.dense.square().sum(0))
        sizes = self._ridge[0].index_add(0, jacobian.columns, squares)
        if earlier is None or earlier.shape != sizes.shape:
            return sizes
        return sizes.maximum(_FORGETTING * earlier)

    def _squares_at(self, point: Point) -> Squares | None:
        try:
            return Squares(point.backward.roots, self._objective.trainable)
        except RuntimeError:
            return None

    @cached_property
    def _ridge(self) -> tuple[Tensor, Tensor]:
        """The diagonal and the slope of weight decay, and of terms that square parameters."""
        objective, x = self._objective, self.point.x
        layout, both = objective.layout, x.new_zeros(2, len(x))
        objective.move_to(x)
        for output, values in self._squares.ridges:
            both[0] += layout.flatten(output.pull(output.scale.flatten(), layout.parameters)).abs()
            both[1] += layout.flatten(output.pull(values, layout.parameters))
        diagonal, slope = objective.ranks.mean(both)
        if objective.decay is None:
            return diagonal, slope
        return diagonal + objective.decay, slope + objective.decay * x
