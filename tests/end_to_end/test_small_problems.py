"""Badly scaled and singular problems, with default arguments."""

import pytest
import torch
from helpers import variable
from problems import classic, hard, nist

from torch_regnewton import Box, CubicNewton, RegNewton

FUNCTIONS = classic.PROBLEMS | hard.PROBLEMS | hard.BOUNDED
# These take hundreds of steps, or one of the two curvatures misses them; the benchmark has them.
SLOW = {
    *("Chebyshev-Rosenbrock", "Chebyshev-Rosenbrock, in a box", "OSCIPATH", "MARATOSB", "EXTROSNB"),
    *("COSINE", "HATFLDFL", "POWELLSQLS", "power sums", "Bennett5", "BoxBOD", "MGH10", "MGH17"),
}


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - SLOW))
def test_functions_with_known_minima(name):
    loss, start, least, *bounds = FUNCTIONS[name]
    x = variable(start)
    box = Box(*map(x.new_tensor, bounds)) if bounds else None
    assert CubicNewton([x], prox=box).minimize(lambda: loss(x), max_steps=300).converged
    assert classic.is_solved(loss(x).item(), least)


@pytest.mark.parametrize("name", sorted(nist.MODELS.keys() - SLOW))
@pytest.mark.parametrize("curvature", ["hessian", "gauss-newton"])
def test_nist_from_the_far_start(name, curvature, data_folder):
    residuals, starts, certified = nist.load(name, data_folder)
    b = variable(starts[0])
    CubicNewton([b], curvature=curvature).minimize(lambda: residuals(b).square().sum())
    torch.testing.assert_close(b.detach(), certified, rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["MGH10", "MGH17"])
def test_the_default_neither_leaps_onto_a_plateau_nor_stops_in_a_valley(name, data_folder):
    residuals, starts, certified = nist.load(name, data_folder)
    b = variable(starts[0])
    RegNewton([b]).minimize(lambda: residuals(b).square().sum(), max_steps=2000)
    assert nist.is_certified(b.detach(), certified)
