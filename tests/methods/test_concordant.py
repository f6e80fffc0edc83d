"""DampedNewton and PathFollowingNewton against dense references and the paper's inequalities."""

import itertools
import math

import numpy as np
import pytest
import references
import torch
from helpers import F64, flat, variable
from references import Logistic, iterates, local_norm, solve_inequality

from torch_regnewton import L1, DampedNewton, PathFollowingNewton

PROBLEM = Logistic(mu=0.1)
SOLVERS = ["dense", "cg", "lanczos"]
both = pytest.mark.parametrize("method", [DampedNewton, PathFollowingNewton])


def omega(t):
    return t - math.log1p(t)


def decrement(x):
    return local_norm(PROBLEM, x, PROBLEM.g(x))


@both
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("adaptive", [False, True])
def test_the_iterates_are_the_papers(method, adaptive, solver):
    if method is DampedNewton:
        expected = references.damped_newton(PROBLEM, PROBLEM.M, adaptive)
    else:
        expected = references.path_following(PROBLEM, PROBLEM.M, adaptive)[0]
    ours = iterates(method, PROBLEM, len(expected), M=PROBLEM.M, adaptive=adaptive, solver=solver)
    assert len(expected) > 5
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-12 if solver == "dense" else 1e-3)


def test_a_damped_step_gains_what_theorem_1_promises():
    M = PROBLEM.M
    points = [PROBLEM.start, *iterates(DampedNewton, PROBLEM, 20, M=M, adaptive=False)]
    for x, new in itertools.pairwise(points):
        assert PROBLEM.f(new) <= PROBLEM.f(x) - omega(M * decrement(x)) / M**2 + 1e-15  # (2.10)
        assert decrement(new) <= 2 * M * decrement(x) ** 2 + 1e-15  # (2.11)
    assert decrement(points[-1]) < 1e-14


def test_the_path_is_followed_closely_and_at_the_rate_of_theorem_3():
    M, c = PROBLEM.M, PROBLEM.g(PROBLEM.start)
    ts = references.path_following(PROBLEM, M, adaptive=False)[1]
    points = iterates(PathFollowingNewton, PROBLEM, len(ts) + 12, M=M, adaptive=False)
    Delta = M**2 * (PROBLEM.f(PROBLEM.start) - PROBLEM.f(solve_inequality(PROBLEM.g, points[-1])))
    for N, x in enumerate(points[: len(ts) - 1], start=1):
        solved = np.linalg.solve(PROBLEM.G(x), c)
        t = PROBLEM.g(x) @ solved / (c @ solved)  # the nearest point of the path
        assert local_norm(PROBLEM, x, PROBLEM.g(x) - t * c) <= 0.026 / M  # (3.4)
        assert t <= math.exp(-0.1125 * (0.1125 - 0.052) * N * N / (2 * Delta))  # (3.8)
    assert decrement(points[-1]) < 1e-14


@pytest.mark.parametrize(
    "method, adaptive, solver, expected",
    [
        (DampedNewton, False, "dense", 43),
        (DampedNewton, True, "dense", 43),
        (DampedNewton, True, "lanczos", 43),
        (PathFollowingNewton, False, "dense", 334),
        (PathFollowingNewton, True, "auto", 84),
    ],
)
def test_dual_feasibility_takes_the_known_number_of_steps(method, adaptive, solver, expected):
    A = torch.rand(100, 1000, dtype=F64)
    b, y = 0.7 * A.sum(1), variable(torch.zeros(100))

    def loss():
        t = y @ A
        size = torch.where(t < 0, -t, t)  # abs() would have no curvature at zero
        return b @ y + (size - size.log1p()).sum()

    optimizer = method([y], adaptive=adaptive, solver=solver)
    for _ in range(2 * expected):
        optimizer.step(loss)
        if optimizer.decrement <= 0.5:
            break
    assert optimizer.report.step - 1 == pytest.approx(expected, rel=0.05)


@both
@pytest.mark.parametrize(
    "dtype, solver, weight, adaptive",
    [
        (F64, "dense", 3.0, False),
        (F64, "cg", 30.0, True),
        (F64, "auto", 1e4, True),
        (torch.float32, "lanczos", 30.0, True),
    ],
)
def test_every_iterate_is_inside_a_barriers_domain(method, dtype, solver, weight, adaptive):
    A, c = torch.randn(40, 6, dtype=dtype), weight * torch.randn(6, dtype=dtype)
    x, slacks = variable(torch.zeros(6), dtype), []

    def watch(report):
        slacks.append(float((1 - A @ x.detach()).min()))

    optimizer = method([x], adaptive=adaptive, solver=solver, logger=watch)
    assert optimizer.minimize(lambda: c @ x - (1 - A @ x).log().sum()).converged
    assert min(slacks) > 0
    scaled = (A / (1 - A @ x.detach())[:, None]).double()
    gradient = c + scaled.sum(0)
    nu = gradient @ torch.linalg.solve(scaled.T @ scaled, gradient)
    assert nu.sqrt() < 100 * weight * torch.finfo(dtype).eps


@both
@pytest.mark.parametrize("size", [30.0, 1e3])
def test_a_log_determinant_keeps_its_matrix_positive_definite(method, size):
    root = torch.randn(4, 4, dtype=F64)
    S = root @ root.T + 0.1 * torch.eye(4)
    rows, columns = torch.tril_indices(4, 4)
    x = variable(size * (rows == columns))

    def matrix():
        lower = x.new_zeros(4, 4).index_put((rows, columns), x)
        return lower + lower.T

    method([x]).minimize(lambda: (S * matrix()).sum() - matrix().logdet(), max_steps=200)
    torch.testing.assert_close(matrix(), S.inverse())


@both
@pytest.mark.parametrize("M", [1e-6, 1.0])
def test_adaptive_steps_survive_a_constant_that_is_too_small(method, M):
    x = variable([30.0, -40.0, 7.0])
    assert method([x], M=M).minimize(lambda: (1 + (x - 2) ** 2).sqrt().sum()).step < 60
    torch.testing.assert_close(flat([x]), torch.full((3,), 2.0, dtype=F64))


@both
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "start, loss",
    [
        ([1.0, 2.0], lambda x: x[0] ** 2 - x[1] ** 2),
        ([1.0, 0.0], lambda x: x[0] ** 2 - x[1] ** 2),
        ([0.0, 0.0], lambda x: x[0] ** 2 - x[1] ** 2),
        ([1.0, 2.0], lambda x: x.sum()),
    ],
    ids=["indefinite", "hidden from the gradient", "saddle", "linear"],
)
def test_a_hessian_that_is_not_positive_definite_is_an_error(method, solver, start, loss):
    x = variable(start)
    with pytest.raises(RuntimeError, match=r"positive definite.*CubicNewton"):
        method([x], solver=solver).minimize(lambda: loss(x))


@both
def test_arguments_that_do_not_suit_are_refused(method):
    x = variable([1.0])
    with pytest.raises(ValueError, match="barrier"):
        method([{"params": [x], "prox": L1(1.0)}])
    with pytest.raises(ValueError, match="M must"):
        method([x], M=0.0)
    with pytest.raises(TypeError, match="adaptive"):
        method([x], adaptive="yes")
