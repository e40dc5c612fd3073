"""Finding the table in a file or a data frame: its header, its rows, and the role of each column."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.words import listed, quoted, row_numbers
from lpmdp.tables.column import Column, Layout, require_column
from lpmdp.tables.conversion import Quantity
from lpmdp.tables.dates import Order, read_date
from lpmdp.tables.delimited import SPACES
from lpmdp.tables.grid import ROWS_ABOVE_HEADER, Grid
from lpmdp.tables.headers import Header
from lpmdp.tables.numbers import MISSING, is_number
from lpmdp.tables.roles import Role, assign_roles
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source, paths_of, read_grids
from lpmdp.tables.stray_rows import ends_in_sums, find_repeated_headers, find_total_rows

# This many rows of each column are searched for the decimal mark that the file uses.
_SAMPLE_ROWS = 1000


def read_table(
    source: Source,
    roles: Sequence[Role],
    folder: Path = Path(),
    name: str = "the data frame",
    *,
    ignore: Sequence[str] = (),
    of_records: bool = False,
) -> Sheet:
    """Read a table, and assign its columns to `roles`.

    A relative path starts from `folder`. Errors call a data frame by `name`. The headers in `ignore` take no role. Set
    `of_records` for a table of observations, in which rows of totals are sought more eagerly than in a model's table.
    """
    grids = read_grids(source, folder, name, partial(_best_header_score, roles))
    return build_sheet(
        _choose_grid(grids, roles, name), roles, paths_of(source, folder), ignore=ignore, of_records=of_records
    )


def _best_header_score(roles: Sequence[Role], lines: Sequence[Sequence[str]]) -> tuple[int, ...]:
    """Return the score of the line that looks most like the header."""
    return max((header_score(roles, cells) for cells in lines), default=(0, 0, 0))


def _choose_grid(grids: Sequence[Grid], roles: Sequence[Role], name: str) -> Grid:
    """Choose the sheet of a workbook that has the required columns.

    Among several, prefer the one that is titled like the table, and then one that uses the roles' names and not their
    aliases. If none has the columns, return the closest, so that the error can say what it lacks.
    """
    if not grids:
        raise InputError("the workbook has no sheet of cells. Add the data.")
    scores = [_best_header_score(roles, grid.lines(ROWS_ABOVE_HEADER)) for grid in grids]
    required = sum(role.required for role in roles)
    best = max(scores)
    # One matching header may be an accident, so two are needed if any sheet has two.
    enough = min(best[1], 2)
    suitable = [grid for grid, score in zip(grids, scores, strict=True) if score[0] == required and score[1] >= enough]
    without_aliases = [replace(role, aliases=()) for role in roles]
    by_role_names = [
        grid
        for grid in suitable
        if _best_header_score(without_aliases, grid.lines(ROWS_ABOVE_HEADER))[:2] >= (required, enough)
    ]
    by_title = [grid for grid in suitable if f"the {grid.page}".casefold() == name]
    candidates = by_title or by_role_names or suitable
    if not candidates:
        return grids[scores.index(best)]
    first = candidates[0]
    if len(candidates) > 1:
        file = first.name.removesuffix(f"#{first.page}")
        titles = listed(quoted(grid.page) for grid in candidates)
        raise InputError(f"{file}: the sheets {titles} all have the columns. Name one, as in {quoted(first.name)}.")
    return first


def build_sheet(
    grid: Grid, roles: Sequence[Role], paths: Sequence[Path], *, ignore: Sequence[str] = (), of_records: bool = False
) -> Sheet:
    """Find the grid's header, assign its columns to `roles`, and leave out the rows that are not data.

    `paths` are the files that the grid came from. The other arguments are as for `read_table`.
    """
    top = find_header_row(grid, roles)
    columns = _build_columns(grid, top)
    named = [column for column in columns if column.header.text]
    ignored = [require_column(header, named, grid.name) for header in ignore]
    notes = list(grid.notes)
    sought = roles
    if top is None:
        notes.append(
            f"{grid.name} has no header row, so its first row is data, and each column is named by its number."
        )
        sought = _with_only_column(roles, named)
    try:
        assignment = assign_roles(sought, [column for column in named if column not in ignored], grid.name)
    except OptionNeeded as error:  # The notes may explain why a column is absent.
        raise OptionNeeded(" ".join([error.fault, *notes]), error.choices, error.otherwise) from None
    if not named or not len(named[0].text):
        raise InputError(" ".join([f"{grid.name}: there are no rows under the header. Add the data.", *notes]))
    sheet = Sheet(
        layout=named[0].layout,
        columns=named,
        roles={role.name: role for role in roles},
        cast=assignment.columns,
        kept=np.arange(len(named[0].text)),
        paths=paths,
        notes=[*notes, *assignment.notes, *_hidden_row_notes(grid, named[0].layout)],
        ignored=ignored,
        unnamed=[
            number for number, column in enumerate(columns, 1) if not column.header.text and np.any(column.text != "")
        ],
    ).noting_use_of(assignment.columns.values())
    _check_width(sheet, columns)
    return _without_stray_rows(sheet, columns, roles, of_records)


def _without_stray_rows(sheet: Sheet, columns: Sequence[Column], roles: Sequence[Role], of_records: bool) -> Sheet:
    """Leave out totals and repeated headers, and check the rows that remain. `columns` include the unnamed ones."""
    labels = [sheet.cast[role.name] for role in roles if role.required and role.quantity is Quantity.LABEL]
    sheet = sheet.without(find_total_rows(columns, labels, of_records), "a total")
    sheet = sheet.without(find_repeated_headers(sheet.columns)[sheet.kept], "the header again")
    if sheet.layout.delimiter == SPACES:
        _check_no_cell_is_absent(sheet)
    if of_records and not sheet.left_out and ends_in_sums(sheet.columns):
        warning = "its figures add up those above it. It was read as a record: if it is a total, delete it."
        return sheet.noting(f"{sheet.place(len(sheet) - 1)}: {warning}")
    return sheet


def _with_only_column(roles: Sequence[Role], columns: Sequence[Column]) -> Sequence[Role]:
    """Give the only column of a table without a header to the only required role, if there is one."""
    required = [role for role in roles if role.required]
    if len(columns) != 1 or len(required) != 1 or required[0].header is not None:
        return roles
    return [role.named(columns[0].header.text) if role.required else role for role in roles]


def _build_columns(grid: Grid, top: int | None) -> list[Column]:
    """Build the columns under the header row `top`, leaving out the empty rows."""
    if top is None:
        headers = [f"column {number}" if np.any(text != "") else "" for number, text in enumerate(grid.columns, 1)]
        first = 0
    else:
        headers = [str(text[top]) for text in grid.columns]
        first = top + 1
    grid = _without_header_overflow(grid, first)
    filled = np.zeros(len(grid.rows), dtype=bool)
    for text in grid.columns:
        filled |= text != ""
    filled[:first] = False
    body = slice(first, None) if filled[first:].all() else filled
    texts = [(text[body], stored[body]) for text, stored in zip(grid.columns, grid.stored, strict=True)]
    typed = {cell for text, stored in texts for cell in text[:_SAMPLE_ROWS][~stored[:_SAMPLE_ROWS]].tolist()}
    layout = Layout(grid.name, grid.rows[body], grid.delimiter, typed)
    merged = {position for span in grid.merged if span.rows.start >= first for position in span.columns}
    columns = []
    for position, (header, (text, stored)) in enumerate(zip(headers, texts, strict=True)):
        is_hidden = position in grid.hidden_columns
        column = Column(Header(header), text, stored, layout, is_hidden=is_hidden, has_merged=position in merged)
        columns.append(column.with_units(grid.units[position][body]) if position in grid.units else column)
    return columns


def _without_header_overflow(grid: Grid, first: int) -> Grid:
    """Clear the cells that are merged with a header above them. `first` is the first row of data."""
    texts = list(grid.columns)
    stored = list(grid.stored)
    for span in grid.merged:
        if not span.rows.start < first < span.rows.stop:
            continue
        for position in span.columns:
            texts[position] = texts[position].copy()
            stored[position] = stored[position].copy()
            texts[position][first : span.rows.stop] = ""
            stored[position][first : span.rows.stop] = False
    return replace(grid, columns=texts, stored=stored)


def _hidden_row_notes(grid: Grid, layout: Layout) -> list[str]:
    """Warn that hidden rows were read. A filter or a collapsed group changes the view, and not the data."""
    is_hidden = np.zeros(len(grid.rows), dtype=bool)
    for span in grid.hidden_rows:
        is_hidden[span.start : span.stop] = True
    rows = np.intersect1d(grid.rows[is_hidden], layout.rows) if is_hidden.any() else ()
    if not len(rows):
        return []
    return [
        f"{grid.name}: the rows that are hidden or filtered out were read too: {row_numbers(map(int, rows))}. "
        "To leave them out, copy the visible rows to a sheet of their own."
    ]


def _check_no_cell_is_absent(sheet: Sheet) -> None:
    """Refuse a short row in a space-separated file, since nothing shows which cell it lacks."""
    is_short = (sheet.columns[-1].text == "")[sheet.kept]
    if is_short.any():
        raise sheet.fault(
            int(is_short.argmax()),
            f"spaces part the columns, and this row has fewer than {len(sheet.columns)} cells. Write NA for a missing "
            "value and put quotes round a header of several words, or part the columns with commas.",
        )


def _check_width(sheet: Sheet, columns: Sequence[Column]) -> None:
    """Refuse a cell past the last header of a CSV file, since a delimiter must have split some cell in two."""
    width = max(number for number, column in enumerate(columns, 1) if column.header.text)
    beyond = [number for number in sheet.unnamed if number > width]
    if sheet.layout.delimiter and beyond:
        position = int(np.argmax(columns[beyond[-1] - 1].text != ""))
        cure = "Give every column a header, and put quotes round a cell that holds the separator."
        raise sheet.fault(position, f"there are {beyond[-1]} cells under {width} headers. {cure}")


# Finding the header row of a grid, or deciding that it has none.


# A row of successive numbers in this range is a header of years.
_YEARS = range(1900, 2101)
# This many rising years, in a row with no other number, count as headers. Two could be the start and end of a life.
_MIN_YEAR_HEADERS = 3
# Only this many cells of a row are examined, so that a very wide file is not slow.
_MAX_CELLS = 1000


def header_score(roles: Sequence[Role], cells: Sequence[str]) -> tuple[int, int, int]:
    """Score a row as a header: count the required roles that it names, all the roles that it names, and its words.

    Optional roles count only if the row also names a required role, or if no role is required.
    """
    headers = [Header(cell.strip()) for cell in cells[:_MAX_CELLS] if cell.strip()]
    named_roles = [role for role in roles if any(map(role.is_heading, headers))]
    word_count = sum(not is_number(header.text) for header in headers)
    years = [int(header.text) for header in headers if _is_year(header.text)]
    if len(years) >= _MIN_YEAR_HEADERS and years == sorted(set(years)) and word_count + len(years) == len(headers):
        word_count += len(years)
    required_count = sum(role.required for role in named_roles)
    if required_count == 0 and any(role.required for role in roles):
        return 0, 0, word_count
    return required_count, len(named_roles), word_count


def _is_year(cell: str) -> bool:
    return len(cell) == 4 and cell.isdecimal() and int(cell) in _YEARS


def find_header_row(grid: Grid, roles: Sequence[Role]) -> int | None:
    """Return the position of the header row, or None if the table starts with its first record."""
    lines = grid.lines(ROWS_ABOVE_HEADER)
    top = max(range(len(lines)), key=lambda index: header_score(roles, lines[index]), default=0)
    filled = [cells for cells in lines if any(cells)]
    if grid.has_header or not filled:
        return top
    words = [cell for cell in lines[top] if not _is_number_or_date(cell)]
    names_a_role = header_score(roles, words)[1] > 0
    return None if not names_a_role and _is_record(filled[0], filled[1:]) else top


def _is_number_or_date(cell: str) -> bool:
    return is_number(cell) or any(read_date(cell, order) for order in Order)


def _is_record(first: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether the first row has a number or a date wherever the rows below it mostly do."""
    cells_over_data = []
    for position, cell in enumerate(first[:_MAX_CELLS]):
        others = [cells[position] for cells in below if cells[position].casefold() not in MISSING]
        if 2 * sum(map(_is_number_or_date, others)) > len(others) and cell.casefold() not in MISSING:
            cells_over_data.append(cell)
    return (
        bool(cells_over_data)
        and all(map(_is_number_or_date, cells_over_data))
        and not _numbers_the_columns(cells_over_data)
    )


def _numbers_the_columns(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2 and so on, as pandas heads columns that have no names, or successive years."""
    if not all(cell.isdecimal() and len(cell) <= 4 for cell in cells):
        return False
    numbers = list(map(int, cells))
    are_successive = numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    return are_successive and (numbers[0] == 0 or (numbers[0] in _YEARS and len(numbers) > 1))
