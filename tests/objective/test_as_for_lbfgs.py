"""A closure means what it means to torch's LBFGS, which is the reference here."""

import contextlib
import random
import sys
import threading
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from engine_fits import BY_ENGINE, classifier
from helpers import (
    F64,
    classification,
    closure_for,
    cross_entropy,
    flat,
    gradient_norm,
    linear,
    network,
    saved_run,
    take_steps,
    through_a_file,
    variable,
)
from torch.utils._python_dispatch import TorchDispatchMode

from torch_regnewton import RegNewton, RegNewtonWarning

X, y = classification()


def lbfgs(parameters):
    return torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe", tolerance_change=0)


@pytest.mark.parametrize("options", [{}, {"tuned": False}, {"low_memory": True}], ids=str)
@pytest.mark.parametrize(
    "clear",
    [lambda p: setattr(p, "grad", None), lambda p: p.grad.zero_(), lambda p: p.grad.data.zero_()],
    ids=["none", "zero", "data"],
)
def test_a_backward_that_is_cleared_does_not_count(options, clear):
    def fit(kind):
        optimizer = kind((model := linear()).parameters())

        def closure():
            cross_entropy(model, X[:20], 2 - y[:20])().backward()
            for p in model.parameters():
                clear(p)
            loss = cross_entropy(model, X, y)() + 0.01 * flat_square(model)
            loss.backward()
            return loss

        for _ in range(15):
            optimizer.step(closure)
        return flat(model)

    ours = fit(lambda parameters: RegNewton(parameters, **options))
    torch.testing.assert_close(ours, fit(lbfgs), atol=1e-4, rtol=0)


def flat_square(model):
    return sum(p.square().sum() for p in model.parameters())


def test_a_gradient_of_zero_that_is_only_read_has_not_been_cleared():
    optimizer = RegNewton([x := variable([0.0])], curvature="hessian")

    def closure():
        (3 + x.square()).sum().backward()
        x.grad.data.norm()
        (x - 2).square().sum().backward()

    optimizer.step(closure)
    assert optimizer.report.start_loss == 7


def test_an_edit_between_two_terms_gets_a_warning():
    optimizer = RegNewton((model := linear()).parameters())

    def closure():
        (len(X) * cross_entropy(model, X, y)()).backward()
        for p in model.parameters():
            p.grad /= len(X)
        flat_square(model).backward()

    with pytest.warns(RegNewtonWarning, match="changes .grad") as caught:
        optimizer.minimize(closure)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:Using backward")
