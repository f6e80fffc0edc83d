"""Call the user's closure, and deal with whatever it does besides computing a loss."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..linalg.memory import raise_if_out_of_memory
from ..linalg.products import Transposes
from ..monitor import messages
from ..monitor.warnings import warn
from ..prox.pinned import can_pin
from .autocast import AmbientAutocast
from .backward import Backward, release
from .call import (
    Call,
    Failures,
    SideEffects,
    end_other_ranks,
    has_graph,
    is_number,
    is_numerical,
    on_another_rank,
    reduce_call,
    same_weights,
)
from .capture import (
    Closure,
    Consumer,
    Handlers,
    Returned,
    consume_returned,
    run_closure,
    run_unwatched,
)
from .grads import Masks, clear_grads, edit_of, find_changes, set_by_hand, stamp_grads
from .hooks import has_accumulator_hooks, has_hooks
from .kernels import UNFUSED_RNNS
from .layout import Layout
from .ranks import Ranks
from .replay import Replay
from .replicas import is_known_to_all
from .tape import Tape
from .torch_compat import eager, hooks_are_visible, hooks_registered, twice_differentiable
from .traits import ClosureTraits, TraitsChanged
from .work import Work

Group = dict[str, Any]

_MAX_RESTARTS = 3  # a fixed mask is whole by then, so this one changes from call to call


@dataclass(frozen=True)
class Recording:
    """What a closure call must leave behind for the curvature."""

    keep_graph: bool
    watch_layers: bool
    takes_prox: bool = True
    """The method can hold entries fixed."""
    on_demand: bool = False
    """Most points will need no product, so the graph is kept only when it is asked for."""
    survey: bool = False
    """Of the step's first call."""
    residuals: bool = False
    """Keep each call's own graph, for the Jacobian of a sum of squares."""
    losses: Sequence[Tensor] = ()
    """Without a closure: the terms of the script's own loss, if they were seen."""


def maximizes(groups: Sequence[Group]) -> bool:
    """The objective is then minus the closure's value. `.grad` keeps the closure's own sign."""
    return bool(groups[0].get("maximize"))


