import dataclasses
import math

import pytest
from helpers import classification, cross_entropy, flat, linear
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from torch_regnewton import StepReport, TensorBoardLogger


def fit(method, logger, **options):
    model = linear()
    optimizer = method(model.parameters(), weight_decay=0.01, logger=logger)
    return optimizer.minimize(cross_entropy(model, *classification()), gtol=1e-8, **options)


def test_reports_are_frozen_plain_and_true(method):
    model, reports = linear(), []
    loss, before = cross_entropy(model, *classification()), flat(model)
    optimizer = method(model.parameters(), weight_decay=0.1, logger=reports.append)
    optimizer.step(loss)
    (report,) = reports
    assert report == optimizer.report
    assert report.loss == pytest.approx(loss().item() + 0.05 * flat(model).square().sum().item())
    assert report.step_norm == pytest.approx((flat(model) - before).norm().item())
    assert report.seconds > 0
    assert all(type(getattr(report, f.name)) is f.type for f in dataclasses.fields(report))
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.loss = 0


@pytest.mark.parametrize("own_writer", [False, True])
def test_tensorboard_reads_back_every_field(method, tmp_path, own_writer):
    writer = SummaryWriter(tmp_path) if own_writer else None
    logger, reports = TensorBoardLogger(writer or tmp_path), []
    fit(method, [logger, reports.append])
    logger.close()
    events = EventAccumulator(str(tmp_path)).Reload()
    for field in dataclasses.fields(StepReport):
        logged = events.Scalars(f"regnewton/{field.name}")
        if field.name == "status":
            expected = [0] * (len(reports) - 1) + [1]
        elif field.name == "curvature":
            expected = [3] * len(reports)
        else:
            expected = [float(getattr(report, field.name)) for report in reports]
        assert [event.step for event in logged] == [report.step for report in reports]
        assert [event.value for event in logged] == pytest.approx(expected, rel=1e-6)
    for name in ("grad_norm", "H"):
        logged = [event.value for event in events.Scalars(f"regnewton_log10/{name}")]
        assert logged == pytest.approx([math.log10(getattr(r, name)) for r in reports], abs=1e-5)
    assert "custom_scalars__config__" in events.Tags()["tensors"]
    assert writer is None or writer.all_writers is not None  # still open, since it is the user's


def test_progress_bar_is_shown_on_request(method, capsys):
    fit(method, None)
    assert capsys.readouterr().err == ""
    report = fit(method, None, progress=True)
    shown = capsys.readouterr().err
    assert f"{report.step} steps" in shown
    assert "converged" in shown
