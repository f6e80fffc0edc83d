"""Scripts that were written for LBFGS, and pass its keywords."""

import math

import pytest
import torch
import torch.nn.functional as F
from helpers import closure_for, rosenbrock, take_steps, through_a_file, variable
from scipy.optimize import minimize_scalar

from torch_regnewton import RegNewton


def one_step(method, **keywords):
    x, reports = variable([-1.2, 1.0, -0.5]), []
    optimizer = method([x], logger=reports.append, **keywords)
    returned = optimizer.step(closure_for(optimizer, lambda: rosenbrock(x)))
    return x, reports, returned


def test_one_step_scales_a_temperature(method):
    logits = 5 * torch.randn(500, 7)
    labels = torch.distributions.Categorical(logits=logits / 3).sample()
    temperature = torch.ones(1, requires_grad=True)
    optimizer = method([temperature], lr=0.01, max_iter=50, line_search_fn="strong_wolfe")
    optimizer.step(closure_for(optimizer, lambda: F.cross_entropy(logits / temperature, labels)))
    best = minimize_scalar(
        lambda t: F.cross_entropy(logits.double() / t, labels).item(), bounds=(1, 9)
    )
    assert temperature.item() == pytest.approx(best.x, rel=1e-3)


def test_it_returns_the_first_loss_and_lr_does_not_shorten_it(method):
    x, reports, returned = one_step(method, max_iter=200, history_size=3)
    assert returned.item() == rosenbrock(variable([-1.2, 1.0, -0.5])).item()
    assert reports[-1].converged
    torch.testing.assert_close(x.detach(), torch.ones_like(x))
    assert torch.equal(one_step(method, max_iter=200, lr=1e-3)[0], x)


def test_each_limit_ends_the_solve(method):
    def solve(**keywords):
        return one_step(method, curvature="hessian", **keywords)[1]

    whole = solve(max_iter=200, tolerance_grad=-1, tolerance_change=0)
    assert [report.status for report in solve(max_iter=3)] == ["running", "running", "max_steps"]
    calls = [report.closure_calls for report in solve(max_eval=8)]
    assert sum(calls[:-1]) < 8 <= sum(calls)
    loose = solve(max_iter=200, tolerance_grad=0.1)
    assert len(loose) < len(whole) and loose[-1].converged
    assert loose[-1].grad_norm <= 0.1 * math.sqrt(3) and loose[-2].grad_norm > 0.1
    coarse = solve(max_iter=200, tolerance_change=0.01)
    assert len(coarse) < len(whole) and coarse[-1].step_norm < 0.01


def test_hooks_fire_once_and_a_group_can_change_the_limit():
    x, fired = variable([-1.2, 1.0]), []
    optimizer = RegNewton([x], max_iter=2, curvature="hessian")
    optimizer.register_step_post_hook(lambda *_: fired.append(optimizer.report.step))
    optimizer.step(lambda: rosenbrock(x))
    optimizer.param_groups[0]["max_iter"] = 3
    resumed = RegNewton([x], curvature="hessian")
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert fired == [2] and take_steps(resumed, lambda: rosenbrock(x), 1)[0].step == 5


def test_a_group_with_lr_zero_stays():
    x, held = variable([3.0]), variable([2.0])
    RegNewton([{"params": [x]}, {"params": [held], "lr": 0}], max_iter=30).step(
        lambda: ((x - 1).cosh() + held.cosh()).sum()
    )
    assert x.item() < 2 and held.item() == 2


@pytest.mark.parametrize(
    ("keywords", "error"),
    [
        ({"max_iter": 0}, ValueError),
        ({"max_eval": "9"}, TypeError),
        ({"tolerance_grad": math.nan}, ValueError),
        ({"tolerance_change": "small"}, TypeError),
        ({"line_search_fn": "armijo"}, ValueError),
        ({"max_iter": 5, "minibatch": True}, ValueError),
    ],
)
def test_bad_keywords(keywords, error):
    with pytest.raises(error, match=next(iter(keywords))):
        RegNewton([variable([1.0])], **keywords)
