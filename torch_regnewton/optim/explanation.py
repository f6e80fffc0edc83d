"""The part of `explain()` that says which engine runs, and why no better one does."""

from collections.abc import Collection, Iterable

from ..engines.select import ENGINES
from ..engines.state import Choice


def describe_choices(
    choice: Choice,
    curvature: str,
    why_differenced: str | None,
    warnings: Collection[str],
    used: Iterable[str],
) -> list[str]:
    kinds = {kind.name: kind for kind in ENGINES}
    if choice.engine not in kinds:
        return _warnings(warnings)
    last = kinds[choice.engine]
    engine = [f'Engine: {last.name}, with "{curvature}" curvature.', last.summary, choice.reason]
    if why_differenced:
        engine.append(f"Products come from differences of gradients, because {why_differenced}.")
    lowest = max(ENGINES.index(kinds[name]) for name in (last.name, *used) if name in kinds)
    declined = [
        f"- {kind.name}, for {kind.purpose}: {choice.declined[kind.name]}."
        for kind in ENGINES[:lowest]
        if kind.purpose and kind.name in choice.declined
    ]
    others = ["Not in use now:", "\n".join(declined)] if declined else []
    return [" ".join(filter(None, engine)), *others, *_warnings(warnings)]


def _warnings(warnings: Collection[str]) -> list[str]:
    firsts = sorted(f"- {message.partition('. ')[0].rstrip('.')}." for message in warnings)
    return ["Warnings:", "\n".join(firsts)] if firsts else []
