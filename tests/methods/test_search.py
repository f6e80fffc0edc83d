import numpy as np
import pytest
import torch
from helpers import (
    classification,
    cross_entropy,
    flat,
    gradient_norm,
    linear,
    network,
    rosenbrock,
    take_steps,
    variable,
)

from torch_regnewton import RegNewton
from torch_regnewton.search import auto


@pytest.mark.parametrize("search", ["auto", "increasing", "doubling", "adan", "adan+"])
@pytest.mark.parametrize("tuned", [True, False])
def test_every_search_converges_from_a_far_start(method, search, tuned):
    model, (X, y) = linear(12), classification(features=12)
    model.weight.data *= 50
    loss = cross_entropy(model, X, y)
    optimizer = method(model.parameters(), search=search, weight_decay=1e-2, tuned=tuned)
    assert optimizer.minimize(loss).converged
    assert gradient_norm(loss, model.parameters(), 1e-2) < 1e-12


@pytest.mark.parametrize("first_H", [1e-12, 1e12])
def test_auto_recovers_from_any_first_H(method, first_H):
    x = variable([30.0, -40.0])
    report = method([x], H=first_H).minimize(lambda: (1 + (x - 2) ** 2).sqrt().sum(), max_steps=40)
    assert report.converged
    assert x.tolist() == pytest.approx([2, 2])


def test_callback_sees_the_models_values():
    x, trials = variable([1.0, 2.0]), []

    def third_time(trial):
        trials.append(trial)
        return trial.attempt == 2, trial.H * 5

    optimizer = RegNewton([x], H=1.0, search=third_time)
    optimizer.step(lambda: x.exp().sum())
    assert [trial.H for trial in trials] == [1, 5, 25]
    g = np.exp([1.0, 2.0])
    damping = np.sqrt(25 * np.linalg.norm(g) / 3)
    s = -g / (g + damping)
    last, r = trials[-1], np.linalg.norm(s)
    assert (last.damping, last.step_norm, last.loss) == pytest.approx((damping, r, g.sum()))
    assert last.new_loss == pytest.approx((g * np.exp(s)).sum())
    assert last.model_loss == pytest.approx(g.sum() + g @ s + g @ s**2 / 2 + 25 * r**3 / 6)
    assert (optimizer.report.trials, optimizer.report.H) == (3, 25)


@pytest.mark.parametrize("build", [linear, network])
def test_rejected_trials_cost_no_products(method, build):
    def first_step(rejections):
        model = build()
        search = lambda trial: (trial.attempt == rejections, 4 * trial.H)  # noqa: E731
        optimizer = method(model.parameters(), H=0.1, search=search)
        optimizer.step(cross_entropy(model, *classification()))
        return optimizer.report

    assert first_step(5).hvps == first_step(0).hvps > 0
    assert first_step(5).closure_calls == 7


def test_a_search_that_never_accepts_stalls(method):
    x = variable([1.0, 2.0])
    with pytest.warns(UserWarning, match="stalled"):
        method([x], H=1.0, search=lambda trial: (False, trial.H)).minimize(lambda: x.cosh().sum())
    assert torch.equal(flat([x]), torch.tensor([1.0, 2.0]).double())


@pytest.mark.parametrize("answer", [True, (True, -1.0), (True, float("nan")), (True, None)])
def test_a_bad_answer_from_a_search_is_refused(method, answer):
    x = variable([1.0, 2.0])
    with pytest.raises((TypeError, ValueError), match="search must return"):
        method([x], search=lambda trial: answer).step(lambda: x.cosh().sum())
    assert x.tolist() == [1, 2]


@pytest.mark.parametrize("refine", [True, False])
def test_a_callback_can_have_all_that_the_automatic_search_has(method, refine):
    def callback(trial):
        return auto(trial)

    callback.refine = refine
    ends = []
    for search in ("auto", callback):
        x = variable([-1.2, 1.0, 30.0])
        optimizer = method([x], search=search, curvature="hessian", minibatch=False)
        take_steps(optimizer, lambda x=x: rosenbrock(x), 8)
        ends.append(x)
    assert torch.equal(*ends) == refine


def test_doubling_never_goes_below_a_given_H(method):
    x = variable([30.0])
    reports = take_steps(method([x], H=5.0, search="doubling"), lambda: x.square().sum(), 4)
    assert [report.H for report in reports] == [5.0] * 4


def test_a_search_cannot_accept_a_point_outside_the_domain(method):
    x = variable([5.0])
    optimizer = method([x], H=1e-9, search=lambda trial: (True, trial.H))
    (report,) = take_steps(optimizer, lambda: (x - x.log()).sum(), 1)
    assert report.trials > 1 and 0 < x.item() < 5
