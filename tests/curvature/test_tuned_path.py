"""The operator for linear layers against autograd's Hessian, and its fallbacks."""

import copy

import pytest
import torch
import torch.nn.functional as F
from helpers import (
    F64,
    classification,
    cross_entropy,
    curvature_for,
    flat,
    gradient_norm,
    linear,
    take_steps,
    variable,
)

from torch_regnewton import L1, RegNewton
from torch_regnewton.curvature.linear import layer
from torch_regnewton.curvature.linear.curvature import LinearCurvature
from torch_regnewton.linalg.products import Transposes, times_rows

X, y = classification(60, 5)
ONE_HOT, WEIGHTS = F.one_hot(y).double(), torch.linspace(0, 2, 60, dtype=F64)

LOSSES = {
    "softmax": lambda z: F.cross_entropy(z, y),
    "class weights": lambda z: F.cross_entropy(z, y, WEIGHTS[10:40:10], ignore_index=2),
    "sample weights": lambda z: WEIGHTS @ F.cross_entropy(z, y, reduction="none"),
    "label smoothing": lambda z: F.cross_entropy(z, y, label_smoothing=0.1),
    "temperature": lambda z: F.cross_entropy(z / 0.5 + WEIGHTS[:3], y),
    "in place": lambda z: F.cross_entropy(z.mul_(2), y),
    "softmax by hand": lambda z: (z.exp().sum(1).log() - (z * ONE_HOT).sum(1)).mean(),
    "multi-label": lambda z: F.binary_cross_entropy_with_logits(
        z, ONE_HOT, pos_weight=WEIGHTS[-3:]
    ),
    "poisson": lambda z: F.poisson_nll_loss(z, ONE_HOT),
    "squares": lambda z: (z - ONE_HOT).square().sum(),
    "huber": lambda z: F.huber_loss(z, ONE_HOT, delta=0.5),
    "columns coupled": lambda z: z.sum(1).sub(y).square().mean(),
    "two temperatures": lambda z: F.cross_entropy(z, y) + F.cross_entropy(z / 3, y),
    "nonconvex": lambda z: (z.sigmoid() - ONE_HOT).square().mean(),
}
LAYERS = {
    "F.linear": lambda W, b: F.linear(X, W, b),
    "X @ W.T + b": lambda W, b: X @ W.T + b,
    "addmm": lambda W, b: torch.addmm(b, X, W.t()),
    "three dimensions": lambda W, b: F.linear(X.view(6, 10, 5), W, b).view(60, 3),
    "chunks": lambda W, b: torch.cat([F.linear(rows, W, b) for rows in X.chunk(4)]),
    "csr": lambda W, b: F.linear(X.to_sparse_csr(), W, b),
    "coo": lambda W, b: b + torch.sparse.mm(X.to_sparse(), W.T),
}
LOOKALIKES = {
    "rows coupled": lambda W, b: F.cross_entropy(F.linear(X, W, b).cumsum(0) / 8, y),
    "columns coupled, not convex": lambda W, b: F.linear(X, W, b).sum(1).sub(y).cos().mean(),
    "weights rescale": lambda W, b: F.cross_entropy(F.linear(X, W, b) * (1 + W.square().sum()), y),
    "coupled penalty": lambda W, b: F.cross_entropy(F.linear(X, W, b), y) + W.diff().square().sum(),
    "bias after tanh": lambda W, b: F.cross_entropy(F.linear(X, W).tanh() + b, y),
    "weights twice": lambda W, b: F.mse_loss(F.linear(X, W, b) @ W, X),
}


def assert_matches_autograd(loss, parameters, tuned, tolerance=1e-11):
    directions = tuple(torch.randn_like(p) for p in parameters)
    expected = flat(torch.autograd.functional.vhp(loss, tuple(parameters), directions)[1])
    curvature = curvature_for(lambda: loss(*parameters), parameters, coupled=True)
    assert isinstance(curvature, LinearCurvature) == tuned
    assert torch.dist(curvature(flat(directions)), expected) <= tolerance * expected.norm()


def weight_and_bias():
    return [variable(torch.randn(3, 5) / 2), variable(torch.randn(3))]