class Caller:
    """The closure calls of one step."""

    def __init__(
        self,
        closure: Closure | None,
        groups: Sequence[Group],
        recording: Recording,
        traits: ClosureTraits,
        ranks: Ranks,
        cache: dict[str, Any],
        warn_once: Callable[[str], None] = warn,
    ) -> None:
        """`cache` outlives the step. It holds only what can be rebuilt from the closure's data."""
        self.closure, self.recording, self.traits = closure, recording, traits
        self.ranks, self.cache, self.warn_once = ranks, cache, warn_once
        self.failures, self.maximizes = Failures(), self._is_negated(groups)
        self.all_parameters = [p for group in groups for p in group["params"]]
        self.closure_calls = self.evaluations = self.hvps = self.restarts = 0
        self.seconds = 0.0
        """In the closure and its backward pass."""
        self.returned: Any = None
        self._substitute: Closure | None = None
        """Is called in the closure's place."""
        self._only_computes: bool = False
        """The first call only computed a loss, so the others may skip watching or backward()."""
        self._backpropagates = self._exact_throughout = False
        self._has_others = True
        """As far as is known, a backward() reaches tensors that are not ours."""
        self._work = Work()
        """Of the first call."""
        entries = [(p, g) for g in groups for p in g["params"] if p.requires_grad and p.numel()]
        # With lr=0 a group is frozen. If all are, the step only reports.
        self._entries = [(p, group) for p, group in entries if group.get("lr", 1)] or entries
        self.trainable = [p for p, _ in self._entries]
        self.layout = self._everything = Layout(self.trainable)
        self._original = self._location = self._everything.read()
        trainable = set(map(id, self.trainable))
        self._keys = [str(i) for i, p in enumerate(self.all_parameters) if id(p) in trainable]
        self._first: tuple[Tensor, list[Tensor]] | None = None
        """The first call's gradient, and the weights that it passed to backward()."""
        self._weights: list[Tensor] = []
        self._own_gradient, self._passive_hooks = False, 0
        self._replay = Replay(self.all_parameters)
        self._autocast = AmbientAutocast(self._everything.device.type)

    @contextmanager
    def kernels(self) -> Iterator[None]:
        """Spans a step."""
        self._exact_throughout = False
        exact = nullcontext() if self.recording.on_demand else self.second_order()
        self._exact_throughout = not self.recording.on_demand
        with eager(), exact, self._autocast.suspended(), self.ranks.averaging_alone():
            yield

    def second_order(self) -> AbstractContextManager[Any]:
        """For a call whose graph will be differentiated twice, and for doing that."""
        return nullcontext() if self._exact_throughout else twice_differentiable()

    def repeat(self, consume: Consumer, also: Handlers | None = None) -> None:
        """Call the closure again, with the first call's random draws and statistics."""
        started = time.perf_counter()
        self._replay.rewind()
        self.clear_grads()
        self._run(consume, also or {})
        self.seconds += time.perf_counter() - started

    def clear_grads(self) -> None:
        clear_grads(self.trainable, self.traits.own_gradient)

    def described(self, position: int) -> str:
        """A trainable tensor as the user knows it, by its name if the optimizer was given names."""
        p, group = self._entries[position]
        index = next(index for index, member in enumerate(group["params"]) if member is p)
        if "param_names" in group:
            return group["param_names"][index]
        return f"parameter {self._keys[position]} ({'×'.join(map(str, p.shape)) or 1})"

    def switch_to_differences(self, cause: str) -> None:
        cause = cause.splitlines()[0].rstrip(".")
        if self.closure is None:
            raise RuntimeError(
                f"Curvature needs a closure here, because {cause}:{messages.CLOSURE_EXAMPLE}"
            )
        self.traits = replace(self.traits, differenced=True, why_differenced=cause)
        warn(
            f"Differencing gradients to get curvature, because {cause}. This is slower and less "
            "exact; a twice-differentiable form of that operation avoids it. "
            + messages.SEE_EXPLAIN
        )

    def new_backward(self, *, keep_graph: bool) -> Backward:
        if "transposes" not in self.cache:
            self.cache["transposes"] = Transposes()
        return Backward(
            self.trainable,
            keep_graph=keep_graph,
            plain=self.traits.differenced,
            inspect=not self.traits.inspected,
            negated=self.maximizes,
            transposes=self.cache["transposes"],
        )

    def _is_negated(self, groups: Sequence[Group]) -> bool:
        return maximizes(groups)

    def _note_inspection(self, backward: Backward, like: Tensor) -> None:
        if self.traits.inspected or self.ranks.all(not backward.losses, like):
            return
        names = ""
        if not self.ranks.all(not backward.custom_functions, like):
            names = ", ".join(sorted(backward.custom_functions)) or "a Function"
        self.traits = replace(self.traits, inspected=True, custom_functions=names)
        if (
            self.closure
            and not self.traits.own_gradient
            and any(map(has_accumulator_hooks, self.trainable))
        ):
            self.warn_once(messages.EDITED_GRADIENT)
        if not self.ranks.all(self.traits.differenced or not backward.plain, like):
            self.switch_to_differences("reentrant checkpointing has no second derivative")

    def _note_work(self, like: Tensor) -> None:
        work, mean = self._work, partial(self.ranks.mean_of, like=like)
        found = {
            "frozen_work": mean(work.frozen),
            "trained_work": mean(work.trained),
            "operations": mean(work.operations),
            "detaches": not self.ranks.all(not work.detaches, like),
            "differentiates": not self.ranks.all(not work.differentiates, like),
            "kernels": sorted(work.kernels),
        }
        if any(getattr(self.traits, name) != value for name, value in found.items()):
            self.traits = replace(self.traits, **found)  # type: ignore[arg-type]

    def _layer_handlers(self, backward: Backward) -> Handlers:
        wanted = self.recording.watch_layers and not self.traits.differenced
        return backward.layers.handlers() if wanted else {}

    def _needs_watching(self, backward: Backward) -> bool:
        plain = self.recording.on_demand and not self.recording.watch_layers
        is_simple = plain and self._only_computes and not self._has_others
        return not is_simple or backward.retains or backward.survey is not None

    def _call(self, backward: Backward, first: bool) -> Call:
        """The closure's loss and gradient here, once its side effects are dealt with."""
        handlers, failure, hooks = self._layer_handlers(backward), None, hooks_registered()
        watched = first or self._needs_watching(backward)
        seconds, started = self.seconds, time.perf_counter()
        try:
            if first:
                self._first_call(backward, {**handlers, **self._replay.handlers()})
            elif watched:
                self.repeat(backward, handlers)
            else:
                self._replay.rewind()
                self.clear_grads()
                backward.adopt(*run_unwatched(self._callee(), self.trainable, self._backpropagates))
        except Exception as error:
            if is_known_to_all(error):
                raise
            if first or not is_numerical(error):
                end_other_ranks(self.ranks, self._everything)
                raise
            failure = error
        if not backward.retains and not first:
            release(backward.terms)
        if hooks_registered() > hooks:
            self._only_computes = False
        hidden = first and not hooks_are_visible(self.trainable[0])
        if hidden or hooks_registered() > hooks + self._passive_hooks:
            backward.custom_functions.add("a gradient hook")
        compared = (self.trainable, backward.own_gradients) if watched else ((), ())
        moved, edited = find_changes(self.layout, self._location, *compared)
        location = self.layout.read() if moved else self._location
        effects = SideEffects(
            failed=failure is not None,
            edited=edited or (first and bool(self.traits.masked)),
            own_gradient=self._own_gradient,
            moved=moved and bool(location.isfinite().all()),
        )
        call = reduce_call(self.ranks, self._everything, backward, effects)
        self.seconds = seconds + time.perf_counter() - started  # a device has caught up by now
        local, backward.gradients = backward.own_gradients if call.effects.edited else [], []
        if call.effects.failed:
            self._location = location
            self.failures.add(failure or on_another_rank())
            return replace(call, loss=math.nan, gradient=call.gradient.fill_(math.nan))
        self.failures.clear()
        if call.effects.own_gradient:
            self.traits = replace(self.traits, own_gradient=True)
            self.switch_to_differences("the closure sets .grad, or passes a gradient to backward()")
            raise TraitsChanged
        if call.effects.moved:
            self._location = location
            self.warn_once(messages.MOVES_PARAMETERS)
        if call.effects.edited:
            if first:
                self._note_rescaling(backward, self._everything.flatten(local))
            self._follow_edit(self._everything.flatten(local))
        return call

    def _first_call(self, backward: Backward, handlers: Handlers) -> None:
        work, may_go_unwatched = self._work, self.recording.on_demand or self.recording.watch_layers
        returned = self._run(backward, handlers, work)
        self.returned, self._backpropagates = returned.value, returned.terms > 0
        self._has_others = returned.has_others
        if not may_go_unwatched or self.ranks.group is not None or len(backward.losses) != 1:
            return
        loss, odd = returned.value, self.traits.own_gradient or backward.plain or work.has_fast_path
        self._only_computes = not (odd or any(map(has_hooks, self.trainable))) and (
            not self._backpropagates
            or (
                not (returned.saw_grads or returned.weights)
                and isinstance(loss, Tensor)
                and loss.data_ptr() == backward.first_address
            )
        )

    def _callee(self) -> Closure:
        assert self.closure is not None
        self.evaluations += 1
        self.closure_calls += not isinstance(self._substitute, Tape)
        return self._autocast.around(self._substitute or self.closure)

    def _note_rescaling(self, backward: Backward, gradient: Tensor) -> None:
        """As `p.grad /= n`, with `return total / n`. Without penalties the minimum is the same."""
        if not is_number(self.returned) or not any(
            group["weight_decay"] or group["prox"] is not None for _, group in self._entries
        ):
            return
        total, value = abs(sum(map(float, backward.losses))), torch.as_tensor(self.returned).item()
        left = self._everything.flatten([p.grad for p in self.trainable])
        factor = float(left.norm() / gradient.norm())
        if abs(factor - 1) > 0.01 and math.isclose(abs(value), factor * total, rel_tol=0.01):
            self.warn_once(messages.RESCALED_GRADIENT)

    def _follow_edit(self, gradient: Tensor) -> None:
        takes_prox = self.recording.takes_prox
        allowed = [takes_prox and can_pin(group["prox"], p) for p, group in self._entries]
        masks, complete = Masks(self._everything, self._keys, allowed, self.ranks).updated(
            self.traits.masked, edit_of(self._everything, gradient), self._first and self._first[0]
        )
        restless = masks is not None and self.restarts >= _MAX_RESTARTS
        if restless or not complete:
            self.warn_once(messages.EDITED_GRADIENT)
        if masks is not None and not restless:
            self.traits = replace(self.traits, masked=masks)
            raise TraitsChanged

    def _run(self, consume: Consumer, also: Handlers, work: Work | None = None) -> Returned:
        """The terms are what the closure back-propagates, or its return value if it never does."""
        closure, parameters, stamps = self._callee(), self.trainable, stamp_grads(self.trainable)
        if not isinstance(consume, Backward) or consume.keeps_graph or not self.recording.on_demand:
            also = {**UNFUSED_RNNS, **also}
        if self.traits.own_gradient and isinstance(consume, Backward):
            self.clear_grads()
            returned = run_closure(closure, parameters, None, also, work)
            if returned.value is not None:
                consume.adopt(returned.value, [p.grad for p in parameters])
            return returned

        returned = run_closure(closure, parameters, consume, also, work, self._has_others)
        value, self._weights, self._passive_hooks = (
            returned.value,
            returned.weights,
            returned.passive_hooks,
        )
        if self._first is not None and not same_weights(self._first[1], returned.weights):
            self._note_own_gradient(value)
        elif not returned.terms and self._first is None and set_by_hand(parameters, stamps):
            if not self._autograd_agrees(value, consume):
                self._note_own_gradient(value)
        elif not returned.terms and value is not None:
            if work is not None and work.is_constant and is_number(value) and not has_graph(value):
                self.warn_once(messages.CONSTANT_LOSS)
            else:
                consume_returned(value, parameters, consume)
        return returned

    def _autograd_agrees(self, loss: Any, consume: Consumer) -> bool:
        """With the gradient that the closure has put into `.grad`."""
        grads = [p.grad for p in self.trainable]
        by_hand = self._everything.flatten(grads)
        try:
            consume_returned(loss, self.trainable, consume)
        except RuntimeError as error:  # the loss has no graph, or the closure has used it up
            raise_if_out_of_memory(error)
            for p, grad in zip(self.trainable, grads):
                p.grad = grad if is_number(loss) else None
            return False
        automatic = self._everything.flatten([p.grad for p in self.trainable])
        return bool(torch.dist(by_hand, automatic) <= self.layout.eps**0.5 * automatic.norm())

    def _note_own_gradient(self, loss: Any) -> None:
        self._own_gradient = is_number(loss)
        if not self._own_gradient:
            self.warn_once(messages.GRADIENT_WITHOUT_LOSS)

    def abort(self) -> None:
        self.cache.clear()
        self._everything.write(self._original)
        self._replay.rewind()
