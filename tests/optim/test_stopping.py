"""`minimize(tol=)`, and a logger that raises StopIteration."""

import pytest
import torch
import torch.nn.functional as F
from engine_fits import bowl, classifier, curve, probe
from helpers import F64, classification, flat, linear, variable
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import torch_regnewton as rn
from torch_regnewton.linear_model import LogisticRegression, LogisticRegressionCV, logistic_path

CLASSES = [kind for name, kind in vars(rn).items() if name.endswith("Newton")]


def least_by_scipy(loss, size):
    def both(values):
        x = variable(values)
        return (value := loss(x)).item(), torch.autograd.grad(value, x)[0].numpy()

    options = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": 5000}
    return optimize.minimize(both, [0.0] * size, jac=True, method="L-BFGS-B", options=options).fun


@settings(max_examples=30)
@given(
    st.integers(0, 99),
    st.sampled_from([2, 40]),
    st.sampled_from([1e-1, 1e-3, 1e-6]),
    st.sampled_from([F.softplus, torch.cosh, lambda z: (1 + z * z).sqrt(), lambda z: z**4 + 1]),
    st.sampled_from([{}, {"tuned": False}, {"curvature": "hessian"}]),
)
def test_tol_bounds_the_gap_of_a_convex_loss(seed, size, tol, term, options):
    torch.manual_seed(seed)
    A = torch.randn(80, size, dtype=F64) @ torch.randn(size, size, dtype=F64) / size
    b, x = torch.randn(80, dtype=F64), variable(torch.randn(size))

    def loss(x):
        return term(A @ x + b).mean() + 1e-4 * x.square().sum()

    report = rn.RegNewton([x], **options).minimize(lambda: loss(x), tol=tol)
    assert report.converged and report.loss <= least_by_scipy(loss, size) * (1 + tol)


@pytest.mark.parametrize("kind", CLASSES)
def test_tol_ends_a_run_sooner_and_it_can_go_on(kind):
    model, loss = probe()
    optimizer = kind(model.parameters())
    rough, exact = optimizer.minimize(loss, tol=1e-2), optimizer.minimize(loss)
    assert rough.converged and exact.converged and exact.step > rough.step
    assert exact.loss < rough.loss <= 1.01 * exact.loss


@pytest.mark.parametrize("fit", [probe, classifier, curve, bowl])
def test_tol_saves_work(fit):
    costs = []
    for tol in 1e-3, None:
        (model, loss), reports = fit(), []
        rn.RegNewton(model.parameters(), logger=reports.append).minimize(loss, tol=tol)
        costs.append(sum(report.closure_calls + report.hvps for report in reports))
    assert costs[0] < costs[1]


@pytest.mark.parametrize("tuned", [True, False])
def test_tol_is_not_met_where_one_far_row_makes_all_the_curvature(tuned):
    X, y = classification(2000, 3, 2)
    X[int((y == 1).nonzero()[0]), 0] = 1e6 * (X[:, 0] * (y - 0.5)).sum().sign()
    losses = []
    for tol in 1e-2, None:
        model = linear(3, 1)
        torch.nn.init.zeros_(model.weight)
        optimizer = rn.RegNewton(model.parameters(), tuned=tuned)
        report = optimizer.minimize(
            lambda m=model: F.binary_cross_entropy_with_logits(m(X)[:, 0], y.double()), tol=tol
        )
        losses.append(report.loss)
    assert losses[0] <= 1.01 * losses[1]


def test_the_first_limit_to_be_met_ends_the_run():
    def steps(**limits):
        model, loss = bowl()
        report = rn.RegNewton(model.parameters()).minimize(loss, **limits)
        assert report.converged
        return report.step

    assert steps(tol=0.1, gtol=1e-30) == steps(tol=0.1) < steps(tol=0)
    assert steps(tol=1e-14, gtol=1.0) == steps(gtol=1.0) < steps(tol=1e-14, gtol=1e-30)


def test_tol_at_a_loss_of_zero_and_at_a_saddle():
    x = variable([1.0, -2.0])
    assert rn.RegNewton([x]).minimize(lambda: (x - 3).square().sum(), tol=1e-3).converged
    x = variable([1e-9, 2.0])
    rn.CubicNewton([x]).minimize(lambda: 5 + (x[0] ** 2 - 1) ** 2 + x[1].cosh(), tol=1e-3)
    assert abs(x[0].item()) == pytest.approx(1, abs=0.1)


def test_tol_needs_a_number_and_one_objective():
    x = variable([1.0])
    for optimizer, tol, error in [
        (rn.RegNewton([x]), -1.0, ValueError),
        (rn.RegNewton([x]), "1e-3", TypeError),
        (rn.RegNewton([x], minibatch=True), 1e-3, ValueError),
        (rn.DualNewton([{"params": [x], "maximize": True}]), 1e-3, ValueError),
    ]:
        with pytest.raises(error, match="tol"):
            optimizer.minimize(lambda: x.square().sum(), tol=tol)
    assert x.item() == 1


def stop_at(step):
    def logger(report):
        if report.step == step:
            raise StopIteration

    return logger


@pytest.mark.parametrize("kind", CLASSES)
def test_a_logger_stops_minimize_without_a_warning(kind):
    (model, loss), reports, hooked = probe(), [], []
    optimizer = kind(model.parameters(), logger=[stop_at(2), reports.append])
    optimizer.register_step_post_hook(lambda *_: hooked.append(1))
    report = optimizer.minimize(loss)
    assert (report.status, report.converged, report.step, len(hooked)) == ("stopped", False, 2, 2)
    assert report is optimizer.report is reports[-1] and report.iterations
    assert report.loss == pytest.approx(loss().item()) and "StopIteration" in optimizer.explain()
    assert optimizer.minimize(loss).converged


def test_a_logger_stops_a_solve_but_not_a_plain_step():
    model, loss = bowl()
    first, optimizer = loss(), rn.RegNewton(model.parameters(), max_iter=50, logger=stop_at(2))
    assert optimizer.step(loss) == first
    assert (optimizer.report.status, optimizer.report.step) == ("stopped", 2)
    optimizer = rn.RegNewton(model.parameters(), logger=stop_at(1))
    with pytest.raises(StopIteration):
        optimizer.step(loss)
    assert optimizer.report.status == "running"


def test_a_closure_that_runs_out_of_batches_is_no_logger():
    (model, loss), batches = bowl(), iter(range(1))
    before = flat(model)
    with pytest.raises(StopIteration):
        rn.RegNewton(model.parameters()).minimize(lambda: loss() + next(batches))
    assert torch.equal(flat(model), before)


def test_a_logger_makes_the_current_fit_of_a_path_its_last():
    def logger(report):
        if report.C == 1:
            raise StopIteration

    X, y = classification()
    first, last = logistic_path(X, y, [0.01, 1, 100], logger=logger)
    assert (first.report.status, last.report.status, last.report.step) == (
        "converged",
        "stopped",
        1,
    )
    value = F.cross_entropy(last.to_linear()(X), y) + last.weight.square().sum() / 2 / len(X)
    assert last.report.loss == pytest.approx(value.item(), 1e-5)


def test_an_estimator_keeps_a_stopped_fit():
    X, y = classification()
    assert LogisticRegression(logger=stop_at(2)).fit(X, y).n_iter_ == [2]
    model = LogisticRegressionCV(Cs=2, cv=2, logger=stop_at(1)).fit(X, y)
    assert model.n_iter_[0, 0, 0] == 1 and 0 < model.scores_[0][0, 0] < 1
