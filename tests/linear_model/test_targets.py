"""Soft, weighted and multi-label targets, and stacks of problems, beside torch and scikit-learn."""

import math

import pytest
import torch
import torch.nn.functional as F
from helpers import F64, classification
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression as Reference

from torch_regnewton import RegNewtonWarning
from torch_regnewton.linear_model import logistic_path


def slope_at(fit, loss_of_logits, X, l1_ratio=0.0):
    """The largest entry of the shortest subgradient of C·loss + penalty, over C·rows."""
    weight, bias = (part.double().requires_grad_() for part in (fit.weight, fit.bias))
    loss = fit.C * loss_of_logits(X.double() @ weight.mT + bias[..., None, :])
    by_weight, by_bias = torch.autograd.grad(loss, (weight, bias))
    by_weight = by_weight + (1 - l1_ratio) * weight + l1_ratio * weight.sign()
    by_weight = by_weight.where(weight != 0, F.softshrink(by_weight, l1_ratio))
    return max(by_weight.abs().max(), by_bias.abs().max()) / fit.C / X.shape[-2]


@given(
    shape=st.sampled_from([(12, 30), (60, 4), (300, 90)]),
    classes=st.integers(2, 4),
    is_soft=st.booleans(),
    smoothing=st.sampled_from([0.0, 0.1, 1.0]),
    weighting=st.sampled_from([None, "tensor", "dict", "balanced"]),
    l1_ratio=st.sampled_from([0.0, 0.0, 0.5]),
)
def test_the_loss_is_torchs_cross_entropy(shape, classes, is_soft, smoothing, weighting, l1_ratio):
    X, _ = classification(*shape, classes)
    y, weights = torch.arange(len(X)) % (classes + 1) % classes, torch.arange(len(X)) % 5 / 2
    X = X + y[:, None] / 2
    y = (3 * F.one_hot(y) + X[:, :1].sin() * torch.arange(classes)).softmax(1) if is_soft else y
    factors = torch.arange(1.0, classes + 1, dtype=F64) if weighting else None
    given = dict(enumerate(factors.tolist())) if weighting == "dict" else factors
    if weighting == "balanced":
        totals = weights.double() @ (y if is_soft else F.one_hot(y).double())
        given, factors = weighting, totals.mean() / totals
    options = {"label_smoothing": smoothing, "l1_ratio": l1_ratio, "tol": 1e-13}
    *_, fit = logistic_path(X, y, [0.5, 2], sample_weight=weights, class_weight=given, **options)

    def loss(logits):
        each = F.cross_entropy(logits, y, factors, reduction="none", label_smoothing=smoothing)
        return each @ weights.double()

    assert fit.converged and slope_at(fit, loss, X, l1_ratio) < 1e-6


@pytest.mark.parametrize("form", [torch.Tensor.float, torch.Tensor.bfloat16])
def test_a_teacher_is_matched_in_float32_with_a_sampled_hessian(form):
    X, y = classification(4000, 80, 30)
    teacher = form((X @ X[:30].mT / 4 + 3 * F.one_hot(y)).softmax(1))
    (fit,), (best,) = (logistic_path(X.float() + 9, teacher, [1], tol=t) for t in (1e-4, 1e-12))
    loss = lambda logits: F.cross_entropy(logits, teacher.double(), reduction="sum")  # noqa: E731
    value = loss((X + 9) @ fit.weight.double().mT + fit.bias) + fit.weight.square().sum() / 2
    assert slope_at(best, loss, X + 9) < 1e-4
    assert value / teacher.double().sum() == pytest.approx(best.report.loss, rel=1e-4)


