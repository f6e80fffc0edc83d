"""torch's private parts are in one module, and a run does without any of them."""

import ast
import re
import warnings
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from helpers import classification, closure_for, gradient_norm, linear, network

import torch_regnewton as rn
from torch_regnewton.objective import torch_compat

PACKAGE = Path(rn.__file__).parent
X, y = classification()


def test_no_other_module_patches_torch_or_reads_its_private_parts():
    trees = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
    nodes = [(path.name, node) for path, tree in trees.items() for node in ast.walk(tree)]
    ours = {node.name for _, node in nodes if isinstance(node, ast.FunctionDef)}
    for _, node in nodes:
        if isinstance(getattr(node, "ctx", None), ast.Store):
            ours.add(getattr(node, "attr", getattr(node, "id", None)))

    def is_private(node):
        if isinstance(node, ast.Attribute):
            hidden = re.fullmatch(r"_[^_].*|__code__|f_back|get_objects|variable", node.attr)
            return hidden and node.attr not in ours
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            names = [getattr(argument, "value", None) for argument in node.args[1:2]]
            reads = node.func.id == "getattr" and str(names[0]).startswith(("_s", "_r", "_i"))
            return reads or node.func.id in ("setattr", "replaced", "Tap")
        return isinstance(node, ast.ImportFrom) and "._" in (node.module or "")

    # The first format's pickles hold private attributes of our own.
    assert {name for name, node in nodes if is_private(node)} == {
        "torch_compat.py",
        "sklearn_compat.py",
        "format1.py",
    }


def test_the_manual_lists_every_patch_and_private_part():
    source = Path(torch_compat.__file__).read_text("utf-8")
    page = (PACKAGE.parent / "docs/architecture.md").read_text("utf-8")
    names = re.findall(r'(?:_private|Tap|replaced)\([\w.(), ]+?, f?"(\w+)', source)
    assert len(names) > 15 and [name for name in names if name not in page] == []


@pytest.mark.parametrize(
    "missing",
    [
        *("_saved_", "_raw_saved_", "_input_metadata", "variable", "_version"),
        *(
            "_foreach_copy_",
            "_backward_hooks",
            "next_id",
            "hooks_dict_ref",
            "_functorch",
            "__code__",
        ),
    ],
)
def test_a_missing_part_costs_only_speed_and_is_named(missing, monkeypatch, request):
    def without(owner, name, *default):
        return default[0] if name.startswith(missing) else getattr(owner, name, *default)

    for cached in torch_compat._report_missing, torch_compat._backward_consults_modes:
        cached.cache_clear()
        request.addfinalizer(cached.cache_clear)
    monkeypatch.setattr(torch_compat, "getattr", without, raising=False)
    scale = torch.ones(3, dtype=X.dtype, requires_grad=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for model, extra, loss_of, options in [
            (linear(), [], lambda z: F.cross_entropy(z, y), {}),
            (linear(), [], lambda z: F.cross_entropy(z, y), {"tuned": False}),
            (network(), [], lambda z: F.cross_entropy(z, y), {}),
            (linear(), [scale], lambda z: F.mse_loss(z.tanh() * scale, X[:, :3]), {}),
        ]:
            parameters, loss = [*model.parameters(), *extra], lambda: loss_of(model(X))  # noqa: B023
            optimizer = rn.RegNewton(parameters, weight_decay=0.03, **options)
            optimizer.step(closure_for(optimizer, loss))
            assert optimizer.minimize(closure_for(optimizer, loss)).converged
            assert gradient_norm(loss, parameters, 0.03) < 1e-9
    messages = {str(warning.message) for warning in caught}
    assert messages and all(f"lacks the private part {missing}" in text for text in messages)
