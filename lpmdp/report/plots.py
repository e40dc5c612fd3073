"""Drawing a `Chart` on Matplotlib axes."""

from lpmdp.report.canvas import render_svg, write_png  # This comes first, since it loads Matplotlib safely.

# isort: split
import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib import colormaps, font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.colors import ListedColormap, to_hex
from matplotlib.container import BarContainer
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator
from numpy.typing import ArrayLike

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.outline import COLOURS, Chart, Json, Numbers, Series
from lpmdp.base.units import split_scale
from lpmdp.base.words import figure as format_number
from lpmdp.base.words import quoted, suggestion
from lpmdp.report.text import printable

_MARKERS = "os^Dv<>P"
# These fonts, where they are installed, supply the East Asian letters that Matplotlib's own font lacks.
_CJK_FONTS = (
    "Noto Sans CJK KR",
    "Noto Sans CJK JP",
    "NanumGothic",
    "Malgun Gothic",
    "Apple SD Gothic Neo",
    "AppleGothic",
)
# A figure's width and height in inches, at which two fit side by side on a page.
_SIZE = (5.6, 3.7)
# The next five widths are the numbers of characters that fit in each place, in a figure of that size.
_LABEL_WIDTH = 26
_TITLE_WIDTH = 52
_Y_LABEL_WIDTH = 36
_LEGEND_WIDTH = 62
_AXIS_WIDTH = 50
# The symbol and the padding of a legend's entry are as wide as this many characters.
_LEGEND_SYMBOL_WIDTH = 6
# More points than this cannot be told apart, and would only make an SVG file large.
_MAX_POINTS = 2500
# A series of this many points gets small markers, so that they do not overlap.
_MANY_POINTS = 40


def plot(charts: Sequence[Chart], ax: Axes | None, name: str | None) -> Axes:
    """Draw the chart with this name, or the first one, on `ax` or on new axes."""
    chart = choose_chart(charts, name)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=_SIZE, layout="constrained")[1]
    draw(chart, ax)
    return ax


def choose_chart(charts: Sequence[Chart], name: str | None = None) -> Chart:
    """Return the chart with this name, or the first chart if none is named."""
    by_name = {chart.name: chart for chart in charts}
    if not by_name:
        raise InputError("this result has no figure. Save it as .html or .json.")
    if name is not None and name not in by_name:
        raise InputError(f"unknown figure {quoted(name)}. {suggestion(name, by_name)}")
    return by_name[name or next(iter(by_name))]


def save_chart(chart: Chart, path: Path, ending: str) -> None:
    if ending == ".svg":
        path.write_text(render_svg(_build_figure(chart), "figure"), encoding="utf-8")
        return
    with path.open("wb") as file:
        write_png(_build_figure(chart), file)


def inline_svg(chart: Chart, name: str) -> str:
    """Return the chart as an SVG element for a page, without the XML prologue and the metadata."""
    svg = render_svg(_build_figure(chart), name)
    opening = svg[svg.index("<svg") : svg.index("<metadata>")]
    return (opening + svg[svg.index("</metadata>") + len("</metadata>") :]).replace('<g id="', '<g class="')


def multiply_out(chart: Chart) -> Chart:
    """Restate an axis whose unit has a multiplier, such as `× 10,000 won`, in the whole units of a page's text."""
    x_scale, x_label = _split_multiplier(chart.x_label)
    y_scale, y_label = _split_multiplier(chart.y_label)
    if x_scale == y_scale == 1:
        return chart
    series = [
        replace(
            each,
            x=x_scale * np.asarray(each.x, float),
            y=y_scale * np.asarray(each.y, float),
            end=(x_scale if each.style == "range" else y_scale) * np.asarray(each.end, float),
        )
        for each in chart.series
    ]
    return replace(chart, x_label=x_label, y_label=y_label, series=series)


def _split_multiplier(label: str) -> tuple[float, str]:
    match = re.fullmatch(r"(.*) \((×[^()]*)\)", label)
    if match is None:
        return 1.0, label
    scale, unit = split_scale(match[2])
    return scale, f"{match[1]} ({unit})"


def _build_figure(chart: Chart) -> Figure:
    figure = Figure(figsize=_SIZE, layout="constrained")
    draw(chart, figure.add_subplot())
    return figure


@cache
def _font() -> Json:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    families = ["DejaVu Sans", *(name for name in _CJK_FONTS if name in installed), "sans-serif"]
    return {"fontfamily": families, "parse_math": False, "usetex": False}


def _escape_label(text: str) -> str:
    """Shorten and wrap a tick or legend label, and escape the dollars that Matplotlib reads as mathematics."""
    short = text if len(text) <= 2 * _LABEL_WIDTH else f"{text[: 2 * _LABEL_WIDTH - 1]}…"
    return textwrap.fill(printable(short), _LABEL_WIDTH).replace("$", r"\$")


