"""A result as text: the wording of a table's cells, which pages share, and the summary in a terminal."""

import io
import re
from dataclasses import dataclass

import numpy as np
from rich.console import Console, RenderableType
from rich.table import Table as Grid
from rich.text import Text

from lpmdp.base.outline import Outline, Section, Table
from lpmdp.base.units import split_scale
from lpmdp.base.words import rounded, shown_digits, significant_digits
from lpmdp.report.headers import describe_columns, explain_columns

# A table of this many rows fits on one screen.
_MAX_ROWS = 24
# Text that goes to a file, a pipe or a string is wrapped at this width.
TEXT_WIDTH = 120

# A terminal obeys control characters. XML forbids most of them, and also lone surrogates, U+FFFE and U+FFFF.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """Replace each character that a terminal, a page or a figure cannot hold by a visible escape."""
    return _UNPRINTABLE.sub(_escape, text)


def _escape(match: re.Match[str]) -> str:
    code = ord(match[0])
    return f"\\x{code:02x}" if code <= 0xFF else f"\\u{code:04x}"


def cell_text(cell: object) -> str:
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, float) or cell is None:
        return rounded(cell)
    if isinstance(cell, int):
        return f"{cell:,}"
    return printable(str(cell))


@dataclass(frozen=True)
class ShownTable:
    """The first rows of a table, ready to display. `note` says how many rows there are, if some are omitted."""

    headers: list[str]
    numeric: list[bool]
    rows: list[tuple[object, ...]]
    note: str

    @classmethod
    def of(cls, table: Table, max_rows: int) -> "ShownTable":
        """Take the first rows of `table`, and multiply out any scaled unit, such as `thousand USD`."""
        headers = []
        columns = []
        for (name, column), header in zip(table.columns.items(), describe_columns(table), strict=True):
            if name == "probability" and "action" in table.columns and np.all(np.asarray(column) == 1):
                continue  # A deterministic policy's chances say nothing.
            scale, unit = split_scale(table.units.get(name, ""))
            cells = column[:max_rows].tolist() if hasattr(column, "tolist") else column[:max_rows]
            if name == "year":  # As text, a year gets no comma between its thousands.
                cells = list(map(str, cells))
            columns.append([scale * cell if scale != 1 and _is_number(cell) else cell for cell in cells])
            headers.append(f"{header} ({unit})" if unit else header)
        note = ""
        if len(table) > max_rows:
            note = f"The first {max_rows:,} of {len(table):,} rows; .json and .xlsx files hold all."
        numeric = [any(map(_is_number, cells)) for cells in columns]
        return cls(headers, numeric, list(zip(*columns, strict=True)), note)


def _is_number(cell: object) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def as_text(outline: Outline) -> str:
    """Return the summary and its warnings as plain text."""
    buffer = io.StringIO()
    console = Console(file=buffer, width=TEXT_WIDTH, color_system=None, force_jupyter=False)
    show(outline, console)
    show_warnings(outline, console)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def show(outline: Outline, console: Console) -> None:
    """Print the summary, without its warnings and without the sections that are marked as detail."""
    console.print(_literal_text(outline.title, "bold"))
    for index, line in enumerate(outline.lead):
        _print(console, _literal_text(line))
        if index == 0:
            for step in outline.steps:
                _print(console, _literal_text(step), indent=2)
    for section in outline.sections:
        if not section.detail and (section.lines or section.table):
            _show_section(section, outline.least_digits, console)


def _show_section(section: Section, least_digits: int, console: Console) -> None:
    console.print()
    console.print(_literal_text(section.title, "bold"))
    parts: list[RenderableType] = [_literal_text(line) for line in section.lines]
    if section.table:
        with significant_digits(max(shown_digits(), least_digits)):
            table = ShownTable.of(section.table, _MAX_ROWS)
            parts.append(_build_grid(table))
        if table.note:
            parts.append(_literal_text(table.note, "dim"))
        if "shadow_price" in section.table.columns:
            parts += [_literal_text(line, "dim") for line in explain_columns(section.table, section.lines)]
    for part in parts:
        _print(console, part, indent=2)


def _print(console: Console, part: RenderableType, indent: int = 0) -> None:
    """Print with an indent, and without the trailing spaces with which Rich would pad each line."""
    for segments in console.render_lines(part, console.options.update_width(console.width - indent), pad=False):
        line = Text.assemble(" " * indent, *((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        console.print(line, soft_wrap=True)


def show_warnings(outline: Outline, console: Console) -> None:
    for warning in outline.warnings:
        console.print(_literal_text(f"Warning: {warning}", "yellow"), soft_wrap=not console.is_terminal)


def _literal_text(text: str, style: str = "") -> Text:
    """Wrap a string so that Rich does not interpret a user's label as markup."""
    return Text(printable(text), style=style)


def _build_grid(table: ShownTable) -> Grid:
    grid = Grid(box=None, pad_edge=False, header_style="dim")
    for header, numeric in zip(table.headers, table.numeric, strict=True):
        grid.add_column(_literal_text(header), justify="right" if numeric else "left", overflow="fold")
    for row in table.rows:
        grid.add_row(*(Text(cell_text(cell)) for cell in row))
    return grid
