"""An argument that several classes take is described once, and `help` shows it for each."""

import inspect
import re
from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)

_SECTION = re.compile(r"^Args:\n((?: {4}.*\n)+)", re.MULTILINE)
_ENTRY = re.compile(r"^ {4}(\w+): .*\n(?: {8}.*\n)*", re.MULTILINE)


def other_arguments_as_in(source: type) -> Callable[[Class], Class]:
    """Complete the `Args:` of a class's docstring from `source`, in the order of its signature."""

    def complete(kind: Class) -> Class:
        if kind.__doc__ is not None:  # `python -OO` drops docstrings
            entries = _entries(source) | _entries(kind)
            section = "".join(entries[name] for name in inspect.signature(kind).parameters)
            kind.__doc__ = _SECTION.sub(lambda _: f"Args:\n{section}", _text(kind))
        return kind

    return complete


def _text(kind: type) -> str:
    return f"{inspect.getdoc(kind)}\n"


def _entries(kind: type) -> dict[str, str]:
    (section,) = _SECTION.findall(_text(kind))
    return {entry[1]: entry[0] for entry in _ENTRY.finditer(section)}