def test_a_grad_with_a_graph_can_be_penalized():
    """The objective is (x − 1)² + (2(x − 1))² + 5x², whose minimum is at a half."""
    optimizer = RegNewton([x := variable([3.0])])

    def closure():
        optimizer.zero_grad()
        (x - 1).square().sum().backward(create_graph=True)
        (x.grad.square() + 5 * x.square()).sum().backward()

    assert optimizer.minimize(closure).converged and x.item() == pytest.approx(0.5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_detached_weights_lead_to_their_fixed_point_or_to_one_warning(seed, dtype):
    """Reweighted least squares, whose end is the minimum of Cauchy's loss."""
    torch.manual_seed(seed)
    rows = X.to(dtype)
    target = rows.sum(1) + 10 * (torch.arange(len(X)) < 6) + torch.randn(len(X))
    optimizer = RegNewton([w := variable(torch.zeros(6), dtype)])

    def closure():
        squares = (rows @ w - target).square()
        return (squares / (4 + squares.detach())).mean()

    with warnings.catch_warnings(record=True, action="always") as caught:
        take_steps(optimizer, closure, 30)
    slope = gradient_norm(lambda: (4 + (rows @ w - target).square()).log().mean(), [w])
    assert [("detached" in str(each.message)) for each in caught] == [True] * (slope > 1e-4)


def test_the_hooks_of_other_tensors_run_once_for_each_backward():
    optimizer, weights = RegNewton([x := variable([2.0])]), variable([1.0])
    before, after = [], []
    weights.register_hook(before.append)
    weights.register_post_accumulate_grad_hook(after.append)
    reports = take_steps(optimizer, closure_for(optimizer, lambda: (weights * x).cosh().sum()), 3)
    assert len(before) == len(after) == sum(report.closure_calls for report in reports)


def test_on_batches_it_is_not_reported():
    optimizer = RegNewton((model := linear()).parameters(), minibatch=True)

    def closure():
        (9 + flat_square(model)).backward()
        return closure_for(optimizer, cross_entropy(model, X, y))()

    for _ in range(3):
        assert optimizer.step(closure).item() == pytest.approx(optimizer.report.start_loss)


@pytest.mark.parametrize("options", [{}, {"minibatch": True}, {"maximize": True}], ids=str)
def test_tensors_that_are_not_ours_get_their_gradient(options):
    model, inputs, errors = network(), X.clone().requires_grad_(), []
    optimizer = RegNewton(model.parameters(), weight_decay=1.0, **options)

    def closure():
        inputs.grad, loss = None, F.cross_entropy(model(inputs), y)
        (expected,) = torch.autograd.grad(loss, inputs, retain_graph=True)
        loss.backward()
        errors.append(torch.dist(inputs.grad, expected))
        return loss

    take_steps(optimizer, closure, 3)
    assert len(errors) > 3 and max(errors) < 1e-12


@pytest.mark.parametrize("inner_kind", [lbfgs, RegNewton])
def test_an_optimizer_inside_the_closure_works(inner_kind):
    """The inner fit finds w = a, so the outer minimum is at a = 3."""
    optimizer = RegNewton([a := variable([0.0])])

    def closure():
        inner = inner_kind([w := variable([0.5])])
        for _ in range(12):
            inner.step(closure_for(inner, lambda: (w - a.detach()).cosh().sum()))
        return closure_for(optimizer, lambda: (w.detach() + a - a.detach() - 3).square().sum())()

    take_steps(optimizer, closure, 6)
    assert a.item() == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize("tuned", [True, False])
def test_a_detached_normalizer_gets_one_warning_and_no_convergence(tuned):
    optimizer = RegNewton((model := linear()).parameters(), tuned=tuned)

    def closure():
        return (loss := cross_entropy(model, X, y)()) / loss.detach()

    with pytest.warns(RegNewtonWarning, match="detached") as caught:
        reports = take_steps(optimizer, closure, 30)
    assert len(caught) == 1 and reports[-1].status == "stalled"


def test_a_rescaled_gradient_gets_a_warning_where_it_changes_the_minimum():
    def fit(weight_decay):
        optimizer = RegNewton((model := linear()).parameters(), weight_decay=weight_decay)

        def closure():
            loss = closure_for(optimizer, lambda: len(X) * cross_entropy(model, X, y)())()
            for p in model.parameters():
                p.grad /= len(X)
            return loss / len(X)

        optimizer.minimize(closure)

    fit(0.0)
    with pytest.warns(RegNewtonWarning, match="rescales"):
        fit(0.1)


def test_a_loss_from_outside_the_closure_is_refused_with_the_cure():
    (loss := (x := variable([1.0])).cosh().sum()).backward()
    with pytest.raises(RuntimeError, match=r"watch\(\)"):
        RegNewton([x]).step(lambda: loss)


def test_the_counters_of_lbfgs_grow_and_then_stand_still():
    (model, loss), counts, reports = classifier(), [0], []
    optimizer = RegNewton(model.parameters(), max_iter=1000, logger=reports.append)
    for _ in range(3):
        optimizer.step(loss)
        counts.append(optimizer.state_dict()["state"][0]["n_iter"])
    state = optimizer.state[next(model.parameters())]
    assert state["func_evals"] == sum(report.closure_calls for report in reports)
    assert counts[3] == counts[2] == 1 + sum(len(report.iterations) for report in reports)


@pytest.mark.parametrize(
    "draw", [np.random.rand, random.random, lambda: torch.rand(1, dtype=F64).item()]
)
@pytest.mark.parametrize("minibatch", [False, True])
def test_the_numbers_of_another_thread_are_never_drawn_again(draw, minibatch):
    (model, loss), drawn, ended = classifier(), [], threading.Event()
    threading.Thread(target=ended.wait).start()

    def closure():
        (loader := threading.Thread(target=lambda: drawn.append(draw()))).start()
        loader.join()
        return loss()

    try:
        take_steps(RegNewton(model.parameters(), minibatch=minibatch), closure, 3)
    finally:
        ended.set()
    assert len(set(drawn)) == len(drawn) > 3


def test_beside_another_thread_the_closures_own_numbers_are_still_replayed(monkeypatch):
    monkeypatch.setattr("threading.active_count", lambda: 2)
    (model, loss), drawn = classifier(), []
    optimizer = RegNewton(model.parameters(), minibatch=False)
    for _ in range(2):
        drawn.clear()
        optimizer.step(lambda: drawn.append(np.random.rand()) or loss() * (1 + drawn[-1]))
    assert len(drawn) > 1 and len(set(drawn)) == 1


@pytest.mark.parametrize("engine", ["glm", "secant", "newton"])
@pytest.mark.parametrize("dtypes", [(torch.float32, F64), (F64, torch.float32)])
def test_a_run_goes_on_in_another_dtype(engine, dtypes):
    (first, early_loss), (second, loss) = (BY_ENGINE[engine](dtype) for dtype in dtypes)
    take_steps(early := RegNewton(first.parameters()), early_loss, 3)
    second.load_state_dict(first.state_dict())
    (optimizer := RegNewton(second.parameters())).load_state_dict(early.state_dict())
    report = optimizer.minimize(loss)
    assert (
        report.converged and report.step > 3 and report.grad_norm < (1e-5, 1e-8)[dtypes[1] is F64]
    )


@pytest.mark.parametrize(
    "damage",
    [
        lambda saved: saved.pop("param_groups"),
        lambda saved: saved["param_groups"][0].pop("prox"),
        lambda saved: saved_run(saved).pop("shapes"),
        lambda saved: saved_run(saved)["report"].pop("loss"),
        lambda saved: saved_run(saved).update(history=3),
        lambda saved: saved_run(saved)["history"].update(largest_loss="1"),
        lambda saved: saved_run(saved)["curvature"]["secant"]["pairs"].update(vectors=None),
        lambda saved: saved_run(saved)["curvature"]["secant"]["pairs"]["coupling"].resize_(1, 1),
        lambda saved: saved_run(saved)["curvature"]["secant"]["start"]["diagonal"].fill_(torch.nan),
        lambda saved: saved_run(saved)["curvature"].pop("secant"),
        lambda saved: saved["param_groups"][0].update(lr="fast"),
    ],
)
def test_a_damaged_state_is_refused_and_changes_nothing(damage):
    model, loss = classifier()
    take_steps(optimizer := RegNewton(model.parameters()), loss, 2)
    damage(saved := through_a_file(optimizer.state_dict()))
    before = repr(optimizer.state_dict())
    with pytest.raises(ValueError, match="damaged"):
        optimizer.load_state_dict(saved)
    assert repr(optimizer.state_dict()) == before


@pytest.mark.parametrize("minibatch", [False, True])
def test_an_interrupt_at_any_moment_leaves_parameters_and_state_of_one_step(minibatch):
    model, loss = BY_ENGINE["newton"]()
    optimizer, outcomes = RegNewton(model.parameters(), minibatch=minibatch, lr=0.2), set()
    optimizer.step(loss)
    for moment in range(1, 3000, 13):
        calls, before, step = iter(range(moment, 0, -1)), flat(model), optimizer.report.step

        def interrupt(frame, event, argument, calls=calls):
            # Within a context manager's own methods, Python itself gives no guarantee.
            is_ours = "torch_regnewton" in frame.f_code.co_filename
            if is_ours and not frame.f_code.co_flags & 0x20 and next(calls, 0) == 1:
                raise KeyboardInterrupt

        sys.settrace(interrupt)
        try:
            optimizer.step(loss)
            break
        except KeyboardInterrupt:
            outcomes.add((not torch.equal(flat(model), before), optimizer.report.step > step))
        finally:
            sys.settrace(None)
    assert (False, False) in outcomes and outcomes <= {(False, False), (True, True)}


@pytest.mark.parametrize("message", ["MPS backend out of memory", "CUBLAS_STATUS_ALLOC_FAILED"])
@pytest.mark.parametrize("options", [{}, {"tuned": False, "curvature": "hessian"}], ids=str)
def test_a_lack_of_memory_reaches_the_user_and_has_no_lasting_effect(message, options):
    class Failing(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            node = torch._C._current_autograd_node()
            if node is not None and node.name().count("Backward") > 1:
                raise RuntimeError(message)
            return func(*args, **kwargs or {})

    model, loss = BY_ENGINE["glm"]()
    optimizer = RegNewton(model.parameters(), **options)
    with Failing(), pytest.raises(RuntimeError, match=message):
        optimizer.step(loss)
    assert optimizer.minimize(loss).curvature == options.get("curvature", "linear")


def test_frozen_attention_keeps_its_fused_kernel():
    class Kernels(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            fused.append("flash_attention" in str(func))
            return func(*args, **kwargs or {})

    model, tokens, fused = linear(8, dtype=torch.float32), torch.randn(120, 2, 4, 8), []

    def closure():
        return F.cross_entropy(model(F.scaled_dot_product_attention(*3 * [tokens])[:, 0, 0]), y)

    with Kernels():
        reports = take_steps(RegNewton(model.parameters(), curvature="hessian"), closure, 3)
    assert sum(fused) == sum(report.closure_calls for report in reports)


@pytest.mark.parametrize("watched", [False, True])
@pytest.mark.parametrize("normalized", [False, True])
def test_on_batches_a_normalized_loss_trains_as_with_adam(watched, normalized):
    def error(make):
        model = network(features=2, classes=1)
        optimizer = make(model.parameters())
        uses_watch = watched and isinstance(optimizer, RegNewton)
        with optimizer.watch() if uses_watch else contextlib.nullcontext():
            for rows in torch.randn(200, 128, 2, dtype=F64):

                def loss(rows=rows):
                    squares = F.mse_loss(model(rows)[:, 0], rows.prod(1))
                    return squares / squares.detach() if normalized else squares

                closure = closure_for(optimizer, loss)
                (closure(), optimizer.step()) if uses_watch else optimizer.step(closure)
        return F.mse_loss(model(X[:, :2])[:, 0], X[:, :2].prod(1)).sqrt(), optimizer

    ours, optimizer = error(lambda parameters: RegNewton(parameters, minibatch=True))
    assert ours < 2 * error(lambda parameters: torch.optim.Adam(parameters, 0.02))[0]
    averages = saved_run(optimizer.state_dict())["engines"]["minibatch"]["minibatch"]["averages"]
    assert (averages["promises"]["stretch"] is not None) == normalized
