"""Writing tables as CSV, so that text stays text, and reads back as it was."""

import csv
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from lpmdp.base import clock
from lpmdp.base.outline import Table
from lpmdp.tables.grid import FORMULA_START

# This is Excel's limit on rows, less the row of headers.
SHEET_ROWS = 1_048_575
# Progress is reported after this many rows.
_ROWS_PER_REPORT = 5000


def write_csv(table: Table, path: Path, *, stoppable: bool = False) -> None:
    """Write a table as CSV. The headers carry no units, so that the file reads back.

    A byte order mark is added only if Excel needs it, for text beyond ASCII. If `stoppable` is true, the time limit
    ends the writing with an error. Otherwise the table is written whole.
    """
    texts = (
        cell
        for column in table.columns.values()
        if getattr(column, "dtype", object) == np.dtype(object)
        for cell in column
    )
    is_ascii = all(cell.isascii() for cell in itertools.chain(table.columns, texts) if isinstance(cell, str))
    rows = itertools.chain([table.columns], _with_progress(zip(*table.columns.values(), strict=True), table, stoppable))
    with path.open("w", newline="", encoding="utf-8" if is_ascii else "utf-8-sig", errors="backslashreplace") as file:
        csv.writer(file).writerows(map(_escape_formula, row) for row in rows)


def _with_progress(rows: Iterable[Sequence[object]], table: Table, stoppable: bool) -> Iterator[Sequence[object]]:
    for done, row in enumerate(rows):
        if done % _ROWS_PER_REPORT == 0:
            clock.progress(f"writing {table.title}: {done:,} of {len(table):,} rows")
            if stoppable:
                clock.stop_if_out_of_time("writing the tables")
        yield row


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, np.generic):
        cell = cell.item()
    return f"'{cell}" if isinstance(cell, str) and FORMULA_START.match(cell) else cell
