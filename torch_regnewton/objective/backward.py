"""Differentiate the terms that one closure call back-propagates."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..linalg.products import Transposes
from .grads import hold_foreign_gradients, set_grad, signed
from .graph import kind, nodes_below
from .hooks import has_hooks, mute_hooks, run_accumulation_hooks, run_hooks
from .layers import LayerCall, LayerWatcher, is_layer_node
from .survey import Survey

Tensors = list[Tensor | None]


class Backward:
    """Sums the loss and gradient over a call's terms, and fills `.grad` as backward() would."""

    def __init__(
        self,
        parameters: Sequence[Tensor],
        *,
        keep_graph: bool,
        plain: bool,
        inspect: bool,
        negated: bool = False,
        transposes: Transposes | None = None,
    ) -> None:
        """If it is `negated`, so is all that it holds, but not what it puts in `.grad`."""
        self.parameters, self._negated = parameters, negated
        self.layers = LayerWatcher(parameters)
        self.losses: list[Tensor] = []
        self.roots: list[Tensor] = []
        """The terms with their graphs."""
        self.terms: list[Tensor] = []
        """Those, and the closure's own if they are negated: to be cut from them in the end."""
        self.first_address: int | None = None
        """Of the closure's first term."""
        self.gradients: Tensors = [None] * len(parameters)
        self.direct: Tensors = [None] * len(parameters)
        """The part of the gradient that passes through no watched layer, with its graph."""
        self.custom_functions: set[str] = set()
        self.plain = plain
        """Use backward() itself, which is all that reentrant checkpointing allows."""
        self.found_gradients = False
        """The first term found `.grad` filled by somebody else's backward()."""
        self.single_use = False
        """The graph serves one product, which may free it."""
        self.survey: Survey | None = None
        self.keeps_graph = keep_graph
        self.keeps_residuals = False
        """Keep the closure's own graph, but build none of the gradient."""
        self.graph_if_linear = False
        """Keep the graph after all, if the closure turns out to be one linear layer."""
        self._inspect = inspect
        self._transposes = transposes or Transposes()

    def __call__(self, loss: Tensor, retain: bool, others: Sequence[Tensor] = ()) -> None:
        """As `Consumer` describes it."""
        if self.graph_if_linear and not self.losses:
            self.keeps_graph = self.layers.hold_every_parameter
        retain |= self.retains
        own, loss = loss, signed(loss, self._negated)
        if self.survey is not None:
            self.survey.add_term(loss)
        if not self.losses:
            self.found_gradients = hold_foreign_gradients(self.parameters)
            self.first_address = own.data_ptr()
        self.losses.append(loss.detach())
        if self.retains or not retain:
            self.roots.append(loss)
            self.terms += loss, own
        if self._inspect:
            self.custom_functions.update(_custom_functions(loss))
            self.plain |= "CheckpointFunction" in self.custom_functions
        mute_hooks(self.parameters)
        left = [p.grad for p in self.parameters]
        term = (
            self._plain_gradient(own, retain)
            if self.plain
            else self._gradient(loss, retain, others)
        )
        self.gradients = add_all(self.gradients, term)
        for p, gradient, earlier, part in zip(self.parameters, self.own_gradients, left, term):
            if len(self.losses) > 1 and not has_hooks(p):  # an edit between two terms must show
                gradient = _add(earlier, signed(part, self._negated))
            set_grad(p, gradient)
            if gradient is not None and has_hooks(p):
                run_hooks(p)

    def discard(self) -> None:
        self.losses, self.roots = [], []
        self.gradients = [None] * len(self.parameters)
        self.direct = [None] * len(self.parameters)
        for call in self.layers.seen:
            call.slope = None

    @property
    def own_gradients(self) -> Tensors:
        """Of the closure's value."""
        return [signed(gradient, self._negated) for gradient in self.gradients]

    @property
    def retains(self) -> bool:
        return self.keeps_graph or self.keeps_residuals

    def adopt(self, loss: Any, gradients: Sequence[Tensor | None]) -> None:
        """Take the closure's word for both."""
        loss = loss if isinstance(loss, Tensor) else self.parameters[0].real.new_tensor(loss)
        root = signed(loss, self._negated)
        self.losses, self.roots, self.terms = [root.detach()], [root], [root, loss]
        self.gradients = [signed(gradient, self._negated) for gradient in gradients]

    def adopt_grads(self, losses: Sequence[Tensor]) -> None:
        """Without a closure: take over what backward(create_graph=True) left in `.grad`."""
        self.losses = [signed(loss, self._negated) for loss in losses]
        self.direct = [signed(p.grad, self._negated) for p in self.parameters]
        self.gradients = self._through_layers([], [], self.direct)

    @property
    def live_layers(self) -> list[LayerCall]:
        return [call for call in self.layers.seen if call.slope is not None]

    def second_derivatives(
        self, output_changes: Sequence[Tensor | None], directions: Sequence[Tensor | None]
    ) -> tuple[Tensors, Tensors]:
        """∇²φ times changes of the layers' outputs and the parameters, split the same way."""
        calls = self.live_layers
        slopes = [*(call.slope for call in calls), *self.direct]
        with self.layers.cut():
            results = vector_jacobian(
                slopes,
                [*(call.edge for call in calls), *self.parameters],
                [*output_changes, *directions],
                retain=not self.single_use,
            )
        return results[: len(calls)], results[len(calls) :]

    def hessian_times(self, directions: Sequence[Tensor]) -> Tensors:
        calls = self.live_layers
        by_output, direct = self.second_derivatives([t.push(directions) for t in calls], directions)
        return self._through_layers(calls, by_output, direct)

    def _gradient(self, loss: Tensor, retain: bool, others: Sequence[Tensor]) -> Tensors:
        calls = self.layers.seen
        inputs: list[Any] = [*(call.edge for call in calls), *self.parameters, *others]
        with self.layers.cut():
            results = torch.autograd.grad(
                loss,
                inputs,
                create_graph=self.keeps_graph,
                retain_graph=retain or bool(others),  # theirs may come from outside the closure
                allow_unused=True,
            )
        end = len(calls) + len(self.parameters)
        slopes, direct = results[: len(calls)], results[len(calls) : end]
        for leaf, part in zip(others, results[end:]):
            if part is not None:
                set_grad(leaf, _add(leaf.grad, signed(part.detach(), self._negated)))
                run_accumulation_hooks(leaf)
        for call, slope in zip(calls, add_all([call.slope for call in calls], slopes)):
            call.slope = slope
        if self.keeps_graph:
            self.direct = add_all(self.direct, direct)
        return self._through_layers(calls, slopes, direct)

    def _plain_gradient(self, loss: Tensor, retain: bool) -> Tensors:
        for p in self.parameters:
            p.grad = None
        loss.backward(retain_graph=retain)
        return [signed(p.grad, self._negated) for p in self.parameters]

    def _through_layers(
        self,
        calls: Sequence[LayerCall],
        slopes: Sequence[Tensor | None],
        direct: Sequence[Tensor | None],
    ) -> Tensors:
        totals = [None if part is None else part.detach() for part in direct]
        for call, slope in zip(calls, slopes):
            if slope is not None:
                parts = call.pull(slope.detach(), self.parameters, self._transposes)
                for position, part in parts.items():
                    totals[position] = _add(totals[position], part)
        return totals


