"""Regularized and cubic steps without a penalty, on a subspace that every H shares."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..geometry import EUCLIDEAN, Metric
from ..linalg.cg import conjugate_gradients
from ..linalg.lanczos import Lanczos, probe
from ..linalg.operator import Curvature
from ..linalg.secular import minimize_cubic
from ..linalg.spectrum import Spectrum, dense_spectrum, span_spectrum
from .step import Step

Rule = Callable[[Spectrum], tuple[Tensor, float]]
"""Picks the step's coordinates y and its damping λ."""

EXACT_TOLERANCE = 1e-8
"""At or below this the caller wants the papers' step, whatever it costs."""

_MAX_CG_ITERATIONS = 1000  # by then a new point, with new curvature, gains more
_MAX_CG_ROUNDS = 4  # λ settles in two or three


class SmoothModel:
    """q(s) = gᵀs + ½sᵀGs around x. A subclass chooses the subspace, at the first request."""

    def __init__(
        self, x: Tensor, gradient: Tensor, curvature: Curvature, metric: Metric, tolerance: float
    ) -> None:
        self._x, self._gradient, self._curvature = x, gradient, curvature
        self._metric, self._tolerance = metric, tolerance
        self._spectrum: Spectrum | None = None
        self._first: tuple[Spectrum, float, Step] | None = None
        """The verdict asks for the first step again and again."""
        self._may_hide_saddle = tolerance <= EXACT_TOLERANCE

    def regularized(self, damping: float) -> Step:
        """s = −(G + λB)⁻¹g (Mishchenko 2021; Doikov and Nesterov 2023, example 1)."""

        def rule(spectrum: Spectrum) -> tuple[Tensor, float]:
            # Lifting G to positive semidefinite keeps ‖s‖ ≤ ‖g‖*/λ, which descent rests on.
            lift = max(0.0, -float((values := spectrum.resolved_values)[0]))
            y = -spectrum.gradient / (values + lift + damping)
            return y.masked_fill_(spectrum.gradient == 0, 0), damping + lift

        if self._spectrum is None:
            self._spectrum = self._explore(rule, damping)
        if self._first is None or self._first[0] is not self._spectrum:
            self._first = self._spectrum, damping, self._step(self._spectrum, rule)
        return self._first[2] if self._first[1] == damping else self._step(self._spectrum, rule)

    def cubic(self, H: float) -> Step:
        """The global minimizer of q(s) + (H/6)‖s‖³ (Nesterov and Polyak 2006, 2.4)."""

        def rule(spectrum: Spectrum) -> tuple[Tensor, float]:
            return minimize_cubic(spectrum.resolved_values, spectrum.gradient, H)

        if self._spectrum is None:
            self._spectrum = self._explore(rule, self._expected_damping(H))
            if self._may_hide_saddle:
                self.finds_negative_curvature(16 * torch.finfo(self._x.dtype).eps)
        return self._step(self._spectrum, rule)

    def finds_negative_curvature(self, noise: float) -> bool:
        if self._curvature.convex:
            return False
        found = self._probe()
        if found.values[0] >= -noise * found.values.abs().max():
            return False
        self._include(found)
        return True

    def _explore(self, rule: Rule, damping: float) -> Spectrum:
        """Find a subspace in which `rule` gives a good step; `damping` guesses its λ."""
        raise NotImplementedError

    def _expected_damping(self, H: float) -> float:
        return (H * self._metric.dual_norm(self._gradient) / 2) ** 0.5

    def _probe(self) -> Spectrum:
        return probe(self._curvature, self._gradient, self._metric, min(self._tolerance, 0.01))

    def _include(self, found: Spectrum) -> None:
        """Add the lowest eigenvector that a probe found to the subspace."""
        pairs = [found.eigenvector(0)]
        if known := self._spectrum:
            pairs += [known.eigenvector(index) for index in range(len(known.values))]
        self._spectrum = self._span(*map(list, zip(*pairs)))

    def _span(self, directions: list[Tensor], products: list[Tensor]) -> Spectrum:
        return span_spectrum(
            torch.stack(directions), torch.stack(products), self._gradient, self._metric
        )

    def _step(self, spectrum: Spectrum, rule: Rule) -> Step:
        y, damping = rule(spectrum)
        vector, product = spectrum.lift(y)
        change = y @ torch.addcmul(spectrum.gradient, spectrum.values, y, value=0.5)
        return Step(
            target=self._x + vector,
            vector=vector,
            product=product,
            norm=float(y.norm()),
            damping=damping,
            change=float(change),
            min_curvature=float(spectrum.values[0]),
            residual=self._metric.dual_norm(self._residual(vector, product, damping)),
            solve=_solver(spectrum, self._metric, damping),
        )

    def _residual(self, vector: Tensor, product: Tensor, damping: float) -> Tensor:
        return torch.add(self._gradient + product, self._metric.apply(vector), alpha=damping)


