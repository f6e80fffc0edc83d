"""Each family beside the closure that it was read from."""

from dataclasses import dataclass

import pytest
import torch
import torch.nn.functional as F
from helpers import F64, classification, closure_for, curvature_for, flat, gradient_norm, linear
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso, PoissonRegressor

from torch_regnewton import L1, RegNewton
from torch_regnewton.curvature.linear import layer
from torch_regnewton.engines.glm import engine
from torch_regnewton.engines.glm.recognition import recognize
from torch_regnewton.glm.design import Blocks
from torch_regnewton.glm.families import FAMILIES
from torch_regnewton.glm.family import Entrywise
from torch_regnewton.glm.hessian import SampledHessian
from torch_regnewton.glm.sampling import Sampler, Sampling


def distillation(z, teacher):
    return F.cross_entropy(z, teacher.argmax(1)) + 4 * F.cross_entropy(z / 2, teacher.softmax(1))


def focal(z, labels, gamma=2.0, alpha=1.0):
    losses = F.cross_entropy(z, labels, reduction="none")
    return (alpha * (1 - (-losses).exp()) ** gamma * losses).mean()


# Each with its family, from outputs z, real targets t and weights w.
LOSSES = {
    "cross-entropy": ("softmax", lambda z, t, w: F.cross_entropy(z, t.argmax(1))),
    "labels": ("logistic", lambda z, t, w: F.binary_cross_entropy_with_logits(z, (t > 0).to(t), w)),
    "counts": ("poisson", lambda z, t, w: F.poisson_nll_loss(z, t.exp().round())),
    "exposure": ("poisson", lambda z, t, w: F.poisson_nll_loss(z + w.log(), t.exp().round())),
    "mse": ("squares", lambda z, t, w: F.mse_loss(z, t, reduction="sum")),
    "weighted mse": ("squares", lambda z, t, w: (w * F.mse_loss(z, t, reduction="none")).mean()),
    "huber": ("huber", lambda z, t, w: F.huber_loss(z, t, delta=0.7)),
    "smooth L1": ("huber", lambda z, t, w: F.smooth_l1_loss(z, t, beta=0.4)),
    "squares by hand": ("autograd", lambda z, t, w: (w * (z - t) ** 2).mean()),
    "in place": ("autograd", lambda z, t, w: z.mul_(2).sub_(t).cosh().mean()),
    "gamma": ("autograd", lambda z, t, w: (z + t.exp() / z.exp()).mean() - 5),
    "distance": ("autograd", lambda z, t, w: (1 + (z - t).square().sum(1)).sqrt().mean()),
    "distillation": ("autograd", lambda z, t, w: distillation(z, t) + z.square().mean() / 100),
    "soft labels": ("autograd", lambda z, t, w: F.binary_cross_entropy_with_logits(z, t.sigmoid())),
}
COUPLED = "distance", "distillation"


def problem(name, rows=80, width=5, outputs=3, dtype=F64, seed=0):
    generator = torch.Generator().manual_seed(seed)
    X, noise, w = (
        torch.randn(rows, n, generator=generator, dtype=F64).to(dtype)
        for n in (width, outputs, outputs)
    )
    t, w, model = (X[:, :1] + noise) / 2, w.abs() + 0.1, linear(width, outputs, dtype)
    return model, lambda: LOSSES[name][1](model(X), t, w) + model.weight.square().sum() / 200


@pytest.fixture
def solved(monkeypatch):
    """The families of the problems that have gone to the solver."""
    names, solver = [], engine.GlmSolver
    spy = lambda found, *rest: names.append(found.families[0].name) or solver(found, *rest)  # noqa: E731
    monkeypatch.setattr(engine, "GlmSolver", spy)
    return names


@given(st.sampled_from(sorted(LOSSES)), st.integers(8, 40), st.integers(1, 4), st.integers(0, 99))
def test_what_is_read_at_one_point_holds_at_another(name, rows, outputs, seed):
    model, loss = problem(name, rows, 3, max(outputs, 1 + (name == "cross-entropy")), seed=seed)
    parameters, first = list(model.parameters()), loss().item()
    found = recognize(curvature_for(loss, parameters, coupled=True))
    glm, x = found.problem, found.inward(flat(model))
    assert glm.families[0].name == LOSSES[name][0]

    step = torch.randn(len(x), dtype=F64, generator=torch.Generator().manual_seed(seed)) / 3
    start = glm.read(x, found.margins)
    end = glm.read(x, found.margins, step, glm.moves(step), 1.0)
    torch.nn.utils.vector_to_parameters(x + step, parameters)
    gradient = torch.cat(
        [g.flatten() for g in torch.autograd.grad(loss(), parameters, create_graph=True)]
    )
    product = flat(torch.autograd.grad(gradient @ step, parameters))
    expected = loss().item() - first, (gradient @ step).item(), float(product @ step)
    seen = end.value - start.value, end.slope, end.bend
    assert [found.unit * value for value in seen] == pytest.approx(expected, rel=1e-7)

    margins = [m + move for m, move in zip(found.margins, glm.moves(step))]
    sampler = Sampler(glm.data, 1 / glm.data.blocks.scale)
    G = SampledHessian(glm, margins, [], sampler, Sampling(1e9, 0, 0))
    torch.testing.assert_close(found.unit * glm.slope(x + step, G.loss_gradient), gradient.detach())
    torch.testing.assert_close(found.unit * G(step), product)
    torch.testing.assert_close(found.unit * G.dense(x) @ step, product)


