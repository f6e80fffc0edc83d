"""Many curves in one loss, each against the parameters that made it."""

import pytest
import torch
from helpers import F64, take_steps, through_a_file

from torch_regnewton import Box, CubicNewton, RegNewton

TIMES = torch.linspace(0, 3, 12, dtype=F64)


def decays(count, dtype=F64):
    torch.manual_seed(0)
    heights = torch.logspace(0, 3, count, dtype=dtype)
    truth = torch.stack([heights, 0.5 + torch.rand_like(heights)])
    return truth, truth * (1 + torch.randn_like(truth) / 10)


def misfit(fitted, truth):
    curve = lambda h, rate: h[..., None] * (-rate[..., None] * TIMES.to(h)).exp()  # noqa: E731
    return (curve(*fitted) - curve(*truth)).square().sum()


def engines_of(reports):
    return {iteration.engine for report in reports for iteration in report.iterations}


LAYOUTS = {
    "rows": (lambda both: [both.T.contiguous()], lambda p: p[0].T),
    "columns": (lambda both: [both], lambda p: p[0]),
    "vectors": (list, torch.stack),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", [RegNewton, CubicNewton])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_fits_of_very_different_sizes_all_end_right(layout, kind, dtype):
    (truth, start), (split, join) = decays(1024, dtype), LAYOUTS[layout]
    parameters, reports = [p.clone().requires_grad_() for p in split(start)], []
    report = kind(parameters, logger=reports.append).minimize(
        lambda: misfit(join(parameters), truth)
    )
    assert report.converged and "separate fits" in engines_of(reports)
    assert sum(report.closure_calls for report in reports) < 200
    torch.testing.assert_close(join(parameters).detach(), truth, rtol=1e-3, atol=0)


def test_no_fit_leaps_to_where_its_curve_is_flat():
    torch.manual_seed(0)
    t, truth = torch.linspace(0, 4, 24, dtype=F64), 1 + 2 * torch.rand(500, 3, dtype=F64)
    curves = lambda p: p[:, :1] ** 2 * (p[:, 1:2] * (t - p[:, 2:])).sigmoid()  # noqa: E731
    y = curves(truth) + torch.randn(500, 24, dtype=F64) / 10
    p, losses = torch.ones_like(truth, requires_grad=True), lambda p: (curves(p) - y).square()
    assert RegNewton([p]).minimize(lambda: losses(p).sum(), tol=1e-6).converged
    assert (losses(p).sum(1) <= losses(truth).sum(1)).all()


def test_bounds_hold():
    truth, start = decays(700)
    heights, rates = (p.clone().requires_grad_() for p in start)
    groups = [{"params": [heights]}, {"params": [rates], "prox": Box(0.0, 1.2)}]
    optimizer = RegNewton(groups, logger=(reports := []).append)
    assert optimizer.minimize(lambda: misfit((heights, rates), truth)).converged
    assert "separate fits" in engines_of(reports)
    torch.testing.assert_close(rates.detach(), truth[1].clamp_max(1.2), rtol=1e-4, atol=0)


@pytest.mark.parametrize(("count", "coupling"), [(63, 0.0), (700, 1e-3)])
def test_few_or_coupled_fits_are_left_to_other_engines(count, coupling):
    truth, start = decays(count)
    p = start.requires_grad_()
    loss = lambda: misfit(p, truth) + coupling * p[1].diff().square().sum()  # noqa: E731
    assert "separate fits" not in engines_of(take_steps(RegNewton([p], minibatch=False), loss, 4))


def test_a_run_resumes_exactly():
    truth, start = decays(700)
    p = start.requires_grad_()
    take_steps(optimizer := RegNewton([p], minibatch=False), lambda: misfit(p, truth), 3)
    assert engines_of([optimizer.report]) == {"separate fits"}
    q = p.detach().clone().requires_grad_()
    (resumed := RegNewton([q], minibatch=False)).load_state_dict(
        through_a_file(optimizer.state_dict())
    )
    take_steps(optimizer, lambda: misfit(p, truth), 2)
    take_steps(resumed, lambda: misfit(q, truth), 2)
    assert torch.equal(p, q)


def test_cubic_newton_leaves_the_saddle_of_one_fit_among_many():
    truth, start = decays(700)
    start[0], start[0, 600] = start[0].sqrt(), 0
    p, reports = start.requires_grad_(), []
    CubicNewton([p], logger=reports.append).minimize(lambda: misfit((p[0] ** 2, p[1]), truth))
    assert "separate fits" in engines_of(reports)
    torch.testing.assert_close(p[0].detach() ** 2, truth[0], rtol=1e-3, atol=0)
