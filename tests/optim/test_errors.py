"""Each error names its cause, and leaves the parameters alone."""

import math

import pytest
import torch
from helpers import classification, cross_entropy, flat, linear, network, take_steps, variable
from torch import nn

from torch_regnewton import CubicNewton, TensorBoardLogger


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lr": -1}, ValueError, "lr"),
        ({"lr": "1"}, TypeError, "lr"),
        ({"H": 0}, ValueError, "H must"),
        ({"H": math.inf}, ValueError, "H must"),
        ({"weight_decay": math.nan}, ValueError, "weight_decay"),
        ({"search": "armijo"}, ValueError, "'doubling'"),
        ({"search": 3}, TypeError, "search"),
        ({"search": "fixed"}, ValueError, "needs a value of H"),
        ({"solver": "qr"}, ValueError, "'lanczos'"),
        ({"geometry": "riemann"}, ValueError, "geometry"),
        ({"curvature": "fisher"}, ValueError, "'gauss-newton'"),
        ({"low_memory": "yes"}, TypeError, "low_memory"),
        ({"logger": "runs"}, TypeError, "TensorBoardLogger"),
        ({"process_group": 2}, TypeError, "process_group"),
        ({"prox": "l1"}, TypeError, "prox"),
    ],
)
def test_bad_arguments(method, options, error, message):
    with pytest.raises(error, match=message):
        method([variable([1.0])], **options)


def test_other_refusals(method):
    x = variable([1.0])
    with pytest.raises(ValueError, match="solver of CubicNewton"):
        CubicNewton([x], solver="cg")
    with pytest.raises(ValueError, match=r'limited to 4096.*solver="auto"'):
        method(nn.Linear(100, 100).parameters(), solver="dense")
    with pytest.raises(ValueError, match="cannot set 'H'"):
        method([{"params": [x], "H": 1.0}])
    with pytest.raises(TypeError, match="directory or a SummaryWriter"):
        TensorBoardLogger(None)
    optimizer = method([x])
    with pytest.raises(ValueError, match="weight_decay"):
        optimizer.add_param_group({"params": [variable([1.0])], "weight_decay": -1})
    assert len(optimizer.param_groups) == 1
    with pytest.raises(ValueError, match="max_steps"):
        optimizer.minimize(x.sum, max_steps=0)
    with pytest.raises(ValueError, match="gtol"):
        optimizer.minimize(x.sum, gtol=-1)
    with pytest.raises(TypeError, match="without calling it"):
        optimizer.step(x.sum())


def test_a_small_lr_warns_once(method):
    with pytest.warns(UserWarning, match="Use lr=1") as caught:
        method([{"params": [variable([1.0])]}, {"params": [variable([1.0])]}], lr=1e-3)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("closure", "error", "message"),
    [
        (lambda x: (x - 5).log().sum(), FloatingPointError, "loss is not finite"),
        (lambda x: (x - 1).sqrt().sum(), FloatingPointError, "gradient is not finite"),
        (lambda x: x.sum().item(), RuntimeError, "float, so it cannot be differentiated"),
        (lambda x: x.sum().detach(), RuntimeError, "without a graph"),
        (lambda x: x * 2, RuntimeError, "one real number"),
        (lambda x: variable([1.0]).sum(), RuntimeError, "does not depend on"),
    ],
)
def test_unusable_closures(method, closure, error, message):
    x = variable([1.0, 2.0])
    optimizer = method([x])
    with pytest.raises(error, match=message):
        optimizer.step(lambda: closure(x))
    assert (x.tolist(), optimizer.report) == ([1, 2], None)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("failing_call", [1, 2])
@pytest.mark.parametrize("build", [linear, lambda: network(nn.BatchNorm1d(8), nn.Dropout(0.2))])
@pytest.mark.parametrize("low_memory", [False, True])
def test_an_interrupted_step_leaves_no_trace(method, build, failing_call, error, low_memory):
    def run(interrupted):
        model = build()
        loss, calls = cross_entropy(model, *classification()), []
        optimizer = method(model.parameters(), low_memory=low_memory)

        def failing():
            calls.append(loss())
            if len(calls) >= failing_call:
                raise error
            return calls[-1]

        optimizer.step(loss)
        if interrupted:
            with pytest.raises(error):
                optimizer.step(failing)
        take_steps(optimizer, loss, 2)
        return flat([*model.parameters(), *model.buffers()]), optimizer.report.step

    (ours, count), (expected, _) = run(True), run(False)
    assert torch.equal(ours, expected)
    assert count == 3


def test_a_graph_from_before_the_step_is_known_to_be_stale(method):
    x = variable([1.0, 2.0])
    stale = x.square().sum()
    method([x]).step(lambda: x.cosh().sum())
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        stale.backward()
