"""H sets the damping of every full-batch engine, and a user's search sees and steers them all."""

import math
from dataclasses import astuple
from itertools import pairwise

import pytest
import torch
from engine_fits import BY_ENGINE, curve, probe
from helpers import flat, gradient_norm, take_steps

import torch_regnewton as rn

each_engine = pytest.mark.parametrize("engine", BY_ENGINE)


class Rule:
    """It keeps any gain, and then multiplies H by `factor`."""

    refine = True

    def __init__(self, factor=0.2, rejects_first=False):
        self.factor, self.rejects_first, self.seen = factor, rejects_first, []

    def __call__(self, trial):
        accept = trial.change < 0 and not (self.rejects_first and trial.attempt == 0)
        self.seen.append((trial, accept, min(trial.H * (self.factor if accept else 10), 1e12)))
        return self.seen[-1][1:]


def steered(method, engine, rule, steps=1, **options):
    model, loss = BY_ENGINE[engine]()
    return take_steps(method(model.parameters(), search=rule, **options), loss, steps)


@each_engine
def test_a_search_keeps_the_engine_and_sees_each_trial(method, engine):
    reports = steered(method, engine, rule := Rule(1e-2, rejects_first=True))
    iterations = [iteration for report in reports for iteration in report.iterations]
    accepted = [trial for trial, accept, _ in rule.seen if accept]
    assert iterations[0].engine == engine
    assert [i.trials for i in iterations] == [trial.attempt + 1 for trial in accepted]
    assert [i.H for i in iterations] == pytest.approx([trial.H for trial in accepted])
    assert sum(report.rejections for report in reports) == len(rule.seen) - len(accepted)
    for iteration, trial in zip(iterations, accepted):
        if iteration.engine != "newton":  # which may go on along an accepted step
            assert iteration.loss == pytest.approx(trial.new_loss)


@each_engine
def test_each_trial_has_the_H_that_was_asked_for_and_the_papers_damping(method, engine):
    steered(method, engine, rule := Rule(2.0, rejects_first=True), steps=2)
    assert len(rule.seen) >= 4
    for (_, _, asked), (trial, _, _) in pairwise(rule.seen):
        assert pytest.approx(asked) == trial.H
    for trial, _, _ in rule.seen:
        H, r, g = trial.H, trial.step_norm, trial.grad_norm
        assert trial.damping == pytest.approx(H * r / 2 if trial.cubic else math.sqrt(H * g / 3))
        assert all(map(math.isfinite, astuple(trial)))


@each_engine
@pytest.mark.parametrize("prox", [None, rn.L1(1e-3)], ids=["smooth", "L1"])
def test_a_short_trial_agrees_with_its_model(engine, prox):
    """The gradient hardly changes over it, so these hold whatever stands for the Hessian."""
    steered(rn.RegNewton, engine, rule := Rule(1e5), steps=4, prox=prox)
    trial = next(trial for trial, _, _ in rule.seen if trial.damping > 1e3 * trial.curvature)
    assert trial.change == pytest.approx(trial.quadratic_change, rel=0.05)
    assert trial.new_grad_norm == pytest.approx(trial.grad_norm, rel=0.05)
    assert trial.gradient_error < 0.05 * trial.grad_norm
    assert trial.damping * trial.step_norm == pytest.approx(trial.grad_norm, rel=0.5)


@each_engine
def test_a_timid_search_gains_less_than_a_bold_one(method, engine):
    bold, timid = (steered(method, engine, Rule(factor), steps=3)[-1] for factor in (0.2, 1e4))
    assert timid.loss > 1.02 * bold.loss


@pytest.mark.parametrize("engine", ["glm", "secant", "newton"])
def test_a_steered_run_converges(method, engine):
    model, loss = BY_ENGINE[engine]()
    assert method(model.parameters(), search=Rule()).minimize(loss).converged
    assert gradient_norm(loss, model.parameters()) < 1e-7


@each_engine
def test_without_refine_a_search_gets_exact_steps(method, engine):
    (rule := Rule()).refine = False
    (report,) = steered(method, engine, rule)
    assert [iteration.engine for iteration in report.iterations] == ["newton"]


@each_engine
@pytest.mark.parametrize("answer", [None, (True, 0.0)])
def test_a_bad_answer_is_refused_and_changes_nothing(engine, answer):
    def search(trial):
        return answer

    search.refine, (model, loss) = True, BY_ENGINE[engine]()
    before = flat(model)
    with pytest.raises((TypeError, ValueError), match="A search must return"):
        rn.RegNewton(model.parameters(), search=search).step(loss)
    assert torch.equal(flat(model), before)


@each_engine
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_search_that_rejects_everything_comes_to_an_end(engine):
    def search(trial):
        return False, 10 * trial.H

    search.refine, (model, loss) = True, BY_ENGINE[engine]()
    first, report = (
        loss().item(),
        rn.RegNewton(model.parameters(), search=search).minimize(loss, max_steps=3),
    )
    assert report.loss <= first


@pytest.mark.parametrize("fit", [curve, probe])
def test_classes_that_take_the_same_steps_report_the_same_H(fit):
    runs = []
    for method in rn.RegNewton, rn.CubicNewton:
        model, loss = fit()
        reports = take_steps(method(model.parameters(), minibatch=False), loss, 3)
        runs.append([(i.loss, i.H, i.damping) for r in reports for i in r.iterations][:3])
    assert runs[0] == runs[1] and len(runs[0]) == 3


def test_by_default_a_networks_squares_get_mishchenkos_damping():
    """There B = I, so the reports hold all that the formula needs."""
    model, loss = BY_ENGINE["least squares"]()
    reports = take_steps(rn.RegNewton(model.parameters(), minibatch=False), loss, 4)
    iterations = [iteration for report in reports for iteration in report.iterations]
    assert len(iterations) >= 4
    for before, after in pairwise(iterations):
        assert after.damping == pytest.approx(math.sqrt(after.H * before.grad_norm / 3))
