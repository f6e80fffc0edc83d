import copy
import math
import pickle

import pytest
import torch
from helpers import F64, take_steps, variable
from penalties import violation
from scipy.optimize import minimize

from torch_regnewton import Box, CubicNewton, Entropy, Metric, RegNewton, Scaling, Simplex
from torch_regnewton.geometry import EUCLIDEAN

generator = torch.Generator().manual_seed(0)
RETURNS = 1 + 0.2 * torch.randn(60, 8, generator=generator, dtype=F64)
C = torch.randn(4, 4, generator=generator, dtype=F64) + 3 * torch.eye(4, dtype=F64)
B = C.T @ C


def growth(x):
    return -(RETURNS[:, : len(x)] @ x).log().mean()


def bowl(z):
    return (z - torch.arange(4)).cosh().sum()


def entropy(x, delta=0.05):
    return delta * ((x + delta) * (x + delta).log()).sum()


def soft(x):
    return (x @ x / 2 + x.cosh().log().sum()) / 2


@pytest.mark.parametrize(
    ("metric", "matrix"),
    [
        (Metric(B), B),
        (Metric(B.diagonal()), B.diagonal().diag()),
        (Metric(B.float()), B.float().double()),
        (Metric(B.mv, B.inverse().mv), B),
        (Metric(apply=B.mv, solve=B.inverse().mv), B),
    ],
)
def test_every_form_of_a_metric_gives_its_norms(metric, matrix):
    v = torch.randn(4, dtype=F64)
    for each in metric, pickle.loads(pickle.dumps(metric)):
        assert each.norm(v) == pytest.approx(float(v @ matrix @ v) ** 0.5)
        assert each.dual_norm(v) == pytest.approx(float(v @ matrix.inverse() @ v) ** 0.5)


def test_a_metric_follows_the_vector():
    metric, v = Metric(B), torch.ones(4)
    assert metric.solve(v).dtype == torch.float32
    assert metric.apply(v.to("meta")).is_meta
    assert torch.allclose(metric.apply(v.double()), B.sum(1), rtol=1e-14, atol=0)
    assert copy.deepcopy(EUCLIDEAN) is EUCLIDEAN and EUCLIDEAN.apply(v) is v


@pytest.mark.parametrize("prox", [None, Box(-100, 100)])
def test_a_metric_is_a_change_of_variables(method, prox):
    """Doikov and Nesterov 2023, example 2."""
    x, z = variable(torch.zeros(4)), variable(torch.zeros(4))
    textbook = {"H": 5.0, "search": "fixed", "solver": "dense"}
    take_steps(method([x], geometry=Metric(B), prox=prox, **textbook), lambda: bowl(C @ x), 3)
    take_steps(method([z], geometry="euclidean", **textbook), lambda: bowl(z), 3)
    assert torch.allclose(C @ x, z, atol=1e-11)


@pytest.mark.parametrize("name", ["entropy", "own"])
def test_textbook_steps_on_the_simplex_equal_scipys(name):
    """Doikov and Nesterov 2023: the step (11), the subgradient (13) and the damping (16)."""
    H, sigma = 1e-4, 0.05 / (1 + 8 * 0.05)
    geometry = Entropy(0.05) if name == "entropy" else Scaling(entropy, sigma, norm=1)
    x = variable(torch.full((8,), 1 / 8))
    optimizer = RegNewton(
        [x], prox=Simplex(), geometry=geometry, H=H, search="fixed", solver="dense"
    )
    slope_of_f, slope_of_d = torch.func.grad(growth), torch.func.grad(entropy)
    subgradient = slope_of_f(x.detach()) - slope_of_f(x.detach()).mean()
    for _ in range(3):
        old = x.detach().clone()
        g, G = slope_of_f(old), torch.func.hessian(growth)(old)
        A = math.sqrt(H / 3 * subgradient.abs().max()) / sigma

        def model(point, old=old, g=g, G=G, A=A):
            new = torch.tensor(point)
            s = new - old
            value = g @ s + s @ G @ s / 2 + A * (entropy(new) - slope_of_d(old) @ s)
            return float(value), (g + G @ s + A * (slope_of_d(new) - slope_of_d(old))).numpy()

        reference = minimize(
            model,
            old.numpy(),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * 8,
            constraints={"type": "eq", "fun": lambda point: point.sum() - 1},
            tol=1e-16,
        )
        optimizer.step(lambda: growth(x))
        new = x.detach()
        assert optimizer.report.damping == pytest.approx(A, rel=1e-8)
        assert new.tolist() == pytest.approx(reference.x, abs=1e-6)
        assert optimizer.report.step_norm == pytest.approx(float((new - old).abs().sum()))
        subgradient = slope_of_f(new) - torch.tensor(model(new.numpy())[1])
    assert (x == 0).any()


