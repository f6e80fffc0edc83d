"""DualNewton and its solvers against dense references, linear programming and Nesterov's bounds."""

import itertools
import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import references
import torch
from helpers import F64, closure_for, flat, take_steps, variable
from hypothesis import given, settings
from hypothesis import strategies as st
from references import norm, solve_inequality, unconstrained
from scipy.optimize import linprog

from torch_regnewton import L1, Ball, Box, DualNewton, RegNewtonWarning, Simplex
from torch_regnewton.linalg import operator as limits
from torch_regnewton.linalg.gmres import Gmres
from torch_regnewton.prox import Penalty
from torch_regnewton.subproblem.variational import VariationalModel

COUPLING = np.random.default_rng(0).normal(size=(3, 2))
SKEW = np.block([[np.zeros((3, 3)), COUPLING], [-COUPLING.T, np.zeros((2, 2))]])
START = np.array([2.0, -1.5, 0.5, 1.0, -2.0])
L, MU = 4 / (3 * math.sqrt(3)), 0.1  # L is the largest |tanh″|
PROXES = {
    "none": (None, unconstrained),
    "box": (Box(START - 0.8, START + 3), lambda z, t: z.clip(START - 0.8, START + 3)),
    "l1": (L1(0.6), lambda z, t: z - z.clip(-0.6 * t, 0.6 * t)),
}


def g(z):
    return np.tanh(z - 1) + SKEW @ z + MU * z


def J(z):
    return np.diag(1 / np.cosh(z - 1) ** 2 + MU) + SKEW


def as_operator(prox=None, **options):
    z, skew = variable(START), torch.tensor(SKEW)
    optimizer = DualNewton([z], operator=True, prox=prox, **options)
    return [z], optimizer, lambda: [(z - 1).tanh() + skew @ z + MU * z]


def as_min_max(prox=None, **options):
    x, y, coupling = variable(START[:3]), variable(START[3:]), torch.tensor(COUPLING)
    groups = [{"params": [x], "prox": prox}, {"params": [y], "prox": prox, "maximize": True}]
    if isinstance(prox, Box):
        for group, part in zip(groups, (slice(3), slice(3, 5))):
            group["prox"] = Box(prox.lower[part], prox.upper[part])
    optimizer = DualNewton(groups, weight_decay=MU, **options)

    def loss():
        return (x - 1).cosh().log().sum() + x @ coupling @ y - (y - 1).cosh().log().sum()

    return [x, y], optimizer, closure_for(optimizer, loss)


both_forms = pytest.mark.parametrize("form", [as_operator, as_min_max])


@both_forms
@pytest.mark.parametrize("solver", ["dense", "gmres"])
@pytest.mark.parametrize("name", PROXES)
def test_textbook_mode_gives_the_papers_iterates_and_average(form, name, solver):
    prox, numpy_prox = PROXES[name]
    parameters, optimizer, closure = form(prox, H=L, restart=False, solver=solver)
    expected = references.dual_newton(g, J, START, L, 6, numpy_prox)
    close = {"rtol": 0, "atol": 1e-12 if solver == "dense" else 1e-7}
    for k, point in enumerate(expected, start=1):
        optimizer.step(closure)
        np.testing.assert_allclose(flat(parameters), point, **close)
        average = (expected[0] + sum(expected[:k])) / (k + 1)
        np.testing.assert_allclose(flat(optimizer.average()), average, **close)


@pytest.mark.parametrize("H", [0.05, None])
def test_the_merit_of_the_average_obeys_theorem_4(H):
    # For g = Sz + (H/2)·‖z‖z on a ball, L = H and the merit is a concave maximization.
    skew, z = torch.tensor(SKEW), variable(START / norm(START))
    optimizer = DualNewton([z], H=H, restart=False, operator=True, prox=Ball(1.0))
    for k in range(1, 31):
        optimizer.step(lambda: [skew @ z + 0.025 * z.norm() * z])
        average = flat(optimizer.average()).numpy()
        # ⟨g(y), x − y⟩ = ⟨y, (Sᵀ + 0.025r)x⟩ − 0.025r³ with r = ‖y‖, and D = 2 covers the ball.
        merit = max(
            r * norm(SKEW.T @ average + 0.025 * r * average) - 0.025 * r**3
            for r in np.linspace(0, 1, 50)
        )
        assert merit <= 2 * 0.05 * 2**3 / (k + 1)  # (5.6)


