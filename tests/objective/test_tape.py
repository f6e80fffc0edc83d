"""Behind a frozen backbone, most iterations run on a tape of the rest."""

import pytest
import torch
import torch.nn.functional as F
from helpers import classification, closure_for, flat, gradient_norm, linear, network, take_steps
from torch import nn

from torch_regnewton import Box, RegNewton
from torch_regnewton.objective.tape import Tape

X, y = classification(200)


@pytest.fixture
def backbone():
    layers = nn.Sequential(linear(6, 600), linear(600, 600), nn.Tanh(), linear(600, 6))
    layers.runs = []
    layers.register_forward_hook(lambda *_: layers.runs.append(1))
    return layers.requires_grad_(False)


def multi_label(logits, labels):
    return F.binary_cross_entropy_with_logits(5 * logits, F.one_hot(labels).to(logits))


@pytest.mark.parametrize("criterion", [F.cross_entropy, multi_label])
def test_a_convex_head_needs_no_tape_to_spare_the_backbone(method, backbone, criterion):
    head = linear()
    optimizer = method(head.parameters(), weight_decay=0.01)
    assert optimizer.minimize(lambda: criterion(head(backbone(X)), y), gtol=1e-7).converged
    assert len(backbone.runs) <= 3


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(
    ("build", "criterion", "prox", "saving"),
    [(linear, multi_label, Box(-0.5, 0.5), 2), (network, F.cross_entropy, None, 3)],
)
def test_a_fit_runs_the_backbone_a_few_times_and_ends_as_on_its_features(
    method, backbone, build, criterion, prox, saving, backward
):
    head, twin, features, reports = build(), build(), backbone(X), []
    optimizer = method(head.parameters(), weight_decay=0.01, prox=prox, logger=reports.append)

    def loss():
        return criterion(head(backbone(X)), y)

    optimizer.minimize(closure_for(optimizer, loss) if backward else loss, gtol=1e-7)
    assert len(backbone.runs) - 1 == sum(report.closure_calls for report in reports)
    direct = []
    best = method(twin.parameters(), weight_decay=0.01, prox=prox, logger=direct.append).minimize(
        lambda: criterion(twin(features), y), gtol=1e-7
    )
    assert len(backbone.runs) - 1 <= sum(report.closure_calls for report in direct) / saving
    assert reports[-1].loss == pytest.approx(best.loss, abs=1e-8)


@pytest.mark.parametrize("trick", ["number", "branch", "dropout", "outside", "vmap"])
def test_a_closure_that_no_tape_can_follow_still_gets_its_own_steps(backbone, trick):
    def run(features):
        torch.manual_seed(0)
        head = network(*[nn.Dropout(0.1)] * (trick == "dropout"))

        def loss():
            logits = (torch.func.vmap(head) if trick == "vmap" else head)(features())
            fit = F.cross_entropy(logits, y)
            if trick == "number":
                size = logits.detach().max().item()
                return (
                    F.nll_loss(logits - size - (logits - size).exp().sum(1, True).log(), y)
                    + size * 1e-9
                )
            if trick == "outside":
                return Double.apply(fit)
            return fit + (fit - 0.9) if trick == "branch" and fit > 0.9 else fit

        optimizer = RegNewton(head.parameters(), minibatch=False, weight_decay=0.01)
        report = take_steps(optimizer, loss, 1)[0]
        return flat(head), report.loss, optimizer._run.closure.untapeable

    def backbone_then_noise():
        torch.rand(5)  # so that a tape alone would draw other numbers
        return backbone(X)

    stored = backbone(X)
    ends, loss, gave_up = run(backbone_then_noise)
    expected, expected_loss, _ = run(lambda: (torch.rand(5), stored)[1])
    assert gave_up and loss == pytest.approx(expected_loss, abs=0.01)
    assert torch.dist(ends, expected) < 0.3 * expected.norm()


class Double(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x * 2

    @staticmethod
    def backward(ctx, slope):
        return slope * 2


def test_new_data_in_the_same_tensor_are_seen_at_the_next_step(backbone):
    head, inputs = network(), X.clone()
    optimizer = RegNewton(head.parameters(), minibatch=False, weight_decay=0.05)

    def loss():
        return F.cross_entropy(head(backbone(inputs)), y)

    take_steps(optimizer, loss, 2)
    inputs.copy_(X.roll(1, 1))
    take_steps(optimizer, loss, 10)
    assert gradient_norm(loss, head.parameters(), 0.05) < 1e-7
    assert not optimizer._run.closure.untapeable


def test_a_tape_follows_writes_modes_and_several_outputs():
    w, data = torch.randn(4, 4, requires_grad=True), torch.randn(6, 4)

    def closure():
        total, table = torch.ones(()), torch.zeros(2, 4)
        with torch.autocast("cpu"):
            low = data @ w
        with torch.no_grad():
            scale = w.abs().max()
        table[0] = low.float().max(0).values
        for part in (data.sin() @ w).chunk(2):
            total += torch.cat([part, table]).square().sum() / scale
        return total

    tape = Tape([w], w.device)
    tape.record(closure)
    for _ in range(2):
        w.data.normal_()
        taped, real = tape(), closure()
        assert torch.equal(taped, real)
        assert torch.equal(*(torch.autograd.grad(loss, w)[0] for loss in (taped, real)))
