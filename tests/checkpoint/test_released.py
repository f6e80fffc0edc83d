"""Whatever a release saved loads whole in this one. The files in `saved/` are never made again."""

import functools
import io
import math
import pickle
import pickletools
from dataclasses import fields, is_dataclass, replace

import curvature_runs
import pytest
import runs
import torch
from helpers import (
    classification,
    cross_entropy,
    flat,
    gradient_norm,
    linear,
    saved_run,
    take_steps,
)
from runs import RUNS, SAVED

import torch_regnewton
from torch_regnewton.checkpoint import schema


def leaves(value):
    """The numbers and tensors in a state, wherever the format puts them."""
    if isinstance(value, dict | list):
        inner = value.values() if isinstance(value, dict) else value
        return [leaf for item in inner for leaf in leaves(item)]
    return [repr(value.tolist() if isinstance(value, torch.Tensor) else value)]


# What format 3 measures again, or holds in another form: the counts behind the turns among engines.
CONVERTED = {
    "turns": ["lead", "waited", "rate", "newton_steps", "on_trial", "gain"],
    "squares": ["first_wait", "lost", "iterations"],
}


def without_converted(old):
    method = old.get("method")
    if not isinstance(method, dict) or "squares" not in method:
        return old
    squares, mixed = method["squares"], method["mixed"]
    has_begun = squares["first_wait"] not in (None, math.inf)  # or else it holds only defaults
    squares = {k: v for k, v in squares.items() if has_begun and k not in CONVERTED["squares"]}
    if mixed:
        turns = {k: v for k, v in mixed["turns"].items() if k not in CONVERTED["turns"]}
        mixed = mixed | {"turns": turns}
    return old | {"method": method | {"squares": squares, "mixed": mixed}}


def assert_holds_all_of(saved, optimizer):
    old = saved["state"].get("regnewton") or saved_run(saved)
    old = dict(without_converted(old), format_version=schema.FORMAT_VERSION)
    if "linear" in old.get("findings", {}):  # format 1 has the opposite flag
        old["findings"] = {**old["findings"], "linear": not old["findings"]["linear"]}
    now = optimizer.state_dict()
    kept = leaves(saved_run(now))
    for leaf in leaves(old):
        if leaf != "None":
            kept.remove(leaf)
    for group, earlier in zip(now["param_groups"], saved["param_groups"], strict=True):
        assert leaves(group) == leaves(group | {"maximize": False} | earlier)
        assert group.keys() - earlier.keys() <= {"maximize"}


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.pt")), ids=lambda path: path.stem)
def test_state_dicts_load_whole_and_converge(path):
    saved, model = torch.load(path, weights_only=True), linear()
    loss = cross_entropy(model, *classification())
    kind = getattr(torch_regnewton, path.stem.split("-")[1])
    optimizer = kind(model.parameters(), **saved["options"])
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert_holds_all_of(saved["optimizer"], optimizer)
    assert take_steps(optimizer, loss, 1)[0].step == 4
    if saved["options"].get("minibatch"):
        before = loss().item()
        assert take_steps(optimizer, loss, 100)[-1].hvps == 0 and loss() < 0.9 * before
        return
    assert optimizer.minimize(loss, gtol=1e-8).converged
    if "L1" not in path.stem:
        assert gradient_norm(loss, model.parameters(), 0.05) < 2e-8


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.pickle")), ids=lambda path: path.stem)
def test_pickles_and_their_state_dicts_load_whole_and_converge(path):
    version, _, name = path.stem.partition("-")
    model, optimizer, reports, saved = pickle.loads(path.read_bytes())
    twin, fresh, _ = runs.start(name)
    twin.load_state_dict(model.state_dict())
    fresh.load_state_dict(saved)
    last = reports[-1] if reports else None
    untimed = replace(last, seconds=0.0) if last and version != "v1" else last
    for each, report in (optimizer, last), (fresh, untimed):
        assert_holds_all_of(saved, each)
        assert repr(each.report) == repr(report)

    # A pickle keeps its arguments, also those that were the defaults of its release.
    other_defaults = version == "v1" and RUNS[name][0] in ("RegNewton", "CubicNewton")
    alike = runs.start(name, **({"curvature": "hessian"} if other_defaults else {}))[1]
    # Release 1 turned `tuned` off where other arguments rule it out.
    loose = dict.fromkeys(["geometry", "loggers", "tuned"])
    assert optimizer._request().tuned == alike._request().tuned
    assert type(optimizer._options.geometry) is type(alike._options.geometry)
    assert vars(optimizer._options) | loose == vars(alike._options) | loose

    for own, each in (model, optimizer), (twin, fresh):
        each.minimize(cross_entropy(own, *runs.problem()), gtol=1e-3)
        torch.testing.assert_close(flat(own), solution(name), atol=0.03, rtol=0)
    assert reports[-1].step == optimizer.report.step


@functools.cache
def solution(name):
    model = runs.start(name)[0]
    options = {"prox": RUNS[name][1].get("prox"), "weight_decay": runs.WEIGHT_DECAY}
    optimizer = torch_regnewton.RegNewton(model.parameters(), **options)
    optimizer.minimize(cross_entropy(model, *runs.problem()))
    return flat(model)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.pkl")), ids=lambda path: path.stem)
