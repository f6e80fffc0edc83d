"""curvature="auto" and "secant": what is chosen, what it costs in counts, and where it ends."""

import copy
import io
import itertools
import pickle
import statistics

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from helpers import (
    F64,
    classification,
    closure_for,
    cross_entropy,
    flat,
    gradient_norm,
    linear,
    network,
    rosenbrock,
    take_steps,
    variable,
)
from problems import zoo
from torch import nn

import torch_regnewton as rn
from torch_regnewton import CubicNewton, RegNewton

X, y = classification()


def kinds(reports):
    return [kind for kind, _ in itertools.groupby(report.curvature for report in reports)]


def fit(method, parameters, loss, **options):
    reports = []
    method(parameters, logger=reports.append, **options).minimize(loss)
    return reports


def least_squares(size=50, decades=1):
    A = torch.randn(2 * size, size, dtype=F64) * torch.logspace(0, -decades, size, dtype=F64)
    A = A @ torch.linalg.qr(torch.randn(size, size, dtype=F64)).Q
    b, x = torch.randn(2 * size, dtype=F64), variable(torch.zeros(size))
    return A, b, x, lambda: ((A * x).sum(1) - b).square().sum() / 2  # no layer to be seen


@pytest.mark.parametrize(
    ("build", "options", "expected"),
    [
        (linear, {}, "linear"),
        (linear, {"curvature": "secant"}, "secant"),
        (linear, {"tuned": False}, "hessian"),
        (network, {}, "secant"),
        (network, {"low_memory": True}, "secant"),
        (network, {"prox": rn.L1(1e-3)}, "secant"),
        (network, {"prox": rn.Ball(3.0)}, "hessian"),
        (network, {"curvature": "hessian"}, "hessian"),
        (network, {"curvature": "gauss-newton"}, "gauss-newton"),
        (network, {"search": "doubling"}, "hessian"),
        (network, {"search": lambda trial: (True, 10.0)}, "hessian"),
        (network, {"solver": "lanczos"}, "hessian"),
        (network, {"geometry": "euclidean"}, "hessian"),
        (network, {"H": 1.0}, "hessian"),
        (network, {"minibatch": True}, "minibatch"),
    ],
)
def test_the_report_names_the_curvature(method, build, options, expected):
    model = build()
    reports = take_steps(method(model.parameters(), **options), cross_entropy(model, X, y), 2)
    assert kinds(reports) == [expected]
    assert (reports[0].hvps == 0) == (expected in ("secant", "minibatch"))


def test_secant_iterations_build_no_second_order_graph_and_convergence_takes_products(method):
    model, graphs, reports = network(), [], []

    def loss():
        logits = model(X)
        logits.grad_fn.register_prehook(lambda _: graphs.append(torch.is_grad_enabled()))
        return F.cross_entropy(logits, y)

    optimizer = method(model.parameters(), weight_decay=0.03, logger=reports.append)
    take_steps(optimizer, loss, 2)
    assert len(graphs) >= 40 and not any(graphs)
    assert optimizer.minimize(loss).converged and reports[-1].hvps and any(graphs)
    assert gradient_norm(loss, model.parameters(), 0.03) < 1e-12
    assert all(b.loss <= a.loss + 1e-15 for a, b in itertools.pairwise(reports))
    # H falls until it hardly shortens the step that BFGS proposes.
    assert statistics.median(r.damping for r in reports if r.curvature == "secant") < 0.01


@pytest.mark.parametrize("curvature", ["auto", "secant"])
def test_cubic_newton_leaves_a_saddle_that_no_gradient_shows(curvature):
    x = variable([*torch.linspace(1, 2, 49), 0.0])
    report = CubicNewton([x], curvature=curvature).minimize(
        lambda: x[:-1].cosh().sum() + (x[-1] ** 2 - 1) ** 2
    )
    assert report.converged and abs(x[-1].item()) == pytest.approx(1)


@pytest.mark.parametrize("build", [zoo.perceptron, zoo.autoencoder, zoo.survival, zoo.rankings])
def test_three_steps_gain_more_than_three_of_lbfgs_with_hardly_more_calls(build):
    results = []
    for kind, options in (RegNewton, {}), (torch.optim.LBFGS, {"line_search_fn": "strong_wolfe"}):
        torch.manual_seed(0)
        (parameters, loss), calls = build(), []
        optimizer = kind(parameters, **options)
        closure = closure_for(optimizer, lambda loss=loss, calls=calls: calls.append(1) or loss())
        for _ in range(3):
            optimizer.step(closure)
        results.append((loss().item(), len(calls)))
    (ours, our_calls), (theirs, their_calls) = results
    assert ours <= theirs * (1 + 1e-6) and our_calls <= 1.2 * their_calls


