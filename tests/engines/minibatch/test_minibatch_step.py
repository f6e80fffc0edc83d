"""What each part of the mini-batch step is for, seen from outside on gradients that we choose."""

from contextlib import nullcontext

import pytest
import torch
from helpers import F64, closure_for, variable

from torch_regnewton import RegNewton
from torch_regnewton.engines.minibatch.moments import Factor


def moves(gradients, level=lambda step: 100.0, watched=False, **options):
    """Each batch's loss is a bowl that has the given value and gradient where the step starts."""
    x, made, reports = variable(torch.zeros_like(gradients[0])), [], []
    optimizer = RegNewton([x], minibatch=True, logger=reports.append, **options)
    with optimizer.watch() if watched else nullcontext():
        for step, gradient in enumerate(gradients):
            here = x.detach().clone()

            def loss(step=step, gradient=gradient, here=here):
                return level(step) + (gradient * (x - here) + (x - here) ** 2 / 2).sum()

            optimizer.step(closure_for(optimizer, loss))
            made.append(x.detach() - here)
    return torch.stack(made), reports


def signs(*shape):
    return torch.randn(shape, dtype=F64).sign()


def test_noise_that_cancels_is_averaged_out():
    gradients = torch.tensor([[1.0 + 3], [1.0 - 3]] * 30, dtype=F64)
    assert (moves(gradients)[0][30:] < 0).all()


def test_entries_of_different_sizes_are_brought_closer():
    gradients = torch.tensor([[1.0, 0.1]] * 40, dtype=F64)
    large, small = moves(gradients)[0][-1]
    assert 1 < large / small < 5


def test_entries_that_grow_late_are_brought_closer_too():
    gradients = torch.tensor([[1.0, 0.1]] * 20 + [[0.1, 1.0]] * 140, dtype=F64)
    small, large = moves(gradients)[0][-1]
    assert 1 < large / small < 5


@pytest.mark.parametrize("transposed", [False, True])
def test_a_direction_that_dominates_the_rows_or_the_columns_is_shrunk(transposed):
    """Its pattern on the other side changes with every batch, so only one factor can learn it."""
    loud, noise = signs(40, 1), torch.randn(60, 40, 200, dtype=F64)
    gradients = noise + loud * signs(60, 1, 200)
    steps = moves(gradients.mT.contiguous() if transposed else gradients)[0]
    steps = steps.mT if transposed else steps

    def share(matrices):
        return ((loud.T @ matrices[30:]).square().sum() / 40 / matrices[30:].square().sum()).item()

    assert share(gradients) > 0.45 and share(steps) < 0.15


def test_one_huge_gradient_does_not_throw_the_run_off():
    gradients = torch.ones(44, 1, dtype=F64)
    gradients[35] = -1e3
    assert (moves(gradients)[0] < 0).all()


def test_steps_get_shorter_as_the_run_goes_on_and_more_so_on_a_plateau():
    gradients = torch.ones(300, 1, dtype=F64)
    falling = moves(gradients, level=lambda step: 1e9 * 0.97**step)[0].abs()
    level = moves(gradients)[0].abs()
    assert falling[-1] < 0.85 * falling[100]
    assert level[-1] < 0.6 * falling[-1]


def test_a_step_that_overshoots_on_a_steep_batch_is_shortened():
    x = variable([0.0])
    optimizer = RegNewton([x], minibatch=True)
    for steepness in [1.0] * 8 + [1000.0]:
        here = x.item()

        def loss(steepness=steepness, here=here):
            return (10 + x - here + steepness / 2 * (x - here) ** 2).sum()

        optimizer.step(loss)
    assert optimizer.report.trials > 1 and x.item() < here and loss() < 10


def test_entries_that_never_had_a_gradient_stay_where_they_are():
    gradients = torch.randn(6, 30, 20, dtype=F64)
    gradients[:, :2], gradients[:, :, :2], gradients[:, 5, 5] = 0, 0, 0
    steps = moves(gradients)[0]
    assert torch.equal(steps == 0, gradients == 0)


@pytest.mark.parametrize("watched", [False, True])
def test_weight_decay_counts_as_curvature(watched):
    """With one number, the metric is only a scale, which the ratio to plain steps cancels."""
    gradients = torch.ones(2, 1, dtype=F64)
    plain, decayed = (
        moves(gradients, watched=watched, weight_decay=decay, lr=0.125)[1][-1].min_curvature
        for decay in (0.0, 0.5)
    )
    assert decayed == pytest.approx(1.5 * plain, rel=0.1)


def test_a_factor_finds_the_leading_eigenpairs():
    h = torch.randn(60, 40, dtype=F64) * 0.7 ** torch.arange(40)
    h /= h.norm()
    factor = Factor.empty(h[None])
    for _ in range(200):
        factor = factor.updated(h[None])
    _, singular, right = torch.linalg.svd(h)
    torch.testing.assert_close(factor.values[0, 0, :5], singular[:5] ** 2, rtol=0.01, atol=0)
    assert ((right[:5] @ factor.basis[0, :, :5]).diagonal().abs() > 0.99).all()
