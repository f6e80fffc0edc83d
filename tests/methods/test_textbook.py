"""RegNewton and CubicNewton against dense NumPy implementations and the papers' inequalities."""

import itertools
import math

import numpy as np
import pytest
import torch
from helpers import F64, flat, take_steps, variable
from scipy.optimize import brentq, minimize
from scipy.special import expit

from torch_regnewton import CubicNewton, RegNewton

TEXTBOOK = {"geometry": "euclidean", "solver": "dense"}


class Logistic:
    """mean log(1 + exp(aᵢᵀx)) + (μ/2)‖x‖², with derivatives by hand."""

    def __init__(self, mu=0.05):
        self.A, self.mu = np.random.default_rng(0).normal(size=(40, 5)), mu
        self.L = np.mean(np.linalg.norm(self.A, axis=1) ** 3) / (6 * math.sqrt(3))
        self.start = np.array([4.0, -3.0, 2.0, 5.0, -1.0])
        self.solution = minimize(
            self.f, self.start, jac=self.g, hess=self.G, method="trust-exact", tol=1e-13
        ).x
        self.best = self.f(self.solution)
        self.diameter = math.sqrt(2 * (self.f(self.start) - self.best) / mu)

    def f(self, x):
        return np.logaddexp(0, self.A @ x).mean() + self.mu / 2 * x @ x

    def g(self, x):
        return self.A.T @ expit(self.A @ x) / len(self.A) + self.mu * x

    def G(self, x):
        p = expit(self.A @ x)
        return self.A.T * (p * (1 - p)) @ self.A / len(self.A) + self.mu * np.eye(5)

    def loss(self, x):
        return (1 + (torch.tensor(self.A) @ x).exp()).log().mean() + self.mu / 2 * x @ x

    def iterates(self, method, count, **options):
        x = variable(self.start)
        optimizer, points = method([x], **{**TEXTBOOK, **options}), [self.start]
        for _ in range(count):
            optimizer.step(lambda: self.loss(x))
            points.append(flat([x]).numpy())
        return points


PROBLEM = Logistic()
norm = np.linalg.norm


def reference_step(method, g, G, H):
    def solve(shift):
        return -np.linalg.solve(G + shift * np.eye(len(g)), g)

    if method is RegNewton:
        shift = math.sqrt(H * norm(g) / 3)
    else:
        shift = brentq(lambda t: H * norm(solve(t)) / 2 - t, 0, 1e6, xtol=1e-300, rtol=1e-15)
    return solve(shift), shift


def reference_iterates(method, search, H, count):
    x, first_H, points = PROBLEM.start, H, [PROBLEM.start]
    while len(points) <= count:
        f, g, G = PROBLEM.f(x), PROBLEM.g(x), PROBLEM.G(x)
        s, shift = reference_step(method, g, G, H)
        r, new_f, new_g = norm(s), PROBLEM.f(x + s), PROBLEM.g(x + s)
        accept = True
        if search in ("increasing", "doubling"):
            accept = new_f <= f + g @ s + s @ G @ s / 2 + H * r**3 / 6
        elif search == "adan":
            accept = new_f <= f - 2 / 3 * shift * r**2 and norm(new_g) <= 2 * shift * r
        if not accept:
            H *= 2
            continue
        H = {
            "doubling": max(first_H, H / 2),
            "adan": H / 2,
            "adan+": max(3 * norm(new_g - g - G @ s) / r**2, H / 2),
        }.get(search, H)
        x = x + s
        points.append(x)
    return points


@pytest.mark.parametrize("search", ["fixed", "increasing", "doubling", "adan", "adan+"])
def test_iterates_equal_the_reference(method, search):
    H = 1.0 if search == "fixed" else 1e-3
    ours = PROBLEM.iterates(method, 4, H=H, search=search)
    np.testing.assert_allclose(ours, reference_iterates(method, search, H, 4), atol=1e-11)


@pytest.mark.parametrize(
    ("method", "solver"), [(RegNewton, "cg"), (RegNewton, "lanczos"), (CubicNewton, "lanczos")]
)
def test_matrix_free_solvers_follow_the_same_iterates(method, solver):
    ours = PROBLEM.iterates(method, 8, H=1.0, search="fixed", solver=solver)
    np.testing.assert_allclose(ours, reference_iterates(method, "fixed", 1.0, 8), atol=1e-7)


