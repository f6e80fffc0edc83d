"""The answer is right, and "converged" is true. The whole sweep is benchmarks/answers.py."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from answers import judge
from helpers import F64, classification, cross_entropy, flat, linear, variable
from problems.regressions import Regression
from torch import nn

import torch_regnewton as rn

F32 = torch.float32
QUICK = [
    case for case in map(Regression.draw, range(100)) if case.width < 40 and case.family != "huber"
]


def label(case):
    return "-".join(str(value).removeprefix("torch.") for value in list(vars(case).values())[:9])


@pytest.mark.parametrize(
    "case",
    [
        *QUICK,
        Regression.draw(1199),  # its first loss is 1e17 times its least
        *(Regression(1, "gaussian", "offsets", width) for width in (28, 34, 150)),
        Regression(2, "ordinal", "unix time", 34, random_start=True),
        Regression(3, "logistic", "unix time", 31, prox="L1", random_start=True),
        Regression(4, "squares", "scales", 28, F64, prox="Simplex"),
        Regression(5, "softmax", "offsets", 28, prox="GroupL1", hidden=True),
        Regression(6, "squares", "income", 9, optimizer="DualNewton", random_start=True),
        Regression(7, "logistic", "unix time", 70, optimizer="PathFollowingNewton", hidden=True),
    ],
    ids=label,
)
def test_regressions_on_raw_columns_converge_to_the_reference(case):
    result = judge(case, max_steps=100)
    assert (result.status, result.right) == ("converged", True), result


@pytest.mark.parametrize(
    "case",
    [
        Regression(0, "huber", "standard", 9, F64),
        Regression(1, "huber", "year", 9, F32, "CubicNewton"),
        Regression(2, "huber", "scales", 9, F64, "AcceleratedCubicNewton", hidden=True),
        Regression(3, "huber", "standard", 34, F64, hidden=True),
    ],
    ids=label,
)
def test_huber_on_prices_takes_a_few_steps_for_each_column(case):
    result = judge(case)
    assert result.right and result.steps <= 12 * case.width


@pytest.mark.parametrize("size", [6, 40, 600])
@pytest.mark.parametrize("options", [{"geometry": "euclidean"}, {"search": "doubling"}])
def test_a_norm_that_hides_a_parameter_cannot_end_in_converged(method, options, size):
    scales = torch.logspace(0, 9, size)
    x, coupling = variable(torch.zeros(size), F32), torch.randn(size)

    def loss():
        u = scales * x - 1 / 3
        return 1 + u.square().mean() + (coupling @ u).square() / size

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report = method([x], **options).minimize(loss, max_steps=25)
    assert not report.converged or report.loss < 1 + 1e-4


@pytest.mark.parametrize("width", [4, 60])
@pytest.mark.parametrize("offset", [1e3, 5e3])
def test_a_valley_far_longer_than_x_is_not_taken_for_a_minimum(method, offset, width):
    """As under a week of Unix times. In float32 its curvature is below the products' rounding."""
    Z = torch.randn(600, width)
    X, y = Z + offset * (torch.arange(width) == 0), Z[:, :3].sum(1) + torch.randn(600)
    w, b = variable(torch.zeros(width), F32), variable(0.0, F32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it may say "stalled", within the loss's own noise
        method([w, b]).minimize(lambda: ((X * w).sum(1) + b - y).square().mean())
    A = F.pad(X.double(), (0, 1), value=1.0)
    least = (A @ torch.linalg.pinv(A) @ y.double() - y).square().mean()
    assert (A @ flat([w, b]).double() - y).square().mean() < least * (1 + 3e-4)


def test_a_fall_from_an_exponentials_wall_does_not_pass_for_convergence(method):
    x = variable([150.0, -1.2, 1.0])

    def loss():
        return x[0].exp() - x[0] + 1e4 * (x[2] - x[1] ** 2) ** 2 + (1 - x[1]) ** 2

    assert method([x]).minimize(loss).converged
    torch.testing.assert_close(x.detach(), torch.tensor([0.0, 1, 1], dtype=F64), atol=1e-6, rtol=0)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("width", [3, 45])
@pytest.mark.parametrize("columns", ["standard", "scales"])
@pytest.mark.parametrize("name", ["RegNewton", "CubicNewton"])
def test_the_bias_of_a_cox_model_stays_where_it_is(name, columns, width, dtype):
    for seed in range(3):
        (_, bias, _), reports = Regression(seed, "cox", columns, width, dtype, name).fit(60)
        assert reports[-1].converged and bias.abs() < 1


def test_a_noise_level_beside_a_unix_time_is_not_taken_to_cancel():
    case = Regression(463, "gaussian", "unix time", 150, F32, "RegNewton", hidden=True)
    parameters, reports = case.fit()
    assert reports[-1].converged
    assert case.objective(*parameters) == pytest.approx(case.objective(*case.reference()), rel=1e-4)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("hidden", [2, 8])
def test_a_bias_before_batch_norm_stays_where_it_is(method, hidden, dtype):
    X, y = classification(features=3, dtype=dtype)
    first = linear(3, hidden, dtype)
    model = nn.Sequential(first, nn.BatchNorm1d(hidden, dtype=dtype), linear(hidden, 3, dtype))
    before, optimizer = flat([first.bias]), method(model.parameters())
    for _ in range(30):
        optimizer.step(cross_entropy(model, X * torch.tensor([1, 1e2, 1e4]), y))
    best = rn.RegNewton((plain := linear(3, 3, dtype)).parameters()).minimize(
        cross_entropy(plain, X, y)
    )
    assert optimizer.report.loss < best.loss + 1e-4
    assert (first.bias - before).abs().max() < 0.5


@pytest.mark.parametrize("kind", [rn.DampedNewton, rn.PathFollowingNewton])
def test_a_saturated_start_is_refused_in_plain_words(kind):
    X, y = classification(features=40, classes=2, dtype=F32)
    model = linear(40, 1, F32)
    with pytest.raises(RuntimeError, match="positive definite"):
        kind(model.parameters()).minimize(
            lambda: F.binary_cross_entropy_with_logits(model(1e6 * X)[:, 0], y.float())
        )


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, slope):
        return 2 * ctx.saved_tensors[0] * slope


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "prox", [rn.Box(torch.tensor([0.5, -1, 0]), 0.5), rn.Simplex(), rn.Ball(0.1)]
)
def test_a_correct_function_raises_no_alarm_where_a_set_is_in_the_way(method, prox):
    x = variable([0.5, 0.2, 0.3])
    assert method([x], prox=prox).minimize(lambda: Square.apply(x - 2).sum()).converged


