"""The Jacobian of a sum of squares, and the systems built on it, against dense autograd."""

import pytest
import torch
import torch.nn.functional as F
from helpers import F64, objective_for, variable
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.func import hessian, jacfwd, vmap

from torch_regnewton.curvature.gauss_newton import gram
from torch_regnewton.curvature.gauss_newton.jacobian import Jacobian, Piece, Weight
from torch_regnewton.curvature.gauss_newton.linearization import Linearization, NotSquares
from torch_regnewton.curvature.gauss_newton.sampling import Merger
from torch_regnewton.curvature.gauss_newton.subspace import Subspace
from torch_regnewton.curvature.gauss_newton.system import ParameterSystem, ResidualSystem
from torch_regnewton.objective.ranks import Ranks

N = 40  # over 32, so that owners take two passes to spell out


def slope(u, z):
    return torch.autograd.grad(u.sum(), z, create_graph=True)[0]


class Parts:
    def __init__(self, dtype=F64):
        layers = nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 4), nn.SiLU(), nn.Linear(4, 2)
        self.net, self.points = nn.Sequential(*layers).to(dtype), torch.rand(N, 2, dtype=dtype)
        self.k, self.pair = variable(0.7, dtype), variable([0.3, -0.4], dtype)
        self.matrix = variable(torch.randn(2, 2), dtype)
        self.parameters = [*self.net.parameters(), self.k, self.pair, self.matrix]

    def z(self):
        return self.points.clone().requires_grad_()


def sliced(m):
    u = m.net(z := m.z())[:, 0]
    first = slope(u, z)
    return [(first[:, 1] + u * first[:, 0] - slope(first[:, 0], z)[:, 0])[10:], u[:10] - 1]


def system(m):
    u, v = m.net(z := m.z()).unbind(1)
    return [slope(u, z)[:, 0] + slope(v, z)[:, 1], slope(u, z)[:, 1] - u * v]


def functional(m):
    def residual(z):
        u = lambda z: m.net(z)[0]  # noqa: E731
        return hessian(u)(z).trace() + jacfwd(u)(z)[1]

    return [vmap(residual)(m.points)]


def coefficients(m):
    u = m.net(z := m.z())[:, :1]
    return [m.k * slope(u, z)[:, :1] - m.pair[0].exp() * u + m.pair[1]]


def transformed(m):
    features = ((z := m.z()) @ m.matrix + m.pair).sin()
    gate = z[:, :1] * (z[:, :1] > 0.3)  # some rows reach nothing
    return [slope(gate * m.net(features / m.k), z)]


def derived(weight):
    """A layer whose matrix is made from parameters, under a derivative."""

    def terms(m):
        hidden = m.net[:2](z := m.z())
        u = m.net[3:](hidden @ weight(m, m.net[2].weight).T + m.net[2].bias.tanh())[:, 0]
        return [slope(u, z)[:, 0] - u, u[:5]]

    return terms


def by_einsum(m):
    hidden = torch.einsum("ni,oi->no", m.net[:2](z := m.z()), m.net[2].weight)
    return [slope(m.net[3:](hidden), z)]


STYLES = {
    "einsum": by_einsum,
    "a scaled weight": derived(lambda m, w: m.k * w / 3),
    "a factorized weight": derived(lambda m, w: m.net[2].bias.exp()[:, None] * w),
    "a normalized weight": derived(lambda m, w: w / w.norm(dim=1, keepdim=True)),
    "a masked weight": derived(lambda m, w: w.triu()),
    "a weight of low rank": derived(lambda m, w: w + m.net[4].weight.T @ m.net[0].weight.T),
    "a weight that is used twice": derived(lambda m, w: w + m.net[0].weight[:, 0].sin()),
    "one pass, sliced": sliced,
    "a pass for each term": lambda m: [slope(m.net(z := m.z()), z)[:, 0], 30 * m.net(m.points[:7])],
    "weights by point": lambda m: [m.net(m.points) * m.points],
    "a system": system,
    "stacked": lambda m: [torch.stack(system(m))],
    "joined": lambda m: [torch.cat([*system(m), m.net(m.points[:7])[:, 0]])],
    "periodic": lambda m: [m.net(m.points) - m.net(m.points + 1)],
    "periodic, sliced": lambda m: [(u := m.net(m.points))[:20] - u[20:]],
    "neighbours": lambda m: [m.net(m.points)[:, 0].diff(n=2)],
    "an integral": lambda m: [m.net(m.points)[:, 0].mean() - 1, m.net(m.points)],
    "torch.func": functional,
    "coefficients": coefficients,
    "a derived coefficient": lambda m: [(m.k / 4) ** 2 * m.net(m.points)],
    "features and a transform": transformed,
    "columns of points": lambda m: [(m.matrix @ m.points.T).tanh()],
}


