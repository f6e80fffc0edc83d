"""What TensorBoard's own reader finds in the logger's files."""

import dataclasses
import io
import math
import pickle
import subprocess
import sys
import time
from itertools import accumulate

import pytest
import torch
from engine_fits import BY_ENGINE, bowl, classifier, probe
from helpers import classification, cross_entropy, linear, take_steps
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import SummaryWriter

from torch_regnewton import RegNewton, StepReport, TensorBoardLogger
from torch_regnewton.linear_model import LogisticRegression
from torch_regnewton.monitor import writers

LAYOUT = "custom_scalars__config__"


def read(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "tensors": 0}).Reload()


def curve(folder, tag):
    return [(event.step, event.value) for event in read(folder).Scalars(tag)]


def text(folder, name):
    return read(folder).Tensors(f"{name}/text_summary")[-1].tensor_proto.string_val[0].decode()


def run(logger, fit=probe, steps=3):
    model, loss = fit()
    return take_steps(RegNewton(model.parameters(), logger=logger), loss, steps)


def losses_of(reports):
    return [reports[0].start_loss, *(i.loss for report in reports for i in report.iterations)]


def assert_curve(folder, tag, values, first):
    steps, logged = zip(*curve(folder, tag))
    assert steps == tuple(range(first, first + len(values)))
    assert logged == pytest.approx(values, rel=1e-6)


@pytest.mark.parametrize("own_writer", [False, True])
def test_every_field_is_read_back(method, tmp_path, own_writer):
    writer, model, reports = SummaryWriter(tmp_path) if own_writer else None, linear(), []
    with TensorBoardLogger(writer or tmp_path) as logger:
        optimizer = method(model.parameters(), weight_decay=0.01, logger=[logger, reports.append])
        optimizer.minimize(cross_entropy(model, *classification()), gtol=1e-8)
    codes = {"status": [0] * (len(reports) - 1) + [1], "curvature": [3] * len(reports)}
    for name in (field.name for field in dataclasses.fields(StepReport)):
        expected = codes.get(name) or [float(getattr(report, name)) for report in reports]
        assert_curve(tmp_path, f"regnewton/{name}", expected, 1)
    assert_curve(tmp_path, "regnewton_log10/H", [math.log10(r.H) for r in reports], 1)
    assert writer is None or writer.all_writers is not None  # still open, since it is the user's


@pytest.mark.parametrize("engine", BY_ENGINE)
@pytest.mark.parametrize("own_writer", [False, True])
def test_the_start_and_each_iteration_have_a_point_at_their_time(engine, own_writer, tmp_path):
    before, delayed = time.time(), lambda report: time.sleep(0.01)
    with TensorBoardLogger(SummaryWriter(tmp_path) if own_writer else tmp_path) as logger:
        reports = run([delayed, logger], BY_ENGINE[engine])
    assert_curve(tmp_path, "regnewton_iterations/loss", losses_of(reports), 0)
    times = [event.wall_time for event in read(tmp_path).Scalars("regnewton_iterations/loss")]
    assert [before, *times] == sorted([before, *times]) and times[-1] < time.time()
    first = list(accumulate((iteration.seconds for iteration in reports[0].iterations), initial=0))
    assert [each - times[0] for each in times[: len(first)]] == pytest.approx(first, abs=1e-5)


def test_the_text_tab_tells_the_story(tmp_path):
    model, loss = classifier()
    logger = TensorBoardLogger(tmp_path)  # which is never closed
    (optimizer := RegNewton(model.parameters(), logger=logger)).minimize(loss)
    assert text(tmp_path, "regnewton/explain") == optimizer.explain()
    changes = text(tmp_path, "regnewton/changes")
    assert "1 | 1 | secant begins" in changes and "newton takes over from secant" in changes
    assert "The run has converged" in changes.splitlines()[-1]


def test_a_later_loggers_stop_is_told(tmp_path):
    def stop(report):
        raise StopIteration

    model, loss = bowl()
    RegNewton(model.parameters(), logger=[TensorBoardLogger(tmp_path), stop]).minimize(loss)
    assert "has stopped" in text(tmp_path, "regnewton/explain")
    assert "has stopped" in text(tmp_path, "regnewton/changes")


def test_optimizers_that_follow_each_other_share_a_curve_end_to_end(tmp_path):
    with TensorBoardLogger(tmp_path) as logger:
        runs = [run(lambda report: logger(report), fit) for fit in (probe, bowl, probe)]
    assert_curve(tmp_path, "regnewton/loss", [r.loss for reports in runs for r in reports], 1)
    losses = [loss for reports in runs for loss in losses_of(reports)]
    assert_curve(tmp_path, "regnewton_iterations/loss", losses, 0)
    texts = read(tmp_path).Tensors("regnewton/explain/text_summary")
    assert {event.step for event in texts} == {1, 4, 7}


def test_optimizers_that_take_turns_get_their_own_curves(tmp_path):
    with TensorBoardLogger(tmp_path) as logger:
        pairs = [(RegNewton(m.parameters(), logger=logger), loss) for m, loss in (probe(), bowl())]
        turns = [[take_steps(*pair, 1)[0] for pair in pairs] for _ in range(3)]
    for prefix, reports in zip(["regnewton", "regnewton2"], zip(*turns)):
        assert_curve(tmp_path, f"{prefix}/loss", [report.loss for report in reports], 1)
        assert_curve(tmp_path, f"{prefix}_iterations/loss", losses_of(reports), 0)