def draw(chart: Chart, ax: Axes) -> None:
    handles = _draw_all_series(chart, ax)
    ax.set_title(textwrap.fill(printable(chart.title), _TITLE_WIDTH), loc="left", fontsize=11, **_font())
    _set_up_axes(chart, ax)
    if len(handles) > 1:
        _add_legend(chart, ax, handles)


def _draw_all_series(chart: Chart, ax: Axes) -> list[Artist | BarContainer]:
    """Draw every series with its notes, and return a handle on each for the legend."""
    colours = _choose_colours(chart)
    bar_tops: Floats | float = 0.0
    handles = []
    for index, series in enumerate(chart.series):
        handles.append(_draw_series(ax, series, colours[index], _MARKERS[index % len(_MARKERS)], bar_tops))
        for x, y, note in zip(series.x, series.y, series.notes, strict=False):
            _annotate(ax, x, y, note, chart)
        if series.style == "bars":
            bar_tops = bar_tops + np.asarray(series.y)
    return handles


def _set_up_axes(chart: Chart, ax: Axes) -> None:
    ax.set_xlabel(printable(chart.x_label), **_font())
    ax.set_ylabel(textwrap.fill(printable(chart.y_label), _Y_LABEL_WIDTH), **_font())
    ax.set(xscale="log" if chart.log_x else "linear", yscale="log" if chart.log_y else "linear")
    # Bars decide where the ticks go, since a line that is drawn over them may run between their edges.
    bars = [series for series in chart.series if series.style in ("bars", "spread")]
    positions = [series.x for series in bars or chart.series if series.style != "range"]
    _set_ticks(ax.xaxis, chart.x_names, chart.log_x, positions)
    _set_ticks(ax.yaxis, chart.y_names, chart.log_y, [])
    if chart.on_weibull_paper:
        percents = [np.asarray(values, float) for series in chart.series for values in (series.y, series.end)]
        _use_weibull_scale(ax, np.concatenate(percents))
    if chart.y_names and not any(series.style == "cells" for series in chart.series):
        # Every category gets a tick, and the first one is at the top.
        ax.set_yticks(range(len(chart.y_names)))
        ax.set_ylim(len(chart.y_names) - 0.5, -0.5)
    if chart.log_x and any(series.style == "range" for series in chart.series):
        ax.use_sticky_edges = False  # Otherwise the axis would start at the end of a bar, which would look cut off.
        ax.autoscale(axis="x")
    if any(series.style == "spread" for series in chart.series):
        ax.use_sticky_edges = False  # Otherwise the axis would end at the foot of the lowest bar.
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e4e4e4")
    ax.set_axisbelow(True)


def _add_legend(chart: Chart, ax: Axes, handles: Sequence[Artist | BarContainer]) -> None:
    """Put the legend under the axes, in as many columns as fit, up to four."""
    names = [_escape_label(series.name) for series in chart.series]
    widest = max(len(line) for name in names for line in name.split("\n"))
    columns = max(1, min(4, _LEGEND_WIDTH // (_LEGEND_SYMBOL_WIDTH + widest)))
    font = {"family": _font()["fontfamily"], "size": 9}
    ax.legend(handles, names, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=columns, frameon=False, prop=font)


def _choose_colours(chart: Chart) -> list[str]:
    """Choose a colour for each series. A band or a spread takes the colour of the series after it.

    Series that are ordered from good to bad run from light to dark, which can be read in grey or with colour blindness.
    """
    if chart.ordered:
        return [to_hex(colormaps["viridis"](shade)) for shade in np.linspace(0.95, 0.0, len(chart.series))]
    palette_indices = np.cumsum([0, *(series.style not in ("band", "spread") for series in chart.series)])
    for position, series in enumerate(chart.series):
        if series.colour is not None:
            palette_indices[position] = series.colour
    return [COLOURS[index % len(COLOURS)] for index in palette_indices[:-1]]


def _annotate(ax: Axes, x: float, y: float, note: str, chart: Chart) -> None:
    """Write a note beside a point, on the side that faces the middle of the chart."""
    all_x = np.concatenate([np.asarray(series.x, dtype=float) for series in chart.series])
    middle = np.sqrt(all_x.min() * all_x.max()) if chart.log_x else (all_x.min() + all_x.max()) / 2
    is_on_left = x < middle
    offset = (7, -6) if is_on_left else (-7, -6)
    placement: Json = {"textcoords": "offset points", "ha": "left" if is_on_left else "right", "va": "top"}
    ax.annotate(printable(note), (x, y), offset, fontsize=8, **placement, **_font())


def _use_weibull_scale(ax: Axes, percents: Floats) -> None:
    """Scale the y axis as log(-log(1 - F)), on which a Weibull distribution F is linear in log time."""

    def position(percent: ArrayLike) -> Floats:
        return np.log(-np.log1p(-np.clip(percent, 1e-9, 100 - 1e-9) / 100))

    ax.set_yscale("function", functions=(position, lambda place: -100 * np.expm1(-np.exp(place))))
    ax.yaxis.set_major_locator(FixedLocator([0.01, 0.1, 1, 2, 5, 10, 20, 50, 80, 99]))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda tick, _: format_number(tick)))
    ax.set_ylim(0.9 * np.nanmin(percents), min(np.nanmax(percents) + 5, 99.95))