def linearized(loss, parameters, directions=torch.inf, plan=None):
    objective = objective_for(loss, parameters)
    with objective.keeping_residuals():
        point = objective.start()
        with torch.no_grad():
            model = Linearization(objective, point, directions)
            assert model.differentiate(plan, None)
    return model, objective


def assert_matches(model, residuals, parameters, tolerance=1e-10):
    """The loss is ‖residuals‖², and the order and signs of J's rows are its own."""
    rows = [
        torch.autograd.grad(r, parameters, retain_graph=True, materialize_grads=True)
        for r in residuals
    ]
    J = torch.stack([torch.cat([part.flatten() for part in row]) for row in rows]).double()
    own = model.jacobian.written_out()
    assert torch.dist(own.T @ own, 2 * J.T @ J) <= tolerance * (J.T @ J).norm()
    gradient = 2 * J.T @ residuals.detach().double()
    assert torch.dist(own.T @ model.residuals, gradient) <= tolerance * gradient.norm()


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("style", STYLES)
def test_layers_get_exact_rows_without_a_product_each(style, dtype):
    parts, terms = Parts(dtype), STYLES[style]
    model, objective = linearized(
        lambda: sum(r.square().sum() for r in terms(parts)), parts.parameters
    )
    residuals = torch.cat([r.flatten() for r in terms(parts)])
    assert_matches(model, residuals, objective.layout.parameters, 1e-10 if dtype == F64 else 1e-4)
    assert objective.hvps == 0


@pytest.mark.parametrize(
    "loss",
    [
        lambda a, b: F.mse_loss(a, b, reduction="sum"),
        lambda a, b: F.mse_loss(a, b) * a.numel(),
        lambda a, b: F.mse_loss(torch.zeros_like(a), a - b, reduction="none").sum(),
        lambda a, b: ((r := a - b) * r).sum() + 3,
        lambda a, b: (r := (a - b).flatten()) @ r,
        lambda a, b: (a - b).norm() ** 2,
        lambda a, b: torch.linalg.norm(a - b, dim=-1).pow(2).sum(),
        lambda a, b: (a - b).abs().square().sum(0).mean() * 2,
        lambda a, b: (4 * (r := a - b) * r).sum() / 4,
        lambda a, b: ((r := a - b) * (r / variable(0.5))).sum() / 2 + variable(3.0) ** 2,
        lambda a, b: torch.complex(*(a - b).unbind(1)).abs().square().sum(),
        lambda a, b: ((z := torch.complex(*(a - b).unbind(1))) * z.conj()).real.sum(),
        lambda a, b: torch.linalg.norm(torch.complex(*(a - b).unbind(1))) ** 2,
        lambda a, b: 2 * F.huber_loss(a, b, delta=99.0, reduction="sum"),
    ],
)
def test_ways_to_write_a_square(loss):
    m = Parts()
    model, _ = linearized(lambda: loss(m.net(m.points), m.net(-m.points)), m.net.parameters())
    assert_matches(model, (m.net(m.points) - m.net(-m.points)).flatten(), [*m.net.parameters()])


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: r.abs().mean(),
        lambda r: r.square().mean() - r[:5].square().mean(),
        lambda r: r.norm(p=1) ** 2,
        lambda r: r.square().mean() + r.mean(),
        lambda r: torch.complex(r, r).square().real.mean(),
        lambda r: (r * r.detach()).sum(),
    ],
)
def test_other_losses_are_not_taken_for_squares(loss):
    m = Parts()
    with pytest.raises(NotSquares):
        linearized(lambda: loss(m.net(m.points)), m.net.parameters())


