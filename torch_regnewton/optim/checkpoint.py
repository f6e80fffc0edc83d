"""The saved form of an optimizer: plain data with a format version."""

import copy
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..prox import describe_prox, restore_prox

FORMAT_VERSION = 1

KEY = "regnewton"
"""The entry of `optimizer.state` that holds everything. All groups form one Newton system, and
torch leaves an entry that belongs to no parameter as it is, where it would cast the others."""

State = dict[str, Any]
"""Numbers, strings, tensors, and lists and dicts of them. Values are replaced, never changed."""


def pack(saved: dict[str, Any], method: str, groups: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Make torch's state dict self-describing and loadable with `weights_only=True`."""
    header = {"format_version": FORMAT_VERSION, "method": method, "shapes": _shapes(groups)}
    saved["state"] = {**saved["state"], KEY: {**saved["state"].get(KEY, {}), **header}}
    for group in saved["param_groups"]:
        if group["prox"] is not None:
            group["prox"] = describe_prox(group["prox"])
    return saved


def unpack(saved: dict[str, Any], method: str, groups: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Check that a state dict fits, and return a copy for torch to load."""
    if KEY not in saved.get("state", {}):
        raise ValueError(
            f"This state_dict was not saved by {method}. When switching from another optimizer, "
            "load only the model's state and start the optimizer afresh."
        )
    state = dict(saved["state"][KEY])
    version = state.pop("format_version", None)
    if version != FORMAT_VERSION:
        raise ValueError(
            f"This state_dict has format version {version}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade torch_regnewton to load it."
        )
    if (saved_by := state.pop("method")) != method:
        raise ValueError(
            f"This state_dict was saved by {saved_by}. Load it into that, not {method}."
        )
    if (shapes := state.pop("shapes")) != _shapes(groups):
        raise ValueError(
            f"This state_dict is for parameters of shapes {shapes}, by group, but the optimizer "
            f"has {_shapes(groups)}. Build it on the same model, with the same groups."
        )
    device = next(p.device for group in groups for p in group["params"])
    restored = [
        {**old, "prox": old["prox"] and restore_prox(old["prox"], current["prox"])}
        for old, current in zip(saved["param_groups"], groups)
    ]
    return {**saved, "state": {KEY: _copied_to(state, device)}, "param_groups": restored}


def _shapes(groups: Sequence[dict[str, Any]]) -> list[list[list[int]]]:
    return [[list(p.shape) for p in group["params"]] for group in groups]


def _copied_to(value: Any, device: Any) -> Any:
    if isinstance(value, Tensor):
        return value.to(device, copy=True)
    if isinstance(value, dict):
        return {key: _copied_to(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_copied_to(item, device) for item in value)
    return copy.copy(value)
