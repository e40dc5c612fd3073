"""Turn rows of inspections into pairs of one unit's consecutive levels, with the time between them."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, PrivateAttr

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.keys import Label, Names, Positive, as_list
from lpmdp.base.units import days_in
from lpmdp.base.words import listed, quoted, suggestion
from lpmdp.fitting.fitter import UNIT, drop_missing, unit_codes
from lpmdp.fitting.times import TIME, TimedFitter, looks_serial, serial_warning
from lpmdp.fitting.wide_surveys import stack_surveys
from lpmdp.tables.conversion import Wanted
from lpmdp.tables.dates import NO_DATES
from lpmdp.tables.headers import fold_label
from lpmdp.tables.numbers import MISSING, match_label, without_zero_decimals
from lpmdp.tables.reading import read_table
from lpmdp.tables.roles import COUNT, Role
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source

# A column with more levels than this is a measurement, and not a rating.
_MAX_LEVELS = 30
# If more than this share of the pairs is left out, the warning suggests that some moves are missing.
_MANY_LEFT_OUT = 0.1
_STATE = Role("state", aliases=("level", "condition", "grade", "rating", "condition state", "condition rating"))
_WHEN = replace(TIME, aliases=(*TIME.aliases, "inspected", "inspection date", "year"))


@dataclass(frozen=True)
class InspectionPairs:
    """The usable pairs: each went from the level `before` to the level `after` in the time `gap`.

    `moves` marks the possible transitions, from the level of its row to the level of its column. `unit` holds
    each pair's unit, as `unit_codes` numbers them.
    """

    levels: list[str]
    moves: Bools
    exact_level: int | None
    before: Ints
    after: Ints
    gap: Floats
    counts: dict[str, int]
    warnings: list[str]
    unit: Ints


class InspectionColumns(TimedFitter):
    """The options of a fit to inspections, and the reading of its columns."""

    unit: str | None = None
    state: str | None = None
    order: Names | None = None
    merge: Annotated[tuple[Names, ...], BeforeValidator(as_list)] = ()
    skip: Names = ()
    moves: Names | None = None
    misread: Names | None = None
    exact_level: Label | None = None
    period: Positive = 1.0

    _dated: bool = PrivateAttr(default=False)

    def roles(self) -> list[Role]:
        return [UNIT.named(self.unit), _WHEN.named(self.time), _STATE.named(self.state)]

    def _read(self, records: Source) -> Sheet:
        """Read a row for each inspection, or else a row for each unit with a column for each survey."""
        try:
            return super()._read(records)
        except OptionNeeded as error:
            if self.time or self.state:
                raise
            try:
                wide = read_table(records, [UNIT.named(self.unit).optional], ignore=self.ignore, of_records=True)
            except InputError:
                raise error from None
            if (stacked := stack_surveys(wide, _WHEN, _STATE)) is None:
                raise
            return stacked.with_roles(UNIT.named(self.unit))

    def resolve(self, sheet: Sheet, wanted: Wanted) -> tuple[Self, Sheet]:
        """Also fix the levels and their order, so that all groups share them."""
        dated = self.holds_dates(sheet)
        time = sheet.column("time")
        if not dated and self.date_format is None and not time.header.unit and looks_serial(time):
            # Whole numbers in that range that are not round ones are dates, far more often than hours.
            dated = not np.any(time.values % 1 > 0) and bool(np.any(time.values % 10 > 0))
            cure = f"If they are plain numbers, add --date-format {NO_DATES}."
            read = f"The times in {time} were read as a spreadsheet's numbers for dates. {cure}"
            sheet = sheet.noting(read if dated else serial_warning(time))
        for column in sheet.unused:
            if COUNT.is_heading(column.header) and COUNT.suits(column) and column not in sheet.ignored:
                advice = "Each row counts as one unit: repeat the rows of any that stand for more, under new names."
                sheet = sheet.noting(f"{sheet.name}: the column {column} was not read. {advice}")
        fitter, sheet = self.in_units(drop_missing(sheet, "time"), wanted, dated)
        fitter._dated = dated
        levels = fitter._levels(sheet)
        if not self.order and not self.moves:
            before, after, *_ = fitter._consecutive_pairs(sheet, levels)
            if np.sum(after < before) > np.sum(after > before):
                levels = levels[::-1]
                note = f"Most changes are downward, so {levels[0]} was taken as best. To be sure, give the order."
                sheet = sheet.noting(note)
        return fitter.model_copy(update={"order": tuple(levels)}), sheet

    def pairs(self, sheet: Sheet) -> InspectionPairs:
        """Return the pairs that the possible moves explain, and count the others."""
        levels = list(self.order or ())
        level = self._level_of_each_row(sheet, levels)
        moves = self._moves(levels)
        before, after, gap, unit = self._consecutive_pairs(sheet, levels)
        reachable = np.linalg.matrix_power(moves + np.eye(len(levels)), len(levels)) > 0
        impossible = ~reachable[before, after] & (gap > 0)
        used = reachable[before, after] & (gap > 0)
        why = "improved" if self.moves is None else "that no moves explain"
        counts = {
            "inspections": sheet.account()["counts"]["rows"],
            "left out, with no level": int((level < 0).sum()),
            "pairs": len(gap),
            "pairs left out, with no gap": int((gap == 0).sum()),
            f"pairs left out, {why}": int(impossible.sum()),
            "pairs used": int(used.sum()),
        }
        warnings = []
        if impossible.any():
            left_out = f"{impossible.sum():,} of the {len(gap):,} pairs"
            if self.moves is None:
                bias = "That understates wear if it is the worst that get repaired."
                warnings.append(f"{left_out} improved, and were left out. {bias}")
            else:
                warnings.append(f"{left_out} cannot be explained by the named moves, and were left out.")
            if (~used).mean() > _MANY_LEFT_OUT:
                warnings[0] += " If a level can also change in that way by itself, name every move with --moves."
        exact = None if self.exact_level is None else self._index_of_level(self.exact_level, levels, "exact_level")
        return InspectionPairs(levels, moves, exact, before[used], after[used], gap[used], counts, warnings, unit[used])

    @property
    def _merged(self) -> dict[str, str]:
        return {name: group[0] for group in self.merge for name in group}

    def _level_of_each_text(self, sheet: Sheet) -> list[str | None]:
        """Return the level that each distinct text stands for, or None if it is no rating."""
        merged = self._merged
        numeric = sheet.column("state").is_numeric
        known = dict.fromkeys([*merged, *(self.order or ()), *self.skip])
        spellings: dict[str, list[str]] = {}
        for name in known:
            spellings.setdefault(fold_label(name), []).append(name)
        marks: list[str | None] = []
        for text in sheet.coded("state")[0]:
            name = match_label(text, known)
            name = name if name in known else without_zero_decimals(name)
            if len(alike := spellings.get(fold_label(name), [])) == 1:
                name = alike[0]
            unrated = not name or (name not in known and name.casefold() in MISSING and (numeric or name != "None"))
            marks.append(None if unrated or name in self.skip else merged.get(name, name))
        return marks

    def _levels(self, sheet: Sheet) -> list[str]:
        """Return the levels from best to worst: by `order`, by `moves`, or else as whole numbers."""
        seen = list(dict.fromkeys(filter(None, self._level_of_each_text(sheet))))
        if not seen:
            raise InputError(f"{sheet.name}: no row has a level in {sheet.column('state')}. Name the right column.")
        named = self.order
        if not named and self.moves and not all(mark.isdecimal() for mark in seen):
            named = tuple(name.strip() for move in self.moves for name in move.split(":"))
        levels = list(
            dict.fromkeys(self._merged.get(name, name) for name in named or self._numbered_levels(sheet, seen))
        )
        if not 2 <= len(levels) <= _MAX_LEVELS:
            cure = "Merge some." if levels[1:] else "Give their order."
            raise InputError(f"{sheet.name}: a fit takes 2 to {_MAX_LEVELS} levels, not {len(levels)}. {cure}")
        return levels

    def _first_row(self, sheet: Sheet, mark: str) -> int:
        return int(np.argmax(sheet.coded("state")[1] == self._level_of_each_text(sheet).index(mark)))

    def _numbered_levels(self, sheet: Sheet, seen: list[str]) -> list[str]:
        """Return whole numbers in rising order, including any between them that were never seen."""
        in_order: dict[str, dict[str, object]] = {"give the order from best to worst": {"order": "LEVELS"}}
        if words := [mark for mark in seen if not (mark.isdecimal() and mark == str(int(mark)))]:
            if len(words) < len(seen):
                in_order["or if that means no rating"] = {"skip": [*self.skip, *words]}
            fault = f"{listed(map(quoted, words))} cannot be put in order."
            raise OptionNeeded(f"{sheet.place(self._first_row(sheet, words[0]))}: {fault}", in_order)
        numbers = sorted({*map(int, seen), *(int(name) for name in self._merged if name.isdecimal())})
        for index in range(len(numbers) - 1, 1, -1):
            span = numbers[index - 1] - numbers[0]
            gap = numbers[index] - numbers[index - 1]
            # A number that lies far beyond the others, such as 99, is often a code for "unknown".
            is_outlying = gap >= max(2 * span, 5 * int(np.diff(numbers[:index]).min()))
            far = set(map(str, numbers[index:])) & set(seen)
            if is_outlying and far:
                fault = f"The other levels run from {numbers[0]} to {numbers[index - 1]}, so it may stand for unknown."
                unknown = {"if it does": {"skip": [*self.skip, *sorted(far)]}}
                choices = {**unknown, "if it is a level": {"order": list(map(str, numbers))}}
                raise OptionNeeded(f"{sheet.shown(self._first_row(sheet, min(far)), 'state')} {fault}", choices)
        step = int(np.gcd.reduce(np.diff(numbers))) if numbers[1:] else 1
        every = range(numbers[0], numbers[-1] + 1, step)
        return [str(number) for number in (every if len(every) <= _MAX_LEVELS and not self.moves else numbers)]

    def _level_of_each_row(self, sheet: Sheet, levels: list[str]) -> Ints:
        """Return the index of each row's level, or −1 for a row with no rating."""
        marks = self._level_of_each_text(sheet)
        if unknown := next((mark for mark in marks if mark is not None and mark not in levels), None):
            cure = f"Add it to the order, merge it with a level, or skip it. {suggestion(unknown, levels)}"
            raise sheet.fault(
                self._first_row(sheet, unknown), f"the level {quoted(unknown)} is not in the order. {cure}"
            )
        return np.array([-1 if mark is None else levels.index(mark) for mark in marks])[sheet.coded("state")[1]]

    def _index_of_level(self, name: str, levels: list[str], key: str) -> int:
        level = match_label(name.strip(), [*levels, *self._merged])
        level = self._merged.get(level, level)
        if level not in levels:
            raise InputError(f"{key}: there is no level {quoted(name)}. {suggestion(name, levels)}")
        return levels.index(level)

    def _moves(self, levels: list[str]) -> Bools:
        if self.moves is None:
            return np.eye(len(levels), k=1, dtype=bool)
        return self.marked(self.moves, levels, "moves")

    def marked(self, moves: Names, levels: list[str], key: str) -> Bools:
        """Return a matrix that marks moves written as `FROM:TO`. `key` names the option in errors."""
        marks = np.zeros((len(levels),) * 2, dtype=bool)
        for move in moves:
            ends = tuple(self._index_of_level(name, levels, key) for name in move.split(":") if ":" in move)
            if len(ends) != 2 or ends[0] == ends[1]:
                raise InputError(f"{key}: {quoted(move)} is not a move. Write two different levels, as in 1:2.")
            marks[ends] = True
        return marks

    def _times(self, sheet: Sheet) -> Floats:
        """Return each row's time. If all dates are the first of a month, a month is a twelfth of a year."""
        if not self._dated:
            return sheet.numbers("time")
        dates = sheet.dates("time", self.pattern)
        every = sheet.column("time").dates(self.pattern)
        if np.any(every > every.astype("datetime64[M]")):
            return self.on_calendar(dates)
        months = (dates.astype("datetime64[M]") - np.datetime64("2000-01")).astype(float)
        return months * float(days_in("month") / days_in(self.time_unit or "year"))

    def in_order(self, sheet: Sheet, levels: list[str]) -> tuple[Ints, Floats, Ints]:
        """Return the unit, time and level of every rating, sorted by unit and time.

        Of two ratings at the same time, the worse comes first, as it would if a repair lay between them.
        """
        level = self._level_of_each_row(sheet, levels)
        rated = level >= 0
        unit = unit_codes(sheet)[1][rated]
        time = self._times(sheet.only(rated))
        level = level[rated]
        order = np.lexsort((-level, time, unit))
        return unit[order], time[order], level[order]

    def _consecutive_pairs(self, sheet: Sheet, levels: list[str]) -> tuple[Ints, Ints, Floats, Ints]:
        unit, time, level = self.in_order(sheet, levels)
        same = np.diff(unit) == 0
        return level[:-1][same], level[1:][same], np.diff(time)[same], unit[1:][same]
