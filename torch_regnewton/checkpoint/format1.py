"""Turn the state dicts and pickles of release 1 into format 2, as plain data."""

import sys
from typing import Any

Plain = dict[str, Any]

_HISTORY = {"loss": "largest_loss", "gradient": "largest_gradient", "x": "largest_entry"}
_FINGERPRINT = ("x_norm", "x_sum", "gradient_norm", "subgradient_norm", "loss")
_CLOSURE = ("inspected", "custom_functions", "differenced")
_OPTIONS = {
    f"_{name}": name
    for name in ("geometry", "solver", "loggers", "search", "minibatch", "restart", "operator")
} | {"_given_H": "H", "_M": "M", "_adaptive": "adaptive"}


class Schedule:
    """Holds the attributes of a pickled `optim.schedule.Schedule`."""


# Pickles name that module, which is gone.
sys.modules[__name__.partition(".")[0] + ".optim.schedule"] = sys.modules[__name__]


def migrate_state(old: Plain) -> Plain:
    header = {"format_version": 2, "optimizer": old["method"], "shapes": old["shapes"]}
    return _run(old, old["method"]) | header


def is_pickle(attributes: Plain) -> bool:
    return "_settings" in attributes and "_constructed" in attributes and "_session" in attributes


def migrate_pickle(old: Plain, optimizer: str) -> Plain:
    attributes = dict(old)
    settings = attributes.pop("_settings")
    options = {"tuned": settings.tuned, "low_memory": settings.low_memory}
    options |= {new: attributes.pop(name) for name, new in _OPTIONS.items() if name in old}
    if "search" in options:
        options["curvature"] = "gauss-newton" if settings.gauss_newton else "hessian"
    if schedule := attributes.pop("_schedule", None):
        options["schedule"] = {"M": schedule._M, "lower_bound": schedule._lower_bound}
    del attributes["_session"], attributes["_constructed"]
    run = _run(attributes["state"].pop("regnewton", {}), optimizer)
    own = {"run": run, "options": options, "warned": attributes.pop("_warned")}
    return {**attributes, "regnewton": {"format_version": 2, **own}}


def _run(old: Plain, optimizer: str) -> Plain:
    own, findings = dict(old.get("own", {})), dict(old.get("findings", {}))
    closure = _take(findings, *_CLOSURE)
    linear = _renamed(findings, {"precision": "coarse_dtypes"})
    linear["ruled_out"] = not linear.pop("linear", True)
    fingerprint = old.get("fingerprint")
    return {
        "report": old.get("report"),
        "curvature": {"memories": {"linear": linear}, **_take(own, "diagonal")},
        "method": _method(own, optimizer),
        "closure": closure,
        "history": _renamed(old.get("scales", {}), _HISTORY),
        "fingerprint": fingerprint and dict(zip(_FINGERPRINT, fingerprint)),
        "rest": old.get("rest"),
    }


def _method(own: Plain, optimizer: str) -> Plain:
    if optimizer not in ("RegNewton", "CubicNewton"):
        if schedule := _take(own, "k_p", "stages_done"):
            own["schedule"] = schedule
        return _renamed(own, {"H": "L", "place": "position"})
    forecast = _take(own, "expected_gradient", "step_norm")
    return {
        "forecast": _renamed(forecast, {"expected_gradient": "gradient"}) or None,
        "evidence": own.pop("changes", {}),
        "minibatch": own.pop("minibatch", None),
        "search": own,
    }


def _take(source: Plain, *names: str) -> Plain:
    return {name: source.pop(name) for name in names if name in source}


def _renamed(source: Plain, names: dict[str, str]) -> Plain:
    return {names.get(name, name): value for name, value in source.items()}
