"""One step's view of the user's closure."""

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..monitor import messages
from ..monitor.warnings import warn
from ..prox import Penalty
from ..prox.pinned import can_pin
from .backward import Backward, release
from .call import Call, Conduct, end_other_ranks, is_number, reduce_call, same_weights
from .capture import Closure, Consumer, Handlers, consume_returned, run_closure
from .edits import edit_of, is_untouched, set_by_hand, stamp_grads
from .failures import Failures, is_numerical, on_another_rank
from .grads import set_grad
from .hooks import has_accumulator_hooks, hooks_registered
from .layout import Layout
from .masks import Masks
from .point import Point
from .ranks import Ranks
from .replay import Replay
from .sparse import Transposes
from .traits import ClosureTraits, TraitsChanged

Group = dict[str, Any]


@dataclass(frozen=True)
class Recording:
    """What a closure call must leave behind for the curvature."""

    keep_graph: bool
    watch_layers: bool
    takes_prox: bool = True
    """The method can hold entries fixed."""


class Settings:
    """Pickles of release 1 name this class; `checkpoint.format1` reads what they put in it."""


class Objective:
    """F = closure + weight decay + penalties, as a function of a flat vector.

    The vector holds the parameters that the step's first closure call used.
    """

    layout: Layout
    groups: list[Group]
    """The parameter group of each tensor in `layout`."""
    decay: Tensor | None
    penalty: Penalty | None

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
        self.closure_calls = self.hvps = 0
        self.returned: Any = None
        self._entries = [
            (p, group) for group in groups for p in group["params"] if p.requires_grad and p.numel()
        ]
        if not self._entries:
            raise RuntimeError("Every parameter is frozen. Set requires_grad=True on some of them.")
        self.trainable = [p for p, _ in self._entries]
        self._everything = Layout(self.trainable)
        self._original = self._location = self._everything.read()
        trainable = set(map(id, self.trainable))
        self._keys = [str(i) for i, p in enumerate(self.all_parameters) if id(p) in trainable]
        self._first: tuple[Tensor, list[Tensor]] | None = None
        """The first call's gradient, and the weights that it passed to backward()."""
        self._weights: list[Tensor] = []
        self._own_gradient = False
        self._replay = Replay(self._everything.device)
        self._select(list(range(len(self.trainable))))

    def start(self) -> Point | None:
        """The step's first closure call; None if the closure declined to give a loss."""
        if self.penalty is not None:
            self.layout.write(self.penalty.project(self._original))
            self._location = self.layout.read()
        backward = self.new_backward(keep_graph=self.recording.keep_graph)
        if self.closure is None:
            backward.adopt_grads()
            call = reduce_call(self.ranks, self._everything, backward, Conduct())
        else:
            try:
                with self.ranks.discovering():
                    call = self._call(backward, first=True)
            finally:
                self._replay.end_first_call()
        self._first = call.gradient, self._weights
        loss, gradient, used = call.loss, call.gradient, call.used
        self._note_inspection(backward, gradient)
        if not used:
            if self.ranks.all(not backward.losses, gradient):
                return None
            raise RuntimeError(
                "The loss does not depend on any of this optimizer's parameters. Compute it inside "
                "the closure, from the parameters that were passed to the optimizer:"
                + messages.CLOSURE_EXAMPLE
            )
        if used != self.used:
            self._select(used)
            self._location, gradient = self.layout.read(), self._restrict(gradient)
        return self._point(self._location, loss, gradient, backward)

    def resume(self, point: Point, previous: "Objective") -> Point | None:
        """Start from the previous step's last evaluation, if a new call would only repeat it."""
        same = previous.repeatable and self._signature() == previous.signature
        if not self.ranks.all(same, point.x):
            return None
        self._select(previous.used)
        self._first = previous._first
        self._location = self.layout.read()
        return point if torch.equal(self._location, point.x) else None

    def evaluate(self, x: Tensor) -> Point:
        """Call the closure at x. The result is non-finite also if it raised a numerical error."""
        self.move_to(x)
        if self.layout.eps > torch.finfo(x.dtype).eps:
            self._location = self.layout.read()
        backward = self.new_backward(keep_graph=self.recording.keep_graph)
        call = self._call(backward, first=False)
        self._same_parameters &= call.used == self.used or call.conduct.failed
        return self._point(self._location, call.loss, self._restrict(call.gradient), backward)

    def repeat(self, consume: Consumer, also: Handlers | None = None) -> Any:
        """Call the closure again, with the first call's random draws and statistics."""
        self._replay.rewind()
        for p in self.trainable:
            p.grad = None
        return self._run(consume, also or {})

    def check_repeatable(self, point: Point) -> None:
        """Once in a run, see whether a second call at `point` gives the same."""
        if self.traits.compared:
            return
        self.traits = replace(self.traits, compared=True)
        again = self.evaluate(point.x)
        # The slack is for kernels that sum in no fixed order.
        same_loss = abs(again.loss - point.loss) <= point.eps**0.75 * abs(point.loss)
        distance = torch.dist(again.gradient, point.gradient)
        if not same_loss and distance > point.eps**0.5 * point.gradient.norm():
            self.warn_once(messages.UNREPEATABLE)

    def smooth_loss(self, point: Point) -> float:
        return point.loss - (0.0 if self.penalty is None else self.penalty.value(point.x))

    def feasible(self, x: Tensor) -> Tensor:
        return x if self.penalty is None else self.penalty.project(x)

    def rounded(self, x: Tensor) -> Tensor:
        """x as the parameters would store it."""
        return self.layout.flatten(self.layout.unflatten(x))

    def move_to(self, x: Tensor) -> None:
        if x is not self._location:
            self.layout.write(x)
            self._location = x

    def finish(self, point: Point) -> None:
        """Leave the parameters at `point`, and the closure's gradient there in `.grad`."""
        self.move_to(point.x)
        self._replay.finish()
        self.signature = self._signature()
        for p, grad in zip(self.layout.parameters, self.layout.unflatten(point.closure_gradient)):
            set_grad(p, grad)

    def abort(self) -> None:
        self._everything.write(self._original)
        self._replay.rewind()

    @property
    def has_loss(self) -> bool:
        return self.closure is not None

    @property
    def is_minimized(self) -> bool:
        """A lower loss is a better point."""
        return True

    @property
    def positions(self) -> list[int]:
        """Where the tensors of `layout` stand among all the optimizer's parameters."""
        moving = {id(p) for p in self.layout.parameters}
        return [index for index, p in enumerate(self.all_parameters) if id(p) in moving]

    @property
    def repeatable(self) -> bool:
        return self._replay.stateless and self._same_parameters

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

    def per_parameter(self, option: str) -> Tensor:
        """A group option, for each entry of the flat vector."""
        return self.layout.spread([float(group[option]) for group in self.groups])

    def directions(self, v: Tensor) -> list[Tensor]:
        """A flat vector as one tensor per trainable parameter."""
        pieces = dict(zip(self.used, self.layout.unflatten(v)))
        return [
            pieces[i] if i in pieces else torch.zeros_like(p) for i, p in enumerate(self.trainable)
        ]

    def gather(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """The inverse of `directions`."""
        return self.layout.flatten([tensors[i] for i in self.used])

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
        if not complete:
            self.warn_once(messages.EDITED_GRADIENT)
        if masks is not None:
            self.traits = replace(self.traits, masked=masks)
            raise TraitsChanged

    def _run(self, consume: Consumer, also: Handlers) -> Any:
        """The terms are what the closure back-propagates, or its return value if it never does."""
        assert self.closure is not None
        self.closure_calls += 1
        parameters, stamps = self.trainable, stamp_grads(self.trainable)
        if self.traits.own_gradient and isinstance(consume, Backward):
            for p in parameters:
                p.grad = None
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
        by_hand = self._everything.flatten([p.grad for p in self.trainable])
        try:
            consume_returned(loss, self.trainable, consume)
        except RuntimeError:  # the loss has no graph, or the closure has used it up
            return False
        automatic = self._everything.flatten([p.grad for p in self.trainable])
        return bool(torch.dist(by_hand, automatic) <= self.layout.eps**0.5 * automatic.norm())

    def _note_own_gradient(self, loss: Any) -> None:
        self._own_gradient = is_number(loss)
        if not self._own_gradient:
            self.warn_once(messages.GRADIENT_WITHOUT_LOSS)

    def _select(self, used: list[int]) -> None:
        self.used, self._same_parameters = used, True
        self.groups = [self._entries[i][1] for i in used]
        whole = len(used) == len(self.trainable)
        self.layout = self._everything if whole else Layout([self.trainable[i] for i in used])
        decays = any(group["weight_decay"] for group in self.groups)
        self.decay = self.per_parameter("weight_decay") if decays else None
        entries = [(group["prox"], p) for group, p in zip(self.groups, self.layout.parameters)]
        held = [self.traits.masked.get(self._keys[i]) for i in used]
        smooth = all(prox is None for prox, _ in entries) and all(mask is None for mask in held)
        self.penalty = None if smooth else Penalty(entries, held)

    def _signature(self) -> list[Any]:
        return [(id(p), float(group["weight_decay"]), group["prox"]) for p, group in self._entries]

    def _restrict(self, vector: Tensor) -> Tensor:
        if self.layout is self._everything:
            return vector
        pieces = vector.split(self._everything.sizes)
        return torch.cat([pieces[i] for i in self.used]).to(self.layout.device, self.layout.dtype)

    def _point(self, x: Tensor, loss: float, closure_gradient: Tensor, backward: Backward) -> Point:
        gradient = closure_gradient
        if self.decay is not None:
            shrinkage = self.decay * x
            loss, gradient = loss + float(shrinkage @ x) / 2, gradient + shrinkage
        subgradient, size = gradient, float(gradient.norm())
        if self.penalty is not None and math.isfinite(size):
            loss += self.penalty.value(x)
            subgradient = self.penalty.subgradient(x, gradient)
            size = float(subgradient.norm())
        eps = max([self.layout.eps, *(torch.finfo(term.dtype).eps for term in backward.losses)])
        weakref.finalize(backward, release, backward.roots).atexit = False
        return Point(x, loss, gradient, subgradient, size, eps, closure_gradient, backward)