def _draw_series(ax: Axes, series: Series, colour: str, marker: str, bar_tops: Floats | float) -> Artist | BarContainer:
    """Draw one series in its style. Bars start from `bar_tops`, where the earlier series of bars end."""
    x = np.asarray(series.x, dtype=float)
    y = np.asarray(series.y, dtype=float)
    if series.style == "bars":
        spacing = np.diff(x).min() if len(x) > 1 else 1
        return ax.bar(x, y, width=0.85 * spacing, bottom=bar_tops, color=colour)
    if series.style == "range":
        return ax.barh(y, np.asarray(series.end) - x, height=0.7, left=x, color=colour)
    if series.style == "spread":
        ax.update_datalim([(x[0], 0.0)])  # An axis that starts at zero shows how wide a spread is beside its mean.
        return ax.bar(x, np.asarray(series.end) - y, width=0.7, bottom=y, color=colour, alpha=0.3)
    if series.style == "band":
        return ax.fill_between(x, y, np.asarray(series.end, dtype=float), color=colour, alpha=0.2, linewidth=0)
    if series.style == "cells":
        return _draw_cells(ax, x, y, colour)
    sample = np.unique(np.linspace(0, len(x) - 1, min(len(x), _MAX_POINTS)).astype(int))
    x = x[sample]
    y = y[sample]
    if series.style == "rings":
        return ax.plot(x, y, "o", color="black", fillstyle="none", markersize=14)[0]
    if series.style == "points":
        return ax.plot(x, y, marker, color=colour, markersize=7 if len(x) < _MANY_POINTS else 3)[0]
    drawstyle = "steps-post" if series.style == "step" else "default"
    linestyle = "--" if series.style == "dashed" else "-"
    return ax.plot(x, y, color=colour, linestyle=linestyle, drawstyle=drawstyle)[0]


def _draw_cells(ax: Axes, x: Floats, y: Floats, colour: str) -> Patch:
    """Fill the unit square around each point of a grid, and return a patch for the legend."""
    height = int(y.max()) + 1
    width = int(x.max()) + 1
    cells = np.full((height, width), np.nan)
    cells[y.astype(int), x.astype(int)] = 1
    is_large = cells.size > _MAX_POINTS
    ax.pcolormesh(
        np.arange(width + 1) - 0.5,
        np.arange(height + 1) - 0.5,
        cells,
        cmap=ListedColormap([colour]),
        edgecolors="none" if is_large else "white",
        rasterized=is_large,
    )
    return Patch(color=colour)


def _set_ticks(axis: Axis, names: Sequence[str], logarithmic: bool, data: Sequence[Numbers]) -> None:
    """Place and label the ticks. They are the `names` of categories, or whole numbers if all the `data` are."""
    axis.set_tick_params(labelfontfamily=_font()["fontfamily"], labelsize=9)
    if names:
        _set_category_ticks(axis, names)
        return
    axis.set_major_formatter(FuncFormatter(_format_tick))
    if logarithmic:
        low, high = axis.get_view_interval()
        # An axis of about two decades or less has room for ticks between the powers of ten.
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,), numticks=9))
        axis.set_minor_formatter(FuncFormatter(lambda tick, _: ""))
    else:
        are_whole = bool(data) and all(np.all(np.mod(values, 1) == 0) for values in data)
        has_wide_labels = max(np.abs(axis.get_view_interval())) >= 1e5 and isinstance(axis, XAxis)
        intervals = 4 if has_wide_labels else 6
        least_ticks = 1 if are_whole else 2
        axis.set_major_locator(MaxNLocator(intervals, steps=[1, 2, 5, 10], integer=are_whole, min_n_ticks=least_ticks))


def _set_category_ticks(axis: Axis, names: Sequence[str]) -> None:
    def name_tick(tick: float, _: int) -> str:
        is_category = tick == int(tick) and 0 <= tick < len(names)
        return _escape_label(names[int(tick)]) if is_category else ""

    widest = min(max(map(len, names)), _LABEL_WIDTH)
    intervals = max(2, min(12, _AXIS_WIDTH // (widest + 2)))
    axis.set_major_locator(MaxNLocator(intervals, integer=True, min_n_ticks=1))
    axis.set_major_formatter(FuncFormatter(name_tick))


def _format_tick(tick: float, _: int) -> str:
    """Group the thousands of a large whole number. Four digits may be a year, so they are not grouped."""
    if 1e4 <= abs(tick) < 1e12 and tick % 1 == 0:
        return f"{tick:,.0f}"
    return format_number(tick, 7)