@pytest.mark.parametrize("name", LOSSES)
def test_losses(name):
    def loss(W, b):
        return LOSSES[name](F.linear(X, W, b)) + W.cosh().sum() / 10

    assert_matches_autograd(loss, weight_and_bias(), tuned=True)


@pytest.mark.parametrize("name", LAYERS)
def test_ways_to_write_the_layer(name):
    loss = lambda W, b: F.cross_entropy(LAYERS[name](W, b), y)  # noqa: E731
    assert_matches_autograd(loss, weight_and_bias(), tuned=True)
    assert_matches_autograd(lambda b, W: loss(W, b), weight_and_bias()[::-1], tuned=True)


def test_vectors_and_transposed_weights():
    w, b, W = variable(torch.randn(5)), variable(0.3), variable(torch.randn(5, 3))
    assert_matches_autograd(lambda w: F.softplus(X @ w).sum(), [w], tuned=True)
    assert_matches_autograd(lambda w, b: F.softplus(X.mv(w) + b).sum(), [w, b], tuned=True)
    assert_matches_autograd(lambda W: F.cross_entropy(X @ W, y), [W], tuned=True)


@pytest.mark.parametrize("name", LOOKALIKES)
def test_lookalikes_fall_back(name, method):
    assert_matches_autograd(LOOKALIKES[name], weight_and_bias(), tuned=False)
    # At zero most of them cannot be told from a linear model yet.
    parameters = [variable(torch.zeros(3, 5)), variable(torch.zeros(3))]
    loss = lambda: LOOKALIKES[name](*parameters)  # noqa: E731
    method(parameters, weight_decay=0.01).minimize(loss, max_steps=80)
    assert gradient_norm(loss, parameters, 0.01) < 1e-9


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("indices", [torch.int32, torch.int64])
def test_sparse_products_follow_edits_in_place(dtype, indices):
    rows, columns = (torch.tensor(index, dtype=indices) for index in ([0, 2, 2, 3], [0, 2, 1]))
    inputs = torch.sparse_csr_tensor(
        rows, columns, torch.randn(3, dtype=dtype), (3, 4), check_invariants=True
    )
    transposes, U = Transposes(), torch.randn(2, 3, dtype=dtype)
    for part, value in [(inputs.values(), 5), (columns, 3), (rows[:2], 1), (inputs.values(), 0)]:
        torch.testing.assert_close(times_rows(U, transposes.of(inputs)), U @ inputs.to_dense())
        part.data[-1] = value


@pytest.mark.parametrize("classes", [1, 4])
def test_large_layers_with_blocked_products(classes):
    inputs = torch.randn(4101, 130, dtype=F64)
    parameters = [variable(torch.randn(classes, 130) / 10), variable(torch.randn(classes))]
    loss = lambda W, b: F.softplus(F.linear(inputs, W, b).mul_(2)).mean()  # noqa: E731
    assert_matches_autograd(loss, parameters, tuned=True, tolerance=1e-5)


@pytest.mark.parametrize("bfloat16", [False, True])
@pytest.mark.parametrize("condition", [1, 1e7])
@pytest.mark.parametrize("classes", [2, 8])
def test_cheap_dtypes_never_cost_accuracy(monkeypatch, bfloat16, condition, classes):
    monkeypatch.setattr(layer, "has_fast_bfloat16", lambda device: bfloat16)
    inputs, labels = classification(1700, 80, classes)
    axes = torch.linalg.qr(torch.randn(80, 80, dtype=F64)).Q
    mixed = inputs * condition ** -torch.linspace(0, 1, 80, dtype=F64) @ axes

    def best_loss(inputs, **options):
        model = linear(80, classes)
        optimizer = RegNewton(model.parameters(), **options)
        return optimizer.minimize(cross_entropy(model, inputs, labels), max_steps=60).loss

    assert best_loss(mixed) == pytest.approx(best_loss(inputs, tuned=False), rel=1e-9)


