"""What a closure does to the gradient is followed, or else the user is told."""

import copy
import warnings

import numpy as np
import pytest
import torch
from helpers import F64, classification, cross_entropy, flat, linear, take_steps, variable
from scipy.optimize import nnls
from torch import nn

from torch_regnewton import L1, AcceleratedCubicNewton, Ball, Box, DampedNewton, RegNewton

ENDS = torch.tensor([0.0, 1, 1, 1, 1, 1, 1, 0], dtype=F64)


def energy(x):
    return (x - 2).cosh().sum() + x.diff().square().sum()


def editing(x, edit, loss_of=energy):
    def closure():
        x.grad = None
        loss = loss_of(x)
        loss.backward()
        edit(x)
        return loss

    return closure


def as_tensor_hook(x, change):
    x.register_hook(change)
    return editing(x, lambda _: None)


def as_post_accumulate_hook(x, change):
    x.register_post_accumulate_grad_hook(lambda p: setattr(p, "grad", change(p.grad)))
    return lambda: energy(x)


def as_passing_hook(x, change):
    def closure():
        with x.register_hook(change):
            energy(x).backward()

    return closure


WAYS = {
    "in place": lambda x, change: editing(x, lambda x: x.grad.copy_(change(x.grad))),
    "through .data": lambda x, change: editing(x, lambda x: x.grad.data.copy_(change(x.grad))),
    "replaced": lambda x, change: editing(x, lambda x: setattr(x, "grad", change(x.grad))),
    "tensor hook": as_tensor_hook,
    "post-accumulate hook": as_post_accumulate_hook,
    "hook inside the closure": as_passing_hook,
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", [RegNewton, AcceleratedCubicNewton])
def test_a_mask_holds_its_entries_and_the_rest_is_solved(kind, way):
    x = variable(torch.linspace(0, 1, 8))
    assert kind([x]).minimize(WAYS[way](x, lambda g: g * ENDS)).converged
    assert (x[0], x[-1]) == (0, 1)
    assert (torch.func.grad(energy)(x.detach()) * ENDS).norm() < 1e-9


def test_a_mask_is_found_where_the_first_gradient_is_zero():
    x = variable([0.0, 0, 3, -1, 2, 5, 1, 1])
    closure = editing(x, lambda x: x.grad.mul_(ENDS), lambda x: x.diff().square().sum())
    take_steps(RegNewton([x]), closure, 10)
    torch.testing.assert_close(x.detach(), torch.linspace(0, 1, 8, dtype=F64))


def test_a_mask_is_saved_and_lets_go_when_the_script_does():
    x = variable(torch.linspace(0, 1, 8))
    optimizer = RegNewton([x], prox=L1(0.1))
    optimizer.step(editing(x, lambda x: x.grad.mul_(ENDS)))
    optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    optimizer.minimize(editing(x, lambda x: x.grad.mul_(ENDS)))
    assert (x[0], x[-1]) == (0, 1)
    optimizer.minimize(lambda: energy(x))
    torch.testing.assert_close(x.detach(), torch.full_like(x, 2 - np.arcsinh(0.1)))


def test_a_mask_that_changes_at_every_call_is_warned_of():
    x, stream = variable(torch.linspace(0, 1, 30)), np.random.default_rng(0)
    closure = editing(x, lambda x: x.grad.mul_(torch.tensor(stream.random(30) < 0.5)))
    with pytest.warns(UserWarning, match=r"changes \.grad"):
        RegNewton([x]).step(closure)


def test_a_tensor_whose_grad_is_dropped_stays():
    model, (X, y) = linear(), classification()
    bias = model.bias.detach().clone()

    def closure():
        cross_entropy(model, X, y)().backward()
        model.bias.grad = None

    assert RegNewton(model.parameters(), weight_decay=0.1).minimize(closure).converged
    assert torch.equal(model.bias, bias)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("change", [lambda g: g + 0.3, lambda g: -g, lambda g: g.roll(1)])
def test_any_other_edit_is_ignored_with_one_warning(way, change):
    x = variable(torch.linspace(0, 1, 8))
    with pytest.warns(UserWarning, match=r"closure or a gradient hook changes \.grad") as caught:
        assert RegNewton([x]).minimize(WAYS[way](x, change)).converged
    assert len(caught) == 1
    torch.testing.assert_close(x.detach(), torch.full_like(x, 2))


@pytest.mark.parametrize(("kind", "prox"), [(DampedNewton, None), (RegNewton, Ball(9.0))])
def test_a_mask_that_cannot_be_followed_is_warned_of(kind, prox):
    x = variable(torch.linspace(0, 1, 8))
    with pytest.warns(UserWarning, match=r"\.grad"):
        kind([x], prox=prox).step(editing(x, lambda x: x.grad.mul_(ENDS)))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "clip", [lambda g: g.clamp(-0.1, 0.1), lambda g: g / g.norm().clamp_min(1)]
)
def test_clipping_changes_nothing_and_says_nothing(way, clip):
    x, plain = variable(torch.linspace(0, 1, 8)), variable(torch.linspace(0, 1, 8))
    take_steps(RegNewton([x]), WAYS[way](x, clip), 3)
    take_steps(RegNewton([plain]), lambda: energy(plain), 3)
    assert torch.equal(x, plain)


