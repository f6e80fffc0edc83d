"""Put a run into torch's state dicts and pickles, and take it out again."""

import copy
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..engines.state import RunState
from ..linalg.operator import precise_dtype
from ..objective.call import is_number
from ..prox import describe_prox, restore_prox
from . import format1, format2
from .schema import FORMAT_VERSION, KEY, Plain, Record, read, read_run, write, write_run

Groups = Sequence[dict[str, Any]]


def pack(saved: Plain, run: RunState, optimizer: str, groups: Groups) -> Plain:
    """Make torch's state dict self-describing and loadable with `weights_only=True`.

    torch.distributed.checkpoint wants an entry for each trained parameter and no other, so the run
    goes under the first. It also loads only what a fresh optimizer has, but takes a tuple whole.
    """
    header = {"format_version": FORMAT_VERSION, "optimizer": optimizer, "shapes": _shapes(groups)}
    keys = [key for group in saved["param_groups"] for key in group["params"]]
    parameters = [p for group in groups for p in group["params"]]
    trained = [key for key, p in zip(keys, parameters) if p.requires_grad] or keys[:1]
    state: dict[Any, Any] = {key: {} for key in trained} | saved["state"]
    state = {key: copy.copy(entry) for key, entry in state.items() if key != KEY}
    own = _compacted(write_run(run))
    own |= {**header, "outline": _outline(own)}
    state |= {trained[0]: {**state[trained[0]], KEY: (own,)}} if trained else {KEY: own}
    for group in saved["param_groups"]:
        group["prox"] = describe_prox(group["prox"])
    return {**saved, "state": state}


def unpack(saved: Plain, optimizer: str, method_state: type[Any], groups: Groups) -> Plain:
    """Check that a state dict fits, and return a copy for torch to load."""
    try:
        return _unpack(saved, optimizer, method_state, groups)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(
            f"This state_dict is damaged ({type(error).__name__}: {error}). Load an earlier one, "
            "or only the model's state."
        ) from error


def _unpack(saved: Plain, optimizer: str, method_state: type[Any], groups: Groups) -> Plain:
    state, others = _take_run(saved.get("state", {}))
    if state is None:
        raise ValueError(
            f"This state_dict was not saved by {optimizer}. When switching from another optimizer, "
            "load only the model's state and start the optimizer afresh."
        )
    if state.get("format_version") == 1:
        state = format1.migrate_state(state)
    version = _checked_version(state.pop("format_version", None), "state_dict")
    if (saved_by := state.pop("optimizer")) != optimizer:
        raise ValueError(
            f"This state_dict was saved by {saved_by}. Load it into that, not {optimizer}."
        )
    if (shapes := state.pop("shapes")) != _shapes(groups):
        raise ValueError(
            f"This state_dict is for parameters of shapes {shapes}, by group, but the optimizer "
            f"has {_shapes(groups)}. Build it on the same model, with the same groups."
        )
    outline = state.pop("outline", None)
    is_whole = outline is None or outline == _outline(state)
    state = format2.migrate_run(state, optimizer) if version == 2 else state
    device = next((p.device for group in groups for p in group["params"]), torch.device("cpu"))
    run = read_run(_mapped(state, lambda tensor: _copy_on(device, tensor)), method_state)
    if not is_whole:
        raise TypeError("a part is missing, has another shape, or holds NaN")
    numbers = (old[key] for old in saved["param_groups"] for key in ("lr", "weight_decay"))
    if not all(map(is_number, numbers)):
        raise TypeError("lr or weight_decay is no number")
    restored = [
        {**current, **old, "prox": old["prox"] and restore_prox(old["prox"], current["prox"])}
        for old, current in zip(saved["param_groups"], groups)
    ]
    return {**saved, "state": {**others, KEY: write_run(run)}, "param_groups": restored}


def _take_run(entries: dict[Any, Any]) -> tuple[Plain | None, dict[Any, Any]]:
    """A copy of the run, and whatever a user has put beside it."""
    others = {key: copy.copy(entry) for key, entry in entries.items()}
    run = others.pop(KEY, None)  # where format 1 has it
    for entry in others.values():
        if isinstance(entry, dict) and KEY in entry:
            run = dict(entry.pop(KEY)[0])
    return run, {
        key: entry for key, entry in others.items() if not isinstance(entry, dict) or entry
    }


def _copy_on(device: torch.device, tensor: Tensor) -> Tensor:
    dtype = precise_dtype(device) if tensor.dtype == torch.float64 else tensor.dtype
    return tensor.to(dtype).to(device, copy=True)


def pack_pickle(
    attributes: Plain, run: RunState, options: Any, warned: set[str], seconds: float | None
) -> Plain:
    """Add ours to the other attributes of a pickle, in a form that names no internal class."""
    state = copy.copy(attributes["state"])
    state.pop(KEY, None)
    own: Plain = {
        "run": _compacted(write_run(run)),
        "options": write(options),
        "warned": sorted(warned),
    }
    own["seconds"] = seconds  # beside the run, so that a copy's state equals its original's
    return {**attributes, "state": state, KEY: {"format_version": FORMAT_VERSION, **own}}


def is_pickle(attributes: Plain) -> bool:
    """`load_state_dict` calls `__setstate__` too."""
    return KEY in attributes or format1.is_pickle(attributes)


def unpack_pickle(
    attributes: Plain, optimizer: str, method_state: type[Any], options: type[Record]
) -> tuple[Plain, Record, set[str], float | None]:
    """The attributes for torch to restore, and what else `pack_pickle` was given."""
    if format1.is_pickle(attributes):
        attributes = format1.migrate_pickle(attributes, optimizer)
    attributes = dict(attributes)
    own = attributes.pop(KEY)
    is_older = _checked_version(own["format_version"], "pickle") == 2
    run = format2.migrate_run(own["run"], optimizer) if is_older else own["run"]
    attributes["state"][KEY] = write_run(read_run(run, method_state))
    return attributes, read(options, own["options"]), set(own["warned"]), own.get("seconds")


def _checked_version(version: Any, container: str) -> int:
    """Format 1 has been turned into format 2 by now."""
    if version not in (2, FORMAT_VERSION):
        raise ValueError(
            f"This {container} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade torch_regnewton to load it."
        )
    return version


def _shapes(groups: Groups) -> list[list[list[int]]]:
    return [[list(p.shape) for p in group["params"]] for group in groups]


def _outline(run: Plain) -> int:
    """A checksum of all but the values, which frameworks may move and cast."""
    return zlib.crc32(repr(_structure(run)).encode())


def _structure(value: Any) -> Any:
    if isinstance(value, Tensor):
        return list(value.shape), bool(value.isnan().any())
    if isinstance(value, dict):
        return sorted((str(key), _structure(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return [*map(_structure, value)]
    return isinstance(value, str), value is None


def _compacted(plain: Plain) -> Plain:
    """A view would carry its whole storage into a file."""
    return _mapped(plain, lambda t: t.clone() if t.untyped_storage().nbytes() > t.nbytes else t)


def _mapped(value: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(value, Tensor):
        return convert(value)
    if isinstance(value, dict):
        return {key: _mapped(item, convert) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_mapped(item, convert) for item in value)
    return value
