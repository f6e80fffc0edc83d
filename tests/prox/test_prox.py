import io
import math

import pytest
import torch
from helpers import F64
from hypothesis import given, settings
from hypothesis import strategies as st
from penalties import KINDS, SETS, Own, is_feasible, make, violation

from torch_regnewton import L1, Ball, Box, GroupL1, RegNewton, Simplex
from torch_regnewton.prox import Penalty, describe_prox, restore_prox

SHAPE = (2, 3)
entries = st.one_of(st.floats(-5, 5).map(lambda v: round(v, 6)), st.sampled_from([0.0, 0.3, -0.3]))
vectors = st.lists(entries, min_size=6, max_size=6).map(lambda v: torch.tensor(v, dtype=F64))
steps = st.floats(1e-2, 1e2)
quick = settings(max_examples=20)


def penalty_of(kind, dtype=F64):
    return Penalty([(make(kind), torch.zeros(SHAPE, dtype=dtype))])


@pytest.mark.parametrize("kind", KINDS)
@quick
@given(x=vectors, other=vectors, step=steps)
def test_prox_is_optimal_and_firmly_nonexpansive(kind, x, other, step):
    penalty = penalty_of(kind)
    y = penalty.prox(x, step)
    assert violation(kind, y.view(SHAPE), ((y - x) / step).view(SHAPE)) <= 1e-11
    apart = y - penalty.prox(other, step)
    assert apart @ apart <= apart @ (x - other) + 1e-12


@pytest.mark.parametrize("kind", KINDS)
@quick
@given(x=vectors, gradient=vectors)
def test_subgradient_is_the_limit_of_the_gradient_mapping(kind, x, gradient):
    penalty = penalty_of(kind)
    x, step = penalty.prox(x.round(decimals=1), 1.0).round(decimals=15), 1e-8
    mapping = (x - penalty.prox(x - step * gradient, step)) / step
    assert torch.allclose(penalty.subgradient(x, gradient), mapping, atol=1e-4)


@pytest.mark.parametrize("kind", SETS)
@quick
@given(x=vectors, dtype=st.sampled_from([F64, torch.float32, torch.bfloat16]))
def test_a_projection_survives_rounding_to_the_parameter(kind, x, dtype):
    penalty = penalty_of(kind, dtype)
    stored = penalty.project(x).to(dtype)
    assert is_feasible(kind, stored)
    assert torch.equal(penalty.project(stored.double()), stored.double())


@pytest.mark.parametrize("kind", [*SETS, "l1", "own box", "own ball"])
@quick
@given(x=vectors, direction=vectors, length=st.sampled_from([1e-6, 1e-2]))
def test_difference_points_are_feasible_and_span_the_direction(kind, x, direction, length):
    penalty = penalty_of(kind)
    x = penalty.project(x)
    if kind == "simplex":
        direction = direction - direction.mean()
    stencil = penalty.difference_points(x, direction, length)
    for point, _ in stencil:
        assert is_feasible(kind, point)
        assert (point - x).norm() <= 4 * length
    spanned = sum((weight * (point - x) for point, weight in stencil), torch.zeros_like(x))
    assert torch.allclose(spanned, direction, atol=1e-6)


def test_difference_points_fit_a_narrow_box():
    lower = torch.tensor([0.0, 1.0], dtype=F64)
    upper = lower + torch.tensor([1e-9, 0.0], dtype=F64)
    penalty = Penalty([(Box(lower, upper), lower)])
    stencil = penalty.difference_points(lower, -torch.ones(2, dtype=F64), 1e-3)
    assert all(((lower <= point) & (point <= upper)).all() for point, _ in stencil)
    assert sum(w * (point - lower) for point, w in stencil).tolist() == pytest.approx([-1, 0])


def test_tensors_keep_their_places_in_the_flat_vector():
    free, real = torch.zeros(1, dtype=torch.complex64), torch.zeros(2)
    penalty = Penalty([(L1(torch.tensor([1.0, 2.0])), real), (None, free), (Box(upper=1), real)])
    x = torch.full((6,), 3.0, dtype=F64)
    assert penalty.prox(x, 1.0).tolist() == [2, 1, 3, 3, 1, 1]
    assert penalty.value(x) == 9