def test_a_hook_sees_gradients_only_and_is_itself_again_afterwards():
    x, seen = variable([0.0, 1.0]), []
    x.register_hook(lambda g: seen.append((g, torch.func.grad(energy)(x.detach()))))
    report = take_steps(RegNewton([x]), lambda: energy(x), 1)[0]
    energy(x).backward()
    assert len(seen) == report.closure_calls + 1
    assert all(torch.allclose(*pair) for pair in seen)


def test_a_hook_on_the_accumulating_node_is_warned_of():
    x = variable([0.0, 1.0])
    node = torch.autograd.graph.get_gradient_edge(x).node
    node.register_prehook(lambda grads: (grads[0] * 0,))
    with pytest.warns(UserWarning, match="hook"):
        RegNewton([x]).step(lambda: energy(x))


@pytest.mark.parametrize("where", ["tensor", "module", "node"])
@pytest.mark.parametrize("factor", [1.0, 3.0])
def test_a_hook_inside_the_model_is_warned_of_if_it_changes_the_gradient(where, factor):
    (X, y), first, middle, last = classification(), linear(6, 6), nn.Tanh(), linear()
    if where == "module":
        middle.register_full_backward_hook(lambda _, given, __: (factor * given[0],))

    def closure():
        hidden = middle(first(X))
        if where == "tensor":
            hidden.register_hook(lambda g: factor * g)
        elif where == "node":
            hidden.grad_fn.register_hook(lambda given, _: (factor * given[0],))
        return cross_entropy(last, hidden, y)()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        take_steps(RegNewton([*first.parameters(), *last.parameters()]), closure, 4)
    told = [w for w in caught if "not the derivative" in str(w.message)]
    assert (len(told), bool(caught)) == ((0, False) if factor == 1 else (1, True))


def assigns(x):
    (x.grad,) = torch.autograd.grad(loss := energy(x), x)
    return loss


def works_in_numpy(x):
    x.grad = torch.func.grad(energy)(x.detach())
    return energy(x.detach()).item()


def fills_a_buffer(x):
    x.grad.copy_(torch.func.grad(energy)(x.detach()))
    return energy(x.detach())


def passes_to_backward(x):
    x.grad = None
    (y := x + 0).backward(torch.func.grad(energy)(y.detach()))
    return energy(y.detach())


@pytest.mark.parametrize("closure", [assigns, works_in_numpy, fills_a_buffer, passes_to_backward])
def test_a_gradient_of_the_closures_own_is_followed(method, closure):
    x = variable(torch.linspace(0, 1, 8))
    x.grad = torch.zeros_like(x)
    with pytest.warns(UserWarning, match=r"Differencing.*\.grad") as caught:
        assert method([x]).minimize(lambda: closure(x)).converged
    assert len(caught) == 1
    torch.testing.assert_close(x.detach(), torch.full_like(x, 2))


def test_a_gradient_by_hand_that_autograd_confirms_keeps_exact_products():
    x = variable(torch.linspace(0, 1, 8))

    def closure():
        (x.grad,) = torch.autograd.grad(loss := energy(x), x, retain_graph=True)
        return loss

    assert take_steps(RegNewton([x]), closure, 1)[0].closure_calls < 8


def test_a_gradient_without_a_loss_is_warned_of():
    x = variable(torch.linspace(0, 1, 8))
    with pytest.warns(UserWarning, match="returns no loss"):
        RegNewton([x]).step(lambda: setattr(x, "grad", torch.ones_like(x)))


@pytest.mark.parametrize("clamp", [lambda x: x.data.clamp_(min=0), lambda x: x.detach().relu_()])
def test_a_clamp_in_the_closure_is_pointed_to_box_which_solves_it(clamp):
    A, b, x = torch.randn(30, 6, dtype=F64), torch.randn(30, dtype=F64), variable([0.5] * 6)

    def closure():
        clamp(x)
        return (A @ x - b).square().sum()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = RegNewton([x]).minimize(closure, max_steps=30)
    assert sum("Box" in str(w.message) for w in caught) == 1
    assert report.loss == pytest.approx(closure().item()) and x.min() >= 0
    RegNewton([x], prox=Box(0.0)).minimize(lambda: (A @ x - b).square().sum())
    torch.testing.assert_close(flat([x]), torch.tensor(nnls(A, b)[0]))
