"""The two accelerated methods against dense references and the papers' bounds."""

import itertools
import math

import numpy as np
import pytest
import references
import torch
from helpers import F64, classification, flat, take_steps, variable
from hypothesis import given
from hypothesis import strategies as st
from references import Logistic, iterates, norm, solve_inequality, unconstrained

from torch_regnewton import (
    L1,
    AcceleratedCubicNewton,
    AcceleratedRegNewton,
    Ball,
    Box,
    CubicNewton,
    GroupL1,
    Metric,
    Simplex,
)
from torch_regnewton.geometry import EUCLIDEAN
from torch_regnewton.prox import Penalty
from torch_regnewton.subproblem.support import support_point

PROBLEM = Logistic(mu=0.05)
TEXTBOOK = {"H": PROBLEM.L, "restart": False, "geometry": "euclidean", "solver": "dense"}
PENALTIES = {
    "none": (None, unconstrained, lambda x: 0.0),
    "box": (Box(-1.5, 3.0), lambda z, t: z.clip(-1.5, 3.0), lambda x: 0.0),
    "tight box": (Box([1.8, -2, 0, 2], 3.0), lambda z, t: z.clip([1.8, -2, 0, 2], 3), lambda x: 0),
    "l1": (L1(0.3), lambda z, t: z - z.clip(-0.3 * t, 0.3 * t), lambda x: 0.3 * norm(x, 1)),
}
both = pytest.mark.parametrize("method", [AcceleratedCubicNewton, AcceleratedRegNewton])


def reference(method, count, prox, problem=PROBLEM, start=PROBLEM.start):
    if method is AcceleratedCubicNewton:
        return references.accelerated_cubic(problem.g, problem.G, start, problem.L, count, prox)
    return references.contracting_proximal(problem.g, start, problem.L, count, prox)


@both
@pytest.mark.parametrize("solver", ["dense", "lanczos"])
@pytest.mark.parametrize("name", ["none", "tight box", "l1"])
def test_textbook_mode_gives_the_papers_iterates(method, name, solver):
    prox, numpy_prox, _ = PENALTIES[name]
    ours = iterates(method, PROBLEM, 6, **{**TEXTBOOK, "solver": solver}, prox=prox)
    tolerance = 1e-11 if solver == "dense" else 1e-7
    np.testing.assert_allclose(ours, reference(method, 6, numpy_prox), rtol=0, atol=tolerance)


@both
@pytest.mark.parametrize("prox", [None, Box(-1.5, 3.0)])
def test_a_metric_is_a_change_of_variables(method, prox):
    scales = torch.tensor([3.0, 0.5, 1.0, 2.0], dtype=F64)
    options = {**TEXTBOOK, "geometry": Metric(scales.square()), "prox": prox}
    z = variable(scales * torch.tensor(PROBLEM.start))
    optimizer = method([z], **TEXTBOOK, prox=prox and Box(-1.5 * scales, 3 * scales))
    take_steps(optimizer, lambda: PROBLEM.loss(z / scales), 4)
    expected = (flat([z]) / scales).numpy()
    np.testing.assert_allclose(iterates(method, PROBLEM, 4, **options)[-1], expected, atol=1e-7)


@both
@pytest.mark.parametrize("name", ["none", "tight box", "l1"])
@pytest.mark.parametrize("H", [PROBLEM.L, None])
def test_the_gap_falls_as_the_cube_of_the_step_count(method, name, H):
    prox, numpy_prox, psi = PENALTIES[name]
    solution = solve_inequality(PROBLEM.g, PROBLEM.start, numpy_prox)
    L, R = PROBLEM.L, norm(PROBLEM.start - solution)
    points = iterates(method, PROBLEM, 25 if H else 8, **{**TEXTBOOK, "H": H}, prox=prox)
    gaps = [PROBLEM.f(x) + psi(x) - PROBLEM.f(solution) - psi(solution) for x in points]
    for k, gap in enumerate(gaps, start=1):
        if method is AcceleratedCubicNewton:
            assert gap <= 54 * L * R**3 / (k * (k + 1) * (k + 2))  # Nesterov 2006 (4.16)
        else:  # Doikov and Nesterov 2023, Theorem 8, solved for ε
            assert gap <= 54**1.5 * L * (2 / 3 * R**3) / k**3
            assert gap <= 2 / 3 * R**3 / sum(i * i / (9 * L) for i in range(1, k + 1))
    assert gaps[-1] <= gaps[0] / 10