@both_forms
@pytest.mark.parametrize("H", [L, None])
@pytest.mark.parametrize("name", PROXES)
def test_restarts_converge_and_the_finish_is_quadratic(form, name, H):
    prox, numpy_prox = PROXES[name]
    solution = solve_inequality(g, START, numpy_prox)
    parameters, optimizer, closure = form(prox, H=H)
    errors = []
    while not (optimizer.report and optimizer.report.converged):
        optimizer.step(closure)
        errors.append(norm(flat(parameters).numpy() - solution))
        assert len(errors) < 30
    for before, after in itertools.pairwise(errors if H else []):
        assert after <= (L + 5 * L) / (2 * MU) * 4 * before**2 + 1e-13
    assert sum(1e-13 < error < 1e-3 for error in errors) <= (3 if H else 5)
    assert errors[-1] < 1e-13
    assert torch.equal(flat(optimizer.average()), flat(parameters))


def test_where_single_steps_overshoot_it_restarts_from_the_average():
    turn = torch.tensor([[0.0, 0.1], [-0.1, 0.0]], dtype=F64)
    z, twin = variable([3.0, 1.0]), variable([3.0, 1.0])
    optimizer = DualNewton([z], H=0.05, operator=True)  # far below the true L
    textbook = DualNewton([twin], H=0.05, operator=True, restart=False)
    take_steps(optimizer, lambda: [turn @ z + (3 * z).tanh()], 2)
    take_steps(textbook, lambda: [turn @ twin + (3 * twin).tanh()], 2)
    assert torch.equal(z, textbook.average()[0]) and not torch.equal(z, twin)
    assert optimizer.minimize(lambda: [turn @ z + (3 * z).tanh()], max_steps=20).converged


@pytest.mark.parametrize(
    "rows, columns, solver, dtype",
    [
        (3, 3, "auto", F64),
        (20, 14, "auto", F64),
        (8, 12, "gmres", F64),
        (9, 9, "auto", torch.float32),
    ],
)
def test_a_matrix_game_has_the_value_of_its_linear_program(rows, columns, solver, dtype):
    A = torch.randn(rows, columns, dtype=dtype)
    x, y = variable(torch.eye(rows)[0], dtype), variable(torch.rand(columns), dtype)
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    report = DualNewton(groups, prox=Simplex(), solver=solver).minimize(lambda: x @ A @ y)
    program = linprog(
        [0] * rows + [1],
        A_ub=np.c_[A.T.numpy(), -np.ones(columns)],
        b_ub=np.zeros(columns),
        A_eq=[[1] * rows + [0]],
        b_eq=[1],
        bounds=[(0, None)] * rows + [(None, None)],
    )
    eps = torch.finfo(dtype).eps
    assert report.loss == pytest.approx(program.fun, abs=max(1e-9, 10 * eps))
    assert (x @ A).max() - (A @ y).min() < 100 * eps
    assert report.step < 15


def test_a_users_own_prox_constrains_an_operator():
    class NonNegative:
        def value(self, x):
            return 0.0

        def prox(self, x, step):
            return x.clamp_min(0)

    parameters, optimizer, closure = as_operator(NonNegative())
    optimizer.minimize(closure)
    expected = solve_inequality(g, START, lambda z, t: z.clip(0))
    np.testing.assert_allclose(flat(parameters), expected, atol=1e-10)


def test_the_reported_loss_and_grad_are_those_of_the_users_loss():
    (x, y), optimizer, closure = as_min_max(L1(0.1))
    optimizer.step(closure)
    grads = flat([x.grad, y.grad])
    cost = [MU / 2 * p.square().sum() + 0.1 * p.abs().sum() for p in (x, y)]
    assert optimizer.report.loss == pytest.approx((closure() + cost[0] - cost[1]).item())
    torch.testing.assert_close(grads, flat([x.grad, y.grad]))


def test_an_operator_may_differentiate_and_skip_parameters():
    x, frozen, unused = variable([3.0, -2.0]), torch.ones(1, dtype=F64), variable([5.0])
    optimizer = DualNewton([frozen, x, unused], operator=True, low_memory=True)

    def operator():
        (slope,) = torch.autograd.grad((x - frozen).cosh().sum(), x, create_graph=True)
        return None, slope, None

    assert optimizer.step(operator)[1].shape == (2,)
    report = optimizer.minimize(operator)
    assert report.converged and math.isnan(report.loss)
    assert flat(optimizer.average()).tolist() == pytest.approx([1, 1, 1, 5])


