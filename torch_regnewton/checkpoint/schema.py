"""Format 2: what an optimizer keeps between steps, and how that is written as plain data."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from ..curvature.choice import KINDS, CurvatureState
from ..iteration.precision import Fingerprint, RunHistory
from ..methods.driver import Detours
from ..monitor.report import StepReport
from ..objective.traits import ClosureTraits

Record = TypeVar("Record")
Plain = dict[str, Any]
Inner = list[tuple[str, Any, bool]]
"""A record's fields that hold records: name, class, and whether it is a dict of them."""

FORMAT_VERSION = 2

KEY = "regnewton"
"""The entry of `optimizer.state` that holds everything. All groups form one Newton system, and
torch leaves an entry that belongs to no parameter as it is, where it would cast the others. It is
plain data between steps too, since frameworks walk it to move its tensors."""


@dataclass(frozen=True)
class RunState:
    """Everything that one step hands to the next."""

    report: StepReport | None = None
    method: Any = None
    """The method's own state; None before it has any."""
    curvature: CurvatureState = field(default_factory=CurvatureState)
    closure: ClosureTraits = field(default_factory=ClosureTraits)
    history: RunHistory = field(default_factory=RunHistory)
    fingerprint: Fingerprint | None = None
    rest: str | None = None
    """The status that holds until the objective or the parameters change."""
    detours: Detours = field(default_factory=Detours)


# The format. A field may be added with a default; to rename or drop one needs a migration. A record
# that is not listed is written under its own field names, so that a new one works at once.
FIELDS = {
    "RunState": "report method curvature closure history fingerprint rest detours",
    "Detours": "corners trend",
    "Trend": "anchor steps",
    "CornerState": "steps responses smooth idle",
    "StepReport": "step loss grad_norm step_norm H damping trials hvps closure_calls "
    "min_curvature seconds status converged curvature",
    "ClosureTraits": "inspected custom_functions differenced own_gradient masked compared "
    "frozen_work trained_work untapeable",
    "RunHistory": "largest_loss largest_gradient largest_entry least_gradient idle_steps "
    "stalled_at vanished_loss",
    "Fingerprint": "x_norm x_sum gradient_norm subgradient_norm loss",
    # Curvature.
    "CurvatureState": "memories diagonal cancels exact_steps",
    "LinearMemory": "ruled_out checks_passed softmax softmax_weight coarse_dtypes "
    "full_preconditioner",
    # RegNewton and CubicNewton.
    "AdaptiveState": "search forecast evidence minibatch mixed squares logistic cornered",
    "LogisticState": "refuted gap steps tuning",
    "Tuning": "M detail doubt rate draws whole_axes",
    "SquaresState": "first_wait wait lost rival_rate iterations gain cost directions crawled "
    "damping scales plan",
    "Plan": "signature sets",
    "MixedState": "memory turns pace",
    "Pace": "H owed unseen least_gradient",
    "Turns": "lead waited rate newton_steps on_trial gain cost",
    "SecantMemory": "positions pairs start seen next_fit next_survey",
    "SavedPairs": "vectors coupling",
    "Start": "blocks diagonal gains",
    "Block": "start rows columns transposed bias_start axes moments lookups bias_scale",
    "SearchState": "H tolerance penalty_slope",
    "Forecast": "gradient step_norm origin end loss slope bend retreats corners",
    "BatchEvidence": "gradient jump fallback largest_gradient erratic steady unchanged end "
    "fallback_loss gain careful step",
    "MinibatchState": "averages moments departure foreseen blind",
    "Departure": "keys x loss slope clipping",
    "Averages": "count mean_square grad_norm curvature weight loss calm unit plateau",
    "Plateau": "factor span count total last",
    "Moments": "mean square unit count left right",
    "Factor": "basis values count shrinkage gain",
    # The other methods.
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
    if unknown := plain.keys() - names:
        raise ValueError(
            f"This state_dict holds {sorted(unknown)}, which this release does not know. Upgrade "
            "torch_regnewton to load it."
        )
    return kind(**_converted(dict(plain), inner, read))


def write_run(run: RunState) -> Plain:
    plain = write(run)
    plain["method"] = run.method and write(run.method)
    plain["curvature"]["memories"] = {
        name: write(memory) for name, memory in run.curvature.memories.items()
    }
    return plain


def read_run(plain: Plain, method_state: type[Any]) -> RunState:
    method, curvature = plain.get("method"), plain.get("curvature", {})
    kinds = {kind.name: kind.Memory for kind in KINDS}
    memories = {name: read(kinds[name], m) for name, m in curvature.get("memories", {}).items()}
    method = None if method is None else read(method_state, method)
    curvature = {**curvature, "memories": memories}
    return read(RunState, {**plain, "method": method, "curvature": curvature})


@functools.cache
def _layout(kind: type[Any]) -> tuple[list[str], Inner]:
    listed, inner = FIELDS.get(kind.__name__), []
    for name, hint in get_type_hints(kind).items():
        if record := next(filter(is_dataclass, (hint, *get_args(hint))), None):
            inner.append((name, record, get_origin(hint) is dict))
    return listed.split() if listed else [each.name for each in fields(kind)], inner


def _converted(values: Plain, inner: Inner, convert: Callable[[Any, Any], Any]) -> Plain:
    for name, kind, several in inner:
        if (value := values.get(name)) is None:
            continue
        if several:
            values[name] = {key: convert(kind, item) for key, item in value.items()}
        else:
            values[name] = convert(kind, value)
    return values
