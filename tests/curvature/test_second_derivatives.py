"""Models whose second derivative is missing or wrong."""

import pytest
import torch
import torch.nn.functional as F
from helpers import (
    F64,
    classification,
    cross_entropy,
    flat,
    gradient_norm,
    linear,
    network,
    variable,
)
from helpers import take_steps as steps
from torch import nn
from torch.utils.checkpoint import checkpoint

X, y = classification(40)


@pytest.mark.parametrize("kind", ["transformer", "lstm"])
def test_fused_kernels_are_avoided(method, kind, device):
    if kind == "lstm":
        layer = nn.LSTM(8, 8, batch_first=True).to(device)
    else:
        layer = nn.TransformerEncoderLayer(8, 2, 16, 0.0, F.gelu, batch_first=True).to(device)
    inputs = torch.randn(4, 5, 8, device=device)

    def loss():
        outputs = layer(inputs)
        return F.mse_loss(outputs[0] if kind == "lstm" else outputs, inputs.flip(1) / 4)

    before = loss().item()
    reports = steps(method(layer.parameters(), curvature="hessian", minibatch=False), loss, 4)
    assert reports[-1].loss < 0.8 * before
    assert all(report.closure_calls <= report.trials + 2 for report in reports)  # no differencing


@pytest.mark.filterwarnings("ignore:The loss has no finite minimum")
def test_compiled_models_run_eagerly(method):
    def run(wrap):
        model = network()
        steps(method(model.parameters()), cross_entropy(wrap(model), X, y), 3)
        return flat(model)

    assert torch.equal(
        run(lambda model: torch.compile(model, backend="aot_eager")), run(lambda m: m)
    )


def embedding_bag():
    bag, index = nn.EmbeddingBag(12, 3, dtype=F64), torch.randint(12, (40, 4))
    return list(bag.parameters()), cross_entropy(bag, index, y), "embedding_bag"


def cdist():
    centres = variable(torch.randn(3, 6))
    return [centres], lambda: F.cross_entropy(-torch.cdist(X[:20], centres), y[:20]), "cdist"


def ctc():
    scores, labels = variable(torch.randn(6, 2, 4)), torch.tensor([[1, 2], [3, 1]])
    return [scores], lambda: F.ctc_loss(scores.log_softmax(2), labels, [6, 6], [2, 2]), "ctc_loss"


def reentrant():
    model = network()

    def loss():
        hidden = checkpoint(model[:2], X.clone().requires_grad_(), use_reentrant=True)
        return F.cross_entropy(model[2](hidden), y)

    return list(model.parameters()), loss, "checkpoint"


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, slope):
        return slope * ctx.saved_tensors[0].exp()


class LeavesTorch(Once):
    @staticmethod
    def backward(ctx, slope):
        return torch.tensor(slope.detach().numpy() * ctx.saved_tensors[0].detach().exp().numpy())


class SavesIntermediate(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = x.exp()
        return x.exp()

    @staticmethod
    def backward(ctx, slope):
        return slope * ctx.slope


class Sound(Once):
    @staticmethod
    def backward(ctx, slope):
        return slope * ctx.saved_tensors[0].exp()


def poisson_through(function):
    def problem():
        model = linear(classes=1)
        loss = lambda: (function.apply(model(X)[:, 0]) - y * model(X)[:, 0]).mean()  # noqa: E731
        return list(model.parameters()), loss, function.__name__

    return problem


@pytest.mark.parametrize(
    "problem",
    [
        embedding_bag,
        pytest.param(
            cdist,
            marks=pytest.mark.skipif(torch.__version__ >= "2.14", reason="has a second derivative"),
        ),
        ctc,
        reentrant,
        *map(poisson_through, [Once, LeavesTorch, SavesIntermediate]),
    ],
)
def test_differencing_takes_over_with_one_warning(method, problem):
    parameters, loss, culprit = problem()
    with pytest.warns(UserWarning, match=f"Differencing.*{culprit}") as caught:
        # Without gtol, since secant iterations may meet one before any product is taken.
        method(parameters, weight_decay=0.05).minimize(loss, max_steps=50)
    assert sum("Differencing" in str(warning.message) for warning in caught) == 1
    for p in parameters:
        p.grad = None
    loss().backward()
    assert flat(p.grad + 0.05 * p for p in parameters).norm() < 2e-8


@pytest.mark.filterwarnings("ignore:Differencing")  # before torch 2.14
def test_cdist_is_as_good_as_written_out_distances(method):
    def fit(distances):
        centres = variable(X[30:33])
        return method([centres], weight_decay=0.05).minimize(
            lambda: F.cross_entropy(-distances(X[:20], centres), y[:20]), gtol=1e-8, max_steps=20
        )

    plain = fit(lambda a, b: (a[:, None] - b).square().sum(2).sqrt())
    assert fit(torch.cdist).loss == pytest.approx(plain.loss, rel=1e-12)


def test_a_sound_custom_function_is_trusted(method):
    parameters, loss, _ = poisson_through(Sound)()
    method(parameters).minimize(loss, max_steps=20)  # a warning would be an error
    assert gradient_norm(loss, parameters) < 1e-12


@pytest.mark.parametrize("build", [linear, network])
def test_non_reentrant_checkpointing_needs_no_fallback(method, build):
    model = build()
    loss = cross_entropy(lambda inputs: checkpoint(model, inputs, use_reentrant=False), X, y)
    method(model.parameters(), weight_decay=0.05).minimize(loss)
    assert gradient_norm(loss, model.parameters(), 0.05) < 1e-12


@pytest.mark.parametrize("solver", ["dense", "lanczos"])
def test_a_loss_linear_in_some_or_all_parameters(method, solver):
    a, b = variable([0.0]), variable([0.0, 0.0])
    groups = [{"params": [a]}, {"params": [b], "weight_decay": 2.0}]
    method(groups, solver=solver).minimize(lambda: (a - 1).cosh().sum() + b.sum())
    assert [a.item(), *b.tolist()] == pytest.approx([1, -0.5, -0.5])
    method([a], solver=solver, weight_decay=4.0).minimize(lambda: a.sum())
    assert a.item() == pytest.approx(-0.25)


@pytest.mark.parametrize("solver", ["auto", "lanczos"])
@pytest.mark.parametrize("name", ["logaddexp", "power", "norm"])
def test_nan_curvature_still_descends(method, name, solver):
    x = variable([-900.0, 900.0] if name == "logaddexp" else [0.0, 0.0])
    loss = {
        "logaddexp": lambda: (torch.logaddexp(x, -x)).sum(),
        "power": lambda: (x.abs() ** 1.5).sum() + (x - 2).square().sum(),
        "norm": lambda: x.norm() + (x - 2).square().sum(),
    }[name]
    assert method([x], solver=solver).minimize(loss).converged
    assert gradient_norm(loss, [x]) < 1e-10