@pytest.mark.filterwarnings("error")
def test_an_operation_that_vmap_cannot_batch_says_nothing(capfd):
    image, shift = torch.rand(1, 1, 8, 8, dtype=F64), variable([[[1.0, 0, 0.05], [0, 1, 0.02]]])

    def loss():
        grid = F.affine_grid(shift, image.shape, align_corners=False)
        return (grid - 0.9 * grid.detach().new_ones(())).square().mean()

    assert rn.RegNewton([shift]).minimize(loss).converged
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("search", ["auto", "doubling"])
def test_a_method_that_halts_in_a_blind_norm_is_not_taken_at_its_word(method, search):
    x, blind = variable([1.0, 1.0]), rn.Metric(torch.tensor([1.0, 1e100], dtype=F64))
    with warnings.catch_warnings(action="ignore", category=rn.RegNewtonWarning):
        report = method([x], geometry=blind, search=search).minimize(lambda: (x - 2).cosh().sum())
    assert report.status == ("converged" if (x - 2).abs().max() < 1e-6 else "stalled")


def test_a_valley_far_longer_than_x_is_followed_to_its_end():
    """A column like a city's latitudes, in a layer that the optimizer cannot see."""
    torch.manual_seed(26)
    Z = torch.randn(500, 40).double()
    targets, columns = (Z[:, 0] + Z[:, -1] + torch.randn(500)).float(), Z.clone()
    columns[:, -1] = 40 + Z[:, -1] * 40 / 3e4
    columns, w, b = columns.float(), *(torch.zeros(n, requires_grad=True) for n in (40, ()))
    with warnings.catch_warnings(action="ignore"):
        report = rn.RegNewton([w, b]).minimize(
            lambda: ((columns * w).sum(1) + b - targets).cosh().mean()
        )
    assert report.loss < 1.6 or not report.converged  # it is 2.7 without the last column


def test_corners_that_rounding_has_left_seldom_hide_a_minimum():
    """Prices in float32, whose rounding is a thirtieth of the width of Huber's corner."""
    converged = 0
    for seed in range(12):
        torch.manual_seed(seed)
        features, model = torch.randn(300, 50), nn.Linear(50, 1)
        prices = 3e5 + 5e4 * (features[:, :1] + torch.randn(300, 1))
        with warnings.catch_warnings(action="ignore"):
            report = rn.RegNewton(model.parameters()).minimize(
                lambda: F.huber_loss(model(features), prices)  # noqa: B023
            )
        converged += report.converged
    assert converged >= 6  # 3 without a look into the corners


def test_a_run_goes_on_from_a_stall_at_a_corner():
    case = Regression(491, "huber", "year", 70, torch.float32, "CubicNewton", None, True, True)
    with warnings.catch_warnings(action="ignore"):
        parameters, _ = case.fit(max_steps=300)
    assert case.objective(*parameters) < 45_000  # it first stalls at 55,000
