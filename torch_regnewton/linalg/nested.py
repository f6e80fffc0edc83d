"""Lists, tuples and dicts of tensors."""

from collections.abc import Callable
from typing import Any


def mapped(item: Any, convert: Callable[[Any], Any]) -> Any:
    if type(item) in (list, tuple):
        return type(item)(mapped(part, convert) for part in item)
    if type(item) is dict:
        return {key: mapped(part, convert) for key, part in item.items()}
    return convert(item)