def test_regnewton_keeps_doikov_and_nesterovs_inequalities():
    p, H, c = PROBLEM, PROBLEM.L, 2.5
    points = p.iterates(RegNewton, 22, H=H, search="fixed")
    gap0, g0, D = p.f(p.start) - p.best, norm(p.g(p.start)), p.diameter
    for k, (x, new) in enumerate(itertools.pairwise(points), start=1):
        s, g, new_g, gap = new - x, norm(p.g(x)), norm(p.g(new)), p.f(new) - p.best
        damping = math.sqrt(H * g / 3)
        assert p.f(x) - p.f(new) >= s @ p.G(x) @ s / 2 + damping * s @ s / 2 - 1e-15  # (19)
        assert new_g <= c * damping * norm(s) + 1e-15 <= c * g + 2e-15  # (20)
        assert new_g <= 2 * c / p.mu * math.sqrt(H / 3) * g**1.5 + 1e-15  # (32)
        if gap > 1e-12:  # (23)
            delay = math.log(gap0 * math.sqrt(g0 * D) / gap**1.5)
            assert gap**-0.5 >= gap0**-0.5 + math.sqrt(3 / (H * D**3)) / (4 * c**2) * (k - delay)
    assert norm(p.g(points[-1])) < 1e-9


def test_regnewton_is_linear_under_uniform_convexity():
    # ‖x‖³/3 has L = 2 and is uniformly convex of degree three with σ₃ = 1/2.
    x, c = variable([3.0, -4.0]), 2.5
    optimizer = RegNewton([x], H=2.0, search="fixed", **TEXTBOOK)
    rate = math.log1p(3 * math.sqrt(3) / (4 * c**1.5) * math.sqrt(0.5 / 2))
    for report in take_steps(optimizer, lambda: x.norm() ** 3 / 3, 40):
        assert report.loss <= 5 * 25 * math.exp(-report.step * rate / (c**0.5 + rate / 2))  # (30)


def test_cubic_newton_keeps_nesterov_and_polyaks_inequalities():
    p, H = PROBLEM, PROBLEM.L
    points = p.iterates(CubicNewton, 18, H=H, search="fixed")
    local_steps = 0
    for k, (x, new) in enumerate(itertools.pairwise(points), start=1):
        assert p.f(x) - p.f(new) >= H / 12 * norm(new - x) ** 3 - 1e-15  # (2.11)
        assert p.f(new) - p.best <= 9 * H * p.diameter**3 / (k + 4) ** 2  # Nesterov 2006 (4.9)
        delta, new_delta = (H * norm(p.g(y)) / np.linalg.eigvalsh(p.G(y))[0] ** 2 for y in (x, new))
        if 1e-6 < delta <= 0.25:  # theorem 3
            local_steps += 1
            assert new_delta <= 1.5 * (delta / (1 - delta)) ** 2
    assert local_steps >= 2


@pytest.mark.parametrize("solver", ["dense", "lanczos"])
def test_hard_case_of_example_4(solver):
    x = variable([0.0, 0.0])
    optimizer = CubicNewton([x], H=1.0, search="fixed", geometry="euclidean", solver=solver)
    optimizer.step(lambda: -x[0] - x[1] ** 2 / 2)
    assert [x[0].item(), abs(x[1].item())] == pytest.approx([1, math.sqrt(3)])
    assert optimizer.report.loss + optimizer.report.step_norm**3 / 6 == pytest.approx(-7 / 6)


@pytest.mark.parametrize("search", ["auto", "doubling", "adan", "adan+"])
@pytest.mark.parametrize("solver", ["dense", "lanczos"])
@pytest.mark.parametrize("gtol", [None, 1e-6])
@pytest.mark.parametrize("offset", [0.0, 1.0])
def test_cubic_newton_leaves_saddles(search, solver, gtol, offset):
    """Lemma 6. With an offset the gradient leads to the saddle and never shows the way out."""
    x, stiffness = variable([0.0] + [offset] * 59), torch.linspace(1, 30, 59, dtype=F64)
    optimizer = CubicNewton([x], solver=solver, search=search)
    report = optimizer.minimize(
        lambda: (x[0] ** 2 - 1) ** 2 / 4 + stiffness @ x[1:] ** 2, gtol=gtol
    )
    assert report.converged
    assert abs(x[0].item()) == pytest.approx(1, abs=1e-5)


MIX = torch.eye(3, 4, dtype=F64) + 0.3
NONCONVEX = {
    "star-convex": lambda x: x[0] ** 2 * x[1] ** 2 + x.square().sum(),
    "sphere": lambda x: (x @ x - 1) ** 2,
    "underdetermined": lambda x: (MIX @ x + 0.1 * x[:3].sin() - 1).square().sum(),
    "change of variables": lambda x: x[0] ** 2 + (x[1:] - x[:-1].sin() * 2).square().sum(),
}


@pytest.mark.parametrize("name", NONCONVEX)
@pytest.mark.parametrize("solver", ["dense", "lanczos"])
def test_nonconvex_classes_are_solved_monotonically(method, solver, name):
    x, reports = variable([3.0, -2.0, 0.5, 4.0]), []
    optimizer = method([x], solver=solver, logger=reports.append)
    assert optimizer.minimize(lambda: NONCONVEX[name](x)).converged
    assert reports[-1].loss < 1e-20
    assert all(b.loss <= a.loss + 1e-25 for a, b in itertools.pairwise(reports))
