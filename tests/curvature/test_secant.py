"""The parts of secant curvature, against dense matrices."""

import pytest
import torch
import torch.nn.functional as F
from helpers import F64, variable
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_regnewton.curvature.secant.matrix import SecantMatrix, SecantMemory
from torch_regnewton.curvature.secant.start import fitted_start
from torch_regnewton.linalg.bfgs import Pairs
from torch_regnewton.objective.caller import Recording
from torch_regnewton.objective.objective import Objective
from torch_regnewton.objective.ranks import Ranks
from torch_regnewton.objective.traits import ClosureTraits
from torch_regnewton.subproblem.damping import H_for_share


def definite(size):
    root = torch.randn(size, size, dtype=F64)
    return root @ root.mT / size + torch.eye(size, dtype=F64)


def blocks_for(loss, parameters, watch_layers=False):
    groups = [{"params": list(parameters), "weight_decay": 0.0, "prox": None}]
    recording = Recording(True, watch_layers, on_demand=True, survey=True)
    objective = Objective(loss, groups, recording, ClosureTraits(), Ranks(), {})
    return SecantMatrix(objective, objective.start(), SecantMemory(), True).start.blocks


def assert_has_moments_of(block, rows):
    expected = rows.mT @ rows
    found = block.axes * block.moments @ block.axes.mT
    torch.testing.assert_close(found, expected / expected.diagonal().mean(), atol=0.01, rtol=0.01)


@given(size=st.integers(1, 20), count=st.integers(1, 50), pause=st.integers(1, 9))
def test_pairs_give_the_bfgs_matrix_of_the_last_ten_and_spare_what_was_saved(size, count, pause):
    torch.manual_seed(size * count)
    start, g = definite(size), torch.randn(size, dtype=F64)
    pairs, history, saved = Pairs(None, g, limit=10), [], []
    for number in range(count):
        s = torch.randn(size, dtype=F64)
        history.append((s, y := definite(size) @ s))
        pairs.add(s, y, float(s @ y))
        if number % pause == 0:
            saved.append((state := pairs.saved(), state.vectors.clone(), state.coupling.clone()))

    inverse = start * (s @ y) / (y @ start @ y)
    for s, y in history[-10:]:
        left = torch.eye(size, dtype=F64) - torch.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.mT + torch.outer(s, s) / (s @ y)
    result = pairs.solve(g, lambda rows: rows @ start)
    torch.testing.assert_close(result, inverse @ g)
    assert torch.equal(Pairs(pairs.saved(), g, 10).solve(g, lambda rows: rows @ start), result)
    for state, vectors, coupling in saved:
        assert torch.equal(state.vectors, vectors) and torch.equal(state.coupling, coupling)


@pytest.mark.parametrize("watch_layers", [False, True])
@pytest.mark.parametrize("form", ["linear", "right", "left", "vector", "sequence", "chunks"])
def test_a_product_in_any_form_shows_its_inputs(form, watch_layers):
    X = torch.randn(60, 5, dtype=F64) @ definite(5) + 2
    W = variable(torch.randn({"right": (5, 3), "vector": (5,)}.get(form, (3, 5))))

    def in_chunks():
        for rows in X.chunk(4):
            F.linear(rows, W).sin().sum().backward()

    loss = {
        "linear": lambda: F.linear(X, W).sin().sum(),
        "left": lambda: (W @ X.T).sin().sum(),
        "sequence": lambda: F.linear(X.view(6, 10, 5), W).sin().sum(),
        "chunks": in_chunks,
    }.get(form, lambda: (X @ W).sin().sum())
    (block,) = blocks_for(loss, [W], watch_layers).values()
    assert_has_moments_of(block, X)
    assert block.transposed == (form == "right")


@pytest.mark.parametrize("autocast", [False, True])
def test_a_hidden_layer_shows_its_inputs_with_the_bias_as_a_column(autocast):
    X, model = torch.randn(50, 4), nn.Sequential(nn.Linear(4, 6), nn.Sigmoid(), nn.Linear(6, 2))

    def loss():
        with torch.autocast("cpu", enabled=autocast):
            return model(X).float().square().sum()

    first, second = blocks_for(loss, model.parameters()).values()
    assert_has_moments_of(first, F.pad(X, (0, 1), value=1.0))
    assert_has_moments_of(second, F.pad(model[:2](X).detach(), (0, 1), value=1.0))