def test_equal_bounds_that_float32_cannot_hold_are_not_empty():
    penalty = Penalty([(Box(0.1, 0.1), torch.zeros(1))])
    assert penalty.project(torch.ones(1, dtype=F64)).float() == 0.1


class WrongShape:
    def value(self, x):
        return 0.0

    def prox(self, x, step):
        return x.flatten()


class InfiniteValue(Box):
    def value(self, x):
        return math.inf


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: L1(-1.0), ValueError, "at least 0"),
        (lambda: L1(math.nan), ValueError, "NaN"),
        (lambda: L1("much"), TypeError, "number or a tensor"),
        (lambda: L1(torch.ones(2)), ValueError, "does not broadcast"),
        (lambda: GroupL1(-1.0, 0), ValueError, "at least 0"),
        (lambda: GroupL1(1.0, 2), ValueError, "dim=2"),
        (lambda: GroupL1(1.0, 0.5), TypeError, "dim must be"),
        (lambda: GroupL1(torch.ones(SHAPE), 0), ValueError, "does not broadcast"),
        (lambda: Box(1, 0), ValueError, "empty"),
        (lambda: Box(math.inf), ValueError, "empty"),
        (lambda: Box(torch.tensor([0.0, 2.0, 0.0]), 1), ValueError, "empty"),
        (lambda: Box(torch.zeros(2), torch.ones(3)), ValueError, "shapes"),
        (lambda: Box(upper=torch.ones(1, *SHAPE)), ValueError, "does not broadcast"),
        (lambda: Ball(-1), ValueError, "at least 0"),
        (lambda: Simplex, TypeError, "Simplex()"),
        (lambda: "l1", TypeError, "prox must be"),
        (WrongShape, ValueError, "shape"),
        (InfiniteValue, ValueError, "should not test feasibility"),
    ],
)
def test_a_bad_prox_is_refused_at_construction(build, error, words):
    with pytest.raises(error, match=words):
        RegNewton([torch.zeros(SHAPE, requires_grad=True)], prox=build())


def test_complex_parameters_are_refused():
    with pytest.raises(ValueError, match="real parameters"):
        RegNewton([torch.zeros(2, dtype=torch.complex64, requires_grad=True)], prox=L1(1.0))


@pytest.mark.parametrize(
    "prox", [*map(make, KINDS), Box([0, 1, 2]), L1(torch.rand(3)), GroupL1(0.1, (0, 1))]
)
def test_a_description_loads_with_weights_only(prox):
    file = io.BytesIO()
    torch.save(describe_prox(prox), file)
    file.seek(0)
    restored = restore_prox(torch.load(file, weights_only=True), None)
    x = torch.randn(SHAPE)
    assert torch.equal(restored.prox(x, 1.0), prox.prox(x, 1.0))


def test_the_users_own_prox_must_be_present_to_be_restored():
    own = Own(L1(1.0))
    assert restore_prox(describe_prox(own), own) is own
    with pytest.raises(ValueError, match="your own prox"):
        restore_prox(describe_prox(own), None)


@pytest.mark.parametrize("prox", [L1(0.7), GroupL1(0.7), GroupL1(0.7, 1), Ball(0.8), Simplex()])
@given(seed=st.integers(0, 10**6), decades=st.integers(0, 12))
def test_a_step_for_each_entry_gives_the_minimizer_in_that_norm(prox, seed, decades):
    """By its definition: no feasible point, near or far, does better."""
    torch.manual_seed(seed)
    penalty, x = Penalty([(prox, torch.zeros(3, 4).double())]), torch.randn(12).double()
    steps = 10 ** (decades * (torch.rand(12).double() - 0.5))
    y = penalty.prox(x, steps)
    torch.testing.assert_close(penalty.project(y), y, atol=1e-14, rtol=0)

    def cost(z):
        return penalty.value(z) + float(((z - x).square() / steps).sum()) / 2

    for length in (1, 1e-2, 1e-4):
        for units in (1, steps.sqrt()):
            other = penalty.project(y + length * units * torch.randn(12).double())
            assert cost(y) <= cost(other) * (1 + 1e-10)
