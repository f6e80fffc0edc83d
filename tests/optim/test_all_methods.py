"""What the accelerated, self-concordant and dual methods owe to any training script."""

import copy

import pytest
import torch
from helpers import (
    F64,
    classification,
    closure_for,
    cross_entropy,
    flat,
    gradient_norm,
    linear,
    take_steps,
    through_a_file,
)

from torch_regnewton import (
    L1,
    AcceleratedCubicNewton,
    AcceleratedRegNewton,
    DampedNewton,
    DualNewton,
    PathFollowingNewton,
)

SOLVERS = {
    AcceleratedCubicNewton: ["lanczos", "dense"],
    AcceleratedRegNewton: ["cg", "lanczos", "dense"],
    DampedNewton: ["cg", "lanczos", "dense"],
    PathFollowingNewton: ["cg", "lanczos", "dense"],
    DualNewton: ["gmres", "dense"],
}
STAGED = [AcceleratedCubicNewton, AcceleratedRegNewton, DualNewton]
# Settings under which every step leans on the state of the one before.
WITH_MEMORY = [
    *((kind, {"H": 1.0, "restart": False}) for kind in STAGED),
    (AcceleratedCubicNewton, {"restart": False, "prox": L1(0.01)}),
    (AcceleratedRegNewton, {"H": 1.0, "prox": L1(0.01)}),
    (DualNewton, {"restart": False, "prox": L1(0.01)}),
    (AcceleratedCubicNewton, {"H": 1.0, "strong_convexity": 1e3, "lower_bound": 0.0}),
    (DampedNewton, {"M": 10.0}),
    (PathFollowingNewton, {"M": 10.0}),
    (PathFollowingNewton, {"adaptive": False}),
]
DECAY = 0.01
every_kind = pytest.mark.parametrize("kind", SOLVERS)
with_memory = pytest.mark.parametrize("kind, options", WITH_MEMORY)


def setup(kind, dtype=F64, scale=1.0, **options):
    X, y = classification(dtype=dtype)
    model = linear(dtype=dtype)
    model.weight.data *= 10
    optimizer = kind(model.parameters(), weight_decay=scale * DECAY, **options)
    loss = cross_entropy(model, X, y)
    return model, optimizer, closure_for(optimizer, lambda: scale * loss()), loss


@pytest.mark.parametrize(
    "kind, options, dtype",
    [
        *(
            (kind, {"solver": solver}, dtype)
            for kind, solvers in SOLVERS.items()
            for solver in ("auto", *solvers)
            for dtype in (F64, torch.float32)
        ),
        *((kind, {"lr": 0.8, "tuned": False}, torch.float32) for kind in SOLVERS),
        *((kind, {"low_memory": True, "solver": s[0]}, F64) for kind, s in SOLVERS.items()),
    ],
)
def test_defaults_converge(kind, options, dtype):
    model, optimizer, closure, loss = setup(kind, dtype, **options)
    assert optimizer.minimize(closure, max_steps=60).converged
    assert gradient_norm(loss, model.parameters(), DECAY) < 100 * torch.finfo(dtype).eps

    before = flat(model)
    assert take_steps(optimizer, closure, 2)[-1].closure_calls == 1
    assert torch.equal(flat(model), before)


@every_kind
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_loss_does_not_matter(kind, scale):
    model, optimizer, closure, loss = setup(kind, scale=scale)
    assert optimizer.minimize(closure, max_steps=100).converged
    assert gradient_norm(loss, model.parameters(), DECAY) < 1e-13


@every_kind
def test_lr_scales_the_step_and_step_returns_the_first_loss(kind):
    moves = []
    for lr in (1.0, 0.25):
        model, optimizer, closure, loss = setup(kind, lr=lr)
        before, first = flat(model), loss()
        assert optimizer.step(closure).item() == pytest.approx(first.item())
        moves.append(flat(model) - before)
    torch.testing.assert_close(moves[1], moves[0] / 4)


@pytest.mark.parametrize(
    "kind, options, how",
    [
        *((kind, options, "file") for kind, options in WITH_MEMORY),
        *((kind, {}, how) for kind in SOLVERS for how in ("file", "deepcopy")),
    ],
)
def test_a_run_continues_bit_for_bit(kind, options, how):
    dtype = torch.float32 if how == "file" else F64
    X, y = classification(dtype=dtype)
    model, optimizer, closure, _ = setup(kind, dtype, **options)
    take_steps(optimizer, closure, 2)
    if how == "file":
        twin, resumed, *_ = setup(kind, dtype, **options)
        twin.load_state_dict(model.state_dict())
        resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    else:
        twin, resumed = copy.deepcopy((model, optimizer))
    before = flat(model)
    take_steps(optimizer, closure, 2)
    take_steps(resumed, cross_entropy(twin, X, y), 2)
    assert torch.equal(flat(twin), flat(model)) and not torch.equal(flat(model), before)


@with_memory
def test_an_interrupted_step_leaves_no_trace(kind, options):
    twin, undisturbed, twins_closure, _ = setup(kind, **options)
    last_call = take_steps(undisturbed, twins_closure, 3)[-1].closure_calls
    model, optimizer, closure, _ = setup(kind, **options)
    take_steps(optimizer, closure, 2)
    before, calls = flat(model), []

    def interrupted():
        calls.append(closure())
        if len(calls) == last_call:
            raise KeyboardInterrupt
        return calls[-1]

    with pytest.raises(KeyboardInterrupt):
        optimizer.step(interrupted)
    assert torch.equal(flat(model), before) and optimizer.report.step == 2
    optimizer.step(closure)
    assert torch.equal(flat(model), flat(twin))


@with_memory
@pytest.mark.parametrize("change", ["parameters", "objective"])
def test_a_change_between_steps_leaves_no_stale_momentum(kind, options, change):
    model, optimizer, closure, _ = setup(kind, **options)
    take_steps(optimizer, closure, 2)
    if change == "parameters":
        model.bias.data[0] += 0.5
    X, y = classification(seed=int(change == "objective"))
    twin, fresh, *_ = setup(kind, **options)
    twin.load_state_dict(model.state_dict())
    take_steps(optimizer, cross_entropy(model, X, y), 2)
    take_steps(fresh, cross_entropy(twin, X, y), 2)
    torch.testing.assert_close(flat(model), flat(twin), rtol=0, atol=1e-12)


@pytest.mark.parametrize("matrix_free", [False, True])
@with_memory
def test_nothing_is_made_on_the_default_device(kind, options, matrix_free):
    solver = SOLVERS[kind][0 if matrix_free else -1]
    twin, expected, twins_closure, _ = setup(kind, solver=solver, **options)
    model, optimizer, closure, _ = setup(kind, solver=solver, **options)
    take_steps(expected, twins_closure, 2)
    state = torch.get_rng_state()
    with torch.device("meta"):
        take_steps(optimizer, closure, 2)
    assert torch.equal(flat(model), flat(twin)) and torch.equal(torch.get_rng_state(), state)
