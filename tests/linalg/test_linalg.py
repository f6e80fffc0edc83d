"""The solvers against dense linear algebra and optimality conditions."""

import math

import pytest
import torch
from helpers import F64
from hypothesis import given
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode

from torch_regnewton.geometry import EUCLIDEAN, Metric
from torch_regnewton.geometry.secant import SecantMetric
from torch_regnewton.linalg import operator
from torch_regnewton.linalg.cg import conjugate_gradients, solve_definite
from torch_regnewton.linalg.lanczos import Lanczos, probe
from torch_regnewton.linalg.operator import MAX_LANCZOS_SIZE, NonFiniteCurvature
from torch_regnewton.linalg.secular import minimize_cubic
from torch_regnewton.subproblem.smooth import SMOOTH_MODELS

seeds, sizes = st.integers(0, 10**6), st.integers(1, 25)
magnitudes = st.integers(-6, 6).map(lambda power: 10.0**power)


class Matrix(operator.Curvature):
    def __init__(self, matrix):
        self.matrix, self.products = matrix, 0

    def __call__(self, v):
        self.products += 1
        return self.matrix @ v


def symmetric(values):
    axes = torch.linalg.qr(torch.randn(len(values), len(values), dtype=F64)).Q
    return axes * values @ axes.T, axes


def positive(size):
    return symmetric(10 ** (3 * torch.rand(size, dtype=F64) - 2))[0]


@given(seeds, sizes, st.none() | st.integers(0, 20))
def test_a_definite_solve_is_right_however_many_iterations_are_judged_at_once(seed, size, expected):
    torch.manual_seed(seed)
    matrix, rhs, gains = positive(size), torch.randn(size, dtype=F64), []

    def may_stop(seen):
        gains[:] = seen
        return True

    limits = {"tolerance": 1e-11, "max_iterations": 200, "may_stop": may_stop}
    step, needed = solve_definite(Matrix(matrix), rhs, torch.clone, expected=expected, **limits)
    torch.testing.assert_close(step, torch.linalg.solve(matrix, rhs))
    assert sum(gains) == pytest.approx(float(rhs @ step) / 2)
    assert needed == solve_definite(Matrix(matrix), rhs, torch.clone, **limits)[1]


@pytest.mark.parametrize("expected", [None, 5])
def test_a_definite_solve_ends_at_its_limit_and_at_a_product_that_is_not_finite(expected):
    matrix, rhs = positive(30), torch.randn(30, dtype=F64)
    limits = {"tolerance": 0.0, "max_iterations": 7, "may_stop": bool, "expected": expected}
    assert solve_definite(Matrix(matrix), rhs, torch.clone, **limits)[1] == 7
    assert not solve_definite(Matrix(matrix), 0 * rhs, torch.clone, **limits)[0].any()
    with pytest.raises(NonFiniteCurvature):
        solve_definite(Matrix(matrix * torch.nan), rhs, torch.clone, **limits)


@given(seeds, sizes, magnitudes, st.sampled_from([1.0, 1e-8, 1e-17, 0.0]), st.booleans())
def test_secular_solution_is_the_global_minimizer(seed, size, H, lowest_part, convex):
    torch.manual_seed(seed)
    values, c = torch.randn(2, size, dtype=F64)
    values = (values.abs() if convex else values).sort().values
    c[0] *= lowest_part
    y, shift = minimize_cubic(values, c, H)
    # Nesterov and Polyak, theorem 10: these three conditions characterize it.
    assert shift == pytest.approx(H * float(y.norm()) / 2, rel=1e-9, abs=1e-300)
    assert values[0] + shift >= 0
    assert ((values + shift) * y + c).norm() <= 1e-12 * (c.norm() + shift * y.norm())


@pytest.mark.parametrize("solver", SMOOTH_MODELS)
@given(seeds, sizes, st.sampled_from([1e-3, 1.0, 1e3]))
def test_regularized_step_solves_the_linear_system(solver, seed, size, damping):
    torch.manual_seed(seed)
    G, B, g = positive(size), positive(size), torch.randn(size, dtype=F64)
    step = SMOOTH_MODELS[solver](0 * g, g, Matrix(G), Metric(B), 1e-12).regularized(damping)
    s = -torch.linalg.solve(G + damping * B, g)
    assert torch.dist(step.vector, s) <= 1e-6 * s.norm()
    assert torch.dist(step.product, G @ s) <= 1e-6 * g.norm()
    assert step.change == pytest.approx(float(g @ s + s @ G @ s / 2), rel=1e-6)
    assert step.norm == pytest.approx(math.sqrt(s @ B @ s), rel=1e-6)


@pytest.mark.parametrize("solver", ["lanczos", "dense"])
@given(seeds, sizes, st.sampled_from([1e-2, 1.0, 1e2]), st.booleans())
def test_cubic_step_is_global_also_in_the_hard_case(solver, seed, size, H, hard):
    torch.manual_seed(seed)
    values = torch.randn(size, dtype=F64).sort().values
    (G, axes), c = symmetric(values), torch.randn(size, dtype=F64)
    c[0] *= size == 1 or not hard
    g = axes @ c
    s = SMOOTH_MODELS[solver](0 * g, g, Matrix(G), EUCLIDEAN, 1e-10).cubic(H).vector
    shift = H * s.norm() / 2
    assert values[0] + shift >= -1e-7
    assert (G @ s + shift * s + g).norm() <= 1e-6 * (g.norm() + shift * s.norm())


