import dataclasses

import pytest
from helpers import classification, cross_entropy, flat, linear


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


def test_progress_bar_is_shown_on_request(method, capsys):
    fit(method, None)
    assert capsys.readouterr().err == ""
    report = fit(method, None, progress=True)
    shown = capsys.readouterr().err
    assert f"{report.step} steps" in shown
    assert "converged" in shown