def test_a_step_on_an_ill_conditioned_quadratic_is_worth_a_newton_step():
    gaps = []
    for curvature in ("auto", "hessian"):
        torch.manual_seed(0)
        A, b, x, loss = least_squares(150, decades=2)
        take_steps(RegNewton([x], curvature=curvature), loss, 6)
        gaps.append((A @ (x.detach() - torch.linalg.lstsq(A, b).solution)).square().sum())
    assert gaps[0] <= max(10 * gaps[1], 1e-8)


def test_newton_steps_take_over_where_pairs_are_too_few():
    A, b, x, loss = least_squares(100, decades=4)
    reports = fit(RegNewton, [x], loss)
    assert reports[-1].converged and kinds(reports)[:2] == ["secant", "hessian"]
    assert sum(report.closure_calls for report in reports) < 1500
    torch.testing.assert_close(x.detach(), torch.linalg.lstsq(A, b).solution, rtol=1e-5, atol=1e-4)


def two_heads(features):
    heads = nn.ModuleList([nn.Linear(40, 3), nn.Linear(40, 2)])
    labels = y.repeat(5)
    return heads, lambda: sum(F.cross_entropy(h(features), labels % h.out_features) for h in heads)


def dispersion(features):
    model, target = nn.Linear(40, 1), features[:, :3].sum(1) + torch.randn(600)
    model.spread = nn.Parameter(torch.zeros(()))
    law = torch.distributions.Normal
    return model, lambda: -law(model(features)[:, 0], model.spread.exp()).log_prob(target).mean()


def coupled_rows(features):
    model = nn.Linear(40, 1)

    def loss():
        scores = model(features)[:, 0]
        return (scores.logcumsumexp(0) - scores).mean()

    return model, loss


@pytest.mark.parametrize("build", [two_heads, dispersion, coupled_rows])
def test_the_features_precondition_heads_that_are_not_one_plain_layer(build):
    costs, losses = [], []
    for tuned in (True, False):
        torch.manual_seed(0)
        mixing = torch.logspace(0.5, -1.5, 40)[:, None] * torch.linalg.qr(torch.randn(40, 40)).Q
        model, loss = build(torch.randn(600, 40) @ mixing + 1)
        reports = fit(RegNewton, model.parameters(), loss, tuned=tuned, weight_decay=1e-5)
        losses.append(reports[-1].loss)
        near = next(r.step for r in reports if r.loss <= losses[0] + 1e-4)
        costs.append(sum(r.closure_calls + 2 * r.hvps for r in reports[:near]))
    assert losses[0] == pytest.approx(losses[1], abs=1e-5)
    assert costs[0] <= min(40, costs[1] / 4)


@pytest.mark.parametrize("curvature", ["auto", "secant"])
def test_bounds_and_a_lasso_end_where_scipy_does(method, curvature):
    A, b, x, loss = least_squares()
    assert fit(method, [x], loss, prox=rn.Box(-0.2, 0.3), curvature=curvature)[-1].converged
    boxed = scipy.optimize.lsq_linear(A, b, (-0.2, 0.3), method="bvls", tol=1e-14).x
    torch.testing.assert_close(x.detach(), torch.tensor(boxed), atol=1e-6, rtol=0)

    assert kinds(fit(method, [x], loss, prox=rn.L1(2.0), curvature=curvature))[0] == "secant"
    slope, zero = A.mT @ (b - A @ x.detach()), x == 0
    assert zero.any() and slope[zero].abs().max() <= 2
    torch.testing.assert_close(slope[~zero], 2 * x.detach()[~zero].sign(), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"prox": rn.Ball(0.5)},
        {"prox": rn.Simplex()},
        {"geometry": rn.Metric(torch.linspace(1, 3, 12))},
        {"search": "doubling"},
        {"solver": "lanczos"},
    ],
)
def test_secant_curvature_serves_any_prox_geometry_search_and_solver(method, options):
    ends = []
    for curvature in ("hessian", "secant"):
        torch.manual_seed(0)
        *_, x, loss = least_squares(12)
        reports = fit(method, [x], loss, curvature=curvature, **options)
        ends.append(x.detach())
    assert kinds(reports) == ["secant"] and reports[-1].converged
    torch.testing.assert_close(*ends, atol=1e-5, rtol=0)


def test_secant_curvature_needs_a_closure():
    x = variable([1.0, 2.0])
    (x.grad,) = torch.autograd.grad(rosenbrock(x), x, create_graph=True)
    with pytest.raises(RuntimeError, match="need a closure"):
        RegNewton([x], curvature="secant").step()


