"""The arguments that the optimizers share, and their checks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from torch import Tensor

from ..linalg.operator import MAX_DENSE_SIZE
from ..monitor.report import Logger
from ..objective.layout import real_size
from ..objective.replicas import SHARDED_MESSAGE, is_sharded
from ..prox import check_prox

# Other unknown keys are left alone, since schedulers and frameworks keep their own in a group.
_NOT_PER_GROUP = ("H", "M", "search", "geometry", "curvature", "solver")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that hold for all groups. A pickle keeps them under these names."""

    geometry: Any = "euclidean"
    solver: str = "auto"
    tuned: bool = True
    low_memory: bool = False
    loggers: Sequence[Logger] = ()

    def __post_init__(self) -> None:
        check_flag("tuned", self.tuned)
        check_flag("low_memory", self.low_memory)


@dataclass(frozen=True, kw_only=True)
class RestartOptions(Options):
    """For the methods with momentum."""

    H: float | None
    restart: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("restart", self.restart)


def check_H(H: Any) -> float | None:
    return None if H is None else check_number("H", H)


def geometry_for(H: float | None, geometry: Any) -> Any:
    """A given L is meant in a norm that the user knows."""
    return "euclidean" if H is not None and geometry == "auto" else geometry


def check_number(name: str, value: Any, *, zero_allowed: bool = False) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    bound = "zero or more" if zero_allowed else "above zero"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, {bound}, but is {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero_allowed):
        raise ValueError(f"{name} must be finite and {bound}, but is {value!r}.")
    return number


def check_count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, 1 or more, but is {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{name} must be 1 or more, but is {value!r}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return value


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not (isinstance(value, str) and value in choices):
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
    return value


def check_loggers(logger: Any) -> list[Logger]:
    loggers = [] if logger is None else logger if isinstance(logger, list | tuple) else [logger]
    if not all(map(callable, loggers)):
        raise TypeError(
            f"logger must be a callable that takes a StepReport, or a list of them, but is "
            f'{logger!r}. For TensorBoard, pass TensorBoardLogger("runs/name").'
        )
    return list(loggers)


def check_group(group: dict[str, Any], name: str, defaults: dict[str, Any]) -> None:
    for option in _NOT_PER_GROUP:
        if option not in defaults and group.get(option):
            raise ValueError(
                f"A parameter group of {name} cannot set {option!r}: all groups form one Newton "
                f"system. Groups may set {', '.join(map(repr, defaults))}."
            )
    if isinstance(group["lr"], Tensor) and group["lr"].numel() != 1:
        raise ValueError("Tensor lr must be 1-element. Give other rates their own groups.")
    check_flag("maximize", group.get("maximize", False))
    check_number("lr", group["lr"], zero_allowed=True)
    check_number("weight_decay", group["weight_decay"], zero_allowed=True)
    for parameter in group["params"]:
        if is_sharded(parameter):
            raise ValueError(SHARDED_MESSAGE)
        if group["prox"] is not None:
            check_prox(group["prox"], parameter)


def check_one_direction(groups: Sequence[dict[str, Any]], name: str) -> None:
    if len({bool(group.get("maximize")) for group in groups}) > 1:
        raise ValueError(
            f"All parameter groups of {name} must agree on 'maximize', since they form one Newton "
            "system. For a game between them, use DualNewton."
        )


def check_dense_size(parameters: Sequence[Tensor]) -> None:
    size = sum(real_size(p) for p in parameters if p.requires_grad)
    if size > MAX_DENSE_SIZE:
        raise ValueError(
            f'solver="dense" is limited to {MAX_DENSE_SIZE} parameters, but there are {size}. '
            'Use solver="auto", which never forms the Hessian at this size.'
        )
