"""One column of text, read as labels, numbers or dates.

A cell such as `1,234` or `03/04/2020` is ambiguous by itself, so the decimal mark and the order of a date's parts are
inferred from the whole column.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.units import is_time_unit, length_in
from lpmdp.base.words import quoted, row_numbers, suggestion
from lpmdp.tables import numbers
from lpmdp.tables.dates import Order, pattern_for, read_date, read_formatted, read_numeric_date
from lpmdp.tables.grid import BATCH, UNSAVED, Texts, cell_text
from lpmdp.tables.headers import Header, column_name
from lpmdp.tables.numbers import CURRENCY, MISSING, Number
from lpmdp.tables.sizes import check_time

Moments = NDArray[np.datetime64]

# This many cells are enough to tell whether a column holds numbers.
_SAMPLE = 1000
# Dates are slower to parse than numbers, so fewer cells are tried as dates.
_DATE_SAMPLE = 50
# Amounts in these currencies are written with a decimal point, and with commas between thousands.
_DECIMAL_POINT_CURRENCY = re.compile(r"[$£¥￥₩₹원円]|US\$|USD|GBP|JPY|KRW|INR")
_EPOCH = datetime(1970, 1, 1)
DATE_CURE = "Write every date as year-month-day, such as 2020-04-03."


@dataclass(frozen=True, eq=False)
class Layout:
    """What the columns of one table share.

    `rows` holds the number by which the user knows each row. `typed` is a sample of the cells that the file held as
    text, and not as numbers.
    """

    name: str
    rows: Ints
    delimiter: str
    typed: Collection[str]

    @cached_property
    def decimal_marks(self) -> Collection[str]:
        return numbers.find_decimal_marks(self.typed)

    def place(self, positions: Iterable[int]) -> str:
        """Name the table and the rows at these positions, as an error message begins."""
        return f"{self.name}, {row_numbers(int(self.rows[position]) for position in positions)}"


@dataclass(frozen=True)
class _HeaderOfDurations(Header):
    """The header of a column whose cells state their own unit of time."""

    cell_unit: str = ""

    @property
    def unit(self) -> str:
        return self.cell_unit


@dataclass(frozen=True, eq=False)
class Column:
    """The cells under one header, as `text`. `stored` marks the cells that the file held as numbers."""

    header: Header
    text: Texts
    stored: Bools
    layout: Layout
    units: Texts | None = None
    """The unit that each cell's format or type gives it, if any cell has one."""
    is_hidden: bool = False
    has_merged: bool = False
    _dates: dict[tuple[str | None, bool], Moments] = field(default_factory=dict, init=False)

    def __str__(self) -> str:
        return quoted(self.header.text)

    def batches(self) -> Iterator[list[str]]:
        """Yield the cells in batches, and check the time limit before each batch."""
        for first in range(0, len(self.text), BATCH):
            check_time(self.layout.name, rows=first)
            yield self.text[first : first + BATCH].tolist()

    def with_units(self, units: Texts) -> "Column":
        """Attach the cells' units.

        Durations are converted to the header's unit of time. If the header has none, it takes the first cell's unit.
        """
        time_units = [unit for unit in dict.fromkeys(units.tolist()) if is_time_unit(unit)]
        if not time_units:
            return replace(self, units=units)
        header = self.header
        if not is_time_unit(header.unit):
            header = _HeaderOfDurations(header.text, time_units[0])
        text = self.text.copy()
        for unit in time_units:
            if (length := length_in(unit, header.unit)) != 1:
                cells = (units == unit) & self.stored
                values = text[cells].astype(float) * length.numerator / length.denominator
                text[cells] = list(map(cell_text, values.tolist()))
        return replace(self, header=header, text=text, units=units)

    @property
    def unit_is_from_cells(self) -> bool:
        """Whether the column's unit of time comes from its cells' formats or type, and not from its header."""
        return isinstance(self.header, _HeaderOfDurations)

    def has_unit(self, unit: str) -> Bools:
        """Mark the cells whose format or type gives them this unit."""
        return np.full(len(self.text), unit == "") if self.units is None else self.units == unit

    def _with_time_checks(self, texts: Sequence[str]) -> Iterator[str]:
        """Yield the texts one by one, for a slow loop that must obey the time limit."""
        for first in range(0, len(texts), BATCH):
            check_time(self.layout.name, rows=first)
            yield from texts[first : first + BATCH]

    @cached_property
    def coded(self) -> tuple[list[str], Ints]:
        """The distinct texts in order of first appearance, and each cell's index among them."""
        code_of: dict[str, int] = defaultdict(itertools.count().__next__)
        texts = itertools.chain.from_iterable(self.batches())
        codes = np.fromiter(map(code_of.__getitem__, texts), dtype=np.intp, count=len(self.text))
        return list(code_of), codes

    @cached_property
    def missing(self) -> Bools:
        """The cells that are empty, or hold a mark such as `NA`."""
        missing = (self.text < "0") | (self.text >= ":")  # These cells do not start with a digit.
        missing &= (self.text < "-0") | (self.text >= "-:")  # Nor are they negative numbers.
        missing[missing] = [text.casefold() in MISSING for text in self.text[missing].tolist()]
        return missing

    @cached_property
    def sample(self) -> list[str]:
        """The first cells that are not missing."""
        return self.text[np.flatnonzero(~self.missing)[:_SAMPLE]].tolist()

    @cached_property
    def is_numeric(self) -> bool:
        """Whether at least half of the filled cells are numbers, so that one typing error does not decide."""
        numeric = sum(text == UNSAVED or numbers.is_number(text) for text in self.sample)
        return bool(self.sample) and 2 * numeric >= len(self.sample)

    @cached_property
    def is_dated(self) -> bool:
        """Whether at least half of the filled cells are written as dates. Numbers that stand for dates do not count."""

        def looks_like_date(text: str) -> bool:
            return bool(re.fullmatch(r"\d+([-/])\d+\1\d+", text)) or any(read_date(text, order) for order in Order)

        sample = self.sample[:_DATE_SAMPLE]
        return bool(sample) and 2 * sum(map(looks_like_date, sample)) >= len(sample)

    @cached_property
    def values(self) -> Floats:
        """The cells as floats, with NaN where a cell is not a number."""
        if self._plain_values is not None:
            return self._plain_values
        texts, codes = self.coded
        mark = self._decimal_mark
        values = np.array([numbers.read_float(text, mark) for text in self._with_time_checks(texts)])[codes]
        values[self.stored] = self.text[self.stored].astype(float)
        return values

    def exact_value(self, position: int) -> Number | None:
        mark = "." if self.stored[position] else self._decimal_mark
        return numbers.read_number(str(self.text[position]), mark)

    @cached_property
    def currencies(self) -> dict[str, str]:
        """Each currency sign in the column, with the text of one cell that shows it."""
        if self._plain_values is not None:
            return {}
        return {sign[0]: text for text in self.coded[0] if (sign := CURRENCY.search(text))}

    def dates(self, pattern: str | None = None, *, local: bool = False) -> Moments:
        """Read the cells as dates, with NaT where a cell is not a date.

        `pattern` is a `strptime` pattern. A time with a zone is converted to UTC, unless `local` is true.
        """
        if (pattern, local) not in self._dates:
            texts, codes = self.coded
            self._dates[pattern, local] = self._read_dates(texts, pattern, local)[codes]
        return self._dates[pattern, local]

    @cached_property
    def _plain_values(self) -> Floats | None:
        """The values by Python's fast `float`, or None if some cell needs the full parser.

        This applies only where no comma can be a decimal mark: the file is comma-separated, or it stores numbers.
        """
        if self.layout.delimiter != "," and not np.all(self.stored | self.missing):
            return None
        values = np.full(len(self.text), np.nan)
        for first, batch in zip(itertools.count(0, BATCH), self.batches(), strict=False):
            filled = ~self.missing[first : first + BATCH]
            texts = batch if filled.all() else list(itertools.compress(batch, filled))
            if "_" in "".join(texts):  # Python would read 1_000 as a number.
                return None
            try:
                values[first : first + BATCH][filled] = np.fromiter(map(float, texts), float, len(texts))
            except ValueError:
                return None
        return values

    def _first_position(self, text: str) -> int:
        return int(np.argmax((self.text == text) & ~self.stored))

    @cached_property
    def _decimal_mark(self) -> str:
        """The column's decimal mark. An error is raised if the cells disagree, or if they leave it ambiguous."""
        texts, codes = self.coded
        typed = [texts[code] for code in np.unique(codes[~self.stored]).tolist()]
        examples = numbers.find_decimal_marks(self._with_time_checks(typed))
        if len(examples) == 2:
            place = self.layout.place(map(self._first_position, examples.values()))
            both = f"{quoted(examples['.'])} and {quoted(examples[','])}"
            raise InputError(f"{place}: {self} has both {both}. Use one decimal mark throughout.")
        if examples:
            return next(iter(examples))

        ambiguous = sorted(filter(numbers.has_two_readings, typed), key=lambda text: "," not in text)
        if not ambiguous:
            return "."
        example = ambiguous[0]
        uses_both_marks = "," in example and "." in ambiguous[-1]
        mark = None if uses_both_marks else self._infer_decimal_mark(example)
        if mark is not None:
            return mark
        as_whole = re.sub("[.,]", "", example)
        as_decimal = re.sub(r"[.,](\d+)", r".\g<1>0", example)
        message = f"{self} is {quoted(example)}, which has two readings. Write {as_whole} or {as_decimal}."
        if len(ambiguous) > 1 and not uses_both_marks and re.fullmatch(r"\d+[.,]\d+", example):
            settled = f"{example}.0" if "," in example else f"{example},0"
            message += (
                f" Other cells are like it. If the mark separates thousands, change just this cell to "
                f"{quoted(settled)}, and the rest of the column will be read in the same way."
            )
        raise InputError(f"{self.layout.place([self._first_position(example)])}: {message}")

    def _infer_decimal_mark(self, example: str) -> str | None:
        """Infer the decimal mark of `1,234` or `1.234` from the other columns, the delimiter and the currency.

        Money has no third decimal, so a currency suggests that the mark separates thousands. Return None if the
        evidence is lacking or in conflict.
        """
        marks_elsewhere = self.layout.decimal_marks
        delimiter = self.layout.delimiter
        signs = {*self.currencies, *CURRENCY.findall(self.header.unit)}
        currency_uses_point = bool(signs) and all(_DECIMAL_POINT_CURRENCY.fullmatch(sign) for sign in signs)
        if "," in example:
            if signs and "," not in marks_elsewhere and (currency_uses_point or delimiter == ","):
                return "."
            return None
        if signs and not currency_uses_point:
            if "." not in marks_elsewhere and (delimiter == ";" or marks_elsewhere):
                return ","
            if self.currencies:
                return None
        if "," not in marks_elsewhere and (delimiter != ";" or marks_elsewhere):
            return "."
        return None

    def _read_dates(self, texts: Sequence[str], pattern: str | None, local: bool) -> Moments:
        """Read the texts in the order of day, month and year that fails least often. Orders that tie must agree."""
        readings = {}
        for order in self._possible_orders(texts, pattern):
            dates = (_read_date_cell(text, order, pattern, local) for text in self._with_time_checks(texts))
            readings[order] = _to_moments(dates)
        fewest_failures = min(np.isnat(reading).sum() for reading in readings.values())
        best = {order: reading for order, reading in readings.items() if np.isnat(reading).sum() == fewest_failures}
        first, *others = best.values()
        for other in others:
            differences = np.flatnonzero((first != other) & ~np.isnat(first))
            if len(differences):
                raise self._ambiguous_date_error(texts[differences[0]], best)
        return first

    def _possible_orders(self, texts: Sequence[str], pattern: str | None) -> list[Order]:
        """Return the orders that are worth trying. A header such as `Date (dd/mm/yyyy)` states the order."""
        order_matters = pattern is None and any(re.match(r"\d\d?[-/.] ?\d\d?[-/.]", text) for text in texts)
        if not order_matters:
            return [Order.DAY_FIRST]
        if hint := re.match(r"(dd|mm|yy)[-/.]", self.header.unit.lower()):
            return [{"dd": Order.DAY_FIRST, "mm": Order.MONTH_FIRST, "yy": Order.YEAR_FIRST}[hint[1]]]
        return list(Order)

    def _ambiguous_date_error(self, text: str, orders: Iterable[Order]) -> InputError:
        fault = f"{self.layout.place([self._first_position(text)])}: {self} is {quoted(text)}. That has two readings."
        choices = {
            order.name.lower().replace("_", " "): {"date_format": pattern}
            for order in orders
            if (pattern := pattern_for(text, order))
        }
        return OptionNeeded(fault, choices, DATE_CURE) if choices else InputError(f"{fault} {DATE_CURE}")


