"""Plain and degenerate problems whose least loss is known without this package."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn

F64 = torch.float64


@dataclass(frozen=True)
class Problem:
    parameters: list[torch.Tensor]
    loss: Callable
    """Of tensors like `parameters`, in their dtype."""
    least: float | None = None
    """The infimum, if there is a formula for it. Without one the problem is convex and smooth."""
    convex: bool = True
    smooth: bool = True
    definite: bool = False
    """The Hessian is positive definite everywhere."""
    attained: bool = True
    """Some finite point has the least loss."""


def _start(kind, shape, dtype):
    values = {
        "zeros": 0.0,
        "ones": 1.0,
        "tiny": 1e-20,
        "least": torch.finfo(dtype).tiny ** 0.52,
    }.get(kind)
    if values is None:
        return torch.randn(shape, dtype=dtype).mul_(5 if kind == "far" else 1).requires_grad_()
    return torch.full(shape, values, dtype=dtype, requires_grad=True)


STARTS = "zeros", "zeros", "random", "random", "ones", "tiny", "least", "far"

# The loss of x for a target t in [0, 1], and the problem's traits. The least loss is 0.
ENTRYWISE = {
    "mse": (F.mse_loss, {"definite": True}),
    "sphere": (lambda x, t: x.square().sum(), {"definite": True}),
    "weighted": (lambda x, t: ((1 + 99 * t) * (x - t) ** 2).sum(), {"definite": True}),
    "integers": (lambda x, t: (x - (4 * t).round()).square().sum() / 2, {"definite": True}),
    "cosh": (lambda x, t: ((x - t).cosh() - 1).sum(), {"definite": True}),
    "root": (lambda x, t: ((1 + (x - t) ** 2).sqrt() - 1).mean(), {"definite": True}),
    "chain": (lambda x, t: (x - t).diff().square().sum() + (x - t).square().mean(), {}),
    "quartic": (lambda x, t: ((x - t) ** 4).sum(), {}),
    "quartic at zero": (lambda x, t: (x**4).sum(), {}),
    "huber": (lambda x, t: F.huber_loss(x, 5 * t), {}),
    "half unused": (lambda x, t: (x - t)[::2].square().sum(), {}),
    "one sum": (lambda x, t: (x.sum() - 1) ** 2, {}),
    "constant": (lambda x, t: (0 * x).sum(), {}),
    "flat bottom": (lambda x, t: (t - x).relu().square().sum(), {}),
    "kl": (lambda x, t: F.kl_div(x.log_softmax(0), t.softmax(0), reduction="sum"), {}),
    "exponential": (lambda x, t: (-x).exp().mean(), {"attained": False}),
    "softplus": (lambda x, t: F.softplus(x).sum(), {"attained": False}),
    "norm": (lambda x, t: (x - t).norm(), {"smooth": False}),
    "absolute": (F.l1_loss, {"smooth": False}),
    "hinge": (lambda x, t: (t - x).relu().mean(), {"smooth": False}),
    "sigmoid": (lambda x, t: F.mse_loss((x / 3).sigmoid(), 0.1 + 0.8 * t), {"convex": False}),
    "cosine": (lambda x, t: 1 - F.cosine_similarity(x + 0.1, t, dim=0), {"convex": False}),
}


def entrywise(dtype, start, loss, size):
    function, traits = ENTRYWISE[loss]
    target, least = torch.rand(size).add_(0.01), 0.0
    x = _start(start, (size,), dtype)
    if loss == "cosine" and size == 1:  # it depends on the sign alone
        least = function(x, target).item()
    return Problem([x], lambda x: function(x, target.to(x)), least, **traits)


def features(kind, rows, width):
    X = torch.randn(rows, width)
    match kind:
        case "ones" | "constant":
            X[:, 0] = 1.0 if kind == "ones" else (3.7, 0.1, -250.0)[rows % 3]
        case "zero column":
            X[:, -1] = 0
        case "twin columns":
            X[:, 0] = X[:, -1]
        case "equal columns":
            X[:] = X[:, :1].clone()
        case "equal rows":
            X[:] = X[0].clone()
        case "repeated rows":
            X = X[torch.arange(rows) % 3 % rows]
        case "one-hot":
            X = F.one_hot(torch.arange(rows) % width, width).float()
        case "mostly zero":
            X *= torch.rand(rows, width) < 0.1
        case "all zero" | "all ones":
            X.fill_(kind == "all ones")
        case "small" | "large":
            X *= 1e-3 if kind == "small" else 100
    return X


COLUMNS = (
    *("normal", "normal", "ones", "constant", "zero column", "twin columns", "equal columns"),
    *("equal rows", "repeated rows", "one-hot", "mostly zero", "all zero", "all ones"),
    *("small", "large"),
)
TARGETS = "noisy", "noisy", "exact", "zero"
HEAD_LOSSES = "squares", "squares", "classes", "classes", "huber", "poisson", "labels", "absolute"
LAYERS = "linear", "linear", "linear", "no bias", "einsum", "sparse"


def head(dtype, start, loss, rows, width, outputs, columns, targets, layer):
    """One linear layer. "exact" targets are fitted exactly, or else are separable classes."""
    X = features(columns, rows, width)
    z = X @ torch.randn(width, outputs) / (X.square().sum(1).mean().sqrt() + 1e-9)
    z = {"noisy": z + torch.randn(rows, outputs), "exact": z, "zero": 0 * z}[targets]
    function, y = {
        "squares": (F.mse_loss, z),
        "huber": (F.huber_loss, 3 * z),
        "absolute": (F.l1_loss, z),
        "poisson": (F.poisson_nll_loss, z.clamp(-2, 2).exp()),
        "labels": (F.binary_cross_entropy_with_logits, (z > 0).float()),
        "classes": (F.cross_entropy, F.one_hot(z.argmax(1), outputs).float()),
    }[loss]
    data = {each: (X.to(each), y.to(each)) for each in {dtype, F64}}
    compressed = X.to(dtype).to_sparse_csr() if layer == "sparse" else None

    def value(weight, bias=None):
        X, y = data[weight.dtype]
        if layer == "einsum":
            z = torch.einsum("ij,kj->ik", X, weight) + bias
        elif layer == "sparse" and weight is parameters[0]:
            z = compressed @ weight.T + bias
        else:
            z = F.linear(X, weight, bias)
        return function(z, y.argmax(1) if loss == "classes" else y)

    parameters = [_start(start, (outputs, width), dtype), _start(start, (outputs,), dtype)]
    parameters[0].detach().div_(width * (100 if columns in ("large", "constant") else 1))
    parameters, least = parameters[: 1 if layer == "no bias" else 2], None
    if loss in ("squares", "absolute"):
        design = X.double() if layer == "no bias" else F.pad(X.double(), (0, 1), value=1)
        least = (_least_squares if loss == "squares" else _least_absolute)(design, y.double())
    full_rank = columns == "normal" and rows > 2 * width + 2 and layer != "sparse"
    return Problem(
        parameters,
        value,
        least,
        smooth=loss != "absolute",
        definite=full_rank and loss in ("squares", "poisson"),
        attained=loss not in ("classes", "labels"),
    )


def _least_squares(design, y):
    solution = torch.linalg.lstsq(design, y, rcond=1e-10, driver="gelsd").solution
    return (design @ solution - y).square().mean().item()


def _least_absolute(design, y):
    """By the dual linear program: the largest yᵀu with Xᵀu = 0 and |u| ≤ 1."""
    from scipy.optimize import linprog

    design, y, zeros = design.numpy(), y.numpy(), [0.0] * design.shape[1]
    return -sum(linprog(-c, A_eq=design.T, b_eq=zeros, bounds=(-1, 1)).fun for c in y.T) / y.size


NETWORKS = (
    *("convolution", "embedding", "bag", "attention", "layer norm", "batch norm", "recurrent"),
    *("two layers", "perceptron", "relu"),
)


def network(dtype, kind, width, target):
    """A model that can fit its constant target exactly, if only by its last bias."""
    x, ids = torch.randn(4, 3, width), torch.arange(12).view(4, 3) % 5
    model, inputs = {
        "convolution": lambda: (nn.Conv1d(3, width, 1), x),
        "embedding": lambda: (nn.Embedding(7, width), ids),
        "bag": lambda: (nn.Sequential(nn.Embedding(7, width), nn.AvgPool2d((3, 1))), ids),
        "attention": lambda: (nn.TransformerEncoderLayer(width, 1, 4, 0.0, batch_first=True), x),
        "layer norm": lambda: (nn.LayerNorm(width), x),
        "batch norm": lambda: (
            nn.Sequential(nn.Linear(width, 4), nn.BatchNorm1d(4, track_running_stats=False)),
            x[:, 0],
        ),
        "recurrent": lambda: (_LastState(width), x),
        "two layers": lambda: (nn.Sequential(nn.Linear(width, 3), nn.Linear(3, 2)), x),
        "perceptron": lambda: (nn.Sequential(nn.Linear(width, 5), nn.Tanh(), nn.Linear(5, 1)), x),
        "relu": lambda: (nn.Sequential(nn.Linear(width, 5), nn.ReLU(), nn.Linear(5, 1)), x),
    }[kind]()
    names, parameters = zip(*model.to(dtype).named_parameters())

    def value(*tensors):
        given = inputs.to(tensors[0]) if inputs.is_floating_point() else inputs
        if tensors[0] is parameters[0]:
            output = model(given)
        else:
            output = torch.func.functional_call(model, dict(zip(names, tensors)), given)
        return (output - target).square().mean()

    return Problem(list(parameters), value, 0.0, convex=False, smooth=kind != "relu")


class _LastState(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.cell, self.out = nn.GRU(width, 2, batch_first=True), nn.Linear(2, 1)

    def forward(self, x):
        return self.out(self.cell(x)[1])