def test_pickled_linear_models_predict_as_they_did_and_fit_again(path):
    (X, y), (estimators, fit, reports, logits) = runs.problem(), pickle.loads(path.read_bytes())
    for each, expected in zip((*estimators, fit), logits, strict=True):
        torch.testing.assert_close(each.to_linear()(X), expected)
    assert (reports[-1].C, reports[-1].loss) == (fit.C, fit.report.loss)
    for estimator, expected in zip(estimators, logits):
        assert estimator.predict(X).tolist() == expected.argmax(1).tolist()
        torch.testing.assert_close(estimator.fit(X, y).to_linear()(X), expected, atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore:Differencing")
@pytest.mark.parametrize(
    "path",
    sorted(SAVED.glob("*-curvatures/*.pt")),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_each_kind_of_curvature_loads_whole_and_goes_on(path):
    run, saved = curvature_runs.RUNS[path.stem], torch.load(path, weights_only=True)
    loaded = curvature_runs.start(path.stem)
    loaded[0].load_state_dict(saved["model"])
    loaded[1].load_state_dict(saved["optimizer"])
    ends = []
    for model, optimizer in loaded, pickle.loads(path.with_suffix(".pickle").read_bytes()):
        assert_holds_all_of(saved["optimizer"], optimizer)
        kept = {name: getattr(optimizer.report, name) for name in saved["report"]}
        assert repr(kept | {"seconds": 0}) == repr(saved["report"] | {"seconds": 0})
        loss = functools.partial(run.loss, model)
        if run.curvature == "minibatch":
            last = take_steps(optimizer, loss, 30)[-1]
            assert last.curvature == "minibatch" and last.loss < 0.95 * saved["report"]["loss"]
        else:
            assert optimizer.minimize(loss, gtol=1e-6).converged
            if "prox" not in run.options:
                assert gradient_norm(loss, model.parameters(), curvature_runs.WEIGHT_DECAY) < 2e-6
        ends.append(flat(model))
    assert torch.equal(*ends)


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("*/estimators.pkl")), ids=lambda p: p.parent.name
)
def test_pickled_estimators_keep_their_attributes_and_probabilities(path):
    X = curvature_runs.X.numpy()
    for (old, chances), new in zip(
        pickle.loads(path.read_bytes()), curvature_runs.estimators(), strict=True
    ):
        assert abs(old.predict_proba(X) - chances).max() < 1e-9
        assert abs(new.predict_proba(X) - chances).max() < 1e-2
        assert old.get_params() == new.get_params() and vars(new).keys() <= vars(old).keys()


def records(value):
    if is_dataclass(value):
        yield value
        value = vars(value)
    for item in value.values() if isinstance(value, dict) else ():
        yield from records(item)


def test_the_saved_files_hold_every_record_of_the_format():
    version = f"v{schema.FORMAT_VERSION}"
    paths = *SAVED.glob(f"{version}-*.pickle"), *SAVED.glob(f"{version}-curvatures/*.pickle")
    optimizers = [pickle.loads(path.read_bytes())[1] for path in paths]
    parts = [part for each in optimizers for part in (each._run, each._options)]
    saved = {type(record).__name__ for part in parts for record in records(part)}
    assert schema.FIELDS.keys() - saved == set()


@pytest.mark.filterwarnings("ignore:Using backward")
@pytest.mark.parametrize("name", RUNS)
def test_the_format_lists_every_field_and_names_no_internal_class(name):
    optimizer = runs.run(name)[1]
    for record in records(optimizer._run):
        assert schema.FIELDS[type(record).__name__].split() == [f.name for f in fields(record)]
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    words = {str(word) for _, word, _ in pickletools.genops(pickle.dumps(optimizer))}
    public = {getattr(torch_regnewton, name).__module__ for name in torch_regnewton.__all__}
    assert {word for word in words if word.startswith("torch_regnewton")} <= public


def test_a_subclass_keeps_its_own_attributes_in_a_pickle():
    optimizer = Counting(linear().parameters())
    optimizer._count = 7
    assert pickle.loads(pickle.dumps(optimizer))._count == 7


class Counting(torch_regnewton.RegNewton):
    pass


def test_the_turns_of_format_2_go_on():
    def turns_and_squares(name, **changes):
        *_, saved = pickle.loads((SAVED / f"v2-RegNewton-{name}.pickle").read_bytes())
        method = saved_run(saved)["method"]
        (method["squares"] if name == "squares" else method["mixed"]["turns"]).update(changes)
        optimizer = runs.start(f"RegNewton-{name}")[1]
        optimizer.load_state_dict(saved)
        return optimizer._run.choice.turns, optimizer._run.engines.get("least squares")

    turn = turns_and_squares("secant", lead=-2, waited=80)[0]["newton"]
    assert (turn.wait, turn.lead) == (400, -2)
    assert turns_and_squares("secant", lead=3, newton_steps=5)[0]["newton"].wait == 0
    turns, squares = turns_and_squares("squares", first_wait=60.0, wait=25.0, lost=2)
    assert (turns["least squares"].wait, turns["least squares"].lead) == (25, -2)
    assert (squares.cost, squares.favoured) == (10, False)
    assert turns_and_squares("squares", first_wait=math.inf, wait=math.inf)[1].ruled_out
