"""Checks of what the path and the estimators are told."""

import math
from numbers import Integral, Real
from typing import Any

from ..optim.arguments import check_count, check_flag, check_number
from .inputs import as_tensor
from .table import Settings


def check_settings(
    fit_intercept: Any, tol: Any, max_iter: Any, device: Any, process_group: Any
) -> Settings:
    return Settings(
        check_flag("fit_intercept", fit_intercept),
        check_number("tol", tol, zero_allowed=True),
        0
        if isinstance(max_iter, Integral) and max_iter == 0
        else check_count("max_iter", max_iter),
        device,
        process_group,
    )


def check_C(C: Any) -> float:
    return math.inf if isinstance(C, Real) and float(C) == math.inf else check_number("C", C)


def check_Cs(Cs: Any) -> list[float]:
    values = as_tensor(list(Cs) if hasattr(Cs, "__next__") else Cs, "Cs")
    numbers = [float(C) for C in values.reshape(-1).tolist()]
    if values.dim() > 1 or not numbers or not all(C > 0 for C in numbers):
        raise ValueError(f"Cs must be positive, or inf for no penalty, but is {Cs!r}.")
    return numbers


def check_l1_ratio(l1_ratio: Any) -> float:
    if not isinstance(l1_ratio, Real) or not 0 <= float(l1_ratio) <= 1:
        raise ValueError(f"l1_ratio must be from 0 (L2) to 1 (L1), but is {l1_ratio!r}.")
    return float(l1_ratio)


def check_smoothing(smoothing: Any) -> float:
    if not isinstance(smoothing, Real) or not 0 <= float(smoothing) <= 1:
        raise ValueError(f"label_smoothing must be from 0 to 1, but is {smoothing!r}.")
    return float(smoothing)
