"""A sum of squares at one point, with its residuals taken as linear in the step."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.memory import raise_if_out_of_memory
from ...objective.objective import Objective
from ...objective.point import Point
from ..hessian import Unsupported
from ..scales import within_reach
from .assembly import MOST_COLUMNS, Assembly, Plan
from .budget import Form, choose_form
from .census import Census
from .graph import Term, TermFinder
from .holding import Holding
from .sampling import Merger
from .squares import Squares
from .subspace import Subspace
from .system import ParameterSystem, ResidualSystem, System

_ROUNDINGS = 1000  # that a long sum may amount to
_NEAR_ROUNDING = 1e4  # times that of the Gram matrix, for a damping
_FORGETTING = 0.5  # of a column's largest norm, for each iteration


class Solver(NamedTuple):
    damping: float
    step: Tensor
    corrected: Callable[[Tensor, Tensor, Tensor], Tensor]
    """(a straight step, a bent one, by what its residuals miss the first's forecast) ↦ a better."""


class NotSquares(Exception):
    """On all ranks. It says why the loss cannot be linearized."""


def read_squares(objective: Objective, point: Point) -> list[Term]:
    """A quick look, for which a graph that has been used up will do. It may raise `NotSquares`."""
    with _on_all_ranks(objective, point):
        reader = TermFinder(objective.trainable)
        return [term for loss in point.backward.roots for term in reader.squares(loss)]


def has_squares(objective: Objective, point: Point) -> bool:
    """As far as the point has kept its graph."""
    try:
        read_squares(objective, point)
    except NotSquares:
        return False
    return True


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
        f"{census.objective.described(largest)}. Use each large weight in nn.Linear or another "
        "product of two matrices"
    )


