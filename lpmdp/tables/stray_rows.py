"""Rows under a header that are no data: totals, and the header again where two exports were joined."""

import re
from collections.abc import Sequence

import numpy as np

from lpmdp.base.arrays import Bools
from lpmdp.base.errors import InputError
from lpmdp.tables.column import Column

_TOTAL = r"(?:grand |sub[- ]?)?totals?|sum|totale?s|gesamt(?:summe)?|summe|somme|합계|총계|소계|合計|合计"
_ONLY_TOTAL = re.compile(rf"(?:{_TOTAL})\s*(?:\(.*\))?[:.]?", re.IGNORECASE)
_WITH_TOTAL = re.compile(rf"\b(?:{_TOTAL}|average|mean)\b", re.IGNORECASE)
_LAST_ROWS, _FIRST_COLUMNS = 4, 2


def repeated_headers(columns: Sequence[Column]) -> Bools:
    same = np.ones(len(columns[0].text), dtype=bool)
    for column in columns:
        if (same := same & (column.text == column.header.text)).sum() == 0:
            break
    return same


def total_rows(columns: Sequence[Column], labels: Sequence[Column], of_records: bool) -> Bools:
    """A row whose first cell speaks of a total, and which shows by more than that word that it is one.

    A model's state may be called "total", so there it must lack one of the `labels` that every row has. Among records
    the word is enough in the last rows, and so is a figure that adds up those above it.
    """
    count = len(columns[0].text)
    suspect = np.arange(count) >= count - _LAST_ROWS
    for column in columns[:_FIRST_COLUMNS]:
        for word in ("otal", "OTAL") if not column.is_numeric or count < 100_000 else ():
            suspect |= np.strings.find(column.text, word) >= 0
    totals, last_total = np.zeros(count, dtype=bool), -1
    for row in np.flatnonzero(suspect)[-1000:].tolist():
        column, first = next(((each, str(each.text[row])) for each in columns if each.text[row]), (columns[0], ""))
        if not _WITH_TOTAL.search(first):
            continue
        plain = bool(_ONLY_TOTAL.fullmatch(first)) and row >= count - _LAST_ROWS and np.sum(column.text == first) == 1
        unlike = column.is_numeric or column.is_dated or any(not each.text[row] for each in labels)
        sums = (_adds_up(each, row, above, totals) for each in columns for above in {0, last_total + 1})
        if unlike or (of_records and (plain or any(sums))):
            totals[row], last_total = True, row
    return totals


def ends_in_sums(columns: Sequence[Column]) -> bool:
    """Whether the last row has no label, and adds up the rows above it in every figure that it has."""
    row = len(columns[0].text) - 1
    filled = [column for column in columns if column.text[row]]
    return row > 3 and bool(filled) and all(_adds_up(each, row, 0, np.zeros(row + 1, dtype=bool)) for each in filled)


def _adds_up(column: Column, row: int, first: int, totals: Bools) -> bool:
    if not column.is_numeric:
        return False
    try:
        values = column.values
    except InputError:  # it is refused later, if it is used
        return False
    above = values[first:row][~totals[first:row]]
    above = above[np.isfinite(above)]
    return bool(np.count_nonzero(above) > 1 and np.isclose(above.sum(), values[row], rtol=1e-4, atol=0))
