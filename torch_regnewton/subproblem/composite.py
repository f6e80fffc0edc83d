"""Regularized and cubic steps with a penalty, a constraint or a scaling function."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from ..geometry import EUCLIDEAN, Geometry, Metric
from ..linalg.lanczos import probe
from ..linalg.operator import Curvature, read
from ..prox import Penalty
from .active_set import ActiveSet, CompositeProblem, Iterate
from .explicit import MatrixCurvature, ThriftyCurvature
from .reduced_system import Indefinite, ReducedSystem
from .regularizers import CubicRegularizer, Regularizer
from .smooth import EXACT_TOLERANCE
from .step import Model, Step

_MAX_RESTARTS = 60  # each at least doubles the damping, so this exhausts a double
_MAX_SHRINKS = 20  # quarterings that cover twelve decades


def composite_model(
    x: Tensor,
    gradient: Tensor,
    curvature: Curvature,
    geometry: Geometry,
    penalty: Penalty,
    solver: str,
    tolerance: float,
) -> Model:
    """Each face has a system of its own, so "lanczos" has no basis to share and means "cg"."""
    return CompositeModel(x, gradient, curvature, geometry, penalty, solver == "dense", tolerance)


def shortest_subgradient(
    penalty: Penalty, geometry: Geometry, x: Tensor, gradient: Tensor
) -> Tensor:
    """In the norm of a metric's diagonal, so that a stiff entry's error stays out of the others."""
    weighted = isinstance(geometry, Metric) and geometry is not EUCLIDEAN
    return penalty.subgradient(x, gradient, 1 / geometry.diagonal(x) if weighted else 1.0)


class CompositeModel:
    """gᵀs + ½sᵀGs + ψ(x + s) around a feasible x. Each solve starts from the one before."""

    def __init__(
        self,
        x: Tensor,
        gradient: Tensor,
        curvature: Curvature,
        geometry: Geometry,
        penalty: Penalty,
        dense: bool,
        tolerance: float,
    ) -> None:
        self._x, self._geometry = x, geometry
        self._may_hide_saddle = dense or tolerance <= EXACT_TOLERANCE
        self._tolerance = 4 * torch.finfo(x.dtype).eps if dense else tolerance
        self._gradient, self._curvature, self._penalty = gradient, curvature, penalty
        self._dense = dense
        self._last: Iterate | None = None
        self._escape: tuple[ReducedSystem, Tensor, float] | None = None
        self._least_curvature = math.inf

    @cached_property
    def _problem(self) -> CompositeProblem:
        # Built at the first request, where the caller is ready for non-finite curvature.
        given = self._curvature
        curvature = (
            MatrixCurvature(given.dense(self._x), given.convex)
            if self._dense
            else ThriftyCurvature(given)
        )
        return CompositeProblem(self._x, self._gradient, curvature, self._penalty)

    @cached_property
    def _sketched(self) -> CompositeProblem | None:
        problem = self._problem
        matrix = problem.curvature.sketch()
        if matrix is None or not problem.curvature.convex:
            return None
        return CompositeProblem(
            problem.x, problem.gradient, MatrixCurvature(matrix, True), problem.penalty
        )

    def regularized(self, damping: float) -> Step:
        """argmin q(y − x) + λρ(x, y) + ψ(y) (Doikov and Nesterov 2023, 11)."""
        lift = max(0.0, -self._least_curvature)
        regularizer = Regularizer(self._geometry, self._x, damping + lift)
        return self._step(self._solve(regularizer, self._last), regularizer)

    def cubic(self, H: float) -> Step:
        """argmin q(s) + (H/6)‖s‖³ + ψ (Nesterov 2006, 3.1); a local one if G is indefinite."""
        if self._may_hide_saddle:
            self.finds_negative_curvature(100 * self._problem.eps)
        slope = shortest_subgradient(self._penalty, self._geometry, self._x, self._gradient)
        # If G ⪰ 0, this bounds λ = H‖s‖/2.
        most_damping = math.sqrt(H / 2) * self._geometry.dual_norm(slope) ** 0.5
        least_damping = max(most_damping / 10, -self._least_curvature)
        regularizer = CubicRegularizer(self._geometry, self._x, H, least_damping)
        best = self._solve(regularizer, self._last)
        # With G + λB ⪰ 0 the step is a global minimizer (Nesterov and Polyak 2006, 2.5).
        if regularizer.damping(best.y) < -self._least_curvature and (start := self._way_out(H)):
            best = min(best, self._solve(regularizer, start), key=lambda end: end.value)
        return self._step(best, regularizer)

    def finds_negative_curvature(self, noise: float) -> bool:
        """Probe the face that holds x."""
        problem, metric = self._problem, self._geometry
        self._may_hide_saddle = False
        if problem.curvature.convex or not isinstance(metric, Metric):
            return False
        steps = torch.full_like(self._x, 1 / (problem.typical_curvature or 1.0))
        face = problem.penalty.face(self._x, problem.subgradient - problem.gradient, steps)
        system = ReducedSystem(face, problem.curvature, torch.zeros_like)
        held = (face.weights == 0) / steps
        found = probe(lambda v: system(v).addcmul(held, v), self._x, metric, 0.01)
        if found.values[0] >= -max(noise, problem.eps**0.5) * found.values.abs().max():
            return False
        v = found.eigenvector(0)[0]
        length = metric.norm(system.spread(v))
        self._escape = system, v / length, float(found.values[0]) / length / length
        self._least_curvature = min(self._least_curvature, self._escape[2])
        return True

    def _way_out(self, H: float) -> Iterate | None:
        """The better way along the negative curvature, as far as the cubic term lets a step go."""
        if self._escape is None:
            return None
        system, v, curvature = self._escape
        placer = ActiveSet(self._problem, CubicRegularizer(self._geometry, self._x, H, 0.0), 1.0)
        slope = self._problem.subgradient - self._problem.gradient
        starts = []
        for sign in (1, -1):
            for shrinks in range(_MAX_SHRINKS):
                length = -2 * curvature / H / 4**shrinks
                start = placer.move(placer.origin, *system.face.land(sign * length * v, slope))
                if start.value < 0:
                    starts.append(start)
                    break
        return min(starts, key=lambda start: start.value, default=None)

    def _solve(self, regularizer: Regularizer, start: Iterate | None) -> Iterate:
        for _ in range(_MAX_RESTARTS):
            solver = ActiveSet(self._problem, regularizer, self._tolerance)
            if start is not None:
                solver.start_from(start)
            try:
                return solver.best if self._rehearse(solver, regularizer) else solver.run()
            except Indefinite as found:
                start, v = solver.best, found.direction / found.direction.abs().max()
                bowl = self._geometry.hessian(start.y)
                (curvature,) = read(v @ self._problem.curvature(v) / (v @ bowl(v)))
                self._least_curvature = min(self._least_curvature, curvature)
                regularizer.stiffen(min(curvature, -regularizer.hessian(start.y)[0]))
        return solver.best

    def _rehearse(self, solver: ActiveSet, regularizer: Regularizer) -> bool:
        """Find the face on a sketch of G, for one product. Returns whether that was enough."""
        if self._sketched is None:
            return False
        rehearsed = ActiveSet(self._sketched, regularizer, self._tolerance).run()
        solver.start_from(solver.move(solver.origin, rehearsed.y))
        return solver.is_solved()

    def _step(self, end: Iterate, regularizer: Regularizer) -> Step:
        self._last = end
        vector = end.y - self._x
        norm = self._geometry.norm(vector)
        along = float(vector @ end.product) / norm / norm if norm else 0.0
        residual = shortest_subgradient(self._penalty, self._geometry, end.y, end.gradient)
        damping, share, unexplained = regularizer.damping(end.y), 1.0, 0.0
        if norm and not isinstance(self._geometry, Metric):
            distance, pull = self._geometry.bregman(self._x, end.y)
            share = max(0.0, 2 * distance / norm / norm)
            # Searches take ‖∇ρ‖* for share·‖s‖, which only a quadratic makes true.
            unexplained = damping * max(0.0, self._geometry.dual_norm(pull) - share * norm)
        return Step(
            target=end.y,
            vector=vector,
            product=end.product,
            norm=norm,
            damping=damping,
            change=end.change,
            min_curvature=min(along, self._least_curvature),
            residual=self._geometry.dual_norm(residual) + unexplained,
            penalty_slope=residual - end.gradient,
            bregman_share=share,
            solve=partial(self._correction, end, damping) if self._corrects else None,
        )

    @property
    def _corrects(self) -> bool:
        return self._dense and self._penalty.is_box and isinstance(self._geometry, Metric)

    def _correction(self, end: Iterate, damping: float, gradient: Tensor, step: Tensor) -> Tensor:
        """`Step.solve` on the entries that `end` left between their bounds."""
        metric = self._geometry
        assert isinstance(metric, Metric)
        free = self._penalty.face(end.y, -end.gradient, torch.ones_like(step)).weights != 0
        solve = self._problem.curvature.restricted(
            torch.where(free, damping * metric.diagonal(step), math.inf)
        )
        assert solve is not None
        return -solve(gradient + damping * metric.apply(step))