@pytest.mark.parametrize("name", [name for name in LOSSES if name not in COUPLED])
@pytest.mark.parametrize("shape", [(80, 5, 3), (3000, 70, 2)])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_one_step_comes_near_the_minimum(name, shape, dtype, solved):
    model, loss = problem(name, *shape, dtype)
    for p in model.parameters():  # where all families look most alike
        torch.nn.init.zeros_(p)
    optimizer = RegNewton(model.parameters(), minibatch=False)
    optimizer.step(closure_for(optimizer, loss))
    first = optimizer.report
    assert solved == [LOSSES[name][0]] and first.closure_calls == 2 + (solved == ["autograd"])
    twin, own = problem(name, *shape)
    best = RegNewton(twin.parameters(), tuned=False, curvature="hessian").minimize(own).loss
    assert first.loss == pytest.approx(best, rel=1e-4 if dtype == torch.float32 else 2e-6)
    assert optimizer.minimize(loss).converged


@pytest.mark.parametrize("convex", [True, False])
def test_coupled_outputs_get_the_solver_once_secant_iterations_prove_slow(convex, solved):
    X, t, model = (
        torch.randn(400, 60, dtype=F64),
        30 * torch.randn(400, 4, dtype=F64),
        linear(60, 4),
    )
    outer, reports = torch.sqrt if convex else torch.log, []
    loss = lambda: outer(1 + (model(X) - t).cumsum(1).cumsum(1).square().sum(1)).mean()  # noqa: E731
    assert RegNewton(model.parameters(), logger=reports.append).minimize(loss).converged
    assert reports[0].curvature == "secant" and set(solved) == ({"autograd"} if convex else set())
    assert gradient_norm(loss, model.parameters()) < 1e-10


FOCAL = {
    "plain": focal,
    "weighted, at a temperature": lambda z, y: focal(3 * z, y, 1.5, 1 + y % 3),
    "sigmoid": lambda z, y: focal(F.pad(z.reshape(-1, 1), (1, 0)), F.one_hot(y).view(-1)),
}


@pytest.mark.parametrize("name", FOCAL)
@pytest.mark.parametrize("shape", [(90, 5, 2), (90, 5, 4), (2500, 70, 3), (2500, 70, 30)])
def test_a_focal_loss_takes_the_solver(name, shape, solved):
    (X, y), model, reports = classification(*shape), linear(*shape[1:]), []
    loss = lambda: FOCAL[name](model(X), y) + model.weight.square().sum() / 200  # noqa: E731
    assert RegNewton(model.parameters(), logger=reports.append).minimize(loss).converged
    assert solved[-1] == "autograd" and gradient_norm(loss, model.parameters()) < 1e-8
    assert sum(report.closure_calls for report in reports) < 25


@pytest.mark.parametrize(("classes", "rate"), [(4, 1e9), (60, 1e9), (4, 0.3), (60, 3)])
def test_a_function_of_the_cross_entropy_has_autograds_curvature(classes, rate, monkeypatch):
    monkeypatch.setattr(layer, "has_fast_bfloat16", lambda device: False)
    (X, y), model = classification(3000, 64, classes), linear(64, classes)
    loss = lambda: (1 + F.cross_entropy(model(X) / 2, y, reduction="none")).square().mean()  # noqa: E731
    parameters = list(model.parameters())
    curvature, v = curvature_for(loss, parameters), torch.randn_like(flat(model))
    gradient = torch.autograd.grad(loss(), parameters, create_graph=True)
    product = flat(torch.autograd.grad(torch.cat([g.flatten() for g in gradient]) @ v, parameters))
    torch.testing.assert_close(curvature(v), product, rtol=0, atol=1e-5 * product.abs().max())
    found = recognize(curvature)
    glm, sampler = found.problem, Sampler(found.problem.data, 1 / found.problem.data.blocks.scale)
    draws = [
        SampledHessian(glm, found.margins, [], sampler, Sampling(rate, n, 0)) for n in range(9)
    ]
    mean = found.unit * sum(G(v.to(G.ridge)) for G in draws) / len(draws)
    assert torch.dist(mean, product) < (0.5 if rate < 1e9 else 1e-4) * product.norm()
    if classes == 4:
        G, v = draws[0], v.to(glm.ridge)
        assert torch.dist(G.dense(v) @ v, G(v)) < 1e-5 * G(v).norm()