def _solver(
    spectrum: Spectrum, metric: Metric, damping: float
) -> Callable[[Tensor, Tensor], Tensor] | None:
    if (axes := spectrum.axes) is None:
        return None

    def solve(gradient: Tensor, step: Tensor) -> Tensor:
        residual = gradient + damping * metric.apply(step)
        # The cubic step's G + λB is singular in the hard case.
        stiffness = (spectrum.values + damping).clamp_min(damping / 2).to(axes.device)
        return -(axes @ (residual @ axes / stiffness))

    return solve


class DenseModel(SmoothModel):
    """The whole space, by one eigendecomposition."""

    def _explore(self, rule: Rule, damping: float) -> Spectrum:
        self._may_hide_saddle = False
        return self._probe()

    def _probe(self) -> Spectrum:
        if self._spectrum is None:
            metric = None if self._metric is EUCLIDEAN else self._metric.matrix(self._x)
            self._spectrum = dense_spectrum(self._curvature.dense(self._x), self._gradient, metric)
        return self._spectrum

    def _include(self, found: Spectrum) -> None:
        """The whole space holds it already."""


class LanczosModel(SmoothModel):
    """The Krylov space of B⁻¹G, which is the same for every shift."""

    def _explore(self, rule: Rule, damping: float) -> Spectrum:
        lanczos = Lanczos(self._curvature, self._gradient, self._metric)
        next_review = 1
        while True:
            lanczos.grow()
            # λ moves little from one vector to the next, and finding it costs an eigenproblem.
            solved = lanczos.residual(damping) <= self._tolerance
            is_spent = lanczos.exhausted or len(lanczos) == self._curvature.most_products
            if solved or is_spent or len(lanczos) >= next_review:
                spectrum = lanczos.spectrum()
                damping = rule(spectrum)[1]
                if is_spent or lanczos.residual(damping) <= self._tolerance:
                    break
                next_review = len(lanczos) + 1 + len(lanczos) // 2
        self._may_hide_saddle |= lanczos.invariant
        self._may_hide_saddle &= len(lanczos) < len(self._x)
        return spectrum


class ConjugateGradientModel(SmoothModel):
    """The span of preconditioned CG's path; it can use a preconditioner other than B."""

    def _expected_damping(self, H: float) -> float:
        # A shift that is too small only makes the subspace better than needed.
        return super()._expected_damping(H) / 10

    def _explore(self, rule: Rule, damping: float) -> Spectrum:
        measure = self._curvature.preconditioner(damping, self._metric) or self._metric.solve
        guide, limit = self._curvature.guide, self._curvature.most_products
        directions: list[Tensor] = []
        products: list[Tensor] = []
        residual, tolerance, goal = self._gradient, self._tolerance, None
        for _ in range(1 if limit else _MAX_CG_ROUNDS):
            path = conjugate_gradients(
                self._curvature,
                -residual,
                shift=damping,
                metric=self._metric,
                preconditioner=guide or measure,
                tolerance=tolerance,
                max_iterations=limit or min(_MAX_CG_ITERATIONS, 4 * len(residual)),
                measure=measure if guide else None,
            )
            directions += path.legs
            products += path.products
            spectrum = self._span(directions, products)
            y, wanted = rule(spectrum)
            if wanted == damping:
                break
            # The step has another shift than CG solved for: go on from what that leaves.
            damping = wanted
            residual = self._residual(*spectrum.lift(y), damping)
            goal = goal or self._tolerance**2 * float(self._gradient @ measure(self._gradient))
            energy = float(residual @ measure(residual))
            if energy <= 2 * goal:
                break
            tolerance = (goal / energy) ** 0.5
        return spectrum


SMOOTH_MODELS: dict[str, type[SmoothModel]] = {
    "cg": ConjugateGradientModel,
    "lanczos": LanczosModel,
    "dense": DenseModel,
}
