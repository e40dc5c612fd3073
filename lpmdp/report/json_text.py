"""The text of `json.dumps(data, indent=1)`, a piece at a time.

With an indent, the standard library encodes every value in Python, which is too slow for a policy with millions of
rows. Here its compiled encoder takes a whole batch of a list or of a column at once.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lpmdp.base.outline import Table, to_json_data

# A batch of this many rows spreads the cost of a call, and its text stays within the processor's cache.
_BATCH = 4096
_SCALARS = {str, int, float, bool, type(None)}


def encode(data: Any, depth: int = 0) -> Iterator[str]:
    """Yield the text of what `to_json_data` returns, with or without `keep_bulk`."""
    closing = "\n" + " " * depth
    indent = closing + " "
    if isinstance(data, Mapping) and data:
        for position, (name, member) in enumerate(data.items()):
            yield f"{',' if position else '{'}{indent}{json.dumps(name)}: "
            yield from encode(member, depth + 1)
        yield closing + "}"
    elif isinstance(data, list | np.ndarray | Table):
        for first in range(0, len(data), _BATCH):
            yield ("," if first else "[") + indent
            yield from _encode_items(data, slice(first, first + _BATCH), depth + 1)
        yield closing + "]" if len(data) else "[]"
    else:
        yield json.dumps(data, allow_nan=False)


def _encode_items(data: list[Any] | np.ndarray | Table, batch: slice, depth: int) -> Iterator[str]:
    """Yield the text of a batch of an array's items, with the separators between them."""
    separator = ",\n" + " " * depth
    if isinstance(data, Table):
        columns = {name: _convert_column(column[batch]) for name, column in data.columns.items()}
        items = None if all(map(_are_scalars, columns.values())) else Table("", columns).records()
    else:
        items = data[batch].tolist() if isinstance(data, np.ndarray) else data[batch]
        columns = _as_columns(items)

    if items is None or (columns and all(map(_are_scalars, columns.values()))):
        yield separator.join(_encode_rows(columns, depth))
    elif _are_scalars(items):
        yield _join_scalars(items, separator)
    else:
        for position, item in enumerate(items):
            yield separator if position else ""
            yield from encode(item, depth)


def _convert_column(column: Sequence[Any]) -> list[Any]:
    """Convert part of a table's column to JSON data, with no call for each cell where the cells are of one kind."""
    types = set(map(type, column))
    if types <= _SCALARS - {float}:
        return list(column)
    return list(to_json_data(np.array(column) if types == {float} else list(column)))


def _as_columns(items: list[Any]) -> dict[str, list[Any]]:
    """Return the columns of objects that have the same members in the same order, or else no columns."""
    if set(map(type, items)) != {dict} or len(set(map(tuple, items))) > 1:
        return {}
    return {name: [item[name] for item in items] for name in items[0]}


def _are_scalars(items: list[Any]) -> bool:
    return set(map(type, items)) <= _SCALARS


def _join_scalars(items: list[Any], separator: str) -> str:
    return json.dumps(items, separators=(separator, ": "), allow_nan=False)[1:-1]


def _encode_rows(columns: Mapping[str, list[Any]], depth: int) -> Iterator[str]:
    """Return the text of an object for each row. JSON escapes a line break in a text, so one can separate the cells."""
    closing = "\n" + " " * depth
    members = [f"{closing} {json.dumps(name).replace('%', '%%')}: %s" for name in columns]
    template = "{" + ",".join(members) + closing + "}"
    cells = [_join_scalars(column, "\n").split("\n") for column in columns.values()]
    return (template % row for row in zip(*cells, strict=True))
