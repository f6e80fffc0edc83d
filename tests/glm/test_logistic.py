"""The logistic curvature beside autograd, and the closures that are taken for one."""

import copy
import math
from itertools import pairwise

import pytest
import torch
import torch.nn.functional as F
from helpers import F64, classification, cross_entropy, flat, linear, take_steps

from torch_regnewton import L1, RegNewton
from torch_regnewton.glm.hessian import SampledHessian
from torch_regnewton.glm.sampling import Sample, Sampler, Sampling
from torch_regnewton.glm.softmax import RivalSample
from torch_regnewton.linear_model.inputs import as_features
from torch_regnewton.linear_model.table import Settings, Table
from torch_regnewton.linear_model.targets import Targets

X, y = classification(400, 10, 4)
WEIGHTS, TEACHER = torch.arange(400, dtype=F64) % 3, X[:, :4].softmax(1)


def sampled(rows, width, classes, compressed=False):
    """A function from a rate and a draw to a Hessian, and the same loss for autograd."""
    X, y = classification(rows, width, classes)
    weights = torch.arange(rows, dtype=F64) % 3 + 0.01
    features = as_features(X.to_sparse() if compressed else X)
    table = Table(features, Targets(y, weights, classes), Settings(True, 1e-9, 1, None))
    data, x = table.data, torch.randn(len(table.data.zeros()), dtype=F64) * 2 / width**0.5
    problem, sampler = table.problem(0.5, 0), Sampler(data, 1 / data.blocks.scale)

    def hessian(rate, draw=0):
        return SampledHessian(problem, problem.margins(x), [], sampler, Sampling(rate, draw, 0))

    def loss(x):
        W, b = data.split(x)
        logits = F.pad(X @ W.mT + b[:, 0], (int(classes == 2), 0))
        total = weights @ F.cross_entropy(logits, y, reduction="none") + W.square().sum() / 4
        return total / weights.mean()

    return hessian, loss, x


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("compressed", [False, True])
def test_value_gradient_and_hessian_match_autograd(classes, compressed):
    hessian, loss, x = sampled(60, 5, classes, compressed)
    G, matrix, step = hessian(1e9), torch.autograd.functional.hessian(loss, x), torch.randn_like(x)
    problem, gradient = G.problem, torch.func.grad(loss)(x)
    torch.testing.assert_close(problem.slope(x, G.loss_gradient), gradient)
    torch.testing.assert_close(G(step), matrix @ step)
    torch.testing.assert_close(G.dense(x), matrix)
    reading = problem.read(x, problem.margins(x), step, problem.moves(step))
    expected = loss(x), gradient @ step, step @ matrix @ step
    assert reading[:3] == pytest.approx([*map(float, expected)])


@pytest.mark.parametrize(("classes", "kind", "rate"), [(2, Sample, 0.3), (60, RivalSample, 3)])
def test_a_sample_is_symmetric_and_near_the_hessian(classes, kind, rate):
    hessian, loss, x = sampled(3000, 64, classes)
    u, v = torch.randn(2, len(x), dtype=F64)
    draws = [hessian(rate, draw) for draw in range(12)]
    assert all(type(sample) is kind for sample, _ in draws[0].parts())
    exact = torch.autograd.functional.hvp(loss, x, v)[1]
    assert float(u @ draws[0](v)) == pytest.approx(float(v @ draws[0](u)))
    errors = [torch.dist(sum(G(v) for G in draws[:n]) / n, exact) / exact.norm() for n in (1, 12)]
    assert 0.01 < errors[0] < 0.6 and errors[1] < 0.6 * errors[0]


def chunked(m):
    return sum(
        F.cross_entropy(m(a), b, reduction="sum") for a, b in zip(X.split(150), y.split(150))
    )


