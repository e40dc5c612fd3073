"""A `Chart` as a spreadsheet's own chart, which draws a table of cells and can be edited."""

from dataclasses import dataclass, replace

import numpy as np
from xlsxwriter import Workbook
from xlsxwriter.chart import Chart as NativeChart

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import COLOURS, Chart, Json, Numbers, Series, Table
from lpmdp.report.workbook_cells import legal_text

# Series that run from good to bad are shaded between these two colours, given as red, green and blue.
_LIGHT = (222, 235, 247)
_DARK = (8, 48, 107)
# More points than this cannot be told apart.
_MAX_POINTS = 2500
# Excel draws no more than 255 series, and a band takes two of them.
_MAX_SERIES = 127
# A chart's width and height in pixels, at which it fills the width of a printed page.
_SIZE = {"width": 860, "height": 400}
ROWS_PER_CHART = 21
"""A chart and the gap below it are as high as this many rows."""
# An axis whose numbers reach this size groups their thousands. Four digits may be a year.
_GROUPED_FROM = 1e4
# This invisible character keeps XlsxWriter from taking a text for a number or for a reference to a cell.
WORD_JOINER = "\u2060"
_STACKED_BARS = {"type": "column", "subtype": "stacked"}


def can_draw(chart: Chart) -> bool:
    """Return False for a chart that a spreadsheet has no form for, such as a map of states or Weibull paper."""
    if chart.on_weibull_paper or len(chart.series) > _MAX_SERIES:
        return False
    if chart.y_names:
        return _is_stack_of_ranges(chart) or _is_choice_at_each_x(chart)
    if any(series.style in ("range", "cells") for series in chart.series):
        return False
    return any(len(series.x) for series in chart.series)


def _is_stack_of_ranges(chart: Chart) -> bool:
    """Return True if every category has a bar in each series, which starts where the one before it ends."""
    starts = np.zeros(len(chart.y_names))
    for series in chart.series:
        if series.style != "range" or not np.array_equal(series.y, range(len(starts))):
            return False
        if not np.array_equal(series.x, starts) or np.any(np.less(series.end, starts)):
            return False
        starts = np.asarray(series.end, dtype=float)
    return bool(chart.series)


def _is_choice_at_each_x(chart: Chart) -> bool:
    """Return True if the chart marks one of a few categories at each x, as that of a deterministic policy does."""
    if len(chart.series) != 1 or chart.series[0].style != "points" or len(chart.y_names) > len(COLOURS):
        return False
    x = chart.series[0].x
    return 0 < len(x) == len(np.unique(x)) <= _MAX_POINTS


def _as_bars(chart: Chart) -> Chart:
    """Redraw a chart whose y axis has categories. Ranges become bars, and each choice becomes a bar's colour."""
    if _is_stack_of_ranges(chart):
        bars = [Series(each.name, each.y, np.subtract(each.end, each.x), "bars") for each in chart.series]
        return replace(chart, series=bars, x_names=chart.y_names, x_label=chart.y_label, y_label=chart.x_label)
    (points,) = chart.series
    bars = [
        Series(name, points.x, np.equal(points.y, index).astype(float), "bars")
        for index, name in enumerate(chart.y_names)
    ]
    return replace(chart, series=bars)


@dataclass(frozen=True)
class ChartData:
    """A chart, and the table of cells that it draws.

    A chart of categories has one column of them, and then a column for each series. Any other chart has two columns
    for each series, which hold its x and its y.
    """

    chart: Chart
    series: list[Series]
    has_categories: bool
    table: Table
    headers: list[str]
    shows_choices: bool
    """Whether only the colours of the bars have a meaning, and not their heights."""


def tabulate(chart: Chart) -> ChartData:
    """Lay out the cells of a chart that `can_draw` accepts."""
    shows_choices = bool(chart.y_names) and _is_choice_at_each_x(chart)
    if chart.y_names:
        chart = _as_bars(chart)
    series = [edge for each in chart.series if len(each.x) for edge in _split_band(each)]
    has_bars = any(each.style in ("bars", "spread") for each in chart.series)
    has_categories = has_bars or bool(chart.x_names)
    columns: list[tuple[str, list[object]]] = []
    if has_categories:
        leading = [each for each in chart.series if each.style in ("bars", "spread")] or series
        positions = np.unique(np.concatenate([np.asarray(each.x, dtype=float) for each in leading]))
        columns.append((chart.x_label, [_name_category(chart, position) for position in positions.tolist()]))
        columns += [(each.name, _heights_at(each, positions).tolist()) for each in series]
    else:
        series = [_as_polyline(each) for each in series]
        for each in series:
            columns += [(chart.x_label, list(each.x)), (each.name, list(each.y))]
    length = max(len(cells) for _, cells in columns)
    padded = {}
    for index, (_, cells) in enumerate(columns):
        padding = [None] * (length - len(cells))
        padded[str(index)] = cells + padding
    headers = [header for header, _ in columns]
    return ChartData(chart, series, has_categories, Table(chart.title, padded), headers, shows_choices)


def _split_band(series: Series) -> list[Series]:
    """Replace a band or a spread by its two edges."""
    if series.style not in ("band", "spread"):
        return [series]
    return [
        replace(series, name=f"{series.name}: low", style="band"),
        replace(series, name=f"{series.name}: high", y=series.end, style="band"),
    ]


def _name_category(chart: Chart, position: float) -> object:
    if position % 1:
        return position
    return chart.x_names[int(position)] if 0 <= position < len(chart.x_names) else str(int(position))


