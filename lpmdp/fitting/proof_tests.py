"""Read a log of proof tests, in which each unit has a row for every time that it was tested.

The rows of one unit are not independent lives. Each test shows only whether the unit failed since the test before, so
it is one observation: left-truncated at the unit's age after the earlier test, and interval-censored if it failed.
"""

import re
from typing import Literal

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import OptionNeeded
from lpmdp.fitting.events import Event
from lpmdp.fitting.fitter import UNIT, unit_codes
from lpmdp.tables.column import Column
from lpmdp.tables.sheet import Sheet

RenewedBy = Literal["test", "failure"]
"""Whether every test leaves a unit as new, or only the repair that follows a failed test."""

RENEWAL_CHOICES: dict[str, RenewedBy] = {
    "if a unit is overhauled at every test": "test",
    "if a unit is renewed only when it fails a test": "failure",
}

# Independent lives would rise this many times running in fewer than one table in a thousand.
_MIN_RISING_STEPS = 10
# A header with one of these words may name the units.
_NAMES_A_UNIT = re.compile(r"tag|id|serial|unit|asset|equipment|ref|no|number|valve|device|item")
# A header with one of these words suggests that the rows are tests.
_NAMES_A_TEST = re.compile(r"test(s|ed)?|proof|inspect\w*|survey\w*|exam\w*|check\w*|visit\w*")


def find_test_intervals(
    sheet: Sheet, time: Floats, installed: Floats, event: Ints, renewed_by: RenewedBy
) -> tuple[Sheet, Floats, Floats, Ints]:
    """Return the usable tests, each with the unit's age after its previous test, its age at this one, and the event.

    `time` and `installed` are on one clock. A unit's first test only starts its observation, because the log does
    not say when the test before it was.
    """
    unit = unit_codes(sheet)[1]
    previous = np.full(len(sheet), np.nan)
    new_at = np.full(len(sheet), np.nan)
    last = None
    # Of two tests at one time the failed one comes first, since the other is the retest after its repair.
    for row in np.lexsort((event, time, unit)).tolist():
        if last is None or unit[last] != unit[row]:
            new_at[row] = installed[row]
        else:
            previous[row] = time[last]
            if renewed_by == "test" or event[last] < Event.RUNNING:
                new_at[row] = time[last]
            elif event[last] == Event.RUNNING:
                # A later install date is that of a new unit under the old name.
                new_at[row] = np.maximum(new_at[last], installed[row])
            if installed[row] > previous[row]:
                new_at[row] = installed[row]
                previous[row] = installed[row]
        last = row

    is_kept = np.ones(len(sheet), dtype=bool)
    for is_unusable, reason, warn in (
        (event == Event.UNKNOWN, "with no event", True),
        (np.isnan(previous), "as a unit's first test", False),
        (time == previous, "as a retest at the same time", False),
        (np.isnan(new_at), "of unknown age, after a test with no result", True),
    ):
        sheet = sheet.without(is_unusable[is_kept], reason, warn=warn)
        is_kept &= ~is_unusable
    return sheet, (previous - new_at)[is_kept], (time - new_at)[is_kept], event[is_kept]


def check_units_are_distinct(sheet: Sheet, found_failed: bool) -> Sheet:
    """Refuse, or warn of, a table of lives that looks like a log of repeated tests.

    Reading such a log as independent lives counts a unit's early years once for every row, so lives seem far too long.
    """
    if "entry" in sheet or "last_good" in sheet or "life" in sheet or "event" not in sheet:
        return sheet
    is_dated = "installed" in sheet
    looks_repeated = _repeats_install_dates if is_dated else _has_rising_ages
    names = (column for column in sheet.unused if column not in sheet.ignored and _may_name_units(column))
    column = next((column for column in names if looks_repeated(sheet, column)), None)
    if column is None:
        return sheet
    sign = "with one install date" if is_dated else "at rising ages"
    fault = (
        f"{sheet.name}: some units in {column} have several rows {sign}. If those are repeated tests, "
        "reading each row as a separate unit makes the lives seem too long."
    )
    words = [*sheet.column("time").header.words, *sheet.column("event").header.words]
    if not found_failed and not any(map(_NAMES_A_TEST.fullmatch, words)):
        return sheet.noting(f"{fault} In that case, add --unit {column} and --renewed-by.")
    choices: dict[str, dict[str, object]] = {
        condition: {"unit": column.header.text, "renewed_by": renewal} for condition, renewal in RENEWAL_CHOICES.items()
    }
    choices["if each row is a different unit"] = {"ignore": [column.header.text]}
    raise OptionNeeded(fault, choices)


def _may_name_units(column: Column) -> bool:
    return UNIT.is_heading(column.header) or any(map(_NAMES_A_UNIT.fullmatch, column.header.words))


def _has_rising_ages(sheet: Sheet, column: Column) -> bool:
    """Return whether each unit's ages rise from row to row, too often for chance, in a table not sorted by age."""
    named = sheet.kept[~column.missing[sheet.kept]]
    unit = column.coded[1][named]
    age = sheet.column("time").values[named]
    order = np.argsort(unit, kind="stable")
    steps = np.diff(age[order])[np.diff(unit[order]) == 0]
    return bool(np.sum(steps > 0) >= _MIN_RISING_STEPS and not np.any(steps < 0) and np.any(np.diff(age) < 0))


def _repeats_install_dates(sheet: Sheet, column: Column) -> bool:
    """Return whether some unit appears at two times under one install date."""
    named = sheet.kept[~column.missing[sheet.kept]]
    codes = [cells.coded[1][named] for cells in (column, sheet.column("installed"), sheet.column("time"))]
    rows = np.unique(np.column_stack(codes), axis=0)
    return len(np.unique(rows[:, :2], axis=0)) < len(rows)