@pytest.mark.parametrize(("kind", "shape"), [(nn.Conv1d, (9,)), (nn.Conv2d, (7, 6))])
def test_a_convolution_shows_its_patches(kind, shape):
    layer, images = kind(2, 1, 3, stride=2, padding=1, bias=False), torch.rand(4, 2, *shape)
    (block,) = blocks_for(lambda: layer(images).sin().sum(), layer.parameters()).values()
    patches = torch.func.jacrev(lambda w: layer._conv_forward(images, w, None))(layer.weight)
    assert_has_moments_of(block, patches.detach().reshape(-1, layer.weight.numel()))


def test_a_wide_layer_keeps_its_leading_axes_and_the_mean_of_the_rest():
    X = torch.randn(1500, 300, dtype=F64) * torch.arange(1.0, 301) ** -1
    W = variable(torch.randn(3, 300))
    (block,) = blocks_for(lambda: F.linear(X, W).sin().sum(), [W]).values()
    values = torch.linalg.eigvalsh(X.mT @ X)
    assert block.omitted == 300 - 64
    torch.testing.assert_close(
        block.moments[-21:-1], values[-20:] / values.mean(), atol=0, rtol=0.02
    )
    assert block.moments[:-1].sum() + block.omitted * block.moments[-1] == pytest.approx(300)


@pytest.mark.parametrize("form", ["index", "embedding", "select", "exp"])
def test_a_table_shows_how_often_each_row_is_used(form):
    table, index = variable(torch.randn(4, 2)), torch.tensor([0, 0, 0, 0, 0, 1, 3, 3])
    look_up = {
        "index": lambda: table[index - 4],
        "embedding": lambda: F.embedding(index, table),
        "select": lambda: table.index_select(0, index),
        "exp": lambda: table.exp()[index],
    }[form]
    (block,) = blocks_for(lambda: look_up().sin().sum(), [table]).values()
    assert block.lookups.tolist() == [2.5, 0.5, 0, 1]


def test_looking_does_not_run_checkpointed_layers_again():
    layer, X, runs = nn.Linear(3, 3), torch.randn(8, 3), []

    def part(inputs):
        runs.append(1)
        return layer(inputs).sin()

    blocks_for(lambda: checkpoint(part, X, use_reentrant=False).sum(), layer.parameters())
    assert len(runs) == 2


@pytest.mark.parametrize("width", [7, 140])
def test_the_start_is_definite_and_far_nearer_to_the_hessian_than_the_identity(width):
    X = torch.randn(900, width, dtype=F64) * torch.arange(1.0, width + 1) ** -1.5 + 0.3
    layer, other = nn.Linear(width, 2, dtype=F64), variable(torch.randn(4))
    parameters = [other, layer.bias, layer.weight]

    def loss(other=other, bias=layer.bias, weight=layer.weight):
        fit = F.linear(X, weight, bias).square().mean()
        return fit + 1e-4 * weight.square().sum() + 50 * other.square().sum()

    def of_vector(x):
        return loss(x[:4], x[4:6], x[6:].view(2, width))

    hessian = torch.func.hessian(of_vector)(torch.zeros(6 + 2 * width, dtype=F64))
    values, vectors = torch.linalg.eigh(hessian)
    steps = torch.randn(8, len(hessian), dtype=F64) * values.rsqrt() @ vectors.mT
    start = fitted_start(
        blocks_for(loss, parameters), torch.stack([steps, steps @ hessian]), None, 0
    )
    identity = torch.eye(len(hessian), dtype=F64)
    inverse = start.solve(identity)
    torch.testing.assert_close(inverse, inverse.mT)
    torch.testing.assert_close(start.apply(inverse), identity)
    spread = torch.linalg.eigvals(inverse @ hessian).real
    assert 0 < spread.max() / spread.min() < values.max() / values.min() / 1000


@given(st.floats(0.01, 0.99), st.floats(1e-3, 1e3))
def test_the_reported_H_gives_the_papers_step(share, slope):
    """In one dimension with G = B = 1, the step has the length share·slope."""
    damping = (H_for_share(share, slope, cubic=False) * slope / 3) ** 0.5
    assert slope / (1 + damping) == pytest.approx(share * slope)
    H, length = H_for_share(share, slope, cubic=True), share * slope
    assert length + H / 2 * length**2 == pytest.approx(slope)  # the cubic model is level there
