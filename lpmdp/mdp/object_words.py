"""A user's own states and actions in words, for a reader who does not know Python.

`State(wear=2, spares=0)` reads "wear 2, spares 0". The words are only for people. JSON, CSV and fingerprints keep the
labels of `labels.py`, which programs read back.
"""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

import numpy as np

from lpmdp.base.words import figure

# This many significant digits hide the rounding error of sums such as 0.1 + 0.2.
_DIGITS = 12
# A shorter name of an argument, such as `s`, would tell a reader nothing.
_SHORTEST_NAME = 3


def name_arguments(function: Callable[..., Any]) -> tuple[str | None, str | None]:
    """Return what a function calls its first two arguments, the state and the action, where those names are words."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return None, None
    names = [
        parameter.name.replace("_", " ").strip()
        for parameter in parameters
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]
    state, action, *_ = [name if len(name) >= _SHORTEST_NAME else None for name in [*names, "", ""]]
    return state, action


def fields_of(item: Any) -> dict[str, Any]:
    """Return the fields of a named tuple or a dataclass by name. Any other object has none."""
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    if isinstance(item, tuple):
        return {name: getattr(item, name) for name in getattr(item, "_fields", ())}
    return {}


def describe_objects(objects: Sequence[Any]) -> list[str] | None:
    """Describe each object in words that differ from all the others, or return None if that cannot be done."""
    words = [_describe_object(item) for item in objects]
    if len({type(item) for item in objects if fields_of(item)}) > 1:
        # The class then carries a meaning, as it does in `Repair(part=1)` and `Replace(part=1)`.
        words = [
            f"{type(item).__name__} {text}" if fields_of(item) and _has_parts(item) else text
            for item, text in zip(objects, words, strict=True)
        ]
    return words if len(set(words)) == len(words) else None


def describe_field(value: Any) -> str:
    """Describe the value of one field. A value that has parts of its own is put in brackets."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if value is None:
        return "none"
    if isinstance(value, float):
        return figure(value, _DIGITS)
    words = _describe_object(value)
    return f"({words})" if _has_parts(value) and value != () and value != frozenset() else words


def _has_parts(item: Any) -> bool:
    return not _has_own_text(item) and (isinstance(item, tuple | frozenset) or bool(fields_of(item)))


def _has_own_text(item: Any) -> bool:
    """Return whether the object's class says how it is to be printed, as text and numbers do too."""
    return any("__str__" in vars(base) for base in type(item).__mro__ if base is not object)


def _describe_object(item: Any) -> str:
    if isinstance(item, Enum) and str(item) == f"{type(item).__name__}.{item.name}":
        return item.name
    if not _has_parts(item):
        return str(item)
    if fields := fields_of(item):
        return ", ".join(f"{name.replace('_', ' ')} {describe_field(value)}" for name, value in fields.items())
    parts = [describe_field(part) for part in item]
    if isinstance(item, frozenset):
        return " and ".join(sorted(parts)) or "none"
    return " / ".join(parts) or "none"