def _read_date_cell(text: str, order: Order, pattern: str | None, local: bool) -> datetime | None:
    if pattern is None:
        return read_date(text, order, local=local) or read_numeric_date(text)
    moment = read_formatted(text, pattern, local=local)
    if moment is None and re.match(r"\d{4}-\d\d-\d\d", text):
        # A date that a workbook stored has lost its format, so it is accepted whatever the pattern.
        return read_date(text, order, local=local)
    return moment


def find_column(header: str, columns: Sequence[Column]) -> Column | None:
    """Return the column with this header. An exact match is preferred to one that ignores a unit."""
    exact = [column for column in columns if column.header.name == column_name(header)]
    matches = exact or [column for column in columns if column.header.is_called(header)]
    return matches[0] if matches else None


def require_column(header: str, columns: Sequence[Column], table: str) -> Column:
    if (column := find_column(header, columns)) is None:
        known = [column.header.text for column in columns]
        raise InputError(f"{table}: there is no column {quoted(header)}. {suggestion(header, known)}")
    return column


def _to_moments(dates: Iterable[datetime | None]) -> Moments:
    seconds = np.array([np.nan if moment is None else (moment - _EPOCH).total_seconds() for moment in dates])
    moments = np.nan_to_num(seconds).astype(np.int64).astype("datetime64[s]")
    moments[np.isnan(seconds)] = np.datetime64("NaT", "s")
    return moments