class Linearization:
    """Raises `NotSquares` unless every rank has a sum of squares that it can afford."""

    def __init__(self, objective: Objective, point: Point, directions: float) -> None:
        """Steps are exact if that costs little more than so many `directions` for the layers."""
        self._objective, self.point = objective, objective.with_residuals(point)
        self._basis: Subspace | None = None
        self._merger: Merger | None = None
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
        if ranks.group is not None:
            fewest = int(-ranks.largest(-(form.directions or 0), x))
            self.form = replace(form, directions=fewest, cost=ranks.largest(form.cost, x))

    def differentiate(self, plan: Plan | None, scales: Tensor | None) -> bool:
        """Build J and B, from what earlier points left of `plan` and `scales`. It may fail."""
        ranks, x = self._objective.ranks, self.point.x
        built = Assembly(self._census, x).build(plan)
        if not ranks.all(built is not None, x) or built is None:
            return False
        jacobian, self._order, self.plan = built
        # In residual space a step is a sum of rows that nearly cancel.
        self.jacobian = jacobian.widened() if self.form.directions is None else jacobian
        places = [*self.jacobian.columns.tolist(), *(w.start for w in self.jacobian.weights)]
        if not (ranks.agree(places, x) and places):
            return False
        sets = self.plan.sets
        further = len(x) if sets is None else sum(map(len, sets)) - len(sets)  # backward passes
        self.form = replace(self.form, cost=self.form.cost + ranks.largest(further, x))
        self.residuals = torch.cat(self._squares.values).to(x)[self._order]
        self.scales = sizes = self._column_sizes(scales)
        self.norm = torch.ones_like(x)
        if sizes is not None:
            self.norm = within_reach(sizes.where(sizes > 0, sizes.max()), self.point, each=True)
        return True

    @property
    def is_network(self) -> bool:
        """And not a curve, whose few parameters each have their own units."""
        return bool(self.jacobian.weights) or self._objective.traits.differentiates

    @property
    def has_faint_columns(self) -> bool:
        """No larger than the rounding error of the largest."""
        if self.scales is None:
            return False
        limit = (_ROUNDINGS * self.point.eps) ** 2 * self.scales.max()
        return bool(((self.scales > 0) & (self.scales < limit)).any())

    def hold_back(self, entries: Tensor) -> None:
        self.norm = self.norm.where(~entries, self.norm.max())

    def length(self, step: Tensor) -> float:
        return float((step * self.norm) @ step) ** 0.5

    def dual_norm(self, gradient: Tensor) -> float:
        return self.length(gradient / self.norm)

    @cached_property
    def grad_norm(self) -> float:
        return self.dual_norm(self.point.subgradient)

    def times(self, v: Tensor) -> Tensor:
        """JᵀJv, with the ridge."""
        product = self._objective.ranks.mean(self.jacobian.pull(self.jacobian.times(v)))
        return product + self._ridge[0] * v

    @cached_property
    def extent(self) -> float:
        """A length that is plausible for a step."""
        least = 1.0 if self.is_network else (2 * abs(self.point.loss)) ** 0.5
        return max(least, self.length(self.point.x))

    def system(self, damping: float) -> System:
        parts = self.jacobian, self._ridge[0], self.norm
        if self.form.directions is None:
            return ResidualSystem(*parts, damping)
        ranks = self._objective.ranks
        rounding = torch.finfo(self.norm.dtype).eps * self.jacobian.dense.square().sum()
        is_fine = damping < _NEAR_ROUNDING * float(ranks.mean(rounding))
        self._basis = Subspace(self.jacobian, self.form.directions, ranks, turned=is_fine)
        if self.form.merge > 1:
            self._merger = Merger(self.jacobian, self.form.merge, len(self._basis))
        return ParameterSystem(*parts, self._basis, ranks, self._merger)

    @cached_property
    def is_reduced(self) -> bool:
        """The system leaves out directions."""
        directions, x = self.form.directions, self.point.x
        return directions is not None and directions < len(x) - self._census.dense_columns

    @cached_property
    def is_exact(self) -> bool:
        is_exact = not self.is_reduced and self.form.merge == 1
        return self._objective.ranks.all(is_exact, self.point.x)

    def shortfall(self, solver: Solver) -> float:
        """How much more the exact system might promise than this solver, as a multiple.

        Beyond the subspace, the damping alone bounds what the model's slope can give. Within it,
        merged rows show in a slope along the step.
        """
        if self._basis is None or self.is_exact:
            return 0.0
        basis, gradient, (damping, step, _) = self._basis, self.point.subgradient, solver
        slope = gradient + self.times(step) + damping * self.norm * step
        beyond = slope - basis.vector(basis.coordinates(slope))
        gain = -float(gradient @ step) or math.inf
        return (self.dual_norm(beyond) ** 2 / damping + 2 * max(0.0, float(slope @ step))) / gain

    def solver(self, system: System, damping: float) -> Solver | None:
        """None if rounding error outweighs this damping."""
        if (inverse := system.factor(damping)) is None:
            return None
        (diagonal, slope), point, penalty = self._ridge, self.point, self._objective.penalty
        response = partial(inverse, torch.zeros_like(self.residuals))
        holding = Holding(response, penalty, point) if penalty else None
        step = inverse(self.residuals, slope + (point.subgradient - point.gradient))

        def corrected(straight: Tensor, bent: Tensor, miss: Tensor) -> Tensor:
            # A miss is far larger than what is left of it, so it must match the matrix's rows.
            miss = self._merger.there_and_back(miss) if self._merger else miss
            bent = bent + inverse(miss, (diagonal + damping * self.norm) * (bent - straight))
            return holding.corrected(bent, straight) if holding else bent

        return Solver(damping, holding.stopped(step) if holding else step, corrected)

    def forecast(self, step: Tensor) -> tuple[Tensor, float]:
        """Js, and the change of the loss."""
        (diagonal, slope), response = self._ridge, self.jacobian.times(step)
        change = self._objective.ranks.mean(response @ (self.residuals + response / 2))
        if (penalty := self._objective.penalty) is not None:
            change += penalty.value(self.point.x + step) - penalty.value(self.point.x)
        return response, float(change + step @ (slope + diagonal * step / 2))

    def residuals_of(self, losses: Sequence[Tensor]) -> Tensor | None:
        """From the closure's terms at another point. None if they have other squares."""
        try:
            values = self._squares.values_of(losses)
        except RuntimeError:
            values = None
        if not self._objective.ranks.all(values is not None, self.point.x) or values is None:
            return None
        return torch.cat(values).to(self.point.x)[self._order]

    def _column_sizes(self, earlier: Tensor | None) -> Tensor | None:
        """B's diagonal (after Moré 1978). None for a network, which does best with B = I."""
        jacobian = self.jacobian
        if self.is_network:
            return None
        squares = self._objective.ranks.mean(jacobian.dense.square().sum(0))
        sizes = self._ridge[0].index_add(0, jacobian.columns, squares)
        if earlier is None or earlier.shape != sizes.shape:
            return sizes
        return sizes.maximum(_FORGETTING * earlier)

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
