"""What torch asks of any optimizer, and what its other parts do to one."""

import copy
import threading

import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers import (
    classification,
    closure_for,
    cross_entropy,
    flat,
    linear,
    network,
    take_steps,
    variable,
)
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

import torch_regnewton
from torch_regnewton import RegNewton

X, y = classification()
KINDS = [kind for name, kind in vars(torch_regnewton).items() if name.endswith("Newton")]


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


def started(kind, steps=2):
    model = linear()
    optimizer = kind(model.parameters(), weight_decay=0.1)
    take_steps(optimizer, cross_entropy(model, X, y), steps)
    return model, optimizer


def test_frozen_parameters_or_a_constant_loss_make_a_step_that_does_nothing(kind):
    x, value = variable([1.0]), torch.tensor([3])
    with pytest.warns(match="frozen"):
        assert kind([x.detach()]).step(lambda: value) is value
    with pytest.warns(match="frozen"):
        assert kind([{"params": []}]).step() is None
    x.grad = torch.zeros_like(x)
    with pytest.warns(match="constant"):
        assert kind([x]).step(lambda: value) is value
    with pytest.warns(match="constant"), pytest.raises(RuntimeError, match="nothing to minimize"):
        kind([x]).minimize(lambda: 1.0)
    with pytest.raises(RuntimeError, match="no_grad"):
        kind([x]).step(torch.no_grad()(lambda: x.square().sum()))
    assert x.item() == 1


def test_equal_runs_have_equal_states(kind):
    first, second = (started(kind)[1] for _ in range(2))
    assert repr(first.state_dict()) == repr(second.state_dict())
    assert repr(first.state) == repr(second.state) and first.report.seconds > 0


def test_hooks_see_the_saved_form_and_may_replace_it(kind):
    (_, optimizer), (_, fresh), seen = started(kind), started(kind, 0), []
    optimizer.register_state_dict_pre_hook(lambda _: optimizer.state.update(note="mine"))
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved}, prepend=True)
    fresh.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    fresh.register_load_state_dict_post_hook(lambda _: seen.append(fresh.report.step))
    saved = optimizer.state_dict()
    text = repr(saved)
    fresh.load_state_dict(saved)
    assert seen == [2] and fresh.state["note"] == "mine" and repr(saved) == text


def test_names_a_tensor_lr_and_printing(kind):
    model = linear()
    optimizer = kind(model.named_parameters(), lr=torch.tensor(0.5))
    optimizer.step(cross_entropy(model, X, y))
    optimizer.load_state_dict(started(kind)[1].state_dict())
    assert optimizer.param_groups[0]["param_names"] == ["weight", "bias"]
    assert kind.__name__ in repr(optimizer)
    with pytest.raises(ValueError, match="Tensor lr must be 1-element"):
        kind(model.parameters(), lr=torch.ones(2))


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("minibatch", [None, True])
def test_distributed_checkpoint_saves_and_resumes_in_a_fresh_optimizer(minibatch, tmp_path):
    model = network()
    model[0].weight.requires_grad_(False)
    optimizer = RegNewton(model.parameters(), minibatch=minibatch)
    take_steps(optimizer, cross_entropy(model, X, y), 2)
    dcp.save({"optimizer": get_optimizer_state_dict(model, optimizer)}, checkpoint_id=tmp_path)
    resumed = RegNewton((twin := copy.deepcopy(model)).parameters(), minibatch=minibatch)
    saved = {"optimizer": get_optimizer_state_dict(twin, resumed)}
    dcp.load(saved, checkpoint_id=tmp_path)
    set_optimizer_state_dict(twin, resumed, saved["optimizer"])
    for each, own in (optimizer, model), (resumed, twin):
        assert take_steps(each, cross_entropy(own, X, y), 1)[0].step == 3
    assert torch.equal(flat(twin), flat(model))


@pytest.mark.parametrize("minibatch", [False, True])
@pytest.mark.parametrize("around", ["compile", "autocast"])
def test_a_step_that_is_compiled_or_under_autocast_is_the_plain_step(around, minibatch):
    def run(wrap):
        model = network()  # autocast leaves float64 alone, so only the optimizer could differ
        optimizer = RegNewton(model.parameters(), minibatch=minibatch)
        step = wrap(lambda: optimizer.step(closure_for(optimizer, cross_entropy(model, X, y))))
        for _ in range(3):
            step()
        return flat(model)

    wraps = {"compile": torch.compile(backend="eager"), "autocast": torch.autocast("cpu")}
    assert torch.equal(run(wraps[around]), run(lambda step: step))


def test_threads_whose_steps_overlap_leave_torch_as_it_was():
    def settings():
        return torch.backends.cuda.flash_sdp_enabled(), torch._dynamo.eval_frame._stance.stance

    both_inside, first_done, inside = threading.Barrier(2), threading.Event(), []

    def fit(is_first):
        x, calls = variable([0.0]), []

        def closure():
            if not calls:
                calls.append(both_inside.wait(30))
                if not is_first and first_done.wait(30):
                    inside.append(settings())
            return (x - 1).cosh().sum()

        RegNewton([x], curvature="hessian").step(closure)
        first_done.set()

    RegNewton([variable([0.0])])
    before, thread = settings(), threading.Thread(target=fit, args=(True,))
    thread.start()
    fit(False)
    thread.join()
    assert inside == [(False, "force_eager")] and settings() == before


class Angle(torch.Tensor):
    """Has its own idea of a product, as pypose's LieTensor has."""

    def __matmul__(self, other):
        raise TypeError("angles do not multiply")


@pytest.mark.parametrize("minibatch", [None, True])
def test_a_tensor_subclass_stays_out_of_the_solver(method, minibatch):
    angle = nn.Parameter(torch.zeros(3).as_subclass(Angle))
    take_steps(method([angle], minibatch=minibatch), lambda: -(angle - 1).cos().sum(), 150)
    assert type(angle) is Angle and angle.tolist() == pytest.approx([1, 1, 1], abs=0.02)


@pytest.mark.filterwarnings("ignore:`torch.jit")
@pytest.mark.parametrize("minibatch", [None, True])
@pytest.mark.parametrize("hide", [torch.jit.script, nn.SyncBatchNorm.convert_sync_batchnorm])
def test_batch_norm_is_updated_once_a_step_also_where_it_is_hidden(hide, minibatch):
    once, model = network(nn.BatchNorm1d(8)), hide(network(nn.BatchNorm1d(8)))
    once(X)
    RegNewton(model.parameters(), minibatch=minibatch).step(cross_entropy(model, X, y))
    torch.testing.assert_close(dict(model.named_buffers()), dict(once.named_buffers()))
