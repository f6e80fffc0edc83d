"""The table of engines. The first that applies, and whose turn it is, takes the step."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from ..iteration.context import Outcome
from ..iteration.learning_rate import has_lr
from ..objective.caller import Group, Recording
from ..objective.point import Point
from ..objective.watch import Needs
from . import schedule
from .closure_free import ClosureFree, ClosureFreeState
from .detours.corners import Corners
from .detours.saturation import Saturation
from .detours.trend import Trend
from .glm.engine import Glm
from .least_squares.engine import LeastSquares
from .minibatch.engine import BatchesState, Minibatch, ShortStep
from .minibatch.step import MinibatchState
from .minibatch.watched import needs_of
from .newton import Newton
from .protocol import Declined, Engine, Moved, OnBatch, Then
from .secant.engine import Secant
from .separate_fits import SeparateFits
from .state import Choice, RunState
from .step import CurrentStep

ENGINES: list[type[Engine[Any]]] = [
    ClosureFree,
    Minibatch,
    Saturation,
    Corners,
    Trend,
    ShortStep,
    Glm,
    LeastSquares,
    SeparateFits,
    Newton,
    Secant,
]
_WAITING = "it waits for its turn, while cheaper iterations gain as much for their cost"


class Selection:
    """The engines of one step, and the record of the choice among them."""

    def __init__(self, step: CurrentStep) -> None:
        self._step, saved = step, step.run.engines
        stands_in = step.task.method.adaptive is not None
        self._engines = [
            kind(step, saved.get(kind.name) or _blank(kind.State))
            for kind in ENGINES
            if stands_in or kind.serves_any_method
        ]
        self._declined = dict(step.run.choice.declined)
        self._turns = dict(step.run.choice.turns)
        self._reason = step.run.choice.reason
        self._asked: set[str] = set()

    def needs_point(self) -> bool:
        return all(engine.needs_point() for engine in self._engines)

    def recording(self, usual: Recording) -> Recording:
        return next(filter(None, (engine.recording(usual) for engine in self._engines)), usual)

    def run(self) -> Outcome | OnBatch:
        """Go down the table. If nothing else ends the step, the last engine that waits does."""
        row, waiting, forced = 0, len(self._engines), False
        while True:
            if row == len(self._engines):
                row, forced = waiting, True
            engine = self._engines[row]
            if not forced and (reason := engine.obstacle() or self._wait(engine)):
                self._declined[engine.name] = reason
                row, waiting = row + 1, row if reason is _WAITING else waiting
                continue
            self._step.is_last_resort = forced
            result, forced = self._run(engine, self._engines[:row]), False
            if isinstance(result, OnBatch):
                return result
            if isinstance(result, Declined) or result.then is Then.NEXT:
                row += 1
            elif result.then is Then.END:
                if waiting >= row or not self._is_due(self._engines[waiting]):
                    return result.outcome
                row = waiting

    def observe(self, outcome: Outcome) -> None:
        for engine in self._engines:
            engine.observe(outcome)

    def sees_a_way_on(self, point: Point) -> bool:
        return any(engine.sees_a_way_on(point) for engine in self._engines)

    @property
    def states(self) -> dict[str, Any]:
        return {e.name: e.state for e in self._engines if e.state is not _blank(e.State)}

    @property
    def choice(self) -> Choice:
        return Choice(self._step.engine, self._declined, self._turns, self._reason)

    def _wait(self, engine: Engine[Any]) -> str | None:
        if (terms := engine.terms()) is None:
            return None
        turn = self._turns.get(engine.name) or schedule.first_turn(terms)
        if not self._step.context.continued and engine.name not in self._asked:
            turn = schedule.after_change(turn, terms)
        self._asked.add(engine.name)
        self._turns[engine.name] = turn
        return _WAITING if turn.wait > 0 else None

    def _is_due(self, engine: Engine[Any]) -> bool:
        """Within this step. With lr, a step is one move that can be scaled."""
        has_room = not (self._step.task.brief or has_lr(self._step.objective))
        return has_room and self._turns[engine.name].wait <= 0

    def _run(self, engine: Engine[Any], above: list[Engine[Any]]) -> Moved | Declined | OnBatch:
        step, turns, name = self._step, self._turns, engine.name
        spent, iterations = step.cost if step.has_begun else 0, step.task.journal.iterations
        recorded = len(iterations)
        result, terms = engine.run(), engine.terms()
        if isinstance(result, Declined):
            self._declined[name] = result.reason
            if terms and name in turns:
                turns[name] = schedule.giving_way(turns[name], terms.wait_factor * terms.trial)
            return result
        self._declined.pop(name, None)
        step.engine, self._reason = name, engine.reason
        if isinstance(result, Moved):
            if len(iterations) == recorded:
                step.record(name, result.outcome)
            gain = schedule.log_gain(step.point, result.outcome.point)
            cost = result.cost or step.cost - spent
            for other in turns.keys() & (other.name for other in above):
                turns[other] = schedule.after_rival(turns[other], gain, cost)
            if terms and name in turns:
                turns[name] = schedule.after_move(turns[name], terms, gain, cost)
            step.point = result.outcome.point
        return result


def watch_needs(
    groups: Sequence[Group], run: RunState, told: bool | None, without_trials: bool
) -> Needs:
    """What `watch()` must keep of the coming backward(), which decides between the first two rows.

    `told` is the user's `minibatch`. The options may allow Newton steps `without_trials`.
    """
    free: ClosureFreeState = run.engines.get(ClosureFree.name) or ClosureFreeState()
    batches = (run.engines.get(Minibatch.name) or BatchesState()).minibatch
    if batches is None:
        full = free.forecast is not None
    else:
        full = batches.repeats_its_loss and not free.cornered
    if told is False or (told is None and full and without_trials):
        return Needs(graph=True)
    return needs_of(groups, batches or MinibatchState())


_blank: Callable[[Any], Any] = functools.cache(lambda kind: kind())
"""The one state of each kind that has learned nothing, and so need not be saved."""
