import torch
from helpers import F64
from hypothesis import given
from hypothesis import strategies as st

from torch_regnewton.subproblem.dense_lasso import dense_lasso


@given(st.integers(0, 10**6), st.integers(1, 25), st.integers(0, 9), st.integers(-6, 6))
def test_it_finds_a_planted_solution(seed, size, decades, units):
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(*shape, generator=generator, dtype=F64)

    axes, scale = torch.linalg.qr(draw(size, size)).Q, 10 ** (units * draw(size).tanh())
    A = axes * torch.logspace(0, -decades, size, dtype=F64) @ axes.mT * scale * scale[:, None]
    weights = draw(size).abs() * scale * (torch.arange(size) % 4 < 3)
    x, best = (draw(size) * ((draw(size) > 0) | (weights == 0)) / scale for _ in range(2))
    g = -A @ (best - x) - weights * best.sign().where(best != 0, 0.9 * draw(size).tanh())

    def change(y):
        return float((y - x) @ (g + A @ (y - x) / 2) + weights @ (y.abs() - x.abs()))

    found = x + dense_lasso(A, g, weights, x)
    assert change(found) <= 0.98 * change(best) + 1e-13
    assert decades > 2 or (found == 0).sum() >= (best == 0).sum() - 2
