"""The solutions by which the benchmarks judge networks, each against a second method."""

import numpy as np
import pytest
import torch
from problems import evolution


def test_cole_hopf_equals_a_spectral_solution_while_the_shock_is_forming(monkeypatch):
    expected = evolution.burgers_solution()[:, 12]
    monkeypatch.setattr(evolution, "TIMES", evolution.TIMES[:13])
    found = evolution.periodic_solution(
        lambda x: -(np.pi * x).sin(),
        lambda u, d: evolution.VISCOSITY * d(u, 2) - d(u * u / 2, 1),
        1024,
    )
    np.testing.assert_allclose(found[:, -1], expected, atol=1e-8)


@pytest.mark.parametrize("build", evolution.STANDARD[:2], ids=lambda build: build.__name__)
def test_the_peers_jacobian_is_that_of_the_loss(build):
    parameters, loss, _, linearize = build(128)
    J, residuals = linearize()
    gradient = torch.cat([part.flatten() for part in torch.autograd.grad(loss(), parameters)])
    torch.testing.assert_close(2 * J.T @ residuals, gradient, rtol=1e-3, atol=1e-3)
