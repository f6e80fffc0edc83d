"""Checking a group's `prox`, and taking it through a `state_dict`."""

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ..linalg.operator import precise_dtype
from .custom import CustomTerm, Prox
from .sets import Ball, Box, Simplex
from .sparsity import L1, GroupL1
from .term import Term, numbers

_BUILT_IN: dict[str, Any] = {kind.__name__: kind for kind in (L1, GroupL1, Box, Ball, Simplex)}


def bind(prox: Any, parameter: Tensor) -> Term:
    if parameter.is_complex():
        raise ValueError(
            "prox needs real parameters; move complex ones to a group without it, or store their "
            "real and imaginary parts in a real tensor"
        )
    # A subclass may have changed ψ, so only its two public methods can be trusted.
    if type(prox) in _BUILT_IN.values():
        return prox.bind(parameter)
    if isinstance(prox, type) or not isinstance(prox, Prox):
        raise TypeError(
            "prox must be None, L1(...), GroupL1(...), Box(...), Ball(...), Simplex(), or an "
            f"object with the methods value(x) and prox(x, step), not {prox!r}"
        )
    return CustomTerm(prox)


@torch.no_grad()
def check_prox(prox: object, parameter: Tensor) -> None:
    """Raise TypeError or ValueError unless `prox` can be applied to `parameter`."""
    term = bind(prox, parameter)
    if isinstance(term, CustomTerm) and parameter.numel():
        term.value(term.project(parameter.detach().to(precise_dtype(parameter.device))))


def describe_prox(prox: Any) -> dict[str, Any] | None:
    """Plain data, which `torch.load(weights_only=True)` accepts."""
    if prox is None:
        return None
    if type(prox) not in _BUILT_IN.values():
        return {"kind": type(prox).__name__, "arguments": None}
    arguments = {each.name: _plain(getattr(prox, each.name)) for each in fields(prox) if each.init}
    return {"kind": type(prox).__name__, "arguments": arguments}


def restore_prox(saved: dict[str, Any] | None, current: Any) -> Any:
    """Undo `describe_prox`. The user's own prox is not saved, so `current` stands in for it."""
    if saved is None:
        return None
    if saved["arguments"] is not None:
        return _BUILT_IN[saved["kind"]](**saved["arguments"])
    if current is None or type(current) in _BUILT_IN.values():
        raise ValueError(
            f"the state was saved with your own prox, a {saved['kind']}, which a state_dict cannot "
            "hold; construct the optimizer with that prox before loading"
        )
    return current


def _plain(value: object) -> object:
    if value is None or type(value) in (int, float):
        return value
    if isinstance(value, tuple | list) and all(type(each) is int for each in value):
        return tuple(value)
    return numbers(value, "a prox's argument").clone()
