"""`maximize=True` on minus a loss takes the steps of the loss itself."""

import pickle

import pytest
import torch
import torch.nn.functional as F
from engine_fits import BY_ENGINE, bowl, probe
from helpers import classification, closure_for, flat, linear, take_steps, variable

import torch_regnewton as rn

CLASSES = [k for name, k in vars(rn).items() if name.endswith("Newton") and name != "DualNewton"]


def assert_same_run(fit, train, kind=rn.RegNewton, **options):
    ends = []
    for sign in 1, -1:
        (model, loss), reports = fit(), []
        optimizer = kind(model.parameters(), maximize=sign < 0, logger=reports.append, **options)
        train(optimizer, model, lambda sign=sign, loss=loss: sign * loss())
        figures = [(r.loss, r.start_loss, r.curvature, r.closure_calls) for r in reports]
        grads = [sign * p.grad for p in model.parameters()]
        ends.append((repr(figures), flat(model).tolist(), flat(grads).tolist()))
    assert ends[0] == ends[1] and reports[-1].step_norm + reports[0].step_norm > 0


def returning(optimizer, model, value):
    take_steps(optimizer, value, 4)


def backpropagating(optimizer, model, value):
    take_steps(optimizer, closure_for(optimizer, value), 4)


def clipping(optimizer, model, value):
    def closure():
        loss = closure_for(optimizer, value)()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.01)
        return loss

    take_steps(optimizer, closure, 4)


def by_hand(optimizer, model, value):
    def closure():
        loss = value()
        for p, grad in zip(model.parameters(), torch.autograd.grad(loss, list(model.parameters()))):
            p.grad = grad
        return loss.item()

    take_steps(optimizer, closure, 4)


def watched(optimizer, model, value):
    with optimizer.watch():
        for _ in range(12):
            closure_for(optimizer, value)()
            optimizer.step()


@pytest.mark.filterwarnings("ignore:Differencing")
@pytest.mark.parametrize("engine", BY_ENGINE)
@pytest.mark.parametrize("train", [returning, backpropagating, clipping, by_hand, watched])
def test_each_engine_and_each_kind_of_loop(engine, train):
    assert_same_run(BY_ENGINE[engine], train, weight_decay=1e-3)


@pytest.mark.parametrize("kind", CLASSES)
def test_each_class(kind):
    assert_same_run(probe, backpropagating, kind)


@pytest.mark.parametrize(
    "options",
    [
        {"minibatch": True},
        {"low_memory": True},
        {"prox": rn.L1(0.01)},
        {"curvature": "gauss-newton"},
    ],
    ids=str,
)
def test_options(options):
    assert_same_run(probe, backpropagating, **options)


def test_a_loss_that_only_autograd_knows():
    def fit():
        model, (X, _) = linear(classes=1), classification()
        return model, lambda: F.softplus(model(X) - X[:, :1]).square().mean()

    assert_same_run(fit, returning, weight_decay=0.01)


def test_step_returns_the_closures_value_and_the_report_the_objective():
    x = variable([0.0])
    optimizer = rn.RegNewton([{"params": [x], "maximize": True}], weight_decay=2.0)
    returned = optimizer.step(lambda: 5 - (x - 2).square().sum())
    assert returned.item() == 1 and not returned.requires_grad
    report = optimizer.minimize(lambda: 5 - (x - 2).square().sum())
    assert (x.item(), report.loss, x.grad.item()) == pytest.approx((1, -3, 2))


def test_it_is_saved():
    model, loss = bowl()
    optimizer, other = (rn.RegNewton(model.parameters(), maximize=flag) for flag in (True, False))
    other.load_state_dict(pickle.loads(pickle.dumps(optimizer)).state_dict())
    assert other.minimize(lambda: -loss()).converged


def test_groups_must_agree():
    x, y = variable([1.0]), variable([1.0])
    optimizer = rn.RegNewton([x], maximize=True)
    with pytest.raises(ValueError, match="DualNewton"):
        optimizer.add_param_group({"params": [y], "maximize": False})
    optimizer.add_param_group({"params": [y]})
    optimizer.param_groups[1]["maximize"] = False
    with pytest.raises(ValueError, match="must agree"):
        optimizer.step(lambda: -(x * y).square().sum())
    with pytest.raises(TypeError, match="maximize"):
        rn.RegNewton([x], maximize="yes")
