"""Hessian-vector products for any closure, with fallbacks where autograd has none."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..geometry import Metric
from ..linalg.operator import Curvature, identity, random_signs
from .backward import Backward, Tensors
from .graph import CannotSplit
from .objective import Objective
from .point import Point

_DENSE_BATCH = 32
_AUDIT_TOLERANCE = 0.02


class ClosureCurvature(Curvature):
    """G at one point: by double backward if that works, else by differencing gradients."""

    linear_model = False

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective, self._point = objective, point
        self._failures = 0
        self._dense: Tensor | None = None

    @property
    def solver(self) -> str | None:
        """The solver that can exploit this operator's structure, if there is one."""
        return None

    @property
    def noise(self) -> float:
        """Relative error of a product."""
        exact = not (self._objective.findings.differenced or self._failures)
        return 100 * self._point.eps if exact else self._point.eps**0.5 * 10

    def __call__(self, v: Tensor) -> Tensor:
        objective = self._objective
        objective.hvps += 1
        if self._failures > 1:
            product = torch.zeros_like(v)
        elif self._failures or objective.findings.differenced:
            product = self._differenced(v)
        else:
            try:
                product = objective.ranks.mean(self._automatic(v))
            except _NoSecondDerivative as error:
                self._objective.switch_to_differences(str(error))
                product = self._differenced(v)
        return product if objective.decay is None else torch.addcmul(product, objective.decay, v)

    def dense(self, like: Tensor) -> Tensor:
        if self._dense is None:
            self._dense = self._assemble(like)
        return self._dense

    def _assemble(self, like: Tensor) -> Tensor:
        objective = self._objective
        if self._failures or objective.findings.differenced or objective.settings.low_memory:
            return super().dense(like)
        try:
            batched = torch.func.vmap(self._automatic, chunk_size=_DENSE_BATCH)
            hessian = batched(identity(len(like), like)).mT
        except RuntimeError:  # some backward formulas cannot be batched
            hessian = None
        # Others are batched wrongly without an error, as cdist's in torch 2.14; asymmetry shows it.
        limit = self._point.eps**0.5
        failed = hessian is None or torch.dist(hessian, hessian.mT) > limit * hessian.norm()
        if not objective.ranks.all(not failed, like):
            return super().dense(like)
        objective.hvps += len(like)
        hessian = objective.ranks.mean(hessian)  # type: ignore[arg-type]
        return hessian if objective.decay is None else hessian + objective.decay.diag()

    def metric(self) -> Metric | None:
        """A norm in which this problem is well scaled, if one is known."""
        return None

    def gradient_at(self, other: Point) -> Tensor:
        """The gradient at a nearby point, as far as this curvature can account for it."""
        return other.gradient

    def degrade(self) -> bool:
        """After a non-finite product: difference gradients here, and failing that take G = 0."""
        self._dense = None
        self._failures += 2 if self._objective.closure is None else 1
        return self._failures <= 2

    def review(self, vector: Tensor, product: Tensor) -> None:
        """Learn from the step s that was taken, and from Gs, for the steps to come."""

    def audit(self) -> None:
        """A Python Function can drop terms of its second derivative without any error."""
        v = random_signs(self._point.x.shape, self._point.x, seed=1)
        automatic = self(v)
        if self._objective.findings.differenced:
            return
        reference = self._differenced(v)
        error = automatic - reference
        if self._objective.decay is not None:
            error -= self._objective.decay * v
        rounding = self._point.eps**0.5 * self._point.closure_gradient.norm()
        if error.norm() > _AUDIT_TOLERANCE * reference.norm() + rounding:
            names = self._objective.findings.custom_functions
            self._objective.switch_to_differences(
                f"autograd's second derivative through {names} is wrong"
            )

    def _automatic(self, v: Tensor) -> Tensor:
        objective = self._objective
        directions = objective.directions(v)
        objective.move_to(self._point.x)
        if not objective.settings.low_memory:
            return objective.gather(self._guarded_times(self._point.backward, directions))

        total = torch.zeros_like(v)

        def consume(loss: Tensor, retain: bool) -> None:
            term = objective.new_backward(keep_graph=True)
            term.single_use = not retain
            term(loss, retain)
            total.add_(objective.gather(self._guarded_times(term, directions)))

        objective.repeat(consume)
        return total

    def _times(self, backward: Backward, directions: Sequence[Tensor]) -> Tensors:
        return backward.hessian_times(directions)

    def _guarded_times(self, backward: Backward, directions: Sequence[Tensor]) -> Tensors:
        """Tell autograd's failures from the closure's own, which must reach the user."""
        try:
            return self._times(backward, directions)
        except (torch.OutOfMemoryError, CannotSplit):
            raise
        except RuntimeError as error:
            raise _NoSecondDerivative(str(error)) from error

    def _differenced(self, v: Tensor) -> Tensor:
        objective, point = self._objective, self._point
        size = float(v.norm())
        if size == 0:
            return torch.zeros_like(v)
        extent = float(point.x.norm()) or 1.0
        if objective.penalty is not None:
            stencil = objective.penalty.difference_points(point.x, v, point.eps**0.5 * extent)
        else:
            h = point.eps ** (1 / 3) * extent / size
            stencil = [(point.x + h * v, 0.5 / h), (point.x - h * v, -0.5 / h)]
        product = torch.zeros_like(v)
        for place, weight in stencil:
            change = objective.evaluate(place).closure_gradient - point.closure_gradient
            product.add_(change, alpha=weight)
        return product


class _NoSecondDerivative(RuntimeError):
    pass
