"""Call the user's closure, and deal with whatever it does besides computing a loss."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..monitor import messages
from ..monitor.warnings import warn
from ..prox.pinned import can_pin
from .backward import Backward
from .call import Call, Conduct, end_other_ranks, is_number, reduce_call, same_weights
from .capture import Closure, Consumer, Handlers, consume_returned, run_closure
from .edits import edit_of, is_untouched, set_by_hand, stamp_grads
from .failures import Failures, is_numerical, on_another_rank
from .hooks import has_accumulator_hooks, hooks_registered
from .layout import Layout
from .masks import Masks
from .ranks import Ranks
from .replay import Replay
from .sparse import Transposes
from .traits import ClosureTraits, TraitsChanged

Group = dict[str, Any]

_MAX_RESTARTS = 3  # a fixed mask is whole by then, so this one changes from call to call


@dataclass(frozen=True)
class Recording:
    """What a closure call must leave behind for the curvature."""

    keep_graph: bool
    watch_layers: bool
    takes_prox: bool = True
    """The method can hold entries fixed."""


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
        self.failures = Failures()
        self.all_parameters = [p for group in groups for p in group["params"]]
        self.closure_calls = self.hvps = self.restarts = 0
        self.returned: Any = None
        self._entries = [
            (p, group) for group in groups for p in group["params"] if p.requires_grad and p.numel()
        ]
        if not self._entries:
            raise RuntimeError("Every parameter is frozen. Set requires_grad=True on some of them.")
        self.trainable = [p for p, _ in self._entries]
        self.layout = self._everything = Layout(self.trainable)
        self._original = self._location = self._everything.read()
        trainable = set(map(id, self.trainable))
        self._keys = [str(i) for i, p in enumerate(self.all_parameters) if id(p) in trainable]
        self._first: tuple[Tensor, list[Tensor]] | None = None
        """The first call's gradient, and the weights that it passed to backward()."""
        self._weights: list[Tensor] = []
        self._own_gradient = False
        self._replay = Replay(self._everything.device)

    def repeat(self, consume: Consumer, also: Handlers | None = None) -> Any:
        """Call the closure again, with the first call's random draws and statistics."""
        self._replay.rewind()
        self.clear_grads()
        return self._run(consume, also or {})

    def clear_grads(self) -> None:
        """A closure with a gradient of its own may expect a tensor to write it into."""
        for p in self.trainable:
            keep = self.traits.own_gradient and p.grad is not None
            p.grad = torch.zeros_like(p) if keep else None

    def switch_to_differences(self, cause: str) -> None:
        cause = cause.splitlines()[0].rstrip(".")
        if self.closure is None:
            raise RuntimeError(
                f"Curvature needs a closure here, because {cause}:{messages.CLOSURE_EXAMPLE}"
            )
        self.traits = replace(self.traits, differenced=True)
        warn(
            f"Differencing gradients to get curvature, because {cause}. This is slower and less "
            "exact; a twice-differentiable form of that operation avoids it."
        )

    def new_backward(self, *, keep_graph: bool) -> Backward:
        return Backward(
            self.trainable,
            keep_graph=keep_graph,
            plain=self.traits.differenced,
            inspect=not self.traits.inspected,
            transposes=self.cache.setdefault("transposes", Transposes()),
        )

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

    def _layer_handlers(self, backward: Backward) -> Handlers:
        wanted = self.recording.watch_layers and not self.traits.differenced
        return backward.layers.handlers() if wanted else {}

    def _call(self, backward: Backward, first: bool) -> Call:
        """The closure's loss and gradient here, once its conduct has been dealt with."""
        handlers, failure, hooks = self._layer_handlers(backward), None, hooks_registered()
        try:
            if first:
                self.returned = self._run(backward, {**handlers, **self._replay.handlers()})
            else:
                self.repeat(backward, handlers)
        except Exception as error:
            if first or not is_numerical(error):
                end_other_ranks(self.ranks, self._everything)
                raise
            failure = error
        if hooks_registered() > hooks:
            backward.custom_functions.add("a gradient hook")
        location, untouched = self.layout.read(), is_untouched(self.trainable, backward.gradients)
        conduct = Conduct(
            failed=failure is not None,
            edited=not untouched or (first and bool(self.traits.masked)),
            own_gradient=self._own_gradient,
            moved=not torch.equal(location, self._location) and bool(location.isfinite().all()),
        )
        call = reduce_call(self.ranks, self._everything, backward, conduct)
        local, backward.gradients = backward.gradients, []
        if call.conduct.failed:
            self._location = location
            self.failures.add(failure or on_another_rank())
            return replace(call, loss=math.nan, gradient=call.gradient.fill_(math.nan))
        self.failures.clear()
        if call.conduct.own_gradient:
            self.traits = replace(self.traits, own_gradient=True)
            self.switch_to_differences("the closure sets .grad, or passes a gradient to backward()")
            raise TraitsChanged
        if call.conduct.moved:
            self._location = location
            self.warn_once(messages.MOVES_PARAMETERS)
        if call.conduct.edited:
            self._follow_edit(self._everything.flatten(local))
        return call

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

    def _run(self, consume: Consumer, also: Handlers) -> Any:
        """The terms are what the closure back-propagates, or its return value if it never does."""
        assert self.closure is not None
        self.closure_calls += 1
        parameters, stamps = self.trainable, stamp_grads(self.trainable)
        if self.traits.own_gradient and isinstance(consume, Backward):
            self.clear_grads()
            value = run_closure(self.closure, parameters, None, also).value
            if value is not None:
                consume.adopt(value, [p.grad for p in parameters])
            return value

        returned = run_closure(self.closure, parameters, consume, also)
        value, self._weights = returned.value, returned.weights
        if self._first is not None and not same_weights(self._first[1], returned.weights):
            self._note_own_gradient(value)
        elif not returned.terms and self._first is None and set_by_hand(parameters, stamps):
            if not self._autograd_agrees(value, consume):
                self._note_own_gradient(value)
        elif not returned.terms and value is not None:
            consume_returned(value, parameters, consume)
        return value

    def _autograd_agrees(self, loss: Any, consume: Consumer) -> bool:
        """With the gradient that the closure has put into `.grad`."""
        grads = [p.grad for p in self.trainable]
        by_hand = self._everything.flatten(grads)
        try:
            consume_returned(loss, self.trainable, consume)
        except RuntimeError:  # the loss has no graph, or the closure has used it up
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
        self._everything.write(self._original)
        self._replay.rewind()
