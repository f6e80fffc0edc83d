"""The table of engines: who is chosen, who waits, and what is recorded of the others."""

import ast
import math
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from helpers import (
    classification,
    cross_entropy,
    linear,
    network,
    rosenbrock,
    through_a_file,
    variable,
)

import torch_regnewton as rn
from torch_regnewton.engines import schedule
from torch_regnewton.engines.protocol import Declined, Engine, Moved, Terms
from torch_regnewton.engines.select import ENGINES
from torch_regnewton.engines.state import Turn
from torch_regnewton.iteration.context import Outcome

X, y = classification()


@dataclass(frozen=True)
class Count:
    steps: int = 0


class Halving(Engine):
    """Halves x for as long as that lowers the loss."""

    name, State = "halving", Count

    def obstacle(self):
        return "x is too long" if len(self.step.point.x) > 3 else None

    def run(self):
        end = self.step.objective.evaluate(self.step.point.x / 2)
        if not end.loss < self.step.point.loss:
            return Declined("half of x is no better")
        self.state = Count(self.state.steps + 1)
        return Moved(Outcome(end, curvature=self.name))


@pytest.fixture
def first_row():
    rows = list(ENGINES)
    yield lambda kind: ENGINES.insert(0, kind)
    ENGINES[:] = rows


def test_a_new_engine_is_chosen_is_saved_and_gives_way(first_row):
    first_row(Halving)
    x, reports = variable([16.0, 16.0]), []
    optimizer, loss = rn.RegNewton([x], logger=reports.append), lambda: (x - 2).cosh().sum()
    optimizer.step(loss)
    resumed = rn.RegNewton([x], logger=reports.append)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert resumed.minimize(loss).converged and x.tolist() == [2, 2]
    assert [report.curvature for report in reports[:3]] == ["halving"] * 3
    assert resumed._run.engines["halving"] == Count(3)


def test_a_new_engine_cannot_end_a_run_at_a_wrong_answer(first_row):
    first_row(Halving)
    x = variable([20.0, 28.0])
    optimizer = rn.RegNewton([x])
    assert optimizer.minimize(lambda: (x - 2).cosh().sum()).converged
    assert x.tolist() == pytest.approx([2, 2])
    assert optimizer._run.choice.declined["halving"] == "half of x is no better"


def test_an_engine_that_gains_little_gets_ever_fewer_turns(first_row):
    turns = []

    class Idle(Engine):
        name = "idle"

        def obstacle(self):
            return None

        def terms(self):
            return Terms(first_wait=10, trial=20)

        def run(self):
            # A step's first call is no engine's.
            turns.append(sum(r.closure_calls - 1 for r in reports) + self.step.cost - 1)
            return Moved(Outcome(self.step.point), cost=20)

    first_row(Idle)
    x, reports = variable(-torch.ones(300)), []
    optimizer = rn.RegNewton([x], curvature="secant", logger=reports.append)
    for _ in range(30):
        optimizer.step(lambda: rosenbrock(x))
    waits = [later - earlier for earlier, later in pairwise(turns)]
    assert len(waits) >= 3 and turns[0] >= 10
    assert all(40 * 2**k <= wait < 40 * 2**k + 40 for k, wait in enumerate(waits))


def test_a_turn_lasts_while_it_beats_the_rate_of_the_others():
    terms, turn = Terms(first_wait=0, trial=30), schedule.after_rival(Turn(), gain=2.0, cost=20)
    won = schedule.after_move(turn, terms, gain=1.1, cost=10)
    undecided = schedule.after_move(turn, terms, gain=0.9, cost=10)
    assert (won.wait, won.lead, undecided.wait, undecided.lead) == (0, 1, 0, 0)
    lost = schedule.after_move(undecided, terms, gain=0.0, cost=90)
    assert (lost.wait, lost.lead) == (200, -1)
    assert schedule.after_move(won, terms, gain=0.0, cost=100).wait < 50
    assert schedule.after_move(turn, replace(terms, enough=-math.inf), 0.0, 100).wait == 0


def squares(model):
    return lambda: F.mse_loss(model(X), X[:, :3])


@pytest.mark.parametrize(
    ("build", "loss_of", "options", "engine", "reasons"),
    [
        (linear, None, {}, "glm", {"minibatch": "known to be the same"}),
        (linear, squares, {}, "glm", {}),
        (linear, None, {"prox": rn.Ball(1.0)}, "newton", {"glm": "prox", "secant": "one linear"}),
        (linear, None, {"tuned": False}, "newton", {"glm": "tuned=False", "secant": "so small"}),
        (network, None, {}, "secant", {"glm": "besides the layer", "least squares": "LogSoftmax"}),
        (network, squares, {}, "secant", {"least squares": "waits", "newton": "waits"}),
        (network, squares, {"low_memory": True}, "secant", {"least squares": "low_memory"}),
        (network, squares, {"curvature": "gauss-newton"}, "least squares", {"glm": "gauss-newton"}),
        (network, squares, {"H": 1.0}, "newton", {"least squares": "a given H"}),
        (network, None, {"minibatch": True}, "minibatch", {"closure-free": "a closure"}),
    ],
)
def test_each_better_engine_leaves_its_reason(method, build, loss_of, options, engine, reasons):
    model = build()
    optimizer = method(model.parameters(), **{"minibatch": False} | options)
    optimizer.step(loss_of(model) if loss_of else cross_entropy(model, X, y))
    choice, names = optimizer._run.choice, [kind.name for kind in ENGINES]
    assert choice.engine == engine
    assert set(names[: names.index(engine)]) <= choice.declined.keys() - {engine}
    for name, words in reasons.items():
        assert words in choice.declined[name]


def test_only_the_verdict_sets_a_status():
    def sets_one(tree):
        compared = {
            id(n) for c in ast.walk(tree) if isinstance(c, ast.Compare) for n in ast.walk(c)
        }
        keys = {id(key) for d in ast.walk(tree) if isinstance(d, ast.Dict) for key in d.keys}
        words = (n for n in ast.walk(tree) if isinstance(n, ast.Constant))
        statuses = "converged", "stalled", "unbounded"
        return any(n.value in statuses and id(n) not in compared | keys for n in words)

    sources = Path(rn.__file__).parent.rglob("*.py")
    found = [path.name for path in sources if sets_one(ast.parse(path.read_text("utf-8")))]
    # The first numbers them for a plot, and `batched` has a verdict of its own.
    assert sorted(found) == ["curves.py", "verdict.py", "verdict.py"]
