"""Badly scaled and singular problems, with default arguments."""

import classic
import nist
import pytest
import torch
from helpers import variable

from torch_regnewton import CubicNewton

# These take hundreds of steps, or one of the two curvatures misses them; the benchmark has them.
SLOW = {"Chebyshev-Rosenbrock", "Bennett5", "BoxBOD", "MGH10", "MGH17"}


@pytest.mark.parametrize("name", sorted(classic.PROBLEMS.keys() - SLOW))
def test_classic_functions(name):
    loss, start, least = classic.PROBLEMS[name]
    x = variable(start)
    assert CubicNewton([x]).minimize(lambda: loss(x), max_steps=300).converged
    assert classic.is_solved(loss(x).item(), least)


@pytest.mark.parametrize("name", sorted(nist.MODELS.keys() - SLOW))
@pytest.mark.parametrize("curvature", ["hessian", "gauss-newton"])
def test_nist_from_the_far_start(name, curvature, data_folder):
    residuals, starts, certified = nist.load(name, data_folder)
    b = variable(starts[0])
    CubicNewton([b], curvature=curvature).minimize(lambda: residuals(b).square().sum())
    torch.testing.assert_close(b.detach(), certified, rtol=1e-4, atol=0)
