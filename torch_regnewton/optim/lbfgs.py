"""The keywords of torch's LBFGS. As there, they stand in the groups, and the first one counts."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from ..monitor.report import StepReport
from .arguments import check_choice, check_count

_DEFAULT_MAX_ITER = 20  # LBFGS's own


def given_keywords(**keywords: Any) -> dict[str, Any]:
    """Those that are not None, once checked."""
    given = {name: value for name, value in keywords.items() if value is not None}
    for name, value in given.items():
        if name == "line_search_fn":
            check_choice(name, value, ["strong_wolfe"])
        elif not name.startswith("tolerance"):
            check_count(name, int(value) if isinstance(value, float) and value >= 1 else value)
        elif isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"{name} must be a number, but is {value!r}.")
        elif math.isnan(value):
            raise ValueError(f"{name} must be a number, but is NaN.")
    return given


@dataclass(frozen=True)
class SolveLimits:
    max_iter: float | None
    max_eval: float | None
    tolerance_change: float | None

    @staticmethod
    def of(group: dict[str, Any]) -> "SolveLimits":
        return SolveLimits(*(group.get(each.name) for each in fields(SolveLimits)))

    @property
    def steps(self) -> int:
        return max(1, int(self.max_iter or _DEFAULT_MAX_ITER))

    def are_reached(self, calls: int, previous: StepReport | None, report: StepReport) -> bool:
        if self.max_eval is not None and calls >= self.max_eval:
            return True
        if self.tolerance_change is None or previous is None:
            return False
        return max(abs(report.loss - previous.loss), report.step_norm) < self.tolerance_change
