"""Finding the table in a file or a data frame: its header, its rows, and the role of each column."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lpmdp.base.errors import InputError
from lpmdp.base.words import listed, quoted
from lpmdp.tables.column import Column, Layout, require_called
from lpmdp.tables.conversion import Quantity
from lpmdp.tables.grid import ROWS_ABOVE_HEADER, Grid
from lpmdp.tables.headers import Header
from lpmdp.tables.numbers import is_number
from lpmdp.tables.roles import Role, cast
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source, paths_of, read_grids
from lpmdp.tables.stray_rows import ends_in_sums, repeated_headers, total_rows


def read_table(
    source: Source,
    roles: Sequence[Role],
    folder: Path = Path(),
    name: str = "the data frame",
    *,
    ignore: Sequence[str] = (),
    of_records: bool = False,
) -> Sheet:
    """Read a table with these roles. The columns to `ignore` take none. `name` is what errors call a data frame."""
    grids = read_grids(source, folder, name, partial(likeness, roles))
    return sheet_of(
        chosen_grid(grids, roles, name), roles, paths_of(source, folder), ignore=ignore, of_records=of_records
    )


def likeness(roles: Sequence[Role], lines: Sequence[Sequence[str]]) -> tuple[int, ...]:
    """How much the likeliest of these lines looks like the header."""
    return max((_header_score(roles, cells) for cells in lines), default=(0, 0, 0))


def chosen_grid(grids: Sequence[Grid], roles: Sequence[Role], name: str) -> Grid:
    """Of a workbook's sheets, the one that has the columns; or of several, the one that has the table's name."""
    scores = [likeness(roles, grid.lines(ROWS_ABOVE_HEADER)) for grid in grids]
    required = sum(role.required for role in roles)
    best = max(scores, default=(0, 0))
    enough = min(best[1], 2)
    fitting = [grid for grid, score in zip(grids, scores, strict=True) if score[0] == required and score[1] >= enough]
    strict = [replace(role, aliases=()) for role in roles]
    by_own_names = [
        grid for grid in fitting if likeness(strict, grid.lines(ROWS_ABOVE_HEADER))[:2] >= (required, enough)
    ]
    called_so = [grid for grid in fitting if f"the {grid.page}".casefold() == name]
    if len(fitting := called_so or by_own_names or fitting) == 1:
        return fitting[0]
    if fitting:
        file, pages = fitting[0].name.removesuffix(f"#{fitting[0].page}"), listed(quoted(each.page) for each in fitting)
        raise InputError(f"{file}: the sheets {pages} all have the columns. Name one, as in {quoted(fitting[0].name)}.")
    if not grids:
        raise InputError("the workbook has no sheet of cells. Add the data.")
    return grids[scores.index(best)]


def sheet_of(
    grid: Grid, roles: Sequence[Role], paths: Sequence[Path], *, ignore: Sequence[str] = (), of_records: bool = False
) -> Sheet:
    lines = grid.lines(ROWS_ABOVE_HEADER)
    top = max(range(len(lines)), key=lambda at: _header_score(roles, lines[at]), default=0)
    headers = list(lines[top]) if lines else []
    columns = _columns(grid, top, headers)
    named = [column for column in columns if column.header.text]
    ignored = [require_called(header, named, grid.name) for header in ignore]
    casting = cast(roles, [column for column in named if column not in ignored], grid.name)
    if not named or not len(named[0].text):
        raise InputError(f"{grid.name}: there are no rows under the header. Add the data.")
    sheet = Sheet(
        layout=named[0].layout,
        columns=named,
        roles={role.name: role for role in roles},
        cast=casting.columns,
        kept=np.arange(len(named[0].text)),
        paths=paths,
        notes=[*grid.notes, *casting.notes],
        ignored=ignored,
        unnamed=[at for at, each in enumerate(columns, 1) if not each.header.text and np.any(each.text != "")],
    )
    _check_width(sheet, columns)
    labels = [sheet.cast[role.name] for role in roles if role.required and role.quantity is Quantity.LABEL]
    sheet = sheet.without(total_rows(columns, labels, of_records), "a total")
    sheet = sheet.without(repeated_headers(named)[sheet.kept], "the header again")
    if of_records and not sheet.left_out and ends_in_sums(named):
        doubt = "its figures add up those above it. It was read as a record: if it is a total, delete it."
        return sheet.noting(f"{sheet.place(len(sheet) - 1)}: {doubt}")
    return sheet


def _header_score(roles: Sequence[Role], cells: Sequence[str]) -> tuple[int, int, int]:
    """The required roles that the cells name, then all the roles that they name. With none, how many are words."""
    headers = [Header(cell.strip()) for cell in cells[:1000] if cell.strip()]
    found = [role for role in roles if any(map(role.is_heading, headers))]
    words = sum(not is_number(header.text) for header in headers)
    required = sum(role.required for role in found)
    return required, len(found) if required or not any(role.required for role in roles) else 0, words


def _columns(grid: Grid, top: int, headers: Sequence[str]) -> list[Column]:
    """The rows under the header that hold anything."""
    filled = np.zeros(len(grid.rows), dtype=bool)
    for text in grid.columns:
        filled |= text != ""
    filled[: top + 1] = False
    body = slice(top + 1, None) if filled[top + 1 :].all() else filled
    texts = [(text[body], stored[body]) for text, stored in zip(grid.columns, grid.stored, strict=True)]
    typed = {cell for text, stored in texts for cell in text[:1000][~stored[:1000]].tolist()}
    layout = Layout(grid.name, grid.rows[body], grid.delimiter, typed)
    return [Column(Header(header), *own, layout) for header, own in zip(headers, texts, strict=True)]


def _check_width(sheet: Sheet, columns: Sequence[Column]) -> None:
    """In a CSV file, a cell past the last header means that a separator has split some cell in two."""
    width = max(at for at, column in enumerate(columns, 1) if column.header.text)
    if sheet.layout.delimiter and (beyond := [at for at in sheet.unnamed if at > width]):
        position = int(np.argmax(columns[beyond[-1] - 1].text != ""))
        cure = "Give every column a header, and put quotes round a cell that holds the separator."
        raise sheet.fault(position, f"there are {beyond[-1]} cells under {width} headers. {cure}")
