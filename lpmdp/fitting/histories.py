"""The options and columns that lifetimes and repairs share: ages or dates, events, counts and late entry."""

from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import Field

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.keys import Day, Names, Real
from lpmdp.base.words import counted, quoted
from lpmdp.fitting.censoring import refuse_right_truncation
from lpmdp.fitting.events import EVENT
from lpmdp.fitting.fitter import blank_cells, placeholder_dates, use_one_date
from lpmdp.fitting.times import TIME, TimedFitter, looks_like_years, looks_serial
from lpmdp.tables.column import Column
from lpmdp.tables.conversion import Quantity, Wanted
from lpmdp.tables.dates import find_packed_formats, is_date, read_day_option
from lpmdp.tables.roles import COUNT, INSTALLED, Role
from lpmdp.tables.sheet import Sheet

AGE_AT_END = replace(
    TIME,
    aliases=(
        *TIME.aliases,
        *("lifetime", "duration", "ttf", "time to failure", "failure time", "age at failure", "exit"),
        *("failure date", "end date", "event date", "removal date"),
    ),
)
ENTRY = Role(
    "entry",
    Quantity.TIME,
    required=False,
    aliases=(
        *("start", "tl", "truntime", "tstart", "t0", "enter", "entry age", "entry time", "age at entry", "start age"),
        *("start time", "age at start", "truncation", "left truncation", "truncation time", "ltrunc", "entry date"),
    ),
    doubtful=("begin", "from", "age in", "initial age", "observed from", "trunc"),
    meaning="entry age, at which observation began",
    hints=("entry", "enter", "trunc", "start"),
)


class HistoryFitter(TimedFitter):
    """A fit to the ages at which units failed, entered observation and left it."""

    event: str | None = None
    failed: Names | None = None
    entry: str | None = None
    count: str | None = None
    installed: Day | None = None
    until: Day | None = None
    fix: dict[str, Real] = Field(default_factory=dict)

    @property
    def needs_install_dates(self) -> bool:
        """Whether a column of dates is of no use without the dates from which the ages run."""
        return True

    def roles(self) -> list[Role]:
        installed = None if self.installed and is_date(self.installed) else self.installed
        named = [role.named(header) for role, header in ((ENTRY, self.entry), (INSTALLED, installed)) if header]
        return [AGE_AT_END.named(self.time), EVENT.named(self.event), COUNT.named(self.count), *named]

    def resolve(self, sheet: Sheet, wanted: Wanted) -> tuple[Self, Sheet]:
        time = sheet.column("time")
        dated = bool(self.installed) or self.holds_dates(sheet) or self._are_serial_days(sheet)
        if self.installed and is_date(self.installed):
            sheet = use_one_date(sheet, INSTALLED, read_day_option(self.installed, "installed", self.pattern))
        if dated:
            sheet = _with_install_dates(sheet, self.needs_install_dates)
        elif self.until is not None:
            raise InputError(f"{sheet.name}: until is for dates, and {time} holds ages. Leave it out.")

        def may_be_entry(column: Column) -> bool:
            if dated:
                return column.is_dated or column.is_numeric
            return column.is_numeric and not looks_like_years(column) and self._ages_may_follow(column, time)

        sheet = sheet.with_roles(replace(ENTRY, suits=may_be_entry))
        refuse_right_truncation(sheet, can_be_fitted="truncated_at" in type(self).model_fields)
        return self.in_units(sheet, wanted, dated)

    def _ages_may_follow(self, entry: Column, time: Column) -> bool:
        """Return whether most entries are no later than the times, as entry ages must be."""
        return bool(np.mean(entry.values > time.values) < 0.5)

    def _are_serial_days(self, sheet: Sheet) -> bool:
        """Return whether both the times and a column of install dates look like serial dates."""
        installed = [
            column for column in sheet.unused if INSTALLED.is_heading(column.header) and column not in sheet.ignored
        ]
        plain = self.date_format is not None or bool(sheet.column("time").header.unit)
        return not plain and looks_serial(sheet.column("time")) and any(map(looks_serial, installed))

    def ages(self, sheet: Sheet, role: str) -> Floats:
        """Return a column as ages, converting it if it holds dates. A blank cell gives NaN."""
        if "installed" not in sheet or (role != "time" and not self._is_calendar(sheet.column(role))):
            return sheet.numbers(role, blank=np.nan)
        return self.moments(sheet, role) - self.moments(sheet, "installed")

    def _is_calendar(self, column: Column) -> bool:
        """Return whether a column holds dates. Beside install dates, it may hold either dates or ages."""
        if column.is_dated or column.header.unit or not column.sample:
            return column.is_dated
        numbers = [text for text in column.sample if text != "0"]
        packed = find_packed_formats(numbers, short=True)
        return looks_serial(column) or looks_like_years(column) or self.pattern in packed or "%Y%m%d" in packed

    def ages_until(self, sheet: Sheet) -> Floats | None:
        """Return the age of each row's unit on the day `until`, or None if that was not given."""
        if self.until is None:
            return None
        until = np.datetime64(read_day_option(self.until, "until", self.pattern))
        return self.on_calendar(np.asarray(until)) - self.moments(sheet, "installed")

    def until_needed_error(self, sheet: Sheet, position: int) -> OptionNeeded:
        fault = f"{sheet.shown(position, 'time')} That is a unit still running, whose age depends on the date."
        return OptionNeeded(fault, {"give the date on which the records end": {"until": "YYYY-MM-DD"}})

    def entries(self, sheet: Sheet, time: Floats) -> Floats:
        """Return each row's entry age, having checked that it lies from 0 to `time`."""
        if "entry" not in sheet:
            return np.zeros(len(sheet))
        entry = np.nan_to_num(self.ages(sheet, "entry"))
        if "installed" in sheet and self._is_calendar(sheet.column("entry")):
            entry = entry.clip(min=0)  # observation began before the unit was installed
        sheet.require(entry >= 0, "entry", "It must be 0 or more.")
        sheet.require(entry <= time, "entry", f"That is past the age in {sheet.column('time')}. Correct one of them.")
        return entry


