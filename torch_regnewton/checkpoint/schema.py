"""Format 3: what an optimizer keeps between steps, and how that is written as plain data."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass
from numbers import Real
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from ..curvature.choice import KINDS
from ..engines.select import ENGINES
from ..engines.state import RunState

Record = TypeVar("Record")
Plain = dict[str, Any]
Inner = list[tuple[str, Any, bool]]
"""A record's fields that hold records: name, class, and whether it is a dict of them."""

FORMAT_VERSION = 3

KEY = "regnewton"
"""The entry of `optimizer.state` that holds everything. All groups form one Newton system, and
torch leaves an entry that belongs to no parameter as it is, where it would cast the others. It is
plain data between steps too, since frameworks walk it to move its tensors."""


# The format. A field may be added with a default; to rename or drop one needs a migration. A record
# that is not listed is written under its own field names, so that a new one works at once.
FIELDS = {
    "RunState": "report method curvature closure history fingerprint rest engines choice "
    "iterations ending dtypes counters",
    "Choice": "engine declined turns reason",
    "Counters": "n_iter func_evals was_idle",
    "Turn": "wait lead rival_rate gain cost",
    "StepReport": "step loss grad_norm step_norm H damping trials hvps closure_calls "
    "min_curvature seconds status converged curvature start_loss rejections",
    "ClosureTraits": "inspected custom_functions differenced why_differenced own_gradient "
    "masked compared frozen_work trained_work operations detaches untapeable kernels "
    "own_streams runs_off differentiates",
    "RunHistory": "largest_loss largest_gradient largest_entry least_gradient idle_steps "
    "stalled_at vanished_loss misleading_gap look_is_due",
    "Fingerprint": "x_norm x_sum gradient_norm subgradient_norm loss rates",
    # Curvature.
    "CurvatureState": "memories diagonal cancels exact_steps secant",
    "LinearMemory": "ruled_out checks_passed softmax softmax_weight coarse_dtypes "
    "full_preconditioner coupled cause rivals",
    "SecantMemory": "positions pairs start seen next_fit next_survey",
    "SavedPairs": "vectors coupling",
    "Start": "blocks diagonal gains fields",
    "Field": "shape grid gains weights fits",
    "Block": "start rows columns transposed bias_start axes moments lookups bias_scale shape",
    # The engines.
    "ClosureFreeState": "forecast cornered",
    "Forecast": "gradient step_norm origin end loss slope bend retreats corners",
    "BatchesState": "evidence minibatch",
    "BatchEvidence": "gradient jump fallback largest_gradient erratic steady unchanged end "
    "fallback_loss gain careful step samples best_sample least_loss",
    "MinibatchState": "averages moments departure foreseen blind",
    "Departure": "keys x loss slope clipping",
    "Averages": "count mean_square grad_norm curvature weight loss calm unit plateau promises",
    "Promises": "promised fallen squares stretch",
    "Plateau": "factor span count total last",
    "Moments": "mean square unit count left right",
    "Factor": "basis values count shrinkage gain",
    "CornersState": "pairs",
    "CornerPairs": "steps responses smooth idle",
    "TrendState": "anchor steps",
    "GlmState": "refuted gap steps tuning cause by_autograd",
    "Tuning": "M detail last_gain rate draws whole_axes H",
    "SquaresState": "ruled_out cost favoured directions crawled H damping scales plan",
    "Plan": "signature sets",
    "SeparateState": "ruled_out axis H",
    "SecantState": "H owed unseen least_gradient",
    # The methods.
    "SearchState": "H tolerance penalty_slope",
    "AcceleratedCubicState": "L stage schedule",
    "CubicStage": "k estimate weight",
    "Estimate": "x0 v s A level least",
    "Schedule": "M lower_bound",
    "ScheduleState": "k_p stages_done",
    "AcceleratedRegularizedState": "L stage",
    "ProximalStage": "x0 v k B goal",
    "DampedState": "M decrement tau",
    "PathState": "M decrement gamma position",
    "PathPosition": "c t correction tangent",
    "DualState": "L stage",
    "DualStage": "x0 s v total average goal players positions",
}


def write(record: Any) -> Plain:
    """A record as a dict, and so for the records inside it."""
    names, inner = _layout(type(record))  # type: ignore[arg-type]
    values = vars(record)
    plain = {name: values[name] for name in names}
    return _converted(plain, inner, _write_part) if inner else plain


def _write_part(_: Any, part: Any) -> Plain:
    return write(part)


def read(kind: type[Record], plain: Plain) -> Record:
    names, inner = _layout(kind)  # type: ignore[arg-type]
    _require_known(plain, names)
    record = kind(**_converted(dict(plain), inner, read))
    for name, types in _simple_types(kind).items():  # type: ignore[arg-type]
        if not isinstance(value := getattr(record, name), types):
            raise TypeError(f"{name} is a {type(value).__name__}")
    return record


def write_run(run: RunState) -> Plain:
    plain = write(run)
    plain["method"] = run.method and write(run.method)
    plain["curvature"]["memories"] = _written_by_name(run.curvature.memories)
    plain["engines"] = _written_by_name(run.engines)
    return plain


def read_run(plain: Plain, method_state: type[Any]) -> RunState:
    method, curvature = plain.get("method"), plain.get("curvature", {})
    memories = _read_by_name({k.name: k.Memory for k in KINDS}, curvature.get("memories", {}))
    parts = {
        "method": None if method is None else read(method_state, method),
        "curvature": {**curvature, "memories": memories},
        "engines": _read_by_name({e.name: e.State for e in ENGINES}, plain.get("engines", {})),
    }
    return read(RunState, plain | parts)


def _written_by_name(records: dict[str, Any]) -> Plain:
    return {name: write(record) for name, record in records.items()}


def _read_by_name(kinds: dict[str, type[Any]], plain: Plain) -> dict[str, Any]:
    _require_known(plain, kinds)
    return {name: read(kinds[name], record) for name, record in plain.items()}


def _require_known(plain: Plain, names: Iterable[str]) -> None:
    if unknown := plain.keys() - names:
        raise ValueError(
            f"This state_dict holds {sorted(unknown)}, which this release does not know. Upgrade "
            "torch_regnewton to load it."
        )


@functools.cache
def _layout(kind: type[Any]) -> tuple[list[str], Inner]:
    listed, inner = FIELDS.get(kind.__name__), []
    for name, hint in get_type_hints(kind).items():
        if record := next(filter(is_dataclass, (hint, *get_args(hint))), None):
            inner.append((name, record, get_origin(hint) is dict))
    return listed.split() if listed else [each.name for each in fields(kind)], inner


@functools.cache
def _simple_types(kind: type[Any]) -> dict[str, tuple[type, ...]]:
    """What each field may be, where its annotation has only classes."""
    found = {}
    for name, hint in get_type_hints(kind).items():
        options = get_args(hint) if isinstance(hint, UnionType) else (hint,)
        classes = [get_origin(option) or option for option in options]
        if all(isinstance(each, type) and each is not Any for each in classes):
            found[name] = tuple(Real if each in (int, float) else each for each in classes)
    return found


def _converted(values: Plain, inner: Inner, convert: Callable[[Any, Any], Any]) -> Plain:
    for name, kind, several in inner:
        if (value := values.get(name)) is None:
            continue
        if several:
            values[name] = {key: convert(kind, item) for key, item in value.items()}
        else:
            values[name] = convert(kind, value)
    return values