@pytest.mark.parametrize("delta", [1e-6, 1e-2, 10])
@pytest.mark.parametrize("options", [{}, {"solver": "cg"}, {"search": "doubling"}])
def test_entropy_finds_the_log_optimal_portfolio(delta, options):
    x = variable(torch.zeros(8))
    optimizer = RegNewton([x], prox=Simplex(), geometry=Entropy(delta), **options)
    assert optimizer.minimize(lambda: growth(x)).converged
    assert violation("simplex", x, torch.func.grad(growth)(x.detach())) <= 1e-10


def test_entropy_has_the_papers_constants():
    """Doikov and Nesterov 2023, (5) and (6), on two simplices of four entries."""
    geometry = Entropy(0.3).fitted(8, 2)
    for _ in range(20):
        x, y = (torch.randn(2, 2, 4, dtype=F64) * 3).softmax(2).flatten(1)
        distance, gradient = geometry.bregman(x, y)
        assert distance >= geometry.sigma / 2 * geometry.norm(y - x) ** 2
        assert geometry.dual_norm(gradient) <= geometry.norm(y - x)


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_the_users_scaling_function_needs_no_prox(solver):
    z = variable(torch.zeros(4))
    optimizer = RegNewton([z], geometry=Scaling(soft, sigma=0.5), solver=solver)
    assert optimizer.minimize(lambda: bowl(z)).converged
    assert z.tolist() == pytest.approx([0, 1, 2, 3], abs=1e-9)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: "riemann", ValueError, "unknown"),
        (lambda: soft, TypeError, "Scaling"),
        (lambda: B, TypeError, "Metric"),
        (lambda: Metric(), TypeError, "both"),
        (lambda: Metric(apply=B.mv), TypeError, "both"),
        (lambda: Metric(torch.ones(5)), ValueError, "size 5"),
        (lambda: Metric(torch.ones(4, 3)), ValueError, "square"),
        (lambda: Metric(torch.zeros(4)), ValueError, "positive"),
        (lambda: Metric(-B), ValueError, "positive definite"),
        (lambda: Metric(B * math.nan), ValueError, "NaN"),
        (lambda: Metric(C), ValueError, "symmetric"),
        (lambda: Metric(B.mv, B.mv), ValueError, "undo"),
        (lambda: Metric(torch.neg, torch.neg), ValueError, "positive definite"),
        (lambda: Metric(RETURNS.mv, RETURNS.mv), ValueError, "here 4"),
        (lambda: Entropy(0), ValueError, "positive"),
        (lambda: Entropy(0.1), ValueError, "Simplex"),
        (lambda: Scaling(soft, sigma=2), ValueError, "sigma"),
        (lambda: Scaling(soft, norm=0.5), ValueError, "at least 1"),
        (lambda: Scaling(torch.exp), ValueError, "scalar"),
    ],
)
def test_a_bad_geometry_is_refused_at_construction(build, error, words):
    with pytest.raises(error, match=words):
        RegNewton([variable(torch.zeros(4))], geometry=build())


@pytest.mark.parametrize("geometry", [Entropy(0.1), Scaling(soft)])
def test_the_cubic_method_refuses_a_scaling_function(geometry):
    with pytest.raises(ValueError, match="only RegNewton"):
        CubicNewton([variable(torch.zeros(4))], prox=Simplex(), geometry=geometry)


def test_entropy_refuses_a_later_group_off_the_simplex():
    optimizer = RegNewton([variable(torch.zeros(4))], prox=Simplex(), geometry=Entropy(0.1))
    with pytest.raises(ValueError, match="Simplex"):
        optimizer.add_param_group({"params": [variable([1.0])], "prox": None})