@pytest.mark.parametrize(
    ("loss", "weights"),
    [
        (lambda r: r.square().sum().log(), lambda r: 1 / r.square().sum()),
        (lambda r: r.square().sum().sqrt(), lambda r: 0.5 / r.norm()),
        (lambda r: r.norm(dim=1).sum(), lambda r: 0.5 / r.norm(dim=1, keepdim=True)),
        (lambda r: (r**2 + 0.1).sqrt().sum(), lambda r: 0.5 / (r**2 + 0.1).sqrt()),
        (lambda r: r.cosh().log().sum(), lambda r: r.tanh() / r / 2),
        (
            lambda r: F.huber_loss(r, torch.zeros_like(r), delta=0.3),
            lambda r: (0.3 / r.abs()).clamp_max(1) / 2 / r.numel(),
        ),
        (
            lambda r: F.smooth_l1_loss(torch.zeros_like(r), r, beta=0.3, reduction="sum"),
            lambda r: 0.5 / r.abs().clamp_min(0.3),
        ),
    ],
)
def test_a_function_of_squares_is_reweighted(loss, weights):
    m = Parts()
    residuals = lambda: m.net(m.points) - m.points  # noqa: E731
    model, _ = linearized(lambda: loss(residuals()), m.net.parameters())
    weighted = residuals() * weights(residuals().detach()).sqrt()
    assert_matches(model, weighted.flatten(), [*m.net.parameters()])
    torch.testing.assert_close(model.jacobian.pull(model.residuals), model.point.gradient)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda m: sliced(m)[0], True),
        (lambda m: vmap(jacfwd(m.net))(m.points), True),
        (lambda m: vmap(torch.func.jacrev(m.net))(m.points), True),
        (lambda m: m.net(m.points), False),
    ],
)
def test_a_derivative_in_the_loss_is_seen(loss, expected):
    m = Parts()
    _, objective = linearized(lambda: loss(m).square().sum(), m.net.parameters())
    assert objective.traits.differentiates == expected


def test_rows_that_all_interact_take_a_product_for_each_column():
    m = Parts()
    residuals = lambda: F.batch_norm(m.net(m.points), None, None, training=True) - m.points  # noqa: E731
    model, objective = linearized(lambda: residuals().square().sum(), m.net.parameters())
    assert_matches(model, residuals().flatten(), objective.layout.parameters)
    assert objective.hvps == objective.layout.size


def test_a_plan_that_no_longer_fits_is_replaced():
    m, pairs = Parts(), torch.arange(N)
    residuals = lambda: m.net(m.points)[pairs, 0] - m.points[:, 0]  # noqa: E731
    plan = linearized(lambda: residuals().square().sum(), m.net.parameters())[0].plan
    assert (
        linearized(lambda: residuals().square().sum(), m.net.parameters(), plan=plan)[0].plan
        is plan
    )
    pairs = pairs.roll(3)
    model, objective = linearized(lambda: residuals().square().sum(), m.net.parameters(), plan=plan)
    assert_matches(model, residuals(), objective.layout.parameters)
    assert objective.hvps == 0