def _blank_placeholder_dates(sheet: Sheet, *roles: str) -> Sheet:
    for role in roles:
        column = sheet.column(role)
        cells = placeholder_dates(column)
        if count := int(cells[sheet.kept].sum()):
            example = quoted(column.text[cells][0])
            note = f"{column} has a placeholder such as {example} in {counted(count, 'row')}, which was read as blank."
            sheet = blank_cells(sheet, role, cells).noting(f"{sheet.name}: {note}")
    return sheet


def drop_incomplete(sheet: Sheet, *blank_has_meaning: str) -> Sheet:
    """Leave out the rows that lack a value. NA is always missing, but a blank is kept in the roles named."""
    for role in ("time", "installed", "count", "entry", "last_good", "life", "truncated_at"):
        if role in sheet.cast:
            lacks = sheet.missing(role)
            if role in blank_has_meaning:
                lacks &= ~sheet.blank(role)
            sheet = sheet.without(lacks, f"with no {role.replace('_', ' ')}")
    if "count" in sheet:
        sheet = sheet.without(sheet.counts() == 0, "with a count of 0", warn=False)
    return sheet


def total_count(total: Floats | Ints | float) -> int:
    """Return the sum of some counts as an integer."""
    return int(np.sum(total))


def _with_install_dates(sheet: Sheet, required: bool) -> Sheet:
    """Find the column of install dates, which a column of dates needs in order to give ages."""
    sheet = sheet.with_roles(replace(INSTALLED, required=False, aliases=(*INSTALLED.aliases, "start")))
    if "installed" not in sheet and not required:
        return _blank_placeholder_dates(sheet, "time")
    if "installed" not in sheet:
        fault = f"{sheet.name}: {sheet.column('time')} holds dates, and this fit needs the age at each."
        choices = {
            "name the column of the dates from which the ages run": {"installed": "COLUMN"},
            "if all units were new on one day": {"installed": "YYYY-MM-DD"},
        }
        raise OptionNeeded(fault, choices)
    return _blank_placeholder_dates(sheet, "time", "installed")
