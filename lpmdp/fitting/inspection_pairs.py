"""From rows of inspections to pairs of one unit's consecutive levels, with the time between them."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.keys import Keys, Label, Positive
from lpmdp.base.units import days_in
from lpmdp.base.words import listed, quoted, suggestion
from lpmdp.tables.sheet import Sheet

_MOST_LEVELS = 30
# What a spreadsheet holds for the years 1970 to 2060.
_SERIAL_DAYS = (25_569, 58_441)


def _split(given: Any) -> Any:
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else given


Names = Annotated[tuple[Label, ...], BeforeValidator(_split)]


@dataclass(frozen=True)
class InspectionPairs:
    levels: list[str]
    before: Ints
    after: Ints
    gap: Floats
    counts: dict[str, int]
    warnings: list[str]


class InspectionColumns(Keys):
    unit: str = "unit"
    time: str = "time"
    state: str = "state"
    order: Names | None = None
    merge: tuple[Names, ...] = ()
    skip: Names = ()
    time_unit: str = "year"
    period: Positive = 1.0

    def pairs(self, sheet: Sheet) -> InspectionPairs:
        merged = {name: group[0] for group in self.merge for name in group}
        known = {*merged, *(self.order or ())}
        # A column of whole numbers with a blank in it is often saved as 7.0.
        plain = {
            cell: cell if cell in known else re.sub(r"^(\d+)\.0$", r"\1", cell) for cell in set(sheet.cells(self.state))
        }
        marks = [str(merged.get(plain[cell], plain[cell])) for cell in sheet.cells(self.state)]
        rated = np.array([bool(mark) and mark not in self.skip for mark in marks])
        if not rated.any():
            raise InputError(f"{sheet.name}: no row has a level in {quoted(self.state)}. Name the right column.")
        levels = list(
            dict.fromkeys(merged.get(name, name) for name in self.order or self._counting(sheet, marks, merged))
        )
        place = {name: at for at, name in enumerate(levels)}
        level = np.array([place.get(mark, -1) for mark in marks])
        if np.any(unknown := rated & (level < 0)):
            mark = marks[int(unknown.argmax())]
            cure = f"Add it to the order, merge it with a level, or skip it. {suggestion(mark, levels)}"
            raise sheet.fault(int(unknown.argmax()), f"the level {quoted(mark)} is not in the order. {cure}")
        if not 2 <= len(levels) <= _MOST_LEVELS:
            cure = "Merge some." if levels[1:] else "Give their order."
            raise InputError(f"{sheet.name}: a fit takes 2 to {_MOST_LEVELS} levels, not {len(levels)}. {cure}")

        unit, time = np.unique(sheet.labels(self.unit), return_inverse=True)[1][rated], self._times(sheet)[rated]
        before, after, gap = _consecutive(unit, time, level[rated])
        warnings = []
        if not sheet.is_dated(self.time) and _SERIAL_DAYS[0] < time.min() and time.max() < _SERIAL_DAYS[1]:
            warnings.append(
                f"The times in {quoted(self.time)} may be a spreadsheet's numbers for dates. If so, these rates are "
                "per day: format that column as dates, and save it again."
            )
        if not self.order and np.sum(after < before) > np.sum(after > before):
            levels = levels[::-1]
            before, after, gap = _consecutive(unit, time, len(levels) - 1 - level[rated])
            warnings.append(f"Most changes are downward, so {levels[0]} was taken as best. To be sure, give the order.")
        improved, used = (after < before) & (gap > 0), (after >= before) & (gap > 0)
        counts = {
            "inspections": len(sheet),
            "left out, with no level": int((~rated).sum()),
            "pairs": len(gap),
            "pairs left out, with no gap": int((gap == 0).sum()),
            "pairs left out, improved": int(improved.sum()),
            "pairs used": int(used.sum()),
        }
        if improved.any():
            warnings.append(
                f"{improved.sum():,} of the {len(gap):,} pairs improved, and were left out. "
                "That understates wear if it is the worst that get repaired."
            )
        return InspectionPairs(levels, before[used], after[used], gap[used], counts, warnings)

    def _counting(self, sheet: Sheet, marks: list[str], merged: dict[str, str]) -> list[str]:
        """Whole numbers in rising order, with those between them that no inspection happened to see."""
        seen = dict.fromkeys(mark for mark in marks if mark and mark not in self.skip)
        if words := [mark for mark in seen if not (mark.isdecimal() and mark == str(int(mark)))]:
            cure = "Give the order from best to worst with --order, or the marks that mean no rating with --skip."
            raise sheet.fault(marks.index(words[0]), f"{listed(map(quoted, words))} cannot be put in order. {cure}")
        numbers = sorted({*map(int, seen), *(int(name) for name in merged if name.isdecimal())})
        step = int(np.gcd.reduce(np.diff(numbers))) if numbers[1:] else 1
        every = range(numbers[0], numbers[-1] + 1, step)
        return [str(number) for number in (every if len(every) <= _MOST_LEVELS else numbers)]

    def _times(self, sheet: Sheet) -> Floats:
        if not sheet.is_dated(self.time):
            return sheet.numbers(self.time)
        dates, unit = sheet.dates(self.time), days_in(self.time_unit)
        if all(date == datetime(date.year, date.month, 1) for date in set(dates)):  # months, each a twelfth of a year
            return np.array([12 * (date.year - 2000) + date.month for date in dates]) * float(days_in("month") / unit)
        return np.array([(date - dates[0]).total_seconds() for date in dates]) * float(days_in("second") / unit)


def _consecutive(unit: Ints, time: Floats, level: Ints) -> tuple[Ints, Ints, Floats]:
    """Of two inspections on one day the worse comes first, as it does when a repair lies between them."""
    order = np.lexsort((-level, time, unit))
    same = np.diff(unit[order]) == 0
    return level[order][:-1][same], level[order][1:][same], np.diff(time[order])[same]
