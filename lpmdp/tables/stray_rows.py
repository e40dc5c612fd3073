"""Finding rows that are not data: totals, and the header repeated where two exports were joined."""

import re
from collections.abc import Sequence

import numpy as np

from lpmdp.base.arrays import Bools
from lpmdp.base.errors import InputError
from lpmdp.tables.column import Column

_TOTAL = r"(?:grand |sub[- ]?)?totals?|sum|totale?s|gesamt(?:summe)?|summe|somme|합계|총계|소계|合計|合计"
_ONLY_TOTAL = re.compile(rf"(?:{_TOTAL})\s*(?:\(.*\))?[:.]?", re.IGNORECASE)
_TOTAL_AND_COUNT = re.compile(rf"(?:{_TOTAL})\b[^\d]*[\s:=]\d", re.IGNORECASE)
_WITH_TOTAL = re.compile(rf"\b(?:{_TOTAL}|average|mean)\b", re.IGNORECASE)
# A grand total is among this many rows at the end of a table, since a few notes may follow it.
_LAST_ROWS = 4
# The label of a subtotal is in one of this many columns at the left.
_FIRST_COLUMNS = 2
# A numeric column of this many rows is not searched for labels, because that would be slow.
_LONG_COLUMN = 100_000
# Each candidate row costs a pass over the columns, so only this many are examined.
_MAX_CANDIDATES = 1000
# A total may have been rounded, so it need only match the sum to this relative tolerance.
_SUM_TOLERANCE = 1e-4


def find_repeated_headers(columns: Sequence[Column]) -> Bools:
    """Mark the rows in which every cell equals its column's header."""
    is_header = np.ones(len(columns[0].text), dtype=bool)
    for column in columns:
        is_header &= column.text == column.header.text
        if not is_header.any():
            break
    return is_header


def find_total_rows(columns: Sequence[Column], labels: Sequence[Column], of_records: bool) -> Bools:
    """Mark the rows whose first filled cell mentions a total, and which give some other sign of being one.

    A model's state may be called "total", so the word must stand among numbers or dates, or the row must lack one of
    the `labels` that every row has. In a table `of_records`, it is also enough that the word stands alone near the
    end, or that a number in the row is the sum of those above it.
    """
    count = len(columns[0].text)
    is_total = np.zeros(count, dtype=bool)
    last_total = -1
    for row in _candidate_rows(columns):
        column = next((column for column in columns if column.text[row]), columns[0])
        text = str(column.text[row])
        if not _WITH_TOTAL.search(text):
            continue
        is_closing_total = (
            bool(_ONLY_TOTAL.fullmatch(text)) and row >= count - _LAST_ROWS and np.sum(column.text == text) == 1
        )
        # A line such as "Total: 70 lifts" fills one cell of a table whose records fill several.
        is_closing_line = (
            bool(_TOTAL_AND_COUNT.match(text))
            and row >= count - _LAST_ROWS
            and len(columns) > 1
            and not any(other.text[row] for other in columns if other is not column)
        )
        is_unlike_data = column.is_numeric or column.is_dated or any(not label.text[row] for label in labels)
        # A grand total sums from the first row, and a subtotal from the row after the last total.
        sums = (_adds_up(other, row, first, is_total) for other in columns for first in {0, last_total + 1})
        if is_unlike_data or (of_records and (is_closing_total or is_closing_line or any(sums))):
            is_total[row] = True
            last_total = row
    return is_total


def _candidate_rows(columns: Sequence[Column]) -> list[int]:
    """Return the last rows of the table, and those with "total" in one of the first columns."""
    count = len(columns[0].text)
    is_candidate = np.arange(count) >= count - _LAST_ROWS
    for column in columns[:_FIRST_COLUMNS]:
        if not column.is_numeric or count < _LONG_COLUMN:
            for ending in ("otal", "OTAL"):
                is_candidate |= np.strings.find(column.text, ending) >= 0
    return np.flatnonzero(is_candidate)[-_MAX_CANDIDATES:].tolist()


def ends_in_sums(columns: Sequence[Column]) -> bool:
    """Return whether the last row has no label, and each of its numbers is the sum of those above it."""
    row = len(columns[0].text) - 1
    filled = [column for column in columns if column.text[row]]
    return (
        row > 3 and bool(filled) and all(_adds_up(column, row, 0, np.zeros(row + 1, dtype=bool)) for column in filled)
    )


def _adds_up(column: Column, row: int, first: int, totals: Bools) -> bool:
    """Return whether the cell in `row` is the sum of the cells from row `first`, apart from the `totals`."""
    if not column.is_numeric:
        return False
    try:
        values = column.values
    except InputError:  # The column will be refused later, if it is used.
        return False
    above = values[first:row][~totals[first:row]]
    above = above[np.isfinite(above)]
    return bool(np.count_nonzero(above) > 1 and np.isclose(above.sum(), values[row], rtol=_SUM_TOLERANCE, atol=0))
