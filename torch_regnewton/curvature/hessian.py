"""Exact Hessian-vector products for any closure, by double backward."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.memory import raise_if_out_of_memory
from ..linalg.operator import identity, random_signs
from ..monitor import messages
from ..objective.backward import Backward, Tensors
from ..objective.torch_compat import quiet_vmap
from .base import ClosureCurvature
from .differences import DifferencedCurvature

_DENSE_BATCH = 32  # each product of a batch holds a backward pass's memory
_AUDIT_TOLERANCE = 0.02  # above a float32 difference's error, and below a dropped term


class Unsupported(RuntimeError):
    """A kind refuses this loss, for a reason that the user must see."""

    def __init__(self, message: str, cause: str | None = None) -> None:
        super().__init__(message)
        self.cause = cause or message


class HessianCurvature(ClosureCurvature):
    """Gv = ∇(gᵀv). The first failure of autograd hands this and all later steps to differences."""

    name = "hessian"

    @property
    def noise(self) -> float:
        return self._differences.noise if self.objective.traits.differenced else super().noise

    def times(self, v: Tensor) -> Tensor:
        if not self.objective.traits.differenced:
            try:
                return self.objective.ranks.mean(self._automatic(v))
            except _NoSecondDerivative as error:
                self.objective.switch_to_differences(str(error))
        return self._differences.times(v)

    def assemble(self, like: Tensor) -> Tensor:
        objective = self.objective
        if objective.traits.differenced or not objective.recording.keep_graph:
            return super().assemble(like)
        try:
            batched = torch.func.vmap(self._automatic, chunk_size=_DENSE_BATCH)
            with quiet_vmap():
                hessian = batched(identity(len(like), like)).mT
        except RuntimeError:  # some backward formulas cannot be batched
            hessian = None
        # Others are batched wrongly without an error, as cdist's in torch 2.14; asymmetry shows it.
        limit = self.point.eps**0.5
        failed = hessian is None or torch.dist(hessian, hessian.mT) > limit * hessian.norm()
        if not objective.ranks.all(not failed, like) or hessian is None:
            return super().assemble(like)
        objective.hvps += len(like)
        hessian = objective.ranks.mean(hessian)
        return hessian if objective.decay is None else hessian + objective.decay.diag()

    def audit_gradient(self) -> tuple[Tensor, Tensor]:
        """Warn if the loss disagrees with it. Returns a move, and the gradient's change over it."""
        objective, point = self.objective, self.point
        eps = max(point.eps, objective.product_eps)
        stencil = self._differences.stencil(random_signs(point.x.shape, point.x, seed=1))
        moved, reference = torch.zeros_like(point.x), torch.zeros_like(point.x)
        defect = allowed = 0.0
        for place, weight in stencil:
            near = objective.evaluate(place)
            move, change = near.x - point.x, near.closure_gradient - point.closure_gradient
            moved.add_(move, alpha=weight)  # less than was asked for, where a set is in the way
            reference.add_(change, alpha=weight)
            # The trapezoid rule errs by less than the bend, even across a corner.
            rise = objective.smooth_loss(near) - objective.smooth_loss(point)
            defect += weight * (rise - float((near.gradient + point.gradient) @ move) / 2)
            allowed += abs(weight) * (abs(float(change @ move)) + 16 * eps * abs(point.loss))
        if abs(defect) > allowed + _AUDIT_TOLERANCE * float(point.gradient.norm()):
            objective.warn_once(messages.INCONSISTENT_GRADIENT)
        return moved, reference

    def audit(self) -> None:
        """A Python Function or a hook can get either derivative wrong without any error."""
        objective, point = self.objective, self.point
        moved, reference = self.audit_gradient()
        objective.hvps += 1
        automatic = self.times(moved)
        tolerance = max(_AUDIT_TOLERANCE, objective.product_eps ** (1 / 3))  # of a longer stencil
        rounding = max(point.eps, objective.product_eps) ** 0.5 * point.closure_gradient.norm()
        wrong = torch.dist(automatic, reference) > tolerance * reference.norm() + rounding
        if wrong and not objective.traits.differenced:
            names = objective.traits.custom_functions
            objective.switch_to_differences(
                f"autograd's second derivative through {names} is wrong"
            )

    @property
    def _differences(self) -> DifferencedCurvature:
        return DifferencedCurvature(self.objective, self.point)

    def _automatic(self, v: Tensor) -> Tensor:
        objective = self.objective
        directions = objective.directions(v)
        objective.move_to(self.point.x)
        if objective.recording.keep_graph:
            return objective.gather(self._guarded(self.point.backward, directions))

        def product(loss: Tensor, retain: bool, others: Sequence[Tensor]) -> Tensor:
            term = objective.new_backward(keep_graph=True)
            term.single_use = not retain
            term(loss, retain, others)
            return objective.gather(self._guarded(term, directions))

        with objective.second_order():
            objective.repeat(terms := _SumOverTerms(product, torch.zeros_like(v)))
        return terms.total

    def _through_graph(self, backward: Backward, directions: Sequence[Tensor]) -> Tensors:
        return backward.hessian_times(directions)

    def _guarded(self, backward: Backward, directions: Sequence[Tensor]) -> Tensors:
        """Tell autograd's failures from the closure's own, which must reach the user."""
        try:
            with self.objective.second_order():  # checkpointed layers run again here
                return self._through_graph(backward, directions)
        except Unsupported:
            raise
        except RuntimeError as error:
            raise_if_out_of_memory(error)
            raise _NoSecondDerivative(str(error)) from error


class _NoSecondDerivative(RuntimeError):
    pass


@dataclass
class _SumOverTerms:
    product: Callable[[Tensor, bool, Sequence[Tensor]], Tensor]
    total: Tensor

    def __call__(self, loss: Tensor, retain: bool, others: Sequence[Tensor] = ()) -> None:
        self.total += self.product(loss, retain, others)

    def discard(self) -> None:
        self.total.zero_()