@pytest.mark.parametrize("solver", SMOOTH_MODELS)
@given(seeds, sizes)
def test_regularized_step_descends_on_negative_curvature(solver, seed, size):
    torch.manual_seed(seed)
    G, g = symmetric(torch.randn(size, dtype=F64))[0], torch.randn(size, dtype=F64)
    s = SMOOTH_MODELS[solver](0 * g, g, Matrix(G), EUCLIDEAN, 0.1).regularized(0.05).vector
    assert s.norm() <= g.norm() / 0.05 * (1 + 1e-9)
    assert g @ s + s @ G @ s / 2 <= -0.05 * (s @ s) / 2


class CountReads(TorchFunctionMode):
    READS = ("item", "tolist", "__bool__", "__float__", "__int__", "cpu", "numpy", "__index__")
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in self.READS
        return func(*args, **(kwargs or {}))


def test_krylov_loops_read_back_once_per_iteration():
    G, g = Matrix(positive(60)), torch.randn(60, dtype=F64)
    with CountReads() as reads:
        conjugate_gradients(
            G,
            g,
            shift=0.0,
            metric=EUCLIDEAN,
            preconditioner=torch.clone,
            tolerance=0,
            max_iterations=30,
        )
    assert reads.count == G.products == 30

    lanczos = Lanczos(G, g, EUCLIDEAN)
    with CountReads() as reads:
        for _ in range(30):
            lanczos.grow()
            lanczos.residual(0.1)
    assert reads.count == 30


def test_lanczos_basis_stops_at_its_memory_cap(monkeypatch):
    monkeypatch.setattr(operator, "MAX_BASIS_BYTES", 10 * 60 * 8)
    G, g = Matrix(positive(60)), torch.randn(60, dtype=F64)
    step = SMOOTH_MODELS["lanczos"](0 * g, g, G, EUCLIDEAN, 1e-6).regularized(1e-6)
    assert G.products == 10
    assert step.change < 0


@given(seed=st.integers(0, 10**6), size=st.integers(2, 12), count=st.integers(1, 15))
def test_the_secant_metric_is_the_bfgs_matrix(seed, size, count):
    torch.manual_seed(seed)
    root, diagonal = torch.randn(size, size).double(), torch.rand(size).double() + 0.1
    steps = torch.randn(count, size).double()
    responses = steps @ (root @ root.T + torch.eye(size))
    B = diagonal.diag() * ((steps * responses).sum(1) / (steps.square() @ diagonal)).median()
    for s, r in zip(steps, responses):
        B = B + torch.outer(r, r) / (r @ s) - torch.outer(B @ s, B @ s) / (s @ B @ s)
    metric, v = SecantMetric(Metric(diagonal), steps, responses), torch.randn(size).double()
    torch.testing.assert_close(metric.matrix(v), B)
    torch.testing.assert_close(metric.apply(v), B @ v)
    torch.testing.assert_close(metric.solve(v), torch.linalg.solve(B, v))


@given(seeds, st.integers(40, 300), st.integers(1, 3), magnitudes)
def test_lanczos_finds_no_curvature_beyond_a_low_rank(seed, size, rank, scale):
    torch.manual_seed(seed)
    factor = torch.randn(rank, 4, dtype=F64).repeat(1, size // 4)  # equal entries round alike
    found = probe(lambda v: scale * (factor @ v) @ factor, factor[0], EUCLIDEAN, tolerance=0.0)
    largest = scale * float(torch.linalg.matrix_norm(factor, 2)) ** 2
    assert float(found.values[-1]) == pytest.approx(largest)
    assert found.values[0] > -1e-13 * largest


@pytest.mark.parametrize("solver", SMOOTH_MODELS)
@pytest.mark.parametrize("size", [0.0, 1e-170, 1e-160])
@pytest.mark.parametrize("rank", [0, 2, 6])
def test_a_vanishing_gradient_gives_a_vanishing_step(solver, size, rank):
    matrix = symmetric((torch.arange(6) < rank).to(F64))[0]
    x, gradient = torch.ones(6, dtype=F64), size * matrix @ torch.randn(6, dtype=F64)
    model = SMOOTH_MODELS[solver](x, gradient, Matrix(matrix), EUCLIDEAN, 0.01)
    for step in model.regularized(0.0), model.regularized(1e-90), model.cubic(1e-150):
        assert torch.equal(step.target, x) and step.change <= 0


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("size", [MAX_LANCZOS_SIZE, MAX_LANCZOS_SIZE + 1])
@pytest.mark.parametrize("others", [lambda n: torch.linspace(0, 9, n), torch.ones, torch.zeros])
def test_a_probe_finds_the_one_way_down_with_and_without_a_basis(size, dtype, others):
    values, scales = others(size).to(dtype), 1 + torch.rand(size, dtype=dtype)
    values[77] = -0.5
    metric = Metric(apply=lambda v: scales * v, solve=lambda g: g / scales)
    found = probe(lambda v: scales * values * v, values, metric, tolerance=1e-3)
    vector, product = found.eigenvector(0)
    assert float(found.values[0]) == pytest.approx(-0.5, rel=1e-3)
    assert float(vector[77].abs() / vector.norm()) == pytest.approx(1, abs=1e-3)
    torch.testing.assert_close(product, scales * values * vector, atol=1e-4, rtol=0)
