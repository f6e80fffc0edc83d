"""The whole package through its public names. `search.py` draws from the same runs for longer."""

import plain_fits
import plain_runs
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from plain_runs import Run

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


@st.composite
def drawn(draw, kind):
    return kind.draw(lambda choices: draw(st.sampled_from(choices)))


@settings(max_examples=250, suppress_health_check=[HealthCheck.too_slow])
@given(drawn(plain_runs))
def test_any_run(run):
    plain_runs.check(run)


@settings(max_examples=80, suppress_health_check=[HealthCheck.too_slow])
@given(drawn(plain_fits))
def test_any_fit(fit):
    plain_fits.check(fit)


def entrywise(loss, size, start="zeros", **others):
    return Run("entrywise", {"start": start, "loss": loss, "size": size}, **others)


def head(loss, shape, columns, targets="noisy", layer="linear", start="random", **others):
    problem = dict(zip(("rows", "width", "outputs"), shape), start=start, loss=loss)
    return Run("head", problem | {"columns": columns, "targets": targets, "layer": layer}, **others)


def network(kind, width, target, **others):
    return Run("network", {"kind": kind, "width": width, "target": target}, **others)


@pytest.mark.parametrize(
    "size", [*sorted(set(plain_runs.SIZES)), *(h["size"] for h in plain_runs.HUGE if "size" in h)]
)
def test_a_target_is_met_exactly_at_each_threshold(method, size):
    plain_runs.check(entrywise("mse", size, optimizer=method.__name__, way="loop"))


SHAPES = [
    *((100, width, 1 + width % 2) for width in sorted(set(plain_runs.WIDTHS))),
    *((rows, 5, 1 + rows % 2) for rows in sorted(set(plain_runs.ROWS))),
    *((h["rows"], h.get("width", 3), h.get("outputs", 2)) for h in plain_runs.HUGE if "rows" in h),
]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_constant_column_at_each_threshold(shape):
    plain_runs.check(head("squares", shape, "constant"))


CUBIC = {"optimizer": "CubicNewton"}
RARE = {
    "an exact fit by two layers": network("two layers", 8, 1.0, dtype=F64, way="loop"),
    "an exact fit by a convolution": network("convolution", 8, 1.0, way="loop"),
    "no curvature is no softmax": head("absolute", (2, 3, 2), "twin columns", dtype=F64),
    "saturated outputs are no softmax": head(
        "huber", (3, 5, 2), "all ones", start="zeros", options={"solver": "cg"}, offset=5.0, seed=7
    ),
    "a constant sparse column": head("squares", (2048, 5, 1), "constant", layer="sparse"),
    "a long flat direction": head("squares", (512, 129, 1), "all ones", start="zeros"),
    "a divergence that is all rounding": entrywise("kl", 400, "tiny", way="loop", seed=57),
    "a term without entries": entrywise("chain", 1, options={"curvature": "gauss-newton"}),
    "a subnormal start": head("squares", (30, 32, 3), "small", "exact", start="least", dtype=F64),
    "a subnormal loss": entrywise("hinge", 1200, "random", way="watch", scale=1e-36),
    "batches from almost zero": entrywise("root", 513, "tiny", dtype=F64, way="watch"),
    "batches from the minimum": head(
        "labels", (100, 2, 3), "normal", layer="einsum", dtype=F64, way="watch", warm=True
    ),
    "batches from a loss that underflows": entrywise(
        "integers", 1, "random", options={"lr": 0.5}, way="watch", warm=True, seed=64
    ),
    "only a penalty pulls": entrywise("constant", 3, "ones", prox=("L1", 1.0), way="watch"),
    "no closure at a flat minimum": network(
        "relu", 2, 0.0, dtype=F64, way="create_graph", warm=True, **CUBIC
    ),
    "an H too large for the loss to show": entrywise(
        "huber", 1024, "random", options={"H": 1e6}, way="watch"
    ),
    "an L that keeps falling": head(
        "poisson",
        (101, 31, 8),
        "equal rows",
        start="ones",
        dtype=F64,
        optimizer="AcceleratedRegNewton",
        options={"lr": 0.5},
    ),
    "a layer that rounds otherwise when watched": head(
        "huber", (2049, 512, 2), "mostly zero", "exact", start="zeros", dtype=F64
    ),
    "a Hessian that turns singular": head(
        "classes", (10, 33, 3), "all ones", dtype=F64, optimizer="PathFollowingNewton", way="loop"
    ),
}


@pytest.mark.parametrize("name", RARE)
def test_runs_that_a_short_search_would_miss(name):
    plain_runs.check(RARE[name])
