"""A table of text, whose columns are read as labels, numbers or dates, with errors that name the row."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from lpmdp.base.arrays import Bools, Floats
from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted, row_numbers
from lpmdp.tables.dates import read_date
from lpmdp.tables.numbers import Number, decimal_marks_shown, has_two_readings, read_number


def column_name(header: str) -> str:
    """`Next State` and `next-state` both name the column `next_state`."""
    return re.sub(r"[\s_-]+", "_", header.strip().casefold())


class Stored(str):
    """The text of a number that a workbook or data frame held as a number: it has one reading."""

    __slots__ = ()


@dataclass(frozen=True)
class Sheet:
    """`columns` holds stripped text by `column_name`; `rows` holds the file's own number for each row."""

    name: str
    columns: Mapping[str, Sequence[str]]
    rows: Sequence[int]
    delimiter: str = ","
    path: Path | None = None
    notes: Sequence[str] = ()

    def __contains__(self, column: str) -> bool:
        return column_name(column) in self.columns

    def __len__(self) -> int:
        return len(self.rows)

    def cells(self, column: str) -> Sequence[str]:
        return self.columns[column_name(column)]

    def fault(self, positions: int | Iterable[int], message: str) -> InputError:
        where = [positions] if isinstance(positions, int | np.integer) else positions
        return InputError(f"{self.name}, {row_numbers(self.rows[position] for position in where)}: {message}")

    def require(self, holds: Bools, column: str, rule: str) -> None:
        """Refuse the first row where `holds` is false, quoting its cell."""
        if not holds.all():
            position = int(np.argmin(holds))
            cell = self.cells(column)[position]
            raise self.fault(position, f"{quoted(column)} is {quoted(cell) if cell else 'empty'}. {rule}")

    def labels(self, column: str) -> list[str]:
        cells = self.cells(column)
        if "" in cells:
            raise self.fault(cells.index(""), f"{quoted(column)} is empty. Fill it in, or delete the row.")
        return [str(cell) for cell in cells]

    def numbers(self, column: str, *, blank: float | None = None, infinite: bool = False) -> Floats:
        """The column as floats. An empty cell is `blank`, or a fault if that is None."""
        cells = self.cells(column)
        values = self._plain_numbers(cells)
        if values is None:
            readings = {
                text: np.nan if number is None else float(number) for text, number in self._read(column).items()
            }
            values = np.array([float(cell) if isinstance(cell, Stored) else readings[cell] for cell in cells])
        valid = ~np.isnan(values) if infinite else np.isfinite(values)
        if blank is not None:
            empty = np.array([not cell for cell in cells])
            values[empty], valid = blank, valid | empty
        self.require(valid, column, "Write a number, such as 0, 1250.5, 7/8 or 12.5%.")
        return values

    def exact_numbers(self, column: str) -> list[Number]:
        """The column as it was typed. Call `numbers` first, which refuses what is no number."""
        readings = self._read(column)
        return [
            (read_number(cell, ".") if isinstance(cell, Stored) else readings[cell]) or 0 for cell in self.cells(column)
        ]

    def is_numeric(self, column: str) -> bool:
        """Whether most filled cells are numbers, so that one slip does not turn a column into notes."""
        filled = [cell for cell in self.cells(column)[:1000] if cell]
        numeric = sum(any(read_number(cell, mark) is not None for mark in ".,") for cell in filled)
        return bool(filled) and 2 * numeric >= len(filled)

    def is_dated(self, column: str) -> bool:
        first = next(filter(None, self.cells(column)), "")
        return re.fullmatch(r"\d+([-/.])\d+\1\d+", first) is not None or any(
            read_date(first, day_first) for day_first in (True, False)
        )

    def dates(self, column: str) -> list[datetime]:
        cells = self.cells(column)
        day_first, month_first = ({text: read_date(text, order) for text in set(cells)} for order in (True, False))
        complete = [reading for reading in (day_first, month_first) if all(reading.values())]
        cure = "Write every date as year-month-day, such as 2020-04-03."
        if not complete:
            likelier = max(day_first, month_first, key=lambda reading: sum(map(bool, reading.values())))
            self.require(np.array([likelier[cell] is not None for cell in cells]), column, cure)
        settled = np.array([complete[0][cell] == complete[-1][cell] for cell in cells])
        self.require(settled, column, f"That has two readings, day first or month first. {cure}")
        return [date for cell in cells if (date := complete[0][cell])]

    def digest(self) -> str:
        """A fingerprint of the cells, which the file's encoding and line ends do not change."""
        text = "\x1e".join("\x1f".join([name, *cells]) for name, cells in self.columns.items())
        return hashlib.sha256(text.encode()).hexdigest()

    def _plain_numbers(self, cells: Sequence[str]) -> Floats | None:
        """The quick way, for the usual file, whose commas part its columns and so cannot mark decimals."""
        if self.delimiter != "," or "_" in "".join(cells):
            return None
        try:
            return np.array(list(map(float, cells)))
        except ValueError:
            return None

    def _read(self, column: str) -> dict[str, Number | None]:
        texts = dict.fromkeys(cell for cell in self.cells(column) if not isinstance(cell, Stored))
        mark = self._decimal_mark(column, list(texts))
        return {text: read_number(text, mark) for text in texts}

    def _decimal_mark(self, column: str, texts: list[str]) -> str:
        cells = self.cells(column)
        shown = decimal_marks_shown(texts)
        if len(shown) == 2:
            mixed = f"{quoted(column)} has both {quoted(shown['.'])} and {quoted(shown[','])}."
            raise self.fault(map(cells.index, shown.values()), f"{mixed} Use one decimal mark throughout.")
        doubtful = [] if shown else [text for text in texts if has_two_readings(text)]
        if not doubtful:
            return next(iter(shown), ".")
        # 1.234 is in doubt only in a file that may use decimal commas; 1,234 always is.
        doubt = next((text for text in doubtful if "," in text), None)
        if doubt is None:
            elsewhere = decimal_marks_shown({cell for other in self.columns.values() for cell in other[:1000]})
            if "," not in elsewhere and (self.delimiter != ";" or elsewhere):
                return "."
            doubt = doubtful[0]
        whole, decimal = re.sub("[.,]", "", doubt), f"{doubt.replace(',', '.')}0"
        message = f"{quoted(column)} is {quoted(doubt)}, which has two readings. Write {whole} or {decimal}."
        raise self.fault(cells.index(doubt), message)