def test_lr_scales_the_whole_of_a_step_of_many_iterations(method):
    def move(lr):
        torch.manual_seed(0)
        *_, x, loss = least_squares()
        method([x], lr=lr).step(loss)
        return x.detach()

    torch.testing.assert_close(move(0.3), 0.3 * move(1.0))


@pytest.mark.filterwarnings("ignore:.*max_steps")
@pytest.mark.parametrize("options", [{}, {"prox": rn.L1(1e-3)}, {"low_memory": True}])
@pytest.mark.parametrize("loop", ["step", "minimize"])
def test_a_run_resumes_bit_for_bit_from_any_step(loop, options):
    def start():
        torch.manual_seed(0)
        model = network(nn.Tanh(), nn.Linear(8, 8), dtype=torch.float32)
        return model, RegNewton(model.parameters(), weight_decay=1e-3, **options)

    def run(model, optimizer, steps):
        loss = cross_entropy(model, X.float(), y)
        if loop == "step":
            return take_steps(optimizer, closure_for(optimizer, loss), steps)
        return optimizer.minimize(loss, max_steps=steps)

    (model, optimizer), (twin, resumed) = start(), start()
    run(model, optimizer, 9)
    assert optimizer._run.curvature.exact_steps > 0
    for _ in range(9):
        run(twin, resumed, 1)
        torch.save(resumed.state_dict(), file := io.BytesIO())
        resumed = RegNewton(twin.parameters(), **options)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(flat(twin), flat(model))


def test_an_interrupted_step_leaves_the_pairs_as_they_were():
    model, calls = network(), itertools.count()
    optimizer = RegNewton(model.parameters(), minibatch=False)
    take_steps(optimizer, cross_entropy(model, X, y), 3)
    twin, untouched = copy.deepcopy((model, optimizer))

    def interrupted():
        if next(calls) == 18:
            raise KeyboardInterrupt
        return F.cross_entropy(model(X), y)

    with pytest.raises(KeyboardInterrupt):
        optimizer.step(interrupted)
    optimizer.step(cross_entropy(model, X, y))
    untouched.step(cross_entropy(twin, X, y))
    assert torch.equal(flat(model), flat(twin))


@pytest.mark.parametrize(("low_memory", "pairs"), [(False, 40), (True, 10)])
def test_a_checkpoint_holds_the_pairs_and_little_else(low_memory, pairs):
    x = variable(torch.full((4000,), -1.0), torch.float32)
    optimizer = RegNewton([x], minibatch=False, low_memory=low_memory)
    take_steps(optimizer, lambda: rosenbrock(x), 5)
    assert 2 * pairs < len(pickle.dumps(optimizer)) / (4 * len(x)) < 2 * pairs + 12


def test_other_tensors_get_their_gradient_and_a_graph_from_outside_is_not_used_up():
    backbone, model = linear(6, 6), network()
    features = backbone(X).tanh()
    optimizer = RegNewton(model.parameters())
    reports = take_steps(optimizer, closure_for(optimizer, cross_entropy(model, features, y)), 2)
    assert reports[-1].loss < reports[0].loss / 2 and backbone.weight.grad.any()


def test_a_mask_that_the_first_gradient_hides_is_kept():
    model = network()
    nn.init.zeros_(model[2].weight)  # so the first layer's gradient starts at zero
    optimizer, before = RegNewton(model.parameters(), minibatch=False), flat([model[0].weight[0]])

    def closure():
        loss = closure_for(optimizer, cross_entropy(model, X, y))()
        model[0].weight.grad.data[0] = 0
        return loss

    assert take_steps(optimizer, closure, 2)[-1].loss < 0.5
    assert torch.equal(model[0].weight[0], before)


def test_a_cheap_linear_fit_reuses_its_factor_and_takes_fewer_steps():
    steps = []
    for curvature in ("auto", "hessian"):
        model = linear()
        optimizer = RegNewton(model.parameters(), weight_decay=1e-2, curvature=curvature)
        steps.append(optimizer.minimize(cross_entropy(model, X, y), gtol=1e-9).step)
        assert optimizer.report.curvature == "linear"
    assert steps[0] <= steps[1] / 2


def test_a_secant_step_that_jumps_over_a_narrow_well_is_rejected(method):
    x = variable([10.0, 10.0])
    optimizer = method([x], curvature="secant", minibatch=False)
    (report,) = take_steps(optimizer, lambda: 100 - (-((x - 9.95) / 0.1).square().sum()).exp(), 1)
    assert report.loss == pytest.approx(99, abs=1e-6)


def test_lr_never_scales_a_path_of_iterations_to_a_higher_loss():
    parameters, loss = zoo.autoencoder()
    reports = take_steps(RegNewton(parameters, lr=0.7, minibatch=False), loss, 12)
    assert all(after.loss < before.loss for before, after in itertools.pairwise(reports))
