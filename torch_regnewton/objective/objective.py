"""One step's view of the user's closure."""

import math
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..monitor.warnings import warn
from ..prox import Penalty
from .backward import Backward, release
from .capture import CLOSURE_EXAMPLE, Closure, Consumer, Handlers, run_closure
from .grads import set_grad
from .layout import Layout
from .point import Findings, Point
from .ranks import Ranks
from .replay import Replay
from .sparse import Transposes

Group = dict[str, Any]


@dataclass
class Settings:
    """What outlives a step but is not saved: options, and caches that can be rebuilt."""

    low_memory: bool
    tuned: bool
    ranks: Ranks
    gauss_newton: bool = False
    cache: dict[str, Any] = field(default_factory=dict)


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
        self, closure: Closure | None, groups: Sequence[Group], settings: Settings, found: Findings
    ) -> None:
        self.closure, self.settings, self.findings = closure, settings, found
        self.ranks = settings.ranks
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

    def start(self, also: Handlers | None = None) -> Point | None:
        """The step's first closure call; None if the closure declined to give a loss."""
        if self.penalty is not None:
            self.layout.write(self.penalty.project(self._original))
            self._location = self.layout.read()
        backward = self.new_backward(keep_graph=not self.settings.low_memory)
        if self.closure is None:
            backward.adopt_grads()
        else:
            watchers = {**self._taps(backward), **self._replay.handlers(), **(also or {})}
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

    def evaluate(self, x: Tensor, also: Handlers | None = None) -> Point:
        """Call the closure at x. The result may be non-finite."""
        self.move_to(x)
        if self.layout.eps > torch.finfo(x.dtype).eps:
            self._location = self.layout.read()
        backward = self.new_backward(keep_graph=not self.settings.low_memory)
        with self._sharing_failure():
            self.repeat(backward, {**self._taps(backward), **(also or {})})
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

    def forget(self) -> None:
        """Drop what was learned of an objective that has changed, perhaps in its features."""
        self.settings.cache.clear()
        self.findings.checks_passed = 0

    def abort(self) -> None:
        self._everything.write(self._original)
        self._replay.rewind()

    @property
    def repeatable(self) -> bool:
        return self._replay.stateless and self._same_parameters

    def switch_to_differences(self, cause: str) -> None:
        cause = cause.splitlines()[0].rstrip(".")
        if self.closure is None:
            raise RuntimeError(f"Curvature needs a closure here, because {cause}:{CLOSURE_EXAMPLE}")
        self.findings.differenced = True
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
        found = self.findings
        return Backward(
            self.trainable,
            keep_graph=keep_graph,
            plain=found.differenced,
            inspect=not found.inspected,
            transposes=self.settings.cache.setdefault("transposes", Transposes()),
        )

    def _note_inspection(self, backward: Backward, like: Tensor) -> None:
        found = self.findings
        if found.inspected or self.ranks.all(not backward.losses, like):
            return
        found.inspected = True
        if not self.ranks.all(not backward.custom_functions, like):
            found.custom_functions = ", ".join(sorted(backward.custom_functions)) or "a Function"
        if not self.ranks.all(not backward.plain, like):
            self.switch_to_differences("reentrant checkpointing has no second derivative")

    def _taps(self, backward: Backward) -> Handlers:
        possible = self.findings.linear and not self.findings.differenced
        wanted = possible and self.settings.tuned and not self.settings.gauss_newton
        return backward.taps.handlers() if wanted else {}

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