def _heights_at(series: Series, positions: Floats) -> Floats:
    """Return the height of a series at each category, or NaN where it has none."""
    order = np.argsort(series.x, kind="stable")
    x = np.asarray(series.x, dtype=float)[order]
    y = np.asarray(series.y, dtype=float)[order]
    if series.style in ("line", "dashed", "band"):
        return np.interp(positions, x, y, left=np.nan, right=np.nan)
    previous = np.maximum(np.searchsorted(x, positions, side="right") - 1, 0)
    is_present = (x[0] <= positions) & (positions <= x[-1]) if series.style == "step" else x[previous] == positions
    return np.where(is_present, y[previous], np.nan)


def _as_polyline(series: Series) -> Series:
    """Thin a long series, and give a step function the corners that straight lines need to draw it."""
    kept = np.unique(np.linspace(0, len(series.x) - 1, min(len(series.x), _MAX_POINTS)).astype(int))
    x = np.asarray(series.x, dtype=float)[kept]
    y = np.asarray(series.y, dtype=float)[kept]
    if series.style == "step":
        x = np.repeat(x, 2)[1:]
        y = np.repeat(y, 2)[:-1]
    return replace(series, x=x.tolist(), y=y.tolist())


def draw(book: Workbook, data: ChartData, sheet: str, header_row: int) -> NativeChart:
    """Return the chart of a table whose headers are in `header_row` of `sheet`."""
    bars = []
    lines = []
    for index, (series, colour) in enumerate(zip(data.series, _choose_colours(data), strict=True)):
        x_column = 0 if data.has_categories else 2 * index
        y_column = index + 1 if data.has_categories else 2 * index + 1
        last_row = header_row + (len(data.table) if data.has_categories else len(series.x))
        cells = {
            "name": [sheet, header_row, y_column],
            "categories": [sheet, header_row + 1, x_column, last_row, x_column],
            "values": [sheet, header_row + 1, y_column, last_row, y_column],
        }
        if series.style == "bars":
            bars.append({**cells, "fill": {"color": colour}, "gap": 25})
        else:
            lines.append({**cells, **_line_style(series, colour)})
    line_form = {"type": "line" if data.has_categories else "scatter"}
    native = _add_chart(book, _STACKED_BARS, bars) if bars else _add_chart(book, line_form, lines)
    if bars and lines:
        native.combine(_add_chart(book, line_form, lines))

    chart = data.chart
    native.set_title({"name": _literal(chart.title), "name_font": {"size": 13}, "overlay": False})
    x_axis = _axis(chart.x_label, chart.log_x and not data.has_categories, [each.x for each in data.series])
    native.set_x_axis({**x_axis, "major_gridlines": {"visible": False}})
    y_axis = _axis(chart.y_label, chart.log_y, [each.y for each in data.series])
    if data.shows_choices:
        y_axis = {"visible": False, "min": 0, "max": 1, "major_gridlines": {"visible": False}}
    elif not lines and _add_up_to_100(data):
        y_axis["max"] = 100
    native.set_y_axis(y_axis)
    native.set_legend({"position": "bottom"} if len(data.series) > 1 or data.shows_choices else {"none": True})
    native.set_size(_SIZE)
    return native


def _add_up_to_100(data: ChartData) -> bool:
    """Return True if every stack of bars is 100 high. A spreadsheet would extend the axis of such shares to 120%."""
    heights = np.array(list(data.table.columns.values())[1:], dtype=float)
    return bool(np.all(heights >= 0) and np.allclose(heights.sum(axis=0), 100))


def _add_chart(book: Workbook, form: Json, series: list[Json]) -> NativeChart:
    native = book.add_chart(form)
    for options in series:
        native.add_series(options)
    return native


def _choose_colours(data: ChartData) -> list[str]:
    """Choose a colour for each series. The edges of a band take the colour of the series after them."""
    if data.chart.ordered:
        shades = np.linspace(_LIGHT, _DARK, len(data.series)).astype(int)
        return ["#{:02X}{:02X}{:02X}".format(*shade) for shade in shades.tolist()]
    indices = np.cumsum([0, *(series.style != "band" for series in data.series[:-1])])
    return [COLOURS[index % len(COLOURS)] for index in indices]


def _line_style(series: Series, colour: str) -> Json:
    if series.style in ("points", "rings"):
        is_ring = series.style == "rings"
        fill = {"none": True} if is_ring else {"color": colour}
        marker = {"type": "circle", "size": 12 if is_ring else 7, "fill": fill, "border": {"color": colour}}
        return {"line": {"none": True}, "marker": marker}
    dashes = {"dashed": "dash", "band": "square_dot"}.get(series.style, "solid")
    width = 1.25 if series.style == "band" else 2
    return {"line": {"color": colour, "width": width, "dash_type": dashes}, "marker": {"type": "none"}}


def _axis(label: str, is_logarithmic: bool, values: list[Numbers]) -> Json:
    is_large = any(np.any(np.abs(np.asarray(each, dtype=float)) >= _GROUPED_FROM) for each in values)
    return {
        "name": _literal(label),
        "name_font": {"bold": False},
        "num_format": "#,##0" if is_large and not is_logarithmic else "General",
        "log_base": 10 if is_logarithmic else None,
        "label_position": "low",
        "major_gridlines": {"visible": True, "line": {"color": "#E4E4E4"}},
    }


def _literal(text: str) -> str:
    """Keep a title such as `=Sheet1!A1` from being written as a reference to a cell."""
    return legal_text(text).replace("!", f"!{WORD_JOINER}")
