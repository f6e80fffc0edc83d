"""One step's view of the user's closure."""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..monitor.messages import CLOSURE_EXAMPLE
from ..monitor.warnings import warn
from ..prox import Penalty
from .backward import Backward, release
from .capture import Closure, Consumer, Handlers, run_closure
from .grads import set_grad
from .layout import Layout
from .point import Point
from .ranks import Ranks
from .replay import Replay
from .sparse import Transposes

Group = dict[str, Any]


@dataclass(frozen=True)
class Recording:
    """What a closure call must leave behind for the curvature."""

    keep_graph: bool
    watch_layers: bool


@dataclass(frozen=True)
class ClosureTraits:
    """What a run has found out about its closure. It is saved, so a resumed run knows the same."""

    inspected: bool = False
    custom_functions: str = ""
    """Those whose second derivatives need checking from time to time."""
    differenced: bool = False
    """Autograd's curvature cannot be had or trusted."""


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
    ) -> None:
        """`cache` outlives the step. It holds only what can be rebuilt from the closure's data."""
        self.closure, self.recording, self.traits = closure, recording, traits
        self.ranks, self.cache = ranks, cache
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
        else:
            watchers = {**self._layer_handlers(backward), **self._replay.handlers()}
            try:
                with self.ranks.discovering(), self._sharing_failure():
                    self.returned = self._run(backward, watchers)
            finally:
                self._replay.end_first_call()
        loss, gradient, used = self._reduce(backward)
        self._note_inspection(backward, gradient)
        if not used:
            if self.ranks.all(not backward.losses, gradient):
                return None
            raise RuntimeError(
                "The loss does not depend on any of this optimizer's parameters. Compute it inside "
                "the closure, from the parameters that were passed to the optimizer:"
                + CLOSURE_EXAMPLE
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
        self._location = self.layout.read()
        return point if torch.equal(self._location, point.x) else None

    def evaluate(self, x: Tensor) -> Point:
        """Call the closure at x. The result may be non-finite."""
        self.move_to(x)
        if self.layout.eps > torch.finfo(x.dtype).eps:
            self._location = self.layout.read()
        backward = self.new_backward(keep_graph=self.recording.keep_graph)
        with self._sharing_failure():
            self.repeat(backward, self._layer_handlers(backward))
        loss, gradient, used = self._reduce(backward)
        self._same_parameters &= used == self.used
        return self._point(self._location, loss, self._restrict(gradient), backward)

    def repeat(self, consume: Consumer, also: Handlers | None = None) -> Any:
        """Call the closure again, with the first call's random draws and statistics."""
        self._replay.rewind()
        for p in self.trainable:
            p.grad = None
        return self._run(consume, also or {})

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
            raise RuntimeError(f"Curvature needs a closure here, because {cause}:{CLOSURE_EXAMPLE}")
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
        if not self.ranks.all(not backward.plain, like):
            self.switch_to_differences("reentrant checkpointing has no second derivative")

    def _layer_handlers(self, backward: Backward) -> Handlers:
        wanted = self.recording.watch_layers and not self.traits.differenced
        return backward.layers.handlers() if wanted else {}

    def _run(self, consume: Consumer, also: Handlers) -> Any:
        assert self.closure is not None
        self.closure_calls += 1
        return run_closure(self.closure, self.trainable, consume, also)

    def _select(self, used: list[int]) -> None:
        self.used, self._same_parameters = used, True
        self.groups = [self._entries[i][1] for i in used]
        whole = len(used) == len(self.trainable)
        self.layout = self._everything if whole else Layout([self.trainable[i] for i in used])
        decays = any(group["weight_decay"] for group in self.groups)
        self.decay = self.per_parameter("weight_decay") if decays else None
        entries = [(group["prox"], p) for group, p in zip(self.groups, self.layout.parameters)]
        self.penalty = Penalty(entries) if any(prox is not None for prox, _ in entries) else None

    def _signature(self) -> list[Any]:
        return [(id(p), float(group["weight_decay"]), group["prox"]) for p, group in self._entries]

    def _restrict(self, vector: Tensor) -> Tensor:
        if self.layout is self._everything:
            return vector
        pieces = vector.split(self._everything.sizes)
        return torch.cat([pieces[i] for i in self.used]).to(self.layout.device, self.layout.dtype)

    @contextmanager
    def _sharing_failure(self) -> Iterator[None]:
        """If the closure raises, tell the ranks that wait in `_reduce`."""
        try:
            yield
        except Exception:
            if self.ranks.group is not None:
                message = self._original.new_zeros(self._everything.size + 2 + len(self.trainable))
                message[self._everything.size] = 1
                with suppress(RuntimeError):  # the group itself may be what failed
                    self.ranks.mean(message)
            raise

    def _reduce(self, backward: Backward) -> tuple[float, Tensor, list[int]]:
        """Loss, gradient and the positions of the parameters in use, over all ranks."""
        gradient = self._everything.flatten(backward.gradients)
        loss = sum(map(float, backward.losses), 0.0)
        flags = [float(part is not None) for part in backward.gradients]
        backward.gradients = []
        if self.ranks.group is not None:
            tail = gradient.new_tensor([0.0, loss, *flags])
            mean = self.ranks.mean(torch.cat([gradient, tail]))
            gradient, tail = mean.split([len(gradient), len(tail)])
            failed, loss, *flags = tail.tolist()
            if failed:
                raise RuntimeError("The closure raised an exception on another rank; see its log.")
        return loss, gradient, [index for index, flag in enumerate(flags) if flag]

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
