"""One step's view of the user's closure."""

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..linalg.memory import raise_if_out_of_memory
from ..linalg.operator import floats
from ..monitor import messages
from ..prox import Penalty
from .backward import Backward, release
from .call import Call, SideEffects, is_numerical, reduce_call
from .caller import Caller, Group, Recording
from .capture import Closure, Collector
from .grads import set_grad, signed
from .layout import Layout
from .point import LEAST_GRADIENT, Point, Sizes
from .survey import Survey
from .tape import LossTape, Tape
from .traits import TraitsChanged
from .work import WORK_PER_PARAMETER, product_eps

T = TypeVar("T")

_COSTLY = 1e6
_LONG, _FEW = 32, 8  # operations for each parameter, and the fewest that count
_WORTH_TAPING = 3e6  # a few milliseconds of work, which is what recording costs


class Settings:
    """Pickles of release 1 name this class; `checkpoint.format1` reads what they put in it."""


class Objective(Caller):
    """F = closure + weight decay + penalties, as a function of a flat vector.

    The vector holds the parameters that the step's first closure call used.
    """

    groups: list[Group]
    """The parameter group of each tensor in `layout`."""
    decay: Tensor | None
    penalty: Penalty | None

    def __init__(self, closure: Closure | None, groups: Sequence[Group], *others: Any) -> None:
        super().__init__(closure, groups, *others)
        self._settings = _signature(groups)
        self._select(list(range(len(self.trainable))))
        self._tape: Tape | None = None
        self._taped: Point | None = None
        """The last point that came from the tape."""

    def start(self) -> Point | None:
        """The step's first closure call; None if the closure declined to give a loss."""
        if self.penalty is not None:
            self.layout.write(self.penalty.project(self._original))
            self._location = self.layout.read()
        backward = self._recorder(self.recording.survey)
        if self.closure is None:
            if not self.recording.losses:
                self.ranks.check_closure_free(self.trainable)
            backward.adopt_grads(self.recording.losses)
            call = reduce_call(self.ranks, self._everything, backward, SideEffects())
        else:
            try:
                with self.ranks.discovering(self.trainable), self._replay.watching_modules():
                    call = self._call(backward, first=True)
            finally:
                self._replay.end_first_call()
            self._note_work(call.gradient)
            self._sort_out_streams(call)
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

    def resumes(self, point: Point, groups: Sequence[Group], recording: Recording) -> bool:
        """Get ready for another step from `point`, if a new call there would only repeat it."""
        fits = point.backward.keeps_graph or recording.on_demand or not recording.keep_graph
        same = fits and self.repeatable and _signature(groups) == self._settings
        same &= self._is_negated(groups) == self.maximizes
        if not self.ranks.all(same, point.x) or not self.layout.holds(point.x):
            return False
        self._original = point.x if self.layout is self._everything else self._everything.read()
        self._location, self.recording, self.returned = point.x, recording, None
        self.closure_calls = self.evaluations = self.hvps = self.restarts = 0
        self.seconds = 0.0
        self.failures.clear()
        return True

    def evaluate(self, x: Tensor, survey: bool = False) -> Point:
        """Call the closure at x. The result is non-finite also if it raised a numerical error."""
        return self._evaluate(x, self._recorder(survey))

    def value_at(self, x: Tensor, read: Callable[[Sequence[Tensor]], T]) -> tuple[float, T] | None:
        """F at a feasible x, and what is `read` from the closure's terms, without a backward pass.

        None unless the closure only computes its loss. `evaluate` then deals with the rest.
        """
        if not self._only_computes or self._substitute is not None:
            return None
        self.move_to(x := self.layout.stored(x))
        terms = Collector()
        try:
            self.repeat(terms)
            roots = [signed(term, self.maximizes) for term in terms]
            loss, found = sum(float(root.detach()) for root in roots), read(roots)
        except Exception as error:
            # Those two come of a `.grad` that the closure reads only now and then.
            if not (is_numerical(error) or isinstance(error, AttributeError | TypeError)):
                raise
            self._only_computes = False
            return None
        finally:
            release(terms)
        loss += 0.0 if self.decay is None else float((self.decay * x) @ x) / 2
        return loss + (0.0 if self.penalty is None else self.penalty.value(x)), found

    def expect_products(self, always: bool) -> None:
        """At every point from here on, or only at those that `with_graph` is asked for."""
        if self.recording.on_demand == always:
            self.recording = replace(self.recording, on_demand=not always)

    @contextmanager
    def keeping_residuals(self) -> Iterator[None]:
        usual = self.recording
        self.recording = replace(usual, residuals=True, on_demand=True, watch_layers=False)
        try:
            yield
        finally:
            self.recording = replace(usual, residuals=False)

    def with_residuals(self, point: Point) -> Point:
        """The same point, with the closure's own graph. That may take a closure call."""
        if point.backward.retains and not point.backward.layers.seen:
            return point
        return replace(point, backward=self.evaluate(point.x).backward)

    def with_graph(self, point: Point) -> Point:
        """The same point, fit for Hessian-vector products. That may take a closure call."""
        recording, backward = self.recording, point.backward
        # A graph that was kept on a guess may hold kernels without second derivatives.
        has_one = backward.keeps_graph and (recording.watch_layers or not backward.graph_if_linear)
        if has_one or not recording.keep_graph or self.closure is None or self.traits.differenced:
            return point
        again = self._evaluate(point.x, self.new_backward(keep_graph=True))
        return replace(point, backward=again.backward)

    def record_loss(self, point: Point) -> LossTape | None:
        """By a closure call at `point`. None if it has state, or Functions that no tape sees."""
        plain = self.repeatable and not self.traits.custom_functions
        if not self.ranks.all(plain, point.x) or (closure := self.closure) is None:
            return None
        backward = self.new_backward(keep_graph=False)
        tape = LossTape(backward.layers, self.layout.device, self.maximizes)
        usual, self._substitute = self._substitute, None
        self.closure = partial(tape.record, closure)
        try:
            return tape if self._evaluate(point.x, backward).finite else None
        finally:
            self.closure, self._substitute = closure, usual

    @property
    def can_tape(self) -> bool:
        traits = self.traits
        worth_it = traits.frozen_work > max(_WORTH_TAPING, traits.trained_work)
        return worth_it and not (traits.untapeable or traits.differenced or self._has_others)

    @property
    def work(self) -> float:
        """Of an evaluation, in the units of `work.py`."""
        return self.traits.trained_work + (0.0 if self.can_tape else self.traits.frozen_work)

    @property
    def is_costly(self) -> bool:
        """A hundred evaluations more or less would be noticed, as on a GPU they always are."""
        work = self.work + WORK_PER_PARAMETER * self.layout.size
        return work >= _COSTLY or self.layout.device.type != "cpu"

    @property
    def is_long(self) -> bool:
        """Few parameters behind many small operations, as in an ODE solver or a filter."""
        return self.traits.operations >= _LONG * max(_FEW, self.layout.size)

    @contextmanager
    def on_tape(self) -> Iterator[None]:
        """Meanwhile a tape may stand in for the closure. End it with `confirmed`."""
        if not self.can_tape:
            yield
            return
        self._substitute = self._tape or self._record
        try:
            yield
        except TraitsChanged:
            raise
        except Exception as error:
            raise_if_out_of_memory(error)
            if isinstance(
                self._substitute, Tape
            ):  # if the closure raises it too, it will do so again
                self.traits = replace(self.traits, untapeable=True)
                raise TraitsChanged from error
            raise
        finally:
            self._substitute = self._taped = None

    def confirmed(self, point: Point) -> Point:
        """The closure's own word on a point that may come from the tape."""
        self._substitute, taped = None, self._taped
        if taped is None:
            return point
        fails_alone = not taped.finite and self.evaluate(taped.x).finite
        if fails_alone or not _agree(own := self.evaluate(point.x), point):
            self.traits = replace(self.traits, untapeable=True)
            raise TraitsChanged
        return own

    def check_repeatable(self, point: Point, noise: float = 0.0) -> None:
        """Once in a run, see whether a second call at `point` gives the same."""
        if self.traits.compared or self.closure is None:
            return
        self.traits = replace(self.traits, compared=True)
        again = self.evaluate(point.x)
        # The slack is for kernels that sum in no fixed order.
        same_loss = abs(again.loss - point.loss) <= max(noise, point.eps**0.75 * abs(point.loss))
        distance = torch.dist(again.gradient, point.gradient)
        if not same_loss and distance > point.eps**0.5 * point.gradient.norm():
            self.warn_once(messages.UNREPEATABLE)

    def smooth_loss(self, point: Point) -> float:
        return point.loss - (0.0 if self.penalty is None else self.penalty.value(point.x))

    def feasible(self, x: Tensor) -> Tensor:
        return x if self.penalty is None else self.penalty.project(x)

    def rounded(self, x: Tensor) -> Tensor:
        """x as the parameters would store it."""
        return self.layout.stored(x)

    def move_to(self, x: Tensor) -> None:
        if x is not self._location:
            self.layout.write(x)
            self._location = x

    def finish(self, point: Point) -> None:
        """Leave the parameters at `point`, and the closure's gradient there in `.grad`."""
        self.move_to(point.x)
        self._replay.finish()
        own = signed(point.closure_gradient, self.maximizes)
        for p, grad in zip(self.layout.parameters, self.layout.unflatten(own)):
            set_grad(p, grad)

    @property
    def has_loss(self) -> bool:
        return self.closure is not None

    @property
    def is_minimized(self) -> bool:
        """A lower loss is a better point."""
        return True

    @property
    def is_judged(self) -> bool:
        """A closure tells of any point whether it is a better one."""
        return self.has_loss and self.is_minimized

    @property
    def is_separable(self) -> bool:
        """No penalty ties one entry to another."""
        return self.penalty is None or self.penalty.is_separable

    @property
    def positions(self) -> list[int]:
        """Where the tensors of `layout` stand among all the optimizer's parameters."""
        moving = {id(p) for p in self.layout.parameters}
        return [index for index, p in enumerate(self.all_parameters) if id(p) in moving]

    @property
    def product_eps(self) -> float:
        return product_eps(self.trainable, self.traits.kernels)

    @property
    def repeatable(self) -> bool:
        return self._replay.stateless and self._same_parameters

    @property
    def rates(self) -> list[float]:
        """The `lr` of each tensor in `layout`."""
        return [rate_of(group) for group in self.groups]

    def directions(self, v: Tensor) -> list[Tensor]:
        """A flat vector as one tensor per trainable parameter."""
        pieces = dict(zip(self.used, self.layout.unflatten(v)))
        return [
            pieces[i] if i in pieces else torch.zeros_like(p) for i, p in enumerate(self.trainable)
        ]

    def gather(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """The inverse of `directions`."""
        return self.layout.flatten([tensors[i] for i in self.used])

    def _sort_out_streams(self, first: Call) -> None:
        """Numbers that another thread drew must not be drawn again. A second call shows whose."""
        streams = self._replay.doubtful_streams(self.traits.own_streams)
        if not streams or self.ranks.group is not None or not first.used:
            return
        left = self._replay.leave(streams)
        self._first = first.gradient, self._weights
        again = self._call(self.new_backward(keep_graph=False), first=False)
        if not abs(again.loss - first.loss) <= 4 * self._everything.eps * abs(first.loss):
            self._replay.resume(left)
            self.traits = replace(self.traits, own_streams=[*self.traits.own_streams, *streams])

    def _recorder(self, survey: bool) -> Backward:
        recording = self.recording
        backward = self.new_backward(keep_graph=recording.keep_graph and not recording.on_demand)
        backward.keeps_residuals = recording.residuals
        backward.graph_if_linear = recording.on_demand and recording.watch_layers
        backward.survey = Survey(self.trainable, not recording.keep_graph) if survey else None
        return backward

    def _evaluate(self, x: Tensor, backward: Backward) -> Point:
        self.move_to(x if x is self._location else self.layout.stored(x))
        with self.second_order() if backward.keeps_graph else nullcontext():
            call = self._call(backward, first=False)
        self._same_parameters &= call.used == self.used or call.effects.failed
        point = self._point(self._location, call.loss, self._restrict(call.gradient), backward)
        if isinstance(self._substitute, Tape):
            self._taped = point
        elif self._substitute is not None and not call.effects.failed:
            self._substitute = self._tape
        return point

    def _record(self) -> Any:
        assert self.closure is not None
        self._tape, tape = None, Tape(self.trainable, self.layout.device)
        result, self._tape = tape.record(self.closure), tape
        return result

    def _select(self, used: list[int]) -> None:
        self.used, self._same_parameters = used, True
        self.groups = [self._entries[i][1] for i in used]
        whole = len(used) == len(self.trainable)
        self.layout = self._everything if whole else Layout([self.trainable[i] for i in used])
        decays = [float(group["weight_decay"]) for group in self.groups]
        self.decay = self.layout.spread(decays) if any(decays) else None
        entries = [(group["prox"], p) for group, p in zip(self.groups, self.layout.parameters)]
        held = [self.traits.masked.get(self._keys[i]) for i in used]
        smooth = all(prox is None for prox, _ in entries) and all(mask is None for mask in held)
        self.penalty = None if smooth else Penalty(entries, held)

    def _restrict(self, vector: Tensor) -> Tensor:
        if self.layout is self._everything:
            return vector
        pieces = vector.split(self._everything.sizes)
        return torch.cat([pieces[i] for i in self.used]).to(self.layout.device, self.layout.dtype)

    def _point(self, x: Tensor, loss: float, closure_gradient: Tensor, backward: Backward) -> Point:
        gradient, ridge = closure_gradient, []
        if self.decay is not None:
            shrinkage = self.decay * x
            gradient, ridge = gradient + shrinkage, [shrinkage @ x]
        # Many points are never asked for their sizes, but on a GPU the wait would cost more.
        unread = [] if x.is_cpu else Sizes.unread(x, gradient)
        size, *numbers = floats(vector_norm(gradient), *ridge, *unread)
        loss, subgradient = loss + sum(numbers[: len(ridge)]) / 2, gradient
        if self.penalty is not None and math.isfinite(size):
            loss += self.penalty.value(x)
            subgradient = self.penalty.subgradient(x, gradient)
            size = float(subgradient.norm())
        size = 0.0 if size < LEAST_GRADIENT else size
        eps = max([self.layout.eps, *(torch.finfo(term.dtype).eps for term in backward.losses)])
        if any(root.grad_fn for root in backward.roots):
            weakref.finalize(backward, release, backward.terms).atexit = False
        point = Point(x, loss, gradient, subgradient, size, eps, closure_gradient, backward)
        if unread:
            vars(point)["sizes"] = Sizes(*numbers[len(ridge) :])
        return point


def solves_in_one_step(group: Group) -> bool:
    return group.get("max_iter") is not None or group.get("max_eval") is not None


def rate_of(group: Group) -> float:
    """An `lr` that was meant for LBFGS would keep a solve from its end."""
    return float(group["lr"] > 0 if solves_in_one_step(group) else group["lr"])


def _signature(groups: Sequence[Group]) -> list[Any]:
    """What must stay the same for an objective to serve another step."""
    return [
        (
            id(p),
            p.requires_grad,
            id(group),
            not group.get("lr", 1),
            float(group["weight_decay"]),
            group["prox"],
        )
        for group in groups
        for p in group["params"]
    ]


def _agree(a: Point, b: Point) -> bool:
    same_loss = abs(a.loss - b.loss) <= 4 * a.eps * abs(a.loss)
    return same_loss and bool(torch.dist(a.gradient, b.gradient) <= 0.1 * a.gradient.norm())