@st.composite
def jacobians(draw):
    """Two matrices, each with a few pieces of different depths that may leave rows empty."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 99)))
    lengths = draw(st.lists(st.integers(1, 9), min_size=1, max_size=3))

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=F64)

    weights, start = [], 3
    for shape in draw(
        st.lists(st.sampled_from([(2, 3), (5, 4), (16, 15)]), min_size=2, max_size=2)
    ):
        depths = [draw(st.integers(int(i == 0), 3)) for i in range(len(lengths))]
        pieces = [
            Piece(sum(lengths[:i]), normal(n, depth, shape[0]), normal(n, depth, shape[1]))
            for i, (n, depth) in enumerate(zip(lengths, depths))
            if depth
        ]
        weights.append(Weight(start, shape, pieces))
        start += weights[-1].size
    jacobian = Jacobian(start, normal(sum(lengths), 3), torch.tensor([2, 0, 1]), weights)
    return jacobian, normal(sum(lengths)), normal(start)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(jacobians(), st.sampled_from([1e-3, 1.0]), st.sampled_from([0.0, 0.5]), st.booleans())
def test_both_spaces_solve_the_damped_problem(case, damping, decay, factored):
    jacobian, residuals, x = case
    J = torch.stack([jacobian.times(unit) for unit in torch.eye(len(x), dtype=F64)], dim=1)
    torch.testing.assert_close(jacobian.written_out(), J)
    ridge, norm = torch.full_like(x, decay).index_fill(0, torch.tensor(0), 0), torch.ones_like(x)
    matrix = J.T @ J + torch.diag(ridge + damping)
    expected = -torch.linalg.solve(matrix, J.T @ residuals + ridge * x)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gram, "_STRIP", 4)
        patch.setattr(gram, "factored_cost", lambda *_: 0 if factored else torch.inf)
        parts, basis = (jacobian, ridge, norm), Subspace(jacobian, len(x), Ranks())
        bases = basis, Subspace(jacobian, len(x), Ranks(), turned=True)
        systems = [ParameterSystem(*parts, basis, Ranks()) for basis in bases]
        for each in *systems, ResidualSystem(*parts, damping):
            each.factor(7.0)  # must leave nothing behind
            torch.testing.assert_close(each.factor(damping)(residuals, ridge * x), expected)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(jacobians(), st.integers(1, 11))
def test_a_reduced_step_is_the_best_along_its_directions(case, count):
    jacobian, residuals, x = case
    basis, zero = Subspace(jacobian, count, Ranks()), torch.zeros_like(x)
    Q = torch.stack([basis.vector(unit) for unit in torch.eye(3 + count, dtype=F64)], dim=1)
    torch.testing.assert_close(Q.T @ Q, torch.eye(3 + count, dtype=F64))
    A = jacobian.written_out() @ Q
    expected = -Q @ torch.linalg.solve(A.T @ A + 0.1 * Q.T @ Q, A.T @ residuals)
    system = ParameterSystem(jacobian, zero, zero + 1, basis, Ranks())
    torch.testing.assert_close(system.factor(0.1)(residuals, zero), expected)


def test_few_directions_hold_most_of_a_wide_networks_jacobian():
    layers = nn.Linear(2, 60), nn.Tanh(), nn.Linear(60, 60), nn.Tanh(), nn.Linear(60, 1)
    net, points = nn.Sequential(*layers).double(), torch.rand(300, 2, dtype=F64)
    model, _ = linearized(lambda: net(points).square().sum(), net.parameters())
    kept = Subspace(model.jacobian, 300, Ranks()).gram(model.jacobian).trace()
    assert 1 - 1e-8 < kept / model.jacobian.written_out().square().sum() <= 1 + 1e-12


@settings(max_examples=20, derandomize=True, deadline=None)
@given(jacobians(), st.integers(2, 4), st.integers(1, 6))
def test_merged_rows_are_signed_sums_in_which_each_row_counts_once(case, factor, least):
    (jacobian, residuals, _), merger = case, Merger(case[0], factor, least)
    S = torch.stack([merger.there_and_back(unit) for unit in torch.eye(len(residuals), dtype=F64)])
    J, sums = jacobian.written_out(), merger(jacobian).written_out()
    torch.testing.assert_close(sums.T @ sums, J.T @ S @ J)
    assert (S.diagonal() == 1).all() and S.abs().sum(1).max() <= factor
    assert torch.linalg.matrix_rank(S) == len(sums)


def test_merged_rows_keep_the_size_of_a_networks_jacobian():
    m, points = Parts(), torch.rand(4000, 2, dtype=F64)
    J = linearized(lambda: m.net(points)[:, 0].square().sum(), m.net.parameters())[0].jacobian
    rows, sums = J.written_out(), Merger(J, 4, 100)(J).written_out()
    assert len(sums) == 1000
    assert torch.dist(sums.T @ sums, rows.T @ rows) < 0.1 * (rows.T @ rows).norm()
