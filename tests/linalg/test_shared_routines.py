"""The line search and the principal axes, beside closed forms and a dense decomposition."""

import math
from collections import namedtuple

import pytest
import torch
from helpers import F64
from hypothesis import given
from hypothesis import strategies as st

from torch_regnewton.linalg.axes import principal_axes
from torch_regnewton.linalg.line_search import search_line

Probe = namedtuple("Probe", "value slope bend")


def exponential(u):
    grown = math.exp(u) if u < 700 else math.inf
    return grown - u, grown - 1, grown


SHAPES = {
    "parabola": lambda u: (u * u / 2, u, 1.0),
    "exponential": exponential,
    "corner": lambda u: (max(-u, 3 * u), -1.0 if u < 0 else 3.0, 0.0),
}


@given(st.sampled_from(sorted(SHAPES)), st.floats(-4, 4), st.floats(0.1, 30), st.booleans())
def test_a_line_search_gains_nearly_all(shape, decades, distance, knows_bend):
    """The least value is at u = 0, which is at the length 10^decades."""
    speed = distance / 10**decades

    def probe(length):
        value, slope, bend = SHAPES[shape](length * speed - distance)
        return Probe(value, slope * speed, bend * speed**2 if knows_bend else math.nan)

    start = probe(0.0)
    end = search_line(probe, start, start.slope, 1e-14, enough_trials=40)
    assert end.found.value == probe(end.length).value
    assert end.gain > 0.95 * (start.value - SHAPES[shape](0.0)[0])


def test_slopes_find_a_minimum_that_the_values_cannot_show():
    end = search_line(
        lambda t: Probe(1.0, 1e-20 * (t - 0.3), math.nan),
        Probe(1.0, -3e-21, 0),
        -3e-21,
        1e-16,
        enough_trials=8,
    )
    assert end.length == pytest.approx(0.3, abs=0.03) and end.gain == pytest.approx(
        4.5e-22, rel=0.02, abs=0
    )


@given(st.integers(1, 30), st.integers(1, 3), st.sampled_from([None, 4]), st.integers(0, 99))
def test_principal_axes_match_singular_vectors(rows, pieces, count, seed):
    generator = torch.Generator().manual_seed(seed)
    left, right = (torch.randn(*s, generator=generator, dtype=F64) for s in [(rows, 4), (4, 9)])
    X = left @ right
    moments, axes = principal_axes(X.chunk(pieces), lambda sums: sums / rows, count)
    torch.testing.assert_close(axes.mT @ axes, torch.eye(count or 9, dtype=F64))
    torch.testing.assert_close(axes * moments @ axes.mT, X.mT @ X / rows)
    assert float(moments[-1]) == pytest.approx(float(torch.linalg.svdvals(X)[0]) ** 2 / rows)
