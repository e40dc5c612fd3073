"""A file's cells as text, before any row is known to be the header."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
from numpy.typing import NDArray

from lpmdp.base.arrays import Bools, Ints

TEXT = np.dtypes.StringDType()
Texts = NDArray[np.str_]
"""An array of `TEXT`, which takes a third of the memory of a list of strings."""

UNSAVED = "#UNSAVED!"
"""The text of a cell whose formula has no saved value."""

ROWS_ABOVE_HEADER = 50
BATCH = 2000
# A spreadsheet would run a cell that starts so. CSV writers guard it with an apostrophe, and the reader takes it off.
FORMULA_START = re.compile(r"'*[=+\-@\t\r]")


@dataclass(frozen=True, eq=False)
class Grid:
    """`stored` marks the cells that the file held as numbers, which have one reading. `rows` has the file's numbers."""

    name: str
    columns: Sequence[Texts]
    stored: Sequence[Bools]
    rows: Ints
    delimiter: str = ""
    notes: Sequence[str] = ()
    page: str = ""
    """The title of a workbook's sheet."""

    @classmethod
    def of_values(cls, name: str, columns: Iterable[Sequence[object]], first_row: int = 1, page: str = "") -> "Grid":
        texts, stored = [], []
        for values in columns:
            texts.append(np.array(list(map(_text, values)), dtype=TEXT))
            stored.append(np.array([isinstance(cell, int | float) and not isinstance(cell, bool) for cell in values]))
        return cls(name, texts, stored, first_row + np.arange(len(texts[0]) if texts else 0), page=page)

    def lines(self, most: int | None = None) -> list[Sequence[str]]:
        return list(zip(*(column[:most].tolist() for column in self.columns), strict=True))


def transposed(rows: Sequence[Sequence[object]]) -> list[Sequence[object]]:
    return list(itertools.zip_longest(*rows, fillvalue=""))


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(float(cell))
    if isinstance(cell, date) and not isinstance(cell, datetime):
        return f"{cell} 00:00:00"
    return "" if cell is None else unicodedata.normalize("NFC", str(cell)).strip()
