"""See a script's own backward() calls, and take from their graphs what the next step needs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..linalg.memory import is_out_of_memory
from ..objective.autocast import AmbientAutocast
from ..objective.backward import Tensors, add_all, vector_jacobian
from ..objective.capture import as_scalar, reaches, weighted
from ..objective.grads import copied_grads, stamp_grads
from ..objective.graph import kind, nodes_below
from ..objective.hooks import PassiveHooks, muted_hooks
from ..objective.ranks import Ranks
from ..objective.torch_compat import (
    BACKWARD,
    HOOK_REGISTRATION,
    LOSS_SCALING,
    eager,
    never_compiled,
    twice_differentiable,
)
from .grads import has_changed


@dataclass(frozen=True)
class Needs:
    """What the next step needs besides `.grad`."""

    unclipped: bool = False
    """The gradient before clipping."""
    along: Callable[[Tensors], tuple[Tensors, Tensor]] | None = None
    """The curvature along a vector. This makes it, and its squared norm, of the gradient so far."""
    graph: bool = False
    """The gradient with its graph."""

    @property
    def differentiates(self) -> bool:
        return self.graph or self.along is not None


@dataclass
class Observed:
    """Of the backward() calls since `.grad` was cleared, without a GradScaler's factor."""

    needs: Needs
    losses: list[Tensor] = field(default_factory=list)
    unclipped: Tensors | None = None
    gradients: Tensors | None = None
    """This rank's own, before any hook."""
    bends: list[Tensor] = field(default_factory=list)
    """Each call's share of the curvature."""
    failure: RuntimeError | None = None
    """Why there is no second derivative."""

    @contextmanager
    def as_grads(self, parameters: Sequence[Tensor]) -> Iterator[None]:
        """Meanwhile `.grad` holds `gradients`, as after backward(create_graph=True)."""
        left = [p.grad for p in parameters]
        try:
            for p, gradient in zip(parameters, self.gradients or ()):
                p.grad = gradient
            yield
        finally:
            for p, grad in zip(parameters, left):
                p.grad = grad


class Watch:
    def __init__(
        self, trainable: Callable[[], list[Tensor]], needs: Callable[[], Needs], ranks: Ranks
    ) -> None:
        self._trainable, self._needs, self._ranks = trainable, needs, ranks
        self._until_step = ExitStack()
        self._loss_scale, self._paused = 1.0, False
        self.observed = Observed(Needs())

    @contextmanager
    def running(self) -> Iterator[None]:
        with BACKWARD.to(self._backward), LOSS_SCALING.to(self._scale), self._until_step:
            self.expect()
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For a step, whose own passes are none of the script's."""
        self._until_step.close()
        usual, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = usual
            self.expect()

    def expect(self) -> None:
        """Begin a step. Its forward passes come first, and they choose the kernels."""
        self.observed, self._loss_scale = Observed(needs := self._needs()), 1.0
        self._until_step.close()
        self._until_step.enter_context(self._ranks.discovering(self._trainable(), check=False))
        if needs.graph:
            passive_hooks = self._until_step.enter_context(PassiveHooks())
            self._until_step.enter_context(HOOK_REGISTRATION.to(passive_hooks.register))
        if needs.differentiates:
            self._until_step.enter_context(eager())
            self._until_step.enter_context(twice_differentiable())

    def forget(self) -> None:
        self.observed = Observed(self.observed.needs)

    def _scale(self, func: Any, scaler: torch.amp.GradScaler, outputs: Any) -> Any:
        scaled = func(scaler, outputs)
        self._loss_scale = scaler.get_scale()
        return scaled

    @never_compiled
    def _backward(
        self, func: Any, tensors: Any, weights: Any = None, *args: Any, **options: Any
    ) -> None:
        given = [] if weights is None and not args else [weights, *args]
        parameters = self._trainable()
        if self._paused or not reaches(options.get("inputs"), parameters):
            return func(tensors, *given, **options)
        if all(p.grad is None for p in parameters):
            self.forget()
        with torch.enable_grad():
            terms = [as_scalar(*pair) for pair in weighted(tensors, weights, options)]
            loss = sum(terms[1:], terms[0])
            second_pass = self.observed.needs.differentiates and not self._ranks.learns_its_graph
            if second_pass and self._differentiate(loss, parameters):
                given, options = _retaining(given, options)
        stamps = stamp_grads(parameters)
        func(tensors, *given, **options)
        if has_changed(parameters, stamps):  # another model's loss, as in a GAN, leaves them alone
            self.observed.losses.append(loss.detach() / self._loss_scale)
            if self.observed.needs.unclipped:
                self.observed.unclipped = self._unscaled(copied_grads(parameters))

    def _differentiate(self, loss: Tensor, parameters: list[Tensor]) -> bool:
        """Returns whether the step will need this graph."""
        observed = self.observed
        try:
            with muted_hooks(parameters), AmbientAutocast(loss.device.type).suspended():
                if any(kind(node) == "CheckpointFunction" for node in nodes_below([loss.grad_fn])):
                    raise RuntimeError("a reentrant checkpoint hides its part of the graph.")
                own = torch.autograd.grad(loss, parameters, create_graph=True, allow_unused=True)
                if all(part is None for part in own):
                    return False
                with torch.set_grad_enabled(observed.needs.graph):
                    kept = (
                        own
                        if observed.needs.graph
                        else [g if g is None else g.detach() for g in own]
                    )
                    observed.gradients = add_all(
                        observed.gradients or [None] * len(own), self._unscaled(kept)
                    )
                    if observed.needs.along is not None:
                        vector, square = observed.needs.along(observed.gradients)
                        product = vector_jacobian(own, parameters, vector)
                        observed.bends.append(
                            _dot(vector, product, square) / square / self._loss_scale
                        )
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            observed.failure = error.with_traceback(None)
        return observed.needs.graph

    def _unscaled(self, tensors: Sequence[Any]) -> list[Any]:
        scale = self._loss_scale
        return [part if part is None or scale == 1 else part / scale for part in tensors]


def _dot(left: Tensors, right: Tensors, like: Tensor) -> Tensor:
    pairs = [(a, b.to_dense()) for a, b in zip(left, right) if a is not None and b is not None]
    return sum(((a.conj() * b).real.sum(dtype=like.dtype).to(like) for a, b in pairs), like * 0)


def _retaining(given: list[Any], options: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """The arguments of a backward(), with `retain_graph`, which is the second, set."""
    if len(given) > 1:
        return [given[0], True, *given[2:]], options
    return given, {**options, "retain_graph": True}