@pytest.mark.parametrize(("rows", "width"), [(80, 5), (4000, 80)])
@pytest.mark.parametrize("class_weight", [None, "balanced", {1: 3.0}])
def test_each_label_is_within_tol_of_its_own_binary_fit(rows, width, class_weight):
    X, _ = classification(rows, width, 3)
    scores = X[:, :5] * torch.tensor([0.1, 1, 10, 1, 100]) + torch.randn(rows, 5)
    Y = scores > scores.quantile(torch.tensor([0.5, 0.9, 0.5, 0.97, 0.95], dtype=F64), 0).diag()
    (fit,) = logistic_path(X.float(), Y, [30], multilabel=True, class_weight=class_weight)
    assert fit.weight.shape == (5, width) and fit.converged
    for y, weight, bias in zip(Y.mT.double(), fit.weight, fit.bias):
        peer = Reference(C=30, class_weight=class_weight, solver="newton-cholesky", tol=1e-11)
        peer.fit(X, y)
        balanced = 0.5 / torch.stack([1 - y.mean(), y.mean()])
        factors = (
            balanced
            if class_weight == "balanced"
            else 1.0 + torch.tensor([0, 2]) * bool(class_weight)
        )
        ours, theirs = (
            30
            * F.binary_cross_entropy_with_logits(X @ w + b, y, factors[y.long()], reduction="sum")
            + w @ w / 2
            for w, b in [(weight.double(), bias), (torch.tensor(peer.coef_[0]), peer.intercept_[0])]
        )
        assert ours.item() == pytest.approx(theirs.item(), rel=1e-4)


@pytest.mark.parametrize("columns", [1, 2, 4])
@pytest.mark.parametrize("sparse", [False, True])
def test_labels_may_be_soft_constant_or_few(columns, sparse):
    X, _ = classification(50, 4, 2)
    Y = torch.stack([X[:, 0].sigmoid(), 0 * X[:, 0], 0 * X[:, 0] + 1, 1.0 * (X[:, 1] > 0)], 1)
    Y, features = Y[:, :columns], X.to_sparse() if sparse else X
    (fit,) = logistic_path(features, Y, [1], multilabel=True, tol=1e-12)
    loss = lambda z: F.binary_cross_entropy_with_logits(z, Y, reduction="sum")  # noqa: E731
    assert fit.converged and slope_at(fit, loss, X) < 1e-6
    mean = (loss(fit.to_linear()(X)) + fit.weight.square().sum() / 2) / Y.numel()
    assert fit.report.loss == pytest.approx(mean.item())


def episodes(count, rows, width, classes):
    generator = torch.Generator().manual_seed(rows)
    y = torch.rand(count, rows, generator=generator).argsort(1) % classes
    centres = torch.randn(count, classes, width, generator=generator, dtype=F64)
    X = torch.randn(count, rows, width, generator=generator, dtype=F64)
    X += centres.gather(1, y[..., None].expand_as(X))
    return X * torch.logspace(-1, 1, count)[:, None, None] + 1, y


@given(
    shape=st.sampled_from([(1, 8, 20), (7, 8, 20), (7, 20, 3), (40, 150, 30), (2, 260, 257)]),
    classes=st.integers(2, 4),
    l1_ratio=st.sampled_from([0.0, 0.0, 0.0, 0.3]),
    smoothing=st.sampled_from([0.0, 0.1]),
    fit_intercept=st.booleans(),
)
def test_each_problem_of_a_stack_is_at_its_own_optimum(
    shape, classes, l1_ratio, smoothing, fit_intercept
):
    X, y = episodes(min(shape[0], 2) if l1_ratio else shape[0], *shape[1:], classes)
    options = {"l1_ratio": l1_ratio, "label_smoothing": smoothing, "fit_intercept": fit_intercept}
    *_, fit = logistic_path(X, y, [0.1, 1], tol=1e-13, **options)
    each = lambda z: F.cross_entropy(z.mT, y, reduction="sum", label_smoothing=smoothing)  # noqa: E731
    assert fit.converged.tolist() == [True] * len(X) and fit.weight.shape[:2] == (len(X), classes)
    weight = fit.weight.clone().requires_grad_()
    if fit_intercept:
        assert slope_at(fit, each, X, l1_ratio) < 1e-5
    else:
        (slope,) = torch.autograd.grad(each(X @ weight.mT), weight)
        slope += (1 - l1_ratio) * fit.weight + l1_ratio * fit.weight.sign()
        assert not fit.bias.any() and slope[fit.weight != 0].abs().max() < 1e-5 * X.shape[1]
    penalty = (1 - l1_ratio) * fit.weight.square().sum() / 2 + l1_ratio * fit.weight.abs().sum()
    mean = (each(X @ fit.weight.mT + fit.bias[:, None]) + penalty) / y.numel()
    assert fit.report.loss == pytest.approx(mean.item(), rel=1e-9)


