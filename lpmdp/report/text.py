"""An outline on one screen of a terminal."""

import io

from rich.console import Console, RenderableType
from rich.table import Table as Grid
from rich.text import Text

from lpmdp.base.outline import Outline
from lpmdp.base.rounding import showing, shown_digits
from lpmdp.report.cells import ShownTable, cell_text, printable

_MOST_ROWS, _WIDTH = 24, 120


def as_text(outline: Outline) -> str:
    buffer = io.StringIO()
    console = Console(file=buffer, width=_WIDTH, color_system=None, force_jupyter=False)
    show(outline, console)
    show_warnings(outline, console)
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def show(outline: Outline, console: Console) -> None:
    """Everything goes through `Text`, so that no label is taken for markup."""
    console.print(_text(outline.title, "bold"))
    for number, line in enumerate(outline.lead):
        _print(console, _text(line))
        for step in () if number else outline.steps:
            _print(console, _text(step), indent=2)
    for section in outline.sections:
        if section.detail or not (section.lines or section.table):
            continue
        console.print()
        console.print(_text(section.title, "bold"))
        parts: list[RenderableType] = [_text(line) for line in section.lines]
        if section.table:
            with showing(max(shown_digits(), outline.least_digits)):
                parts.append(_grid(table := ShownTable.of(section.table, _MOST_ROWS)))
            parts += [_text(table.note, "dim")] if table.note else []
        for part in parts:
            _print(console, part, indent=2)


def _print(console: Console, part: RenderableType, indent: int = 0) -> None:
    """Without the spaces that Rich would pad each line with."""
    for segments in console.render_lines(part, console.options.update_width(console.width - indent), pad=False):
        line = Text.assemble(" " * indent, *((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        console.print(line, soft_wrap=True)


def show_warnings(outline: Outline, console: Console) -> None:
    for warning in outline.warnings:
        console.print(_text(f"Warning: {warning}", "yellow"), soft_wrap=not console.is_terminal)


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style=style)


def _grid(table: ShownTable) -> Grid:
    grid = Grid(box=None, pad_edge=False, header_style="dim")
    for header, numeric in zip(table.headers, table.numeric, strict=True):
        grid.add_column(_text(header), justify="right" if numeric else "left", overflow="fold")
    for row in table.rows:
        grid.add_row(*(Text(cell_text(cell)) for cell in row))
    return grid
