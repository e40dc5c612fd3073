"""Finding the table in a CSV file, a workbook or a data frame."""

import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from lpmdp.base.disk import read_bytes
from lpmdp.base.errors import InputError
from lpmdp.base.words import listed, quoted, suggestion
from lpmdp.tables.decoding import decode
from lpmdp.tables.sheet import Sheet, Stored, column_name

Row = tuple[int, Sequence[str]]

_ROWS_ABOVE_HEADER = 50
# A spreadsheet would run a cell that starts so. CSV writers guard it with an apostrophe, and this reader takes it off.
FORMULA_START = re.compile(r"'*[=+\-@\t\r]")


class MissingColumn(InputError):
    """For a caller that can offer another cure, such as naming the column."""


def read_table(source: Any, required: Sequence[str], folder: Path = Path(), name: str = "the data frame") -> Sheet:
    """Read a path, `"book.xlsx#sheet"` or a data frame. The header is the first row with the required columns."""
    if hasattr(source, "itertuples"):
        return _read_frame(source, required, name)
    if not isinstance(source, str | Path):
        raise InputError(f"{source!r} is not a table. Give the path of a CSV or Excel file, or a data frame.")
    file, sheet = split_sheet(str(source))
    path = folder / file
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data, path, sheet, required)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name}: this is an old or password-protected workbook. Save it as .xlsx or CSV.")
    return _read_text(data, path, required)


def split_sheet(source: str) -> tuple[str, str | None]:
    match = re.fullmatch(r"(.*?\.xls[xm])#(.+)", source, re.IGNORECASE)
    return (match[1], match[2]) if match else (source, None)


def _read_text(data: bytes, path: Path, required: Sequence[str]) -> Sheet:
    text, notes = decode(data, path.name)

    def rows(delimiter: str) -> Iterable[Row]:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        return ((reader.line_num, cells) for cells in reader)

    try:
        delimiter = max(",;\t|", key=lambda mark: _likeliest_header(rows(mark), required)[0])
        columns, numbers = _columns(list(rows(delimiter)), required, path.name)
    except csv.Error as error:
        raise InputError(
            f"{path.name}: cannot be read as CSV ({error}). Look for a quote that is not closed."
        ) from None
    if "'" in text:
        columns = {name: [_unguarded(cell) for cell in cells] for name, cells in columns.items()}
    return Sheet(path.name, columns, numbers, delimiter, path, notes)


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA_START.match(cell) else cell


def _read_workbook(data: bytes, path: Path, wanted: str | None, required: Sequence[str]) -> Sheet:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {}
            for page in book.worksheets:
                page.reset_dimensions()  # some programs record a wrong size, which would cut the table short
                pages[page.title] = [(n, [_text(cell) for cell in row]) for n, row in enumerate(page.values, start=1)]
    except Exception as error:  # openpyxl raises many types for a damaged file
        raise InputError(f"{path.name}: cannot be read as a workbook ({error}). Save it again as .xlsx.") from None
    if wanted is None:
        matches = {title: _likeliest_header(rows, required)[0][0] for title, rows in pages.items()}
        fitting = [title for title, count in matches.items() if count == len(required)]
        if len(fitting) > 1:
            cure = f"Name one, as in {quoted(f'{path.name}#{fitting[0]}')}."
            raise InputError(f"{path.name}: the sheets {listed(map(quoted, fitting))} all have the columns. {cure}")
        wanted = max(matches, key=matches.__getitem__)
    if wanted not in pages:
        raise InputError(f"{path.name}: there is no sheet {quoted(wanted)}. {suggestion(wanted, pages)}")
    name = f"{path.name}#{wanted}"
    return Sheet(name, *_columns(pages[wanted], required, name), delimiter="", path=path)


def _read_frame(frame: Any, required: Sequence[str], name: str) -> Sheet:
    filled = frame.astype(object).where(frame.notna(), None)
    rows: list[Row] = [(0, [str(header) for header in frame.columns])]
    rows += [(n, [_text(cell) for cell in row]) for n, row in enumerate(filled.itertuples(index=False), start=1)]
    return Sheet(name, *_columns(rows, required, name), delimiter="")


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return Stored(int(cell) if cell.is_integer() and abs(cell) < 1e15 else repr(float(cell)))
    if isinstance(cell, int) and not isinstance(cell, bool):
        return Stored(cell)
    return "" if cell is None else unicodedata.normalize("NFC", str(cell))


def _likeliest_header(rows: Iterable[Row], required: Sequence[str]) -> tuple[tuple[int, int], int]:
    """The best score of the top rows (required columns found, then cells filled), and that row's position."""
    wanted = {column_name(column) for column in required}
    best = (0, 0), 0
    for position, (_, cells) in enumerate(itertools.islice(rows, _ROWS_ABOVE_HEADER)):
        names = {column_name(cell) for cell in cells} - {""}
        score = len(wanted & names), len(names)
        if score[0] == len(wanted):
            return score, position
        if score > best[0]:
            best = score, position
    return best


def _columns(rows: Sequence[Row], required: Sequence[str], name: str) -> tuple[dict[str, Sequence[str]], list[int]]:
    _, top = _likeliest_header(rows, required)
    header = [column_name(cell) for cell in rows[top][1]] if rows else []
    _check_header(header, required, name)
    width = len(header)
    body = [row for row in rows[top + 1 :] if "".join(row[1]).strip()]
    if not body:
        raise InputError(f"{name}: there are no rows under the header. Add the data.")
    for number, cells in body:
        if len(cells) > width and "".join(cells[width:]).strip():
            cure = "Give every column a header, and put quotes round a cell that holds the separator."
            raise InputError(f"{name}, row {number}: there are {len(cells)} cells under {width} headers. {cure}")
    padded = (cells if len(cells) == width else [*cells, *[""] * width][:width] for _, cells in body)
    columns: dict[str, Sequence[str]] = {
        column: [cell if type(cell) is Stored else cell.strip() for cell in cells]
        for column, cells in zip(header, zip(*padded, strict=True), strict=True)
        if column
    }
    return columns, [number for number, _ in body]


def _check_header(header: list[str], required: Sequence[str], name: str) -> None:
    named = [column for column in header if column]
    for column in required:
        if column_name(column) not in named:
            found = f"It has {listed(map(quoted, named), most=12)}." if named else "It is empty."
            needs = f"It needs a header row with {listed(map(quoted, required))}."
            raise MissingColumn(f"{name}: there is no column {quoted(column)}. {found} {needs}")
    if twice := next((column for column in named if named.count(column) > 1), None):
        raise InputError(f"{name}: two columns are named {quoted(twice)}. Rename or delete one.")