@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_padding_may_hold_anything_and_an_episode_may_lack_a_class(l1_ratio, device):
    X, y = episodes(4, 12, 20, 3)
    weights = 1.0 * (torch.arange(12) < torch.tensor([12, 9, 7, 12])[:, None])
    y[3] %= 2
    padded = (
        X.where(weights[..., None] > 0, math.nan).float(),
        y.where(weights > 0, 255 - 355 * (y % 2)),
    )
    options = {"l1_ratio": l1_ratio, "class_weight": "balanced"}
    (fit,) = logistic_path(*(t.to(device) for t in padded), [3], sample_weight=weights, **options)
    assert fit.converged.device == fit.weight.device and fit.converged.all()
    for own, labels, kept, weight, bias in zip(X, y, weights > 0, fit.weight.cpu(), fit.bias.cpu()):
        targets = F.one_hot(labels[kept], 3)
        (alone,) = logistic_path(own[kept], targets, [3], tol=1e-10, **options)
        expected = alone.to_linear()(own).softmax(1).detach()
        assert (own.float() @ weight.mT + bias).softmax(1).sub(expected).abs().max() < 0.02


@pytest.mark.parametrize("multilabel", [False, True])
def test_layers_may_share_their_targets(multilabel):
    X, y = episodes(3, 30, 5, 3)
    y = F.one_hot(y[0]) if multilabel else y[0]
    (fit,) = logistic_path(X, y, [1], multilabel=multilabel, tol=1e-12)
    for own, weight in zip(X, fit.weight):
        (alone,) = logistic_path(own, y, [1], multilabel=multilabel, tol=1e-12)
        torch.testing.assert_close(weight, alone.weight, atol=1e-5, rtol=0)
    with pytest.raises(ValueError, match="no single layer"):
        fit.to_linear()


@pytest.mark.parametrize("l1_ratio", [0, 1e-3])
def test_only_the_hard_problems_miss_a_low_limit(l1_ratio):
    X, y = episodes(5, 8, 20, 2)
    X[0] = 0
    with pytest.warns(RegNewtonWarning, match="Raise max_iter") as warned:
        (fit,) = logistic_path(X, y, [100], max_iter=2, l1_ratio=l1_ratio)
    assert fit.converged.tolist() == [True] + [False] * 4 and len(warned) == 1
    assert fit.report.status == "max_steps" and len(fit.report.iterations) == 2


X, y = episodes(3, 6, 4, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": y * torch.tensor([[1], [0], [1]])}, "one class in problem 1"),
        ({"sample_weight": y * 0 + torch.tensor([[1], [1], [0]])}, "all rows in problem 2"),
        ({"X": X.index_fill(0, torch.tensor(1), math.nan)}, "In problem 1: X contains NaN"),
        ({"X": X.to_sparse()}, "must be dense"),
        ({"y": y[:2]}, r"\(3, 6\) problems and rows"),
        ({"y": F.one_hot(y) * 2, "multilabel": True}, "0 or 1"),
        ({"y": F.one_hot(y) * 2 - 0.5}, "add up to 1"),
        ({"class_weight": [1, 2, 3]}, "each of the 2 classes"),
        ({"class_weight": {2: 1.0}}, "classes are 0 to 1"),
        ({"class_weight": [1, -1]}, "zero or more"),
        ({"class_weight": "even"}, "balanced"),
        ({"label_smoothing": 1.5}, "from 0 to 1"),
    ],
)
def test_bad_input_is_refused_at_the_call(change, message):
    with pytest.raises(ValueError, match=message):
        logistic_path(**{"X": X, "y": y, "Cs": [1.0]} | change)
