"""Gradients through a fit, beside closed forms and refits."""

import pytest
import torch
import torch.nn.functional as F
from helpers import F64, classification, closure_for, linear
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.func import functional_call

from torch_regnewton import L1, Ball, Box, GroupL1, RegNewton, RegNewtonWarning, Simplex
from torch_regnewton.inference import solution


@settings(max_examples=12)
@given(st.sampled_from([1, 5, 256, 257]), st.sampled_from([torch.float32, F64]), st.integers(0, 9))
def test_ridge_regression_has_its_closed_forms_two_derivatives(width, dtype, seed):
    torch.manual_seed(seed)
    inputs = torch.randn(40, width), torch.randn(40), 9 + torch.rand(width), torch.rand(40)
    X, y, ridge, weights = inputs = [part.to(dtype).requires_grad_() for part in inputs]
    exact = torch.linalg.solve(X.mT * weights @ X + ridge.diag(), X.mT @ (weights * y))
    w = exact.detach().clone().requires_grad_()
    found = solution(lambda: weights @ (X @ w - y) ** 2 + ridge @ w**2, w)
    assert torch.equal(found, w)

    def derivatives(w):
        plain = torch.autograd.grad(w.sin().sum(), inputs, retain_graph=True)
        first = torch.autograd.grad(w.sin().sum(), inputs, create_graph=True)
        return *plain, *first, *torch.autograd.grad(sum(g.cos().sum() for g in first), inputs)

    for ours, theirs in zip(derivatives(found), derivatives(exact)):
        assert torch.dist(ours, theirs) <= (1e-6 if dtype == F64 else 1e-3) * theirs.norm()
    solution(lambda: weights @ (X @ w - y) ** 2 + ridge @ w**2, w).sum().backward()
    assert w.grad is None


PROXES = {
    "L1": lambda s: L1(s),
    "GroupL1": lambda s: GroupL1(6 * s, dim=1),
    "Box": lambda s: Box(-s, 2 * s),
    "Ball": lambda s: Ball(0.05),
    "wide Ball": lambda s: Ball(50),
    "Simplex": lambda s: Simplex(),
}


@pytest.mark.parametrize("name", PROXES)
@pytest.mark.parametrize("width", [3, 90])
def test_gradients_under_a_prox_match_refits(name, width):
    X, targets = torch.randn(200, width, dtype=F64), torch.randn(200, 3, dtype=F64)
    targets += X[:, :1]

    def outer(knobs):
        w = torch.full((width, 3), 0.01, dtype=F64, requires_grad=True)
        loss = lambda k: (X @ w - k[0] * targets).square().mean() * 1.5 + k[1] * w.cosh().sum()  # noqa: E731
        optimizer = RegNewton([w], prox=PROXES[name](knobs[2] / 20), weight_decay=0.1)
        optimizer.minimize(lambda: loss(knobs.detach()))
        (found,) = solution(lambda: loss(knobs), optimizer)
        assert torch.equal(found, w)
        return (found * X[:3].mT).sin().sum()

    knobs = torch.tensor([1.0, 0.1, 1.0], dtype=F64, requires_grad=True)
    direction = torch.tensor([1.0, 0.3, -0.7], dtype=F64)
    (slopes,) = torch.autograd.grad(outer(knobs), knobs)
    ahead, behind = (outer(knobs.detach() + step * direction) for step in (1e-5, -1e-5))
    assert (slopes @ direction).item() == pytest.approx((ahead - behind).item() / 2e-5, rel=1e-3)


@pytest.mark.parametrize("kind", ["RegNewton", "LBFGS"])
def test_an_outer_optimizer_tunes_a_penalty_and_an_upstream_layer(kind, device):
    X, y = classification(160, 6, 3, torch.float32, device=device)
    head, y = linear(6, 3, torch.float32).to(device), y.where(X[:, 5] < 1, 0)
    knobs = torch.zeros(2, device=device, requires_grad=True)

    def inner(Z, ridge):
        return F.cross_entropy(head(Z), y[:80]) + ridge * head.weight.square().sum()

    def held_out():
        features = (X * knobs[1].exp()).tanh()
        fixed = features[:80].detach(), knobs[0].detach().exp()
        RegNewton(head.parameters()).minimize(lambda: inner(*fixed))
        params = solution(lambda: inner(features[:80], knobs[0].exp()), head)
        prior = knobs.square().sum() / 200
        return F.cross_entropy(functional_call(head, params, features[80:]), y[80:]) + prior

    first = held_out().item()
    if kind == "LBFGS":
        optimizer = torch.optim.LBFGS([knobs], line_search_fn="strong_wolfe")
        optimizer.step(closure_for(optimizer, held_out))
    else:
        RegNewton([knobs]).minimize(held_out, gtol=1e-3)
    assert held_out() < first - 0.1 and torch.autograd.grad(held_out(), knobs)[0].norm() < 2e-3


@pytest.mark.parametrize("size", [3, 300])
def test_a_failure_is_reported(size):
    target, w = torch.randn(size, dtype=F64, requires_grad=True), torch.zeros(size, dtype=F64)
    with pytest.warns(RegNewtonWarning, match="not at a minimum"):
        solution(lambda: (w - target).square().sum(), w)
    w.copy_(target.detach())
    found = solution(lambda: (w - target).var(), w)
    (slopes,) = torch.autograd.grad(found[0] - found[1], target, retain_graph=True)
    assert slopes[:3].tolist() == pytest.approx([1, -1, 0], abs=1e-8)
    with pytest.warns(RegNewtonWarning, match="flat"):
        found[0].backward()
    assert target.grad.isfinite().all()
    with pytest.raises(ValueError, match="one number"):
        solution(lambda: w - target, w)
