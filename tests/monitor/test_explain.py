"""`explain()`: the engine, the cause and the cure of each that declines, the time, the end."""

import pickle
import re
import time

import pytest
import torch
import torch.nn.functional as F
from engine_fits import BY_ENGINE, bowl, equation, probe
from helpers import classification, linear, network, take_steps, through_a_file, variable
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_regnewton as rn

X, y = classification(dtype=torch.float32)


def line_on(engine, optimizer):
    (line,) = re.findall(f"^- {engine},.*", optimizer.explain(), re.M)
    return line


@pytest.mark.parametrize("engine", BY_ENGINE)
def test_it_names_the_engine_and_the_curvature(method, engine):
    model, loss = BY_ENGINE[engine]()
    optimizer = method(model.parameters(), minibatch=False)
    assert optimizer.explain() == f"{method.__name__} has taken no step yet."
    (report,) = take_steps(optimizer, loss, 1)
    text = optimizer.explain()
    assert f'Engine: {engine}, with "{report.curvature}" curvature' in text
    assert "is running after 1 step." in text and f"{report.closure_calls} closure calls" in text


@pytest.mark.parametrize(
    ("change", "operation"),
    [
        (lambda loss, weight: loss + weight.exp().mean(), "Exp"),
        (lambda loss, weight: loss + 1e-3 * weight.abs().sum(), "Abs"),
        (lambda loss, weight: loss + 1e-3 * weight.sum(), "is linear"),
        (lambda loss, weight: loss - 1e-6 * weight.square().sum(), "negative weight"),
    ],
)
def test_it_names_what_rules_out_gauss_newton(change, operation):
    model, loss = equation()
    optimizer = rn.RegNewton(model.parameters())
    take_steps(optimizer, lambda: change(loss(), model[0].weight), 3)
    assert operation in line_on("least squares", optimizer)
    assert "detach" not in line_on("glm", optimizer)  # its inputs need their gradient


def under_autocast(model):
    with torch.autocast("cpu", torch.bfloat16):
        return model(X).float()


@pytest.mark.parametrize(
    ("logits", "words"),
    [
        (lambda m: m(X.clone().requires_grad_()), "weight gets inputs that require a gradient"),
        (under_autocast, "weight is used under autocast"),
        (lambda m: checkpoint(m, X, use_reentrant=False), "weight is used under checkpointing"),
        (lambda m: m(X) * m.temperature, "the optimizer trains temperature"),
        (lambda m: F.linear(X, F.normalize(m.weight), m.bias), "weight goes into Div"),
        (lambda m: (z := m(X)) - z.cumsum(0) / 200, "Cumsum"),
    ],
)
def test_it_names_what_hides_a_linear_layer(logits, words):
    model = linear(dtype=torch.float32)
    model.temperature = nn.Parameter(torch.ones(()))
    optimizer = rn.RegNewton(model.named_parameters(), minibatch=False, weight_decay=1e-4)
    take_steps(optimizer, lambda: F.cross_entropy(logits(model), y), 8)
    assert words in line_on("glm", optimizer)


@pytest.mark.parametrize(
    ("penalty", "is_smooth"),
    [
        (lambda w: w.abs().sum(), False),
        (lambda w: w.norm(1), False),
        (lambda w: w.norm(dim=0).sum(), False),
        (lambda w: w.norm() ** 2, True),
        (lambda w: w.abs().square().sum(), True),
    ],
)
def test_a_penalty_with_corners_gets_secant_steps_and_its_cure(penalty, is_smooth):
    model, (features, labels) = linear(40), classification(features=40)
    optimizer = rn.RegNewton(model.parameters(), minibatch=False)
    optimizer.step(lambda: F.cross_entropy(model(features), labels) + 1e-3 * penalty(model.weight))
    assert optimizer.report.loss < optimizer.report.start_loss / 3
    assert optimizer.report.curvature == ("linear" if is_smooth else "secant")
    assert is_smooth or "prox=L1" in line_on("glm", optimizer)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"H": 1.0}, "a given H"),
        ({"search": "doubling"}, "without refine=True"),
        ({"geometry": "euclidean"}, "a given geometry"),
        ({"solver": "cg"}, 'solver="cg"'),
        ({"curvature": "secant"}, 'curvature="secant"'),
        ({"tuned": False}, "tuned=False"),
        ({"lr": 0.5}, "Use lr=1"),
        ({"prox": rn.Ball(1.0)}, "no other prox than L1"),
    ],
)
def test_it_names_the_argument_that_rules_an_engine_out(options, words):
    model, loss = probe()
    take_steps(optimizer := rn.RegNewton(model.parameters(), **options), loss, 2)
    assert words in line_on("glm", optimizer)


def test_it_says_why_steps_are_on_batches():
    model = network(dtype=torch.float32)
    optimizer = rn.RegNewton(model.parameters())
    for rows in torch.arange(120).split(6):
        optimizer.step(lambda rows=rows: F.cross_entropy(model(X[rows]), y[rows]))
    assert re.search("Engine: minibatch.*pass minibatch=False", optimizer.explain())


def test_it_divides_the_time(monkeypatch):
    """On a clock that moves a second in each closure call, and a microsecond in each reading."""
    clock, (model, loss) = [0.0], bowl()

    def advance(seconds):
        clock[0] += seconds
        return clock[0]

    monkeypatch.setattr(time, "perf_counter", lambda: advance(1e-6))
    optimizer = rn.RegNewton(model.parameters())
    reports = take_steps(optimizer, lambda: advance(1.0) and loss(), 3)
    calls = sum(report.closure_calls for report in reports)
    assert f"Time: {calls} s.\n\n- 100% in {calls} closure calls" in optimizer.explain()


@pytest.mark.parametrize(
    ("limits", "options", "words"),
    [
        ({}, {}, "has converged .* no more than rounding error"),
        ({"gtol": 1e-2}, {}, "has converged .* within gtol"),
        ({"tol": 1e-2}, {}, "has converged .* less than tol"),
        ({}, {"tolerance_grad": 1e-2}, "has converged .* tolerance_grad"),
        ({"gtol": 1e-30}, {}, "has stalled .* Raise gtol"),
        ({"max_steps": 2}, {}, "has not converged .* max_steps"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_it_says_why_the_run_ended_also_after_loading(limits, options, words):
    model, loss = probe()
    optimizer, loaded = (rn.RegNewton(model.parameters(), **options) for _ in range(2))
    optimizer.minimize(loss, **limits)
    loaded.load_state_dict(through_a_file(optimizer.state_dict()))
    for each in optimizer, loaded, pickle.loads(pickle.dumps(optimizer)):
        assert re.match(f"RegNewton {words}", each.explain())


def test_warnings_point_to_it_and_it_lists_them():
    x = variable([1.0, 2.0])
    with pytest.warns(rn.RegNewtonWarning, match=r"explain\(\)") as caught:
        optimizer = rn.RegNewton([x], lr=0.01)
        optimizer.minimize(lambda: x.cosh().sum(), max_steps=2)
    assert len(caught) == 2 and all("explain()" in str(each.message) for each in caught)
    assert "- lr is below 0.1." in optimizer.explain()


def test_it_says_why_curvature_comes_from_differences():
    model = network(dtype=torch.float32)
    optimizer, inputs = rn.RegNewton(model.parameters()), X.clone().requires_grad_()
    with pytest.warns(rn.RegNewtonWarning, match=r"explain\(\)"):
        optimizer.step(lambda: F.cross_entropy(checkpoint(model, inputs, use_reentrant=True), y))
    assert "because reentrant checkpointing" in optimizer.explain()