def test_an_operator_without_a_graph_is_differenced():
    z = variable(START)
    with pytest.warns(RegNewtonWarning, match="no graph"):
        DualNewton([z], operator=True).minimize(lambda: torch.tensor(g(z.detach().numpy())))
    assert norm(g(flat([z]).numpy())) < 1e-13


def test_mistakes_are_named():
    z = variable(START)
    with pytest.raises(RuntimeError, match="one tensor per parameter"):
        DualNewton([z], operator=True).step(lambda: z.sum())
    with pytest.raises(FloatingPointError, match="gradient is not finite"):
        DualNewton([z], operator=True).step(lambda: [z.log()])
    with pytest.raises(ValueError, match="solver"):
        DualNewton([z], solver="cg")
    with pytest.raises(TypeError, match="maximize"):
        DualNewton([{"params": [z], "maximize": "yes"}])
    with pytest.warns(RegNewtonWarning, match="unbounded"):
        DualNewton([z], operator=True).minimize(lambda: [1 + 0 * z])


def test_a_player_that_changes_sides_leaves_no_momentum():
    def after_the_change(steps_before, start):
        x, y = variable(start[:1]), variable(start[1:])
        optimizer = DualNewton([{"params": [x]}, {"params": [y]}], H=1.0, restart=False)
        take_steps(optimizer, lambda: (x * y).sum(), steps_before)
        before, optimizer.param_groups[1]["maximize"] = flat([x, y]), True
        optimizer.step(lambda: (x * y).sum())
        return before, flat([x, y])

    before, after = after_the_change(3, [1.0, 2.0])
    assert torch.equal(after_the_change(0, before)[1], after)


def monotone_matrix(seed, size, symmetric_part):
    generator = torch.Generator().manual_seed(seed)
    R, root = torch.randn(2, size, size, generator=generator, dtype=F64)
    vectors = torch.randn(2, size, generator=generator, dtype=F64)
    return R - R.T + symmetric_part * root @ root.T, *vectors


@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([0.0, 1.0]))
def test_gmres_answers_every_shift_from_one_basis(seed, size, symmetric_part):
    matrix, rhs, _ = monotone_matrix(seed, size, symmetric_part)
    calls = []
    gmres = Gmres(lambda v: calls.append(v) or matrix @ v, rhs)
    for shift in (30.0, 0.01, 1.0):
        s, product = gmres.solve(shift, 1e-12)
        torch.testing.assert_close(
            s, torch.linalg.solve(matrix + shift * torch.eye(size).double(), rhs)
        )
        torch.testing.assert_close(product, matrix @ s)
    assert len(calls) <= size


def test_gmres_restarts_when_its_basis_is_full(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BASIS_VECTORS", 8)
    matrix, rhs, _ = monotone_matrix(0, 30, 0.0)
    s, product = Gmres(matrix.mv, rhs).solve(15.0, 1e-10)
    assert (matrix @ s + 15 * s - rhs).norm() <= 1e-10 * rhs.norm()
    torch.testing.assert_close(product, matrix @ s)


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.sampled_from([Box(-1, 1), Simplex(), Ball(1.0), L1(1.0)]),
    st.sampled_from([0.0, 0.1]),
    st.floats(-5, 2),
)
def test_the_step_solves_its_variational_inequality(seed, prox, symmetric_part, log_H):
    matrix, value, x = monotone_matrix(seed, 8, symmetric_part)
    penalty, H = Penalty([(prox, x)]), 10**log_H
    x = penalty.project(x)
    move = VariationalModel(x, value, matrix.mv, penalty, False, 0.0, 1e-14).cubic(H)
    y, s = move.target, move.target - x
    pull = value + matrix @ s + H / 2 * s.norm() * s
    assert move.solved
    assert (penalty.prox(y - pull, 1.0) - y).norm() < 1e-9 * (1 + y.norm())


def test_the_example_ranks_the_three_methods(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["matrix_game.py", "--steps", "300"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/matrix_game.py"), run_name="__main__")
    circling, creeping, ours = (
        float(line.split()[3]) for line in capsys.readouterr().out.splitlines()
    )
    assert circling > 10 * creeping > 1e6 * ours
