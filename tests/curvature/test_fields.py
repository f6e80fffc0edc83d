"""Starting matrices that the pairs show: of fields, and of factors."""

import math

import pytest
import scipy.fft
import torch
import torch.nn.functional as F
from helpers import F64, take_steps, through_a_file, variable
from hypothesis import given
from hypothesis import strategies as st

from torch_regnewton import RegNewton
from torch_regnewton.curvature.secant import fields
from torch_regnewton.curvature.secant.blocks import Block
from torch_regnewton.curvature.secant.start import fitted_start
from torch_regnewton.linalg.cosine import cosine_transform

LENGTHS = st.sampled_from([1, 2, 7, 16, 208, 209, 210])


@given(st.lists(LENGTHS, min_size=1, max_size=2), st.sampled_from([1, 3]), st.booleans())
def test_the_transform_is_scipys(lengths, last, inverse):
    values, axes = torch.randn(2, *lengths, last, dtype=F64), len(lengths) + 1
    reference = scipy.fft.idctn if inverse else scipy.fft.dctn
    expected = reference(values.numpy(), axes=range(-axes, 0), norm="ortho")
    torch.testing.assert_close(cosine_transform(values, axes, inverse), torch.tensor(expected))


def laplacian(length):
    differences = torch.eye(length, dtype=F64).diff(dim=0)
    return differences.mT @ differences


def inverse_from_pairs(hessian, shape):
    """The starting matrix's, after a few fits to steps that gain alike in all directions."""
    blocks, start = {"0": Block(0, shape[0], math.prod(shape[1:]), shape=shape)}, None
    for _ in range(3):
        steps = torch.randn(8, len(hessian), dtype=F64) @ torch.linalg.cholesky(hessian).inverse()
        start = fitted_start(blocks, torch.stack([steps, steps @ hessian]), start, seen=100)
    inverse = start.solve(torch.eye(len(hessian), dtype=F64))
    torch.testing.assert_close(inverse, inverse.mT)
    torch.testing.assert_close(start.apply(inverse), torch.eye(len(hessian), dtype=F64))
    return inverse, start


def condition(matrix):
    values = torch.linalg.eigvals(matrix).real
    return values.max() / values.min()


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("channels_last", [True, False])
def test_each_channel_of_a_signal_gets_its_own_gains(channels_last, dense, monkeypatch):
    monkeypatch.setattr(fields, "_MOST_DENSE", 2**20 * dense)
    monkeypatch.setattr(fields, "_hats", fields._hats.__wrapped__)
    parts = torch.tensor([1.0, 30.0], dtype=F64).diag(), laplacian(150)
    hessian = torch.kron(*parts[:: 1 - 2 * channels_last]) + 0.003 * torch.eye(300)
    inverse, _ = inverse_from_pairs(hessian, [2, 150][:: 1 - 2 * channels_last])
    assert condition(hessian) > 3e4 and condition(inverse @ hessian) < 30


def test_a_factor_gets_the_gram_matrix_of_the_others():
    others = 2 + torch.rand(50, 4, dtype=F64)
    hessian = torch.kron(torch.eye(60, dtype=F64), others.mT @ others)
    inverse, start = inverse_from_pairs(hessian, [60, 4])
    assert not start.fields
    assert condition(hessian) > 300 and condition(inverse @ hessian) < 10


def membrane(shape, flat=False, device="cpu"):
    """It is pulled towards a few random entries, by a loss that is no sum of squares."""
    generator = torch.Generator().manual_seed(0)
    known = (torch.rand(shape, generator=generator) < 0.01).to(device)
    heights = torch.randn(shape, generator=generator).to(device)
    x = torch.zeros(math.prod(shape) if flat else shape, device=device, requires_grad=True)

    def loss():
        u = x.view(shape)
        bends = sum(u.diff(dim=d).square().sum() for d in range(len(shape)) if shape[d] > 3)
        return 30 * bends + (known * (u - heights).cosh()).sum()

    return x, loss


def calls_to_end(x, loss, **options):
    reports = []
    assert RegNewton([x], logger=reports.append, **options).minimize(loss).converged
    return sum(report.closure_calls + 2 * report.hvps for report in reports), reports[-1].loss


@pytest.mark.parametrize(
    ("shape", "flat"),
    [
        ((1009,), False),
        ((50, 61), False),
        ((50, 61), True),
        ((40, 45, 2), False),
        ((17, 18, 19), False),
    ],
    ids=str,
)
def test_a_field_takes_far_fewer_calls_than_without_its_structure(shape, flat):
    calls, least = calls_to_end(*membrane(shape, flat))
    plain_calls, plain_least = calls_to_end(*membrane(shape, flat), tuned=False)
    assert least == pytest.approx(plain_least, 1e-5) and calls < 0.7 * plain_calls


def test_a_run_on_a_field_resumes_bit_for_bit():
    (x, loss), (twin, twin_loss) = membrane((30, 40)), membrane((30, 40))
    take_steps(first := RegNewton([x]), loss, 1)
    twin.data.copy_(x)
    (second := RegNewton([twin])).load_state_dict(through_a_file(first.state_dict()))
    assert second.state["regnewton"]["curvature"]["secant"]["start"]["fields"]
    take_steps(first, loss, 1), take_steps(second, twin_loss, 1)
    assert torch.equal(x, twin)


def test_a_complex_field_reaches_its_minimum():
    target = torch.randn(40, 30, dtype=torch.complex128)
    x = variable(torch.zeros(40, 30), torch.complex128)

    def loss():
        return torch.view_as_real(x - target).cosh().sum() + F.mse_loss(
            *(30 * torch.view_as_real(part) for part in (x[1:], x[:-1])), reduction="sum"
        )

    assert RegNewton([x]).minimize(loss).converged
    assert torch.autograd.grad(loss(), x)[0].abs().max() < 1e-5


def test_pixels_of_very_different_weights_get_scales_of_their_own():
    weights, target = (2 * torch.randn(40, 50)).exp(), torch.randn(40, 50)

    def calls(**options):
        x = torch.zeros(40, 50, requires_grad=True)
        return calls_to_end(
            x, lambda: (weights * (x - target).cosh()).sum() + x.diff().square().sum(), **options
        )

    (ours, least), (plain, plain_least) = calls(), calls(tuned=False)
    assert least == pytest.approx(plain_least, 1e-5) and ours < 0.7 * plain


def test_a_field_and_a_factor_are_fitted_on_any_device(device):
    x, loss = membrane((230, 20), device=device)
    factor = torch.rand(40, 3).to(device).requires_grad_()
    others, target = (1 + torch.rand(9, 3)).to(device), torch.randn(40, 9).to(device)
    optimizer = RegNewton([x, factor], minibatch=False)

    def both():
        return loss() + (torch.einsum("ik,jk->ij", factor, others) - target).cosh().sum()

    first, *_, last = take_steps(optimizer, both, 3)
    start = optimizer.state["regnewton"]["curvature"]["secant"]["start"]
    assert last.loss < first.loss and [*start["fields"]] == ["0"] and [*start["gains"]] == ["1"]