LOGISTIC = {
    "plain": lambda m: F.cross_entropy(m(X), y),
    "log_softmax": lambda m: F.nll_loss(m(X).log_softmax(1), y) + 7,
    "chunks": chunked,
    "far off": lambda m: F.cross_entropy(m(X + 1000), y),
    "sparse": lambda m: F.cross_entropy(m(X.to_sparse_csr()), y),
    "temperature": lambda m: F.cross_entropy(m(X) / 0.07, y),
    "adjusted": lambda m: F.cross_entropy(m(X) + TEACHER, y),
    "class weights": lambda m: F.cross_entropy(m(X), y, WEIGHTS[:4] + 0.5),
    "ignored": lambda m: F.cross_entropy(m(X), y.where(WEIGHTS > 0, -100)),
    "row weights": lambda m: WEIGHTS @ F.cross_entropy(m(X), y, reduction="none"),
    "smoothing": lambda m: F.cross_entropy(m(X), y, label_smoothing=0.1),
    "soft": lambda m: F.cross_entropy(m(X + 1000), TEACHER),
    "anchor": lambda m: F.cross_entropy(m(X), y) + (m.weight - 1).square().sum() / 50,
    "sigmoid": lambda m: F.binary_cross_entropy_with_logits(
        m(X)[:, 0], (y > 0).double(), pos_weight=torch.tensor(0.4)
    ),
    "softplus": lambda m: F.softplus(m(X)[:, 0] * (1 - 2 * (y > 1))).mean(),
}
LOOKALIKES = {
    "squares": lambda m: F.mse_loss(m(X)[:, 0], 4 * (y > 1).double() - 2),
    "quartic": lambda m: F.cross_entropy(m(X), y) + m.weight.pow(4).sum(),
    "rough": lambda m: F.cross_entropy(m(X), y) + (m.weight.square() + 0.01).sqrt().sum() / 30,
    "uneven": lambda m: F.cross_entropy(m(X), y) + m.weight[0].square().sum(),
}


def fit(name, zero, prox=None, **options):
    model = linear(10, 1 if name in ("sigmoid", "softplus", "squares") else 4)
    with torch.no_grad():
        for p in model.parameters():
            p.mul_(0 if zero else 1e-3 if name in ("far off", "soft", "temperature") else 1)
    groups = [
        {"params": [model.weight], "weight_decay": 0.01, "prox": prox},
        {"params": [model.bias]},
    ]
    reports = []
    optimizer = RegNewton(groups, logger=reports.append, **options)
    optimizer.minimize(lambda: (LOGISTIC | LOOKALIKES)[name](model))
    return reports, model


@pytest.mark.parametrize("zero", [False, True])
@pytest.mark.parametrize("name", LOGISTIC)
def test_one_step_and_two_calls_solve_a_logistic_closure(name, zero):
    (first, *_, last), _ = fit(name, zero)
    best = fit(name, True, curvature="hessian")[0][-1].loss
    assert first.closure_calls == 2 and first.loss == pytest.approx(best, rel=2e-6)
    assert last.converged and last.loss == pytest.approx(best, rel=1e-11)


@pytest.mark.parametrize("name", ["plain", "temperature", "sigmoid"])
def test_the_same_with_an_l1_penalty(name):
    (first, *_), model = fit(name, False, L1(0.02))
    reports, twin = fit(name, False, L1(0.02), curvature="hessian")
    assert first.closure_calls == 2 and first.loss == pytest.approx(reports[-1].loss, rel=2e-6)
    assert torch.equal(model.weight == 0, twin.weight == 0) and not model.weight.all()


@pytest.mark.parametrize("zero", [False, True])
@pytest.mark.parametrize("name", LOOKALIKES)
def test_a_loss_that_only_looks_logistic_gets_its_own_minimum(name, zero):
    reports, _ = fit(name, zero)
    assert reports[-1].loss == pytest.approx(fit(name, True, tuned=False)[0][-1].loss, rel=1e-10)
    losses = [math.inf, *(report.loss for report in reports)]
    assert all(after <= before + 1e-12 for before, after in pairwise(losses))


def test_a_run_resumes_bit_for_bit_between_its_solves():
    X, y = classification(1500, 100, 12)
    model = linear(100, 12)
    optimizer = RegNewton(model.parameters(), minibatch=False, weight_decay=1e-3)
    take_steps(optimizer, cross_entropy(model, X, y), 1)
    twin = copy.deepcopy(model)
    resumed = RegNewton(twin.parameters(), minibatch=False)
    resumed.load_state_dict(optimizer.state_dict())
    for each, stepper in (model, optimizer), (twin, resumed):
        assert take_steps(stepper, cross_entropy(each, X, y), 2)[0].closure_calls == 2
    assert torch.equal(flat(model), flat(twin))
