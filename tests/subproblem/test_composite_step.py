"""One subproblem at a time, judged by its optimality condition."""

import math

import pytest
import torch
from helpers import F64
from hypothesis import given, settings
from hypothesis import strategies as st
from penalties import KINDS, make, violation

from torch_regnewton import Box, Metric
from torch_regnewton.geometry import EUCLIDEAN
from torch_regnewton.linalg.operator import Curvature
from torch_regnewton.prox import Penalty
from torch_regnewton.subproblem.composite import composite_model


class Counted(Curvature):
    def __init__(self, matrix):
        self.matrix, self.products = matrix, 0

    def __call__(self, v):
        self.products += 1
        return self.matrix @ v


class Problem:
    """A quadratic with the given eigenvalues, on a parameter of three rows."""

    def __init__(self, kind, values, seed=0, size=0.3):
        generator = torch.Generator().manual_seed(seed)
        noise = torch.randn(len(values) + 2, len(values), generator=generator, dtype=F64)
        axes = torch.linalg.qr(noise[2:]).Q
        self.kind, self.size, self.G = kind, size, Counted(axes * values @ axes.T)
        self.penalty = Penalty([(make(kind, size), noise[0].view(3, -1))])
        self.x = self.penalty.prox(noise[0], 1.0)
        self.g = self.G.matrix @ noise[1]

    def model(self, solver, tolerance=1e-12, geometry=EUCLIDEAN):
        return composite_model(self.x, self.g, self.G, geometry, self.penalty, solver, tolerance)

    def violation(self, step, B=None):
        s = step.target - self.x
        gradient = self.g + self.G.matrix @ s + step.damping * (s if B is None else B @ s)
        return violation(self.kind, step.target.view(3, -1), gradient.view(3, -1), self.size)


def spectrum(size, condition):
    return torch.logspace(0, -math.log10(condition), size, dtype=F64)


@pytest.mark.parametrize("kind", [*KINDS, "own l1", "own ball"])
@settings(max_examples=6)
@given(
    seed=st.integers(0, 1000),
    solver=st.sampled_from(["dense", "cg"]),
    lowest=st.sampled_from([0.1, 0.0, -1.0]),
    H=st.sampled_from([1e-2, 1.0, 1e3]),
)
def test_steps_are_stationary_in_any_metric_and_descend(kind, seed, solver, lowest, H):
    problem = Problem(kind, torch.linspace(lowest, 2, 9, dtype=F64), seed)
    B = torch.linspace(1, 3, 9, dtype=F64).diag() + 0.5
    model = problem.model(solver, geometry=Metric(B))
    regularized, cubic = model.regularized(H), model.cubic(H)
    for step in regularized, cubic:
        s = step.target - problem.x
        penalties = problem.penalty.value(step.target) - problem.penalty.value(problem.x)
        change = problem.g @ s + s @ problem.G.matrix @ s / 2 + penalties
        assert problem.violation(step, B) <= 1e-9 * (1 + step.norm) ** 2
        assert step.change == pytest.approx(float(change), rel=1e-9, abs=1e-12)
        assert step.norm == pytest.approx(float(s @ B @ s) ** 0.5)
        slope = -step.penalty_slope.view(3, -1)
        assert violation(kind, step.target.view(3, -1), slope) <= 1e-9 * (1 + step.norm) ** 2
    assert regularized.damping == H or (lowest < 0 and regularized.damping > H)
    assert regularized.change <= -regularized.damping * regularized.norm**2 / 2 + 1e-12
    assert cubic.damping == pytest.approx(H * cubic.norm / 2)
    assert cubic.change <= -H * cubic.norm**3 / 6 + 1e-12


@pytest.mark.parametrize("kind", [*KINDS, "own l1"])
def test_the_dense_solver_is_exact_at_any_condition(kind):
    size = 1e-4 if kind.endswith(("l1", "group")) else 1.0
    problem = Problem(kind, spectrum(60, 1e10), size=size)
    assert problem.violation(problem.model("dense").regularized(1e-12)) <= 1e-11


@pytest.mark.parametrize("kind", KINDS)
def test_products_are_far_fewer_than_proximal_gradient_steps(kind):
    size = {"l1": 1e-5, "group": 1e-5, "ball": 6.0}.get(kind, 3.0)
    problem = Problem(kind, spectrum(60, 1e6), size=size)
    if kind == "simplex":  # keep most entries off their bound
        problem.x, problem.g = torch.full_like(problem.x, 1 / 60), problem.g / 100
    step = problem.model("cg", tolerance=1e-8).regularized(1e-9)
    y = problem.x
    for _ in range(1000):
        y = problem.penalty.prox(y - problem.g - problem.G.matrix @ (y - problem.x), 1.0)
    assert problem.G.products <= 200
    assert problem.violation(step) <= 1e-7
    assert (y - step.target).norm() > 1e-2 * step.norm


def test_a_large_problem_stays_matrix_free():
    class Chain(Curvature):
        def __call__(self, v):
            return torch.diff(-v.diff(), prepend=v.new_zeros(1), append=v.new_zeros(1)) + 0.01 * v

        def dense(self, like):
            raise AssertionError

    x, g = torch.zeros(20_000, dtype=F64), torch.randn(20_000, dtype=F64)
    penalty = Penalty([(make("box", 3.0), x)])
    step = composite_model(x, g, Chain(), EUCLIDEAN, penalty, "cg", 1e-10).regularized(1e-9)
    assert violation("box", step.target, g + Chain()(step.target) + 1e-9 * step.target, 3.0) <= 1e-5


def test_a_rejected_trial_starts_from_the_last_one():
    problem = Problem("l1", spectrum(60, 1e4), size=1e-3)
    problem.model("cg", 0.01).regularized(2e-4)
    cold = problem.G.products
    for solver, allowed in ("cg", cold / 2), ("dense", 0):
        model = problem.model(solver, 0.01)
        model.regularized(1e-4)
        before = problem.G.products
        model.regularized(2e-4)
        assert problem.G.products - before <= allowed


@pytest.mark.parametrize("solver", ["dense", "cg"])
@pytest.mark.parametrize(("box", "sign"), [(Box(-5, 5), None), (Box(lower=0), 1)])
def test_the_hard_case_of_nesterov_and_polyak(solver, box, sign):
    x, g = torch.zeros(2, dtype=F64), torch.tensor([-1.0, 0.0], dtype=F64)
    G = Counted(torch.tensor([0.0, -1.0], dtype=F64).diag())
    step = composite_model(x, g, G, EUCLIDEAN, Penalty([(box, x)]), solver, 1e-12).cubic(1.0)
    found = step.target if sign else step.target.abs()
    assert found.tolist() == pytest.approx([1, math.sqrt(3)])