def test_fits_agree_with_scikit_learn(solved):
    X = torch.randn(300, 8, dtype=F64) * 2 + 1
    counts = torch.poisson((X[:, 0] / 3).exp())
    for reference, group, loss in [
        (PoissonRegressor(alpha=0.1, tol=1e-12), {"weight_decay": 0.1}, F.poisson_nll_loss),
        (Lasso(alpha=0.1, tol=1e-12), {"prox": L1(0.2)}, F.mse_loss),
    ]:
        model = linear(8, 1)
        optimizer = RegNewton([{"params": [model.weight], **group}, {"params": [model.bias]}])
        optimizer.minimize(lambda: loss(model(X)[:, 0], counts))  # noqa: B023
        reference.fit(X.numpy(), counts.numpy())
        assert flat(model).tolist() == pytest.approx(
            [*reference.coef_, reference.intercept_], abs=1e-6
        )
    assert set(solved) == {"poisson", "squares"}


def test_huber_on_prices_takes_few_closure_calls():
    X = torch.randn(600, 30, dtype=F64)
    prices, model, reports = 3e5 + 5e4 * (X[:, :1] + torch.randn(600, 1)), linear(30, 1), []
    loss = lambda: F.huber_loss(model(X), prices)  # noqa: E731
    assert RegNewton(model.parameters(), logger=reports.append).minimize(loss).converged
    assert sum(report.closure_calls for report in reports) < 100
    assert gradient_norm(loss, model.parameters()) < 1e-6


@pytest.mark.parametrize("written", ["chunks", "product and sum", "noise"])
def test_a_loss_is_repeated_as_it_was_written(written, solved):
    X, t, model = torch.randn(90, 4, dtype=F64), torch.randn(90, 2, dtype=F64), linear(4, 2)

    def closure():
        optimizer.zero_grad()
        for rows, targets in zip(*(part.chunk(3 if written == "chunks" else 1) for part in (X, t))):
            z = rows @ model.weight.T + model.bias if written == "product and sum" else model(rows)
            noise = torch.randn_like(z) if written == "noise" else 0
            (z + noise - targets).cosh().sum().backward()

    optimizer = RegNewton(model.parameters(), minibatch=False)
    optimizer.step(closure)
    assert solved == ([] if written == "noise" else ["autograd"])
    assert written == "noise" or optimizer.report.grad_norm < 1e-2


@pytest.mark.parametrize("name", ["cross-entropy", "labels", "huber"])
def test_a_fit_sets_up_its_features_once(name, monkeypatch):
    set_ups, moments = [], Blocks._moments
    monkeypatch.setattr(Blocks, "_moments", lambda self: set_ups.append(self) or moments(self))
    model, loss = problem(name, 2000, 150, 9, torch.float32)
    assert RegNewton(model.parameters()).minimize(loss).converged
    assert len(set_ups) == 1 and len(set_ups[0].axes) <= 2  # the leading axes, and all of them


@dataclass(frozen=True)
class SoftMargin(Entrywise):
    name = "soft margin"

    @classmethod
    def guess(cls, seen):
        if loss := seen.naming(F.soft_margin_loss):
            return cls(torch.ones_like(loss.target), loss.target), loss.input

    def formulas(self, m):
        wrong = (-self.targets * m).sigmoid()
        return F.softplus(-self.targets * m), -self.targets * wrong, wrong * (1 - wrong)


def test_a_new_family_is_chosen(solved):
    X, model = torch.randn(100, 6, dtype=F64), linear(6, 1)
    signs = (X[:, :1] + torch.randn(100, 1)).sign()
    loss = lambda: F.soft_margin_loss(model(X), signs)  # noqa: E731
    FAMILIES.insert(0, SoftMargin)
    try:
        assert RegNewton(model.parameters()).minimize(loss).converged
    finally:
        FAMILIES.remove(SoftMargin)
    assert set(solved) == {"soft margin"} and gradient_norm(loss, model.parameters()) < 1e-12
