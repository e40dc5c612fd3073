"""The outline of a result: its sentences, tables and charts as plain data.

Results and problem kinds build these objects. The writers of text, pages, workbooks and figures only read them, so no
writer needs to know a kind. All text is literal, and is never interpreted as markup.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, Literal

import numpy as np

from lpmdp.base.arrays import Floats, nearest_points
from lpmdp.base.version import versions

# A longer table would take too much memory as a list of dictionaries, so it is kept as arrays.
MOST_RECORDS = 400_000
# Converting this many rows at a time spreads the cost of slicing the arrays.
_BATCH = 10_000
# A page holds a summary for each stop of its slider, so the number of evenly spaced stops is limited.
_EVEN_STOPS = 40
# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")

Json = dict[str, Any]
"""A JSON object."""
Numbers = Sequence[float] | Floats


@dataclass(frozen=True)
class Table:
    """Named columns of numbers, text or None. `units` gives the unit of each column that has one.

    `labels` gives the words that a page or the terminal shows in place of a column's name, such as "age" for `state`.
    """

    title: str
    columns: Mapping[str, Any]
    units: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_rows(
        cls, title: str, rows: Sequence[Mapping[str, object]], units: Mapping[str, str] | None = None
    ) -> "Table":
        """Build a table from a dictionary for each row. A row that lacks a column gets None there."""
        names = dict.fromkeys(name for row in rows for name in row)
        return cls(title, {name: [row.get(name) for row in rows] for name in names}, units or {})

    def with_labels(self, labels: Mapping[str, str]) -> "Table":
        """Return the same table, with these words shown above the columns that they name."""
        return replace(self, labels={**self.labels, **labels})

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    @property
    def headers(self) -> list[str]:
        return [f"{name} ({unit})" if (unit := self.units.get(name)) else name for name in self.columns]

    def rows(self, most: int | None = None) -> list[tuple[object, ...]]:
        """Return the rows, or only the first `most` of them."""
        return list(zip(*(column[:most] for column in self.columns.values()), strict=True))

    def records(self) -> list[Json]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows()]


class Records(Sequence[Json]):
    """A sequence of dictionaries that are made on demand from a table whose columns are arrays."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: Any) -> Any:
        rows = [index] if isinstance(index, int) else index
        columns = {name: column[rows].tolist() for name, column in self.table.columns.items()}
        records = Table("", columns).records()
        return records[0] if isinstance(index, int) else records

    def __iter__(self) -> Iterator[Json]:
        for first in range(0, len(self), _BATCH):
            yield from self[first : first + _BATCH]


def records_of(columns: Mapping[str, Any]) -> Sequence[Json]:
    """Convert arrays to a dictionary for each row. The result is a list, unless it would be very long."""
    records = Records(Table("", columns))
    return list(records) if len(records) <= MOST_RECORDS else records


@dataclass(frozen=True)
class Section:
    """A titled part of a report.

    If `detail` is true, the terminal omits the section. If `sortable` is true, its table can be sorted and filtered
    on a page.
    """

    title: str
    lines: Sequence[str] = ()
    table: Table | None = None
    detail: bool = False
    sortable: bool = False


def versions_section() -> Section:
    return Section("Versions", [", ".join(f"{name} {version}" for name, version in versions().items())], detail=True)


@dataclass(frozen=True)
class Outline:
    """A result in words. `lead` gives the decision and its cost, and `steps` expand on the first line of `lead`."""

    title: str
    lead: Sequence[str]
    sections: Sequence[Section] = ()
    warnings: Sequence[str] = ()
    steps: Sequence[str] = ()
    least_digits: int = 0
    """Tables show at least this many significant digits, for a result whose numbers differ only in later digits."""

    def with_state_noun(self, noun: str) -> "Outline":
        """Return the same outline, with a kind's own word for a state, such as "age", above each column of states."""
        labels = {"state": noun, "next_state": f"next {noun}"}
        sections = [
            replace(
                section,
                title=section.title.replace(", state by state", f", {noun} by {noun}"),
                table=section.table and section.table.with_labels({**labels, **section.table.labels}),
            )
            for section in self.sections
        ]
        return replace(self, sections=sections)


@dataclass(frozen=True)
class Slider:
    """A control with which the reader of a page chooses among several results.

    The title of each stop labels its place on the slider. `first` is the index of the stop that is shown at first.
    """

    label: str
    stops: Sequence[Outline]
    first: int


def build_slider(
    label: str, bounds: Sequence[float], model_bound: float | None, describe_point: Callable[[int], Outline]
) -> Slider | None:
    """Build a slider over the points of a frontier, or return None if there are fewer than two.

    The stops are the points whose `bounds` are nearest to evenly spaced values. The slider starts at the point nearest
    to `model_bound`, or in the middle if the model sets no bound. `describe_point` takes the index of a point.
    """
    if len(bounds) < 2:
        return None
    points = np.array(bounds)
    targets = np.linspace(points[0], points[-1], _EVEN_STOPS)
    if model_bound is not None:
        targets = np.append(targets, model_bound)
    kept = nearest_points(points, targets)
    first = len(kept) // 2 if model_bound is None else int(np.abs(points[kept] - model_bound).argmin())
    return Slider(label, [describe_point(index) for index in kept.tolist()], first)


@dataclass(frozen=True)
class Series:
    """One set of points in a chart, and the style in which they are drawn.

    The style `range` draws a horizontal bar at each y, from `x` to `end`. The style `band` fills the area from `y` up
    to `end`, and `spread` does so with a separate bar at each x. Series of `bars` are stacked in their order.
    """

    name: str
    x: Numbers
    y: Numbers
    style: Literal["line", "dashed", "step", "points", "rings", "bars", "range", "cells", "band", "spread"] = "line"
    end: Numbers = ()
    notes: Sequence[str] = ()
    """These texts are written beside the points."""
    colour: int | None = None
    """A place in the palette. By default a series takes the place that it has in its chart."""


@dataclass(frozen=True)
class Chart:
    """A figure. `x_names` and `y_names` label the positions 0, 1, 2 … of an axis of categories."""

    name: str
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    x_names: Sequence[str] = ()
    y_names: Sequence[str] = ()
    log_x: bool = False
    log_y: bool = False
    ordered: bool = False
    """Whether the series run from good to bad."""
    on_weibull_paper: bool = False
    """Whether y is a percentage failed, on the scale that makes a Weibull life straight."""


def to_json_data(value: object, keep_bulk: bool = False) -> Any:
    """Convert a value to strict JSON data.

    NumPy's types become Python's. NaN, infinity and a table that is too long to list become None. A `Table`
    becomes an object for each row. With `keep_bulk`, tables and vectors of finite floats are left for the writer of
    JSON text, which converts them a piece at a time.
    """
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, float):
        return float(value) + 0.0 if math.isfinite(value) else None
    if isinstance(value, Records):
        return None
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): to_json_data(item, keep_bulk) for key, item in value.items()}
    if isinstance(value, Table):
        return value if keep_bulk else to_json_data(value.records())
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype == float and np.isfinite(value).all():
        return value + 0.0 if keep_bulk else (value + 0.0).tolist()
    if isinstance(value, np.ndarray | np.generic):
        return to_json_data(value.tolist())
    if isinstance(value, list | tuple):
        return [to_json_data(item, keep_bulk) for item in value]
    return str(value)