def vector_jacobian(
    outputs: Sequence[Tensor | None],
    inputs: Sequence[Any],
    weights: Sequence[Tensor | None],
    retain: bool = True,
    graph: bool = False,
) -> Tensors:
    """Σ weightᵀ·∂output/∂input. An output without a graph is constant."""
    pairs = [
        (output, weight)
        for output, weight in zip(outputs, weights)
        if output is not None and weight is not None and output.requires_grad
    ]
    if not pairs:
        return [None] * len(inputs)
    used, given = zip(*pairs)
    return list(torch.autograd.grad(used, inputs, given, retain, graph, allow_unused=True))


def derivative(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Any = None, graph: bool = False
) -> list[Tensor]:
    """The same, of the outputs' sum by default, and zero for what they do not depend on."""
    weights = weights or [torch.ones_like(output) for output in outputs]
    found = vector_jacobian(outputs, inputs, weights, graph=graph)
    return [torch.zeros_like(x) if slope is None else slope for slope, x in zip(found, inputs)]


def release(losses: Sequence[Any]) -> None:
    """Cut losses from their graphs, as backward() would have, so a script may collect them."""
    for loss in losses:
        if isinstance(loss, Tensor) and loss.grad_fn is not None:
            with suppress(RuntimeError):  # a view cannot be detached in place
                loss.detach_()


def add_all(left: Sequence[Tensor | None], right: Sequence[Tensor | None]) -> Tensors:
    return [_add(a, b) for a, b in zip(left, right)]


def _add(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    if a is None or b is None:
        return b if a is None else a
    return b + a if a.is_sparse else a + b


def _custom_functions(loss: Tensor) -> Iterator[str]:
    """Names of the autograd Functions written in Python that `loss` depends on."""
    for node in nodes_below([loss.grad_fn]):
        if isinstance(node, BackwardCFunction) and not is_layer_node(node):
            yield kind(node)
