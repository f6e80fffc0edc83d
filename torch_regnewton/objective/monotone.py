"""A closure as an operator g: the signed gradient of a min-max loss, or what it returns."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..prox import Penalty
from .backward import Backward, Tensors, vector_jacobian
from .caller import Group
from .capture import Handlers, Returned, run_closure
from .grads import set_grad
from .kernels import UNFUSED_RNNS
from .objective import Objective
from .point import Point
from .traits import ClosureTraits
from .work import Work

_OPERATOR_EXAMPLE = """

    def closure():
        return [A @ y, -A.T @ x]

    DualNewton([x, y], operator=True).step(closure)
"""


class MinMaxObjective(Objective):
    """g = (∇ₓf, −∇ᵧf), where y holds the groups that set `maximize`.

    Weight decay and penalties work against each player, so y's are subtracted from the loss.
    """

    signs: Tensor

    def _is_negated(self, groups: Sequence[Group]) -> bool:
        return False  # `signs` does that, for each player

    def _select(self, used: list[int]) -> None:
        super()._select(used)
        self.signs = 1 - 2 * self.layout.spread([float(g["maximize"]) for g in self.groups])
        pairs = zip(self.groups, self.layout.parameters)
        self._maximizers = Penalty([(g["prox"] if g["maximize"] else None, p) for g, p in pairs])

    @property
    def is_minimized(self) -> bool:
        return self.has_loss and bool((self.signs > 0).all())

    def smooth_loss(self, point: Point) -> float:
        return super().smooth_loss(point) if self.is_minimized else math.nan

    def _point(self, x: Tensor, loss: float, closure_gradient: Tensor, backward: Backward) -> Point:
        point = super()._point(x, loss, self.signs * closure_gradient, backward)
        loss = point.loss
        if point.finite:
            loss -= 2 * self._maximizers.value(x)
        if self.decay is not None:
            loss -= float((self.decay * x * x)[self.signs < 0].sum())
        return replace(point, loss=loss, closure_gradient=closure_gradient)


class OperatorObjective(MinMaxObjective):
    """The closure returns g(x) in place of a gradient. There is no loss, and 0 stands for it."""

    @property
    def has_loss(self) -> bool:
        return False

    def new_backward(self, *, keep_graph: bool) -> Backward:
        return _Values(self.trainable, keep_graph=keep_graph, traits=self.traits)

    def _run(self, consume: Any, also: Handlers, work: Work | None = None) -> Returned:
        # Whatever the closure back-propagates is its own way of computing g.
        returned = run_closure(self._callee(), self.trainable, None, {**UNFUSED_RNNS, **also})
        if returned.value is None:
            return returned
        values = self._one_per_trainable(returned.value)
        has_graph = any(value is not None and value.requires_grad for value in values)
        if not has_graph and not self.traits.differenced:
            self.switch_to_differences("the operator's values have no graph (see create_graph)")
        with torch.enable_grad():
            consume(values, False)
        return returned

    def _one_per_trainable(self, returned: Any) -> Tensors:
        values = list(returned) if isinstance(returned, list | tuple) else [returned]
        found = [tuple(v.shape) if isinstance(v, Tensor) else v and type(v) for v in values]
        wanted = [tuple(p.shape) for p in self.all_parameters]
        if len(found) != len(wanted) or any(f not in (w, None) for f, w in zip(found, wanted)):
            raise RuntimeError(
                "With operator=True the closure must return one tensor per parameter, of shapes "
                f"{wanted}, but it returned {found}. For a min-max loss, use a group with "
                f"maximize=True instead. An operator looks like this:{_OPERATOR_EXAMPLE}"
            )
        by_parameter = {id(p): value for p, value in zip(self.all_parameters, values)}
        return [by_parameter[id(p)] for p in self.trainable]


class _Values(Backward):
    """The gradient of uᵀg(x) in x is Jᵀu, and that of vᵀJᵀu in u is Jv."""

    def __init__(
        self, parameters: Sequence[Tensor], *, keep_graph: bool, traits: ClosureTraits
    ) -> None:
        super().__init__(parameters, keep_graph=keep_graph, plain=False, inspect=False)
        self._traits = traits

    def __call__(self, values: Any, retain: bool, others: Sequence[Tensor] = ()) -> None:
        present = [torch.zeros_like(p) if g is None else g for p, g in zip(self.parameters, values)]
        self.losses = [g.new_zeros(()).real for g in present]
        self.gradients = [None if g is None else g.detach().clone() for g in values]
        if not self._traits.differenced and any(g.requires_grad for g in present):
            probes = [torch.zeros_like(g, requires_grad=True) for g in present]
            self._pairing = Backward(
                [*self.parameters, *probes],
                keep_graph=self.keeps_graph,
                plain=False,
                inspect=not self._traits.inspected,
            )
            terms = [(u.conj() * g).real.sum() for u, g in zip(probes, present)]
            self._pairing(sum(terms[1:], terms[0]), retain)
            self.custom_functions = self._pairing.custom_functions
        for p, g in zip(self.parameters, self.gradients):
            set_grad(p, g)

    def hessian_times(self, directions: Sequence[Tensor]) -> Tensors:
        count = len(self.parameters)
        slopes, probes = self._pairing.direct[:count], self._pairing.parameters[count:]
        return vector_jacobian(slopes, probes, directions)