def test_reports_can_be_logged_afterwards(tmp_path):
    reports = run(None)
    with TensorBoardLogger(tmp_path) as logger:
        for report in 2 * reports:
            logger(report)
    assert_curve(tmp_path, "regnewton_iterations/loss", 2 * losses_of(reports), 0)


def test_a_resumed_run_goes_on_where_its_curves_ended(tmp_path):
    (model, loss), saved, reports = classifier(), None, []
    for _ in range(2):
        with TensorBoardLogger(tmp_path) as logger:
            optimizer = RegNewton(model.parameters(), logger=logger)
            optimizer.load_state_dict(saved or optimizer.state_dict())
            reports, saved = reports + take_steps(optimizer, loss, 2), optimizer.state_dict()
    assert_curve(tmp_path, "regnewton/loss", [report.loss for report in reports], 1)
    points = dict(curve(tmp_path, "regnewton_iterations/loss"))
    assert points == pytest.approx(dict(enumerate(losses_of(reports))))


def test_the_fits_of_a_grid_search_follow_each_other(tmp_path):
    X, y = (part.numpy() for part in classification())
    with TensorBoardLogger(tmp_path) as logger:
        search = GridSearchCV(LogisticRegression(logger=logger), {"C": [0.1, 10]}, cv=2).fit(X, y)
    best = math.log10(search.best_params_["C"])
    assert_curve(tmp_path, "regnewton_sweep/log10_C", [-1, -1, 1, 1, best], 1)
    steps = [step for step, _ in curve(tmp_path, "regnewton_iterations/loss")]
    assert steps == list(range(len(curve(tmp_path, "regnewton/loss")) + 5))


def test_fits_in_other_processes_get_runs_of_their_own(tmp_path):
    sent = pickle.dumps(LogisticRegression(logger=TensorBoardLogger(tmp_path)))
    for _ in range(2):
        pickle.loads(sent).fit(*classification())
    assert [len(curve(run, "regnewton_sweep/loss")) for run in tmp_path.glob("fit-*")] == [1, 1]


@pytest.mark.parametrize("order", ["before", "after", "beside"])
def test_a_users_layout_survives(tmp_path, order):
    def add_theirs():
        writer.add_custom_scalars({"mine": {"chart": ["Multiline", ["x"]]}})

    with SummaryWriter(tmp_path) as writer:
        order == "after" or add_theirs()
        TensorBoardLogger(tmp_path if order == "beside" else writer).close()
        order == "after" and add_theirs()
    (theirs,), (ours,) = (read(run).Tensors(LAYOUT) for run in (tmp_path, *tmp_path.glob("*/")))
    assert b"mine" in theirs.tensor_proto.string_val[0]
    assert b"regnewton_iterations/loss" in ours.tensor_proto.string_val[0]


def test_a_directory_of_its_own_has_the_layout(tmp_path):
    TensorBoardLogger(tmp_path).close()
    assert len(read(tmp_path).Tensors(LAYOUT)) == 1


def test_anything_with_add_scalar_will_do():
    class Sink(dict):
        def add_scalar(self, tag, value, step):
            self[tag, step] = value

    with TensorBoardLogger(sink := Sink()) as logger:
        reports = run(logger)
    assert sink["regnewton/loss", 3] == reports[-1].loss
    assert sink["regnewton_iterations/loss", 0] == reports[0].start_loss


def on_batches(logger, steps):
    model, (X, y) = linear(), classification()
    optimizer = RegNewton(model.parameters(), minibatch=True, logger=logger)
    batches = (torch.randint(120, (10,)) for _ in range(steps))
    return [take_steps(optimizer, cross_entropy(model, X[r], y[r]), 1)[0] for r in batches]


def test_minibatch_steps_are_written_in_bulk_and_none_is_lost(tmp_path, monkeypatch):
    writes, framed = [], writers.framed
    monkeypatch.setattr(writers, "_DELAY", 600)
    monkeypatch.setattr(writers, "framed", lambda records: writes.append(1) or framed(records))
    with TensorBoardLogger(tmp_path) as logger:
        reports = on_batches(logger, 100)
    assert len(writes) < 20
    assert_curve(tmp_path, "regnewton/loss", [report.loss for report in reports], 1)
    assert_curve(tmp_path, "regnewton_iterations/loss", losses_of(reports), 0)


def test_they_appear_while_the_script_does_something_else(tmp_path, monkeypatch):
    monkeypatch.setattr(writers, "_DELAY", 0.05)
    on_batches(logger := TensorBoardLogger(tmp_path), 7)
    deadline = time.monotonic() + 60
    while len(curve(tmp_path, "regnewton/loss")) < 7:
        assert time.monotonic() < deadline
    logger.close()


def test_they_are_written_when_a_script_ends_without_closing(tmp_path):
    script = (
        "import sys, torch, torch_regnewton as rn; x = torch.ones(2, requires_grad=True)\n"
        "optimizer = rn.RegNewton([x], minibatch=True, logger=rn.TensorBoardLogger(sys.argv[1]))\n"
        "for _ in range(7): optimizer.step(lambda: x.cosh().sum())"
    )
    subprocess.run([sys.executable, "-c", script, str(tmp_path)], check=True)
    assert len(curve(tmp_path, "regnewton/loss")) == 7


@given(st.lists(st.binary(min_size=1, max_size=2048), max_size=5))
def test_records_are_framed_as_by_tensorboards_own_writer(records):
    writer = RecordWriter(file := io.BytesIO())
    for record in records:
        writer.write(record)
    assert writers.framed(records) == file.getvalue()
