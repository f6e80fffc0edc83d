"""Turn a run in format 2 into format 3, as plain data."""

import math
from typing import Any

Plain = dict[str, Any]
_NEWTON_WAIT = 120  # secant iterations before an exact step, which each lost turn doubled
_SQUARES_WAIT = 6  # Gauss-Newton iterations, whose cost the first wait was
_RULED_OUT = "it was ruled out earlier in the run"


def migrate_run(old: Plain, optimizer: str) -> Plain:
    run = dict(old)
    detours = run.pop("detours", None) or {}
    engines = {"trend": detours.get("trend")}
    if corners := detours.get("corners"):
        engines["corners"] = {"pairs": corners}
    if optimizer in ("RegNewton", "CubicNewton") and (state := run.get("method")) is not None:
        mixed, squares = state.get("mixed") or {}, state.get("squares") or {}
        engines |= {
            "closure-free": _pick(state, "forecast", "cornered"),
            "minibatch": _pick(state, "evidence", "minibatch"),
            "glm": _glm(state.get("logistic")),
            "least squares": _squares(squares),
            "secant": mixed.get("pace"),
        }
        turns = {
            "newton": _newton_turn(mixed.get("turns")),
            "least squares": _squares_turn(squares),
        }
        run["method"], run["choice"] = state.get("search"), {"turns": _present(turns)}
        run["curvature"] = {**run.get("curvature", {}), "secant": mixed.get("memory")}
    return run | {"engines": _present(engines)}


def _glm(old: Plain | None) -> Plain | None:
    if old is None:
        return None
    tuning = dict(old["tuning"])
    tuning["last_gain"] = tuning.pop("doubt")
    return old | {"tuning": tuning}


def _squares(old: Plain) -> Plain | None:
    """An iteration's cost is measured again at the first that follows."""
    if (first_wait := old.get("first_wait")) is None:
        return None
    if first_wait == math.inf:
        return {"ruled_out": _RULED_OUT}
    kept = _pick(old, "directions", "crawled", "damping", "scales", "plan")
    return kept | {"cost": first_wait / _SQUARES_WAIT or 1.0, "favoured": first_wait == 0}


def _squares_turn(old: Plain) -> Plain | None:
    if old.get("first_wait") in (None, math.inf):
        return None
    return _pick(old, "wait", "rival_rate", "gain", "cost") | {"lead": -old["lost"]}


def _newton_turn(old: Plain | None) -> Plain | None:
    """Its gains were differences of the loss, and are measured again as ratios."""
    if old is None:
        return None
    lead = min(old["lead"], 1)
    wait = 0 if old["newton_steps"] or lead > 0 else _NEWTON_WAIT * 2**-lead - old["waited"]
    return {"wait": wait, "lead": lead, "cost": old["cost"]}


def _pick(source: Plain, *names: str) -> Plain:
    return {name: source[name] for name in names if name in source}


def _present(parts: dict[str, Plain | None]) -> Plain:
    return {name: part for name, part in parts.items() if part}