def test_the_multi_stage_schedule_halves_the_gap_in_each_stage():
    problem = Logistic(mu=4.0)
    x, best = problem.start, problem.f(solve_inequality(problem.g, problem.start))
    M = problem.L / (2 * problem.mu**1.5)
    k_p = next(k for k in itertools.count(1) if 2**2.5 * 54 * M * problem.f(x) ** 0.5 <= k**3 / 2)
    expected = []
    for stage in range(3):
        length = math.ceil(k_p / 2 ** (stage / 6))
        expected += reference(AcceleratedCubicNewton, length, unconstrained, problem, x)
        assert problem.f(expected[-1]) - best <= (problem.f(x) - best) / 2
        x = expected[-1]
    options = {"H": problem.L, "strong_convexity": problem.mu, "lower_bound": 0.0}
    ours = iterates(AcceleratedCubicNewton, problem, len(expected), **options, solver="dense")
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-11)

    x = variable(problem.start)
    report = AcceleratedCubicNewton([x], **options).minimize(lambda: problem.loss(x))
    assert report.loss == pytest.approx(best, rel=1e-14)


@pytest.mark.parametrize(
    "options",
    [
        {"strong_convexity": 1.0, "lower_bound": 0.0},
        {"H": 1.0, "strong_convexity": 1.0},
        {"H": 1.0, "lower_bound": 0.0},
        {"H": 1.0, "strong_convexity": 1.0, "lower_bound": 0.0, "restart": False},
        {"H": 1.0, "strong_convexity": 1.0, "lower_bound": -math.inf},
    ],
)
def test_half_a_schedule_is_refused(options):
    with pytest.raises(ValueError, match=r"schedule|lower_bound"):
        AcceleratedCubicNewton([variable([1.0])], **options)


def test_a_lower_bound_above_the_loss_is_refused():
    with pytest.raises(ValueError, match="Lower it"):
        iterates(AcceleratedCubicNewton, PROBLEM, 1, H=1.0, strong_convexity=1.0, lower_bound=9.0)


@both
def test_restarts_descend_and_beat_the_plain_scheme(method):
    losses = [PROBLEM.f(x) for x in iterates(method, PROBLEM, 35, H=PROBLEM.L)]
    best = PROBLEM.f(solve_inequality(PROBLEM.g, PROBLEM.start))
    assert all(after <= before + 1e-15 for before, after in itertools.pairwise(losses))
    plain = PROBLEM.f(iterates(method, PROBLEM, 35, **TEXTBOOK)[-1])
    assert losses[-1] - best < (plain - best) / 100


def test_momentum_pays_when_a_fixed_constant_is_large():
    H = 100 * PROBLEM.L
    plain = iterates(CubicNewton, PROBLEM, 45, H=H, search="fixed")[-1]
    accelerated = iterates(AcceleratedCubicNewton, PROBLEM, 45, H=H)[-1]
    best = PROBLEM.f(solve_inequality(PROBLEM.g, PROBLEM.start))
    assert PROBLEM.f(accelerated) - best < (PROBLEM.f(plain) - best) / 10


@both
@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(
    "prox, lr",
    [(L1(0.03), 1), (L1(0.03), 0.7), (GroupL1(0.1, 0), 1), (Ball(0.5), 1), (Simplex(), 1)],
)
def test_defaults_converge_with_a_prox(method, prox, lr, dtype):
    X, y = classification(dtype=dtype)

    def solved(kind, lr):
        W = variable(torch.linspace(-3, 3, 18).view(3, 6), dtype)
        kind([W], lr, prox=prox).minimize(lambda: torch.nn.functional.cross_entropy(X @ W.T, y))
        return W.detach()

    ours, expected = solved(method, lr), solved(CubicNewton, 1.0)
    torch.testing.assert_close(ours, expected, rtol=0, atol=1000 * torch.finfo(dtype).eps)
    assert lr < 1 or torch.equal(ours == 0, expected == 0)


@given(st.integers(0, 10**6), st.sampled_from(list(PENALTIES)), st.floats(-3, 3))
def test_the_support_point_is_stationary(seed, name, log_beta):
    prox, numpy_prox, _ = PENALTIES[name]
    center, beta = torch.tensor(PROBLEM.start), 10**log_beta
    slope = np.random.default_rng(seed).normal(size=4)
    penalty = prox and Penalty([(prox, center)])
    y = support_point(center, torch.tensor(slope), beta, EUCLIDEAN, penalty).numpy()
    pull = slope - beta * norm(y - PROBLEM.start) * (y - PROBLEM.start)
    np.testing.assert_allclose(numpy_prox(y + pull, 1.0), y, rtol=0, atol=1e-11)
