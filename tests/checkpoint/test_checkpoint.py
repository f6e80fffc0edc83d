import copy
import pickle
from dataclasses import replace

import pytest
import torch
from helpers import (
    classification,
    cross_entropy,
    flat,
    linear,
    network,
    saved_run,
    take_steps,
    through_a_file,
)

from torch_regnewton import CubicNewton, RegNewton, TensorBoardLogger

X, y = classification(2500, 60)


@pytest.mark.parametrize("how", ["file", "deepcopy", "pickle"])
@pytest.mark.parametrize("search", ["auto", "adan+"])
@pytest.mark.parametrize("build", [linear, network])
def test_a_run_continues_bit_for_bit(method, build, search, how):
    def fresh():
        model = build(features=60, dtype=torch.float32 if search == "adan+" else torch.float64)
        return model, method(model.parameters(), search=search, weight_decay=1e-2)

    def advance(model, optimizer):
        inputs = X.to(next(model.parameters()).dtype)
        return take_steps(optimizer, cross_entropy(model, inputs, y), 2)[-1]

    model, optimizer = fresh()
    advance(model, optimizer)
    if how == "file":
        twin, resumed = fresh()
        twin.load_state_dict(model.state_dict())
        resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    else:
        clone = (
            copy.deepcopy if how == "deepcopy" else lambda both: pickle.loads(pickle.dumps(both))
        )
        twin, resumed = clone((model, optimizer))
    seconds = 0.0 if how == "file" else optimizer.report.seconds
    assert repr(resumed.report) == repr(replace(optimizer.report, seconds=seconds))
    assert advance(twin, resumed).H == advance(model, optimizer).H
    assert torch.equal(flat(twin), flat(model))


def test_minimize_and_a_loop_of_steps_agree(method):
    model, twin = linear(60), linear(60)
    report = method(model.parameters()).minimize(cross_entropy(model, X, y), gtol=1e-6)
    take_steps(method(twin.parameters(), minibatch=False), cross_entropy(twin, X, y), report.step)
    assert torch.equal(flat(twin), flat(model))


def test_a_saved_state_is_a_snapshot(method):
    model = linear(60)
    optimizer = method(model.parameters())
    optimizer.load_state_dict(optimizer.state_dict())  # before any step, as Accelerate does
    optimizer.step(cross_entropy(model, X, y))
    saved = optimizer.state_dict()
    optimizer.step(cross_entropy(model, X, y))
    optimizer.load_state_dict(saved)
    assert optimizer.report.step == 1


def test_an_optimizer_with_a_logger_can_be_copied(method, tmp_path):
    model = linear(60)
    with TensorBoardLogger(tmp_path) as logger:
        twin, optimizer = copy.deepcopy((model, method(model.parameters(), logger=logger)))
    optimizer.step(cross_entropy(twin, X, y))
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("fault", ["version", "class", "shapes", "foreign"])
def test_an_unsuitable_state_is_refused_and_changes_nothing(fault):
    model = linear(60)
    optimizer = RegNewton(model.parameters(), lr=0.5, minibatch=False)
    optimizer.step(cross_entropy(model, X, y))
    other = {"class": CubicNewton, "foreign": torch.optim.Adam}.get(fault, RegNewton)
    saved = other(linear(7 if fault == "shapes" else 60).parameters()).state_dict()
    if fault == "version":
        saved_run(saved)["format_version"] += 1
    before = copy.deepcopy(optimizer.state_dict())
    message = {
        "version": "Upgrade",
        "class": "CubicNewton",
        "shapes": "shapes",
        "foreign": "afresh",
    }
    with pytest.raises(ValueError, match=message[fault]):
        optimizer.load_state_dict(saved)
    assert optimizer.state_dict() == before