@pytest.mark.parametrize("through", ["torch", "numpy"])
@pytest.mark.parametrize("curvature", ["auto", "hessian"])
def test_features_changed_in_place_are_noticed(method, through, curvature):
    (inputs, labels), model = classification(2500, 60), linear(60)
    optimizer = method(model.parameters(), minibatch=False, curvature=curvature)
    loss = cross_entropy(model, inputs, labels)
    take_steps(optimizer, loss, 2)
    (inputs if through == "torch" else inputs.numpy())[1::2, :30] *= -5
    twin, uncached = copy.deepcopy((model, optimizer))
    take_steps(optimizer, loss, 1)
    take_steps(uncached, cross_entropy(twin, inputs, labels), 1)
    assert torch.equal(model.weight, twin.weight)
    assert take_steps(optimizer, loss, 15)[-1].grad_norm < 1e-10


@pytest.mark.parametrize("distance", [1e2, 1e4, 1e8])
def test_saturated_starts_need_few_steps(method, distance):
    model, loss_of = linear(5), lambda model: cross_entropy(model, X, y)
    model.weight.data *= distance
    method(model.parameters()).minimize(loss_of(model), max_steps=30)
    assert gradient_norm(loss_of(model), model.parameters()) < 1e-12


def test_a_gradient_hook_that_masks_weights_is_honoured(method):
    model, mask = linear(5), torch.tensor([1.0, 0, 1, 1, 0])
    before, loss = model.weight.detach().clone(), cross_entropy(model, X, y)
    model.weight.register_hook(lambda gradient: gradient * mask)
    method(model.parameters()).minimize(loss, gtol=1e-9)
    torch.testing.assert_close(model.weight[:, mask == 0], before[:, mask == 0])
    assert gradient_norm(loss, model.parameters()) < 1e-9


def test_preconditioning_saves_most_products(method):
    inputs, labels = classification(600, 30)
    inputs = inputs.cumsum(1) * torch.logspace(-1, 1, 30) + 3

    def products(tuned):
        model, reports = linear(30), []
        optimizer = method(
            model.parameters(), weight_decay=1e-3, tuned=tuned, logger=reports.append
        )
        optimizer.minimize(cross_entropy(model, inputs, labels), gtol=1e-7)
        return sum(report.hvps for report in reports)

    assert products(True) < products(False) / 5


@pytest.mark.parametrize("curvature", ["hessian", "auto"])
def test_correlated_columns_cost_few_products(curvature):
    inputs, labels = classification(6000, 160, 5)
    mixed = inputs @ torch.randn(160, 160, dtype=F64)
    model, reports = linear(160, 5), []
    optimizer = RegNewton(model.parameters(), curvature=curvature, logger=reports.append)
    assert optimizer.minimize(cross_entropy(model, mixed, labels), gtol=1e-6).converged
    products = [report.hvps for report in reports]
    # By default, one step holds many iterations.
    assert max(products) <= 20 if curvature == "hessian" else sum(products) <= 100


@pytest.mark.parametrize("penalty", [{"weight_decay": 1e-3}, {"prox": L1(1e-3)}])
def test_almost_empty_columns_do_not_slow_a_penalised_fit(method, penalty):
    inputs, labels = classification(2000, 80, 5)

    def steps(size):
        torch.manual_seed(0)
        model, scaled = torch.nn.Linear(80, 5, dtype=F64), inputs.clone()
        scaled[:, 1:4] *= size
        optimizer = method(model.parameters(), **penalty)
        return optimizer.minimize(cross_entropy(model, scaled, labels)).step

    assert steps(1e-30) <= steps(1) + 3


def test_wide_and_sparse_inputs_build_nothing_of_width_squared(method):
    index = torch.stack([torch.arange(600) % 100, torch.randint(200_000, (600,))])
    inputs = torch.sparse_coo_tensor(
        index, torch.ones(600, dtype=F64), (100, 200_000), check_invariants=True
    )
    w, targets = variable(torch.zeros(200_000, 1)), torch.randn(100, 1, dtype=F64)
    loss = lambda: (inputs @ w - targets).cosh().mean()  # noqa: E731
    method([w], weight_decay=1e-3).minimize(loss, gtol=1e-9, max_steps=25)
    assert gradient_norm(loss, [w], 1e-3) < 2e-9
