"""`report.iterations`, `start_loss` and `rejections`."""

import copy
import dataclasses
import json
import math
import pickle
from itertools import pairwise

import pytest
import torch
from engine_fits import BY_ENGINE, bowl, probe
from harness.counting import Counter
from helpers import classification, cross_entropy, gradient_norm, linear, take_steps

import torch_regnewton as rn
from torch_regnewton.linear_model import logistic_path

CLASSES = [kind for name, kind in vars(rn).items() if name.endswith("Newton")]


@pytest.mark.parametrize("engine", BY_ENGINE)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{}, {"lr": 0.5}, {"curvature": "secant"}], ids=str)
def test_iterations_lead_from_the_start_to_each_steps_end(method, engine, dtype, options):
    model, loss = BY_ENGINE[engine](dtype)
    start, optimizer = loss().item(), method(model.parameters(), **options)
    reports = take_steps(optimizer, loss, 4)
    assert reports[0].start_loss == pytest.approx(start)
    assert options or engine in {i.engine for report in reports for i in report.iterations}
    for before, report in pairwise(reports):
        assert report.start_loss == pytest.approx(before.loss, 1e-4)
    for report in reports:
        losses = [report.start_loss, *(iteration.loss for iteration in report.iterations)]
        assert all(later <= earlier * 1.00001 + 1e-9 for earlier, later in pairwise(losses))
        assert losses[-1] == report.loss
        assert 0 <= sum(iteration.seconds for iteration in report.iterations) <= report.seconds
        assert report.rejections >= sum(max(0, i.trials - 1) for i in report.iterations)


def test_the_losses_of_a_probe_are_those_of_its_iterates():
    """A run that `tol` ends early stands where a longer one passes."""
    reports = []
    for tol in 0.3, None:
        model, loss = probe()
        rn.RegNewton(model.parameters(), logger=reports.append).minimize(loss, tol=tol)
    short, long = reports[0], next(report for report in reports[1:] if report.step == 1)
    assert 1 < len(short.iterations) < len(long.iterations)
    assert long.iterations[len(short.iterations) - 1].loss == pytest.approx(short.loss, 1e-5)


@pytest.mark.parametrize("kind", CLASSES)
def test_every_class_has_them(kind):
    (model, loss), reports = probe(), []
    optimizer = kind(model.parameters(), logger=reports.append)
    optimizer.minimize(loss, gtol=1e-6)
    last = reports[-1].iterations[-1]
    assert last.loss == pytest.approx(loss().item()) and last.curvature == reports[-1].curvature
    assert last.grad_norm == pytest.approx(gradient_norm(loss, model.parameters()), abs=1e-12)
    for report in reports:
        assert report.iterations
        assert report.rejections >= report.trials - 1 or kind is rn.AcceleratedRegNewton


def test_a_step_after_the_end_has_none():
    model, loss = bowl()
    (optimizer := rn.RegNewton(model.parameters())).minimize(loss)
    (report,) = take_steps(optimizer, loss, 1)
    assert (report.iterations, report.rejections, report.start_loss) == ((), 0, report.loss)


def test_a_minibatch_step_is_one_iteration():
    model, (X, y) = linear(), classification()
    optimizer = rn.RegNewton(model.parameters(), minibatch=True)
    for rows in torch.arange(120).split(20):
        returned, report = optimizer.step(cross_entropy(model, X[rows], y[rows])), optimizer.report
        (iteration,) = report.iterations
        assert (iteration.loss, iteration.curvature) == (report.loss, "minibatch")
        assert report.start_loss == pytest.approx(returned.item())


def test_a_fit_of_the_path_has_all_of_its_own():
    reports = []
    fits = list(logistic_path(*classification(), [0.1, 10], logger=reports.append))
    assert [i.loss for fit in fits for i in fit.report.iterations] == [r.loss for r in reports]
    assert fits[0].report.start_loss == pytest.approx(math.log(3), abs=0.02)


@pytest.mark.parametrize("engine", BY_ENGINE)
def test_logging_costs_no_call_and_no_read(engine, tmp_path):
    counts = []
    with rn.TensorBoardLogger(tmp_path) as logger:
        for loggers in [], [logger]:
            model, loss = BY_ENGINE[engine]()
            with Counter("cpu") as counter:
                reports = take_steps(rn.RegNewton(model.parameters(), logger=loggers), loss, 3)
            counts.append((counter.reads, counter.launches, [r.closure_calls for r in reports]))
    assert counts[0] == counts[1]


def test_they_survive_copies_but_stay_out_of_dicts_and_checkpoints():
    model, loss = probe()
    optimizer = rn.RegNewton(model.parameters(), minibatch=False)
    (report,) = take_steps(optimizer, loss, 1)
    copies = pickle.loads(pickle.dumps(report)), copy.copy(report), dataclasses.replace(report)
    assert all(repr(each.iterations) == repr(report.iterations) != "()" for each in copies)
    assert "iterations" not in json.dumps([vars(report), dataclasses.asdict(report)])
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.report.iterations == ()
    assert optimizer.report.start_loss == report.start_loss
