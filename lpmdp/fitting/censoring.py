"""Layouts of censored and truncated lifetimes that would be misread if each row were taken at face value.

Other packages write a failure between two inspections as a lower and an upper bound. They mark a survivor by an upper
bound that is blank, NA or infinite, and lifelines gives the event 1 to exact failures alone.
"""

import re

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.words import counted, listed, quoted
from lpmdp.fitting.events import Event
from lpmdp.fitting.fitter import blank_cells
from lpmdp.tables.column import Column
from lpmdp.tables.sheet import Sheet

_INFINITE = ("inf", "infinity", "infinite", "∞", "1.#inf", ".inf")
_LOWER_BOUND = re.compile(r"start|begin|from|after|since|lo(w|wer)?|left|l|lb|xl|min|ok|good|working|last|prev\w*")
_INSPECTION = re.compile(r"inspect\w*|insp|survey\w*|exam\w*|check\w*|audit\w*|visit\w*|screen\w*|found")
_TRUNCATION = re.compile(r"trun\w*|rtrunc\w*|tr|cutoff")


def infinite_cells(column: Column, sign: str = "") -> Bools:
    """Mark the cells that spell infinity, or minus infinity if the `sign` is "-"."""
    cells = (column.text < "0") | (column.text >= ":") | (column.text == "1.#INF")
    spellings = {sign + word for word in _INFINITE}
    cells[cells] = [text.casefold().removeprefix("+") in spellings for text in column.text[cells].tolist()]
    return cells


def blank_open_bounds(sheet: Sheet) -> Sheet:
    """Empty each bound that is infinite, or marked as missing beside a known one, since a blank bound is open."""
    if "truncated_at" in sheet:
        sheet = blank_cells(sheet, "truncated_at", infinite_cells(sheet.column("truncated_at")))
    if "last_good" not in sheet:
        return sheet
    lower = sheet.column("last_good")
    upper = sheet.column("time")
    for role, column, other, sign in (("time", upper, lower, ""), ("last_good", lower, upper, "-")):
        marked = column.missing & (column.text != "") & ~other.missing
        if count := int(marked[sheet.kept].sum()):
            example = quoted(column.text[marked][0])
            note = f"{column} has a mark such as {example} in {counted(count, 'row')}, which was read as no bound."
            sheet = sheet.noting(f"{sheet.name}: {note}")
        sheet = blank_cells(sheet, role, marked | infinite_cells(column, sign))
    return sheet


def refuse_survivors_without_age(sheet: Sheet, event: Ints | None) -> None:
    """Refuse a table with no `last_good` whose survivors have their age in some other column than the time.

    Leaving those rows out would fit the failures alone. `event` is None if the table has no such column.
    """
    time = sheet.column("time")
    infinite = infinite_cells(time)[sheet.kept]
    timeless = sheet.missing("time") | infinite
    if event is None:
        survivors = timeless
    else:
        survivors = infinite | (timeless & (event == Event.RUNNING))
        if not infinite.any() and np.any(~timeless & (event == Event.RUNNING)):
            return
    if not survivors.any():
        return
    candidates = _lower_bounds(sheet, survivors, timeless)
    named_as_bounds = [column for column in candidates if any(map(_LOWER_BOUND.fullmatch, column.header.words))]
    if event is None and not infinite.any() and not named_as_bounds:
        return
    if not infinite.any() and not named_as_bounds and survivors.sum() == 1:
        return
    fault = (
        f"{sheet.shown(int(survivors.argmax()), 'time')} With no age for {counted(int(survivors.sum()), 'row')} "
        "of units that may still be running, the fit would have the failures alone."
    )
    cure = f"Give the age of each such unit in {time}, and 0 for it in a column of events."
    if not candidates:
        raise InputError(f"{fault} {cure}")
    choices: dict[str, dict[str, object]] = {
        f"if {column} is the age at which each unit was last seen working": {"last_good": column.header.text}
        for column in named_as_bounds or candidates
    }
    raise OptionNeeded(f"{fault} {cure}", choices)


def _lower_bounds(sheet: Sheet, survivors: Bools, timeless: Bools) -> list[Column]:
    """Find the columns that give every survivor an age, and never exceed the time of another row."""
    columns = [column for column in sheet.unused if column not in sheet.ignored]
    if "entry" in sheet and sheet.roles["entry"].header is None:
        columns.insert(0, sheet.column("entry"))
    time = sheet.column("time").values[sheet.kept]
    candidates = []
    for column in columns:
        if column.is_numeric:
            ages = column.values[sheet.kept]
            if np.all(ages[survivors] > 0) and not np.any(ages[~timeless] > time[~timeless]):
                candidates.append(column)
    return candidates


def read_interval_events(sheet: Sheet, event: Ints, lower: Floats, upper: Floats, named: bool) -> tuple[Sheet, Ints]:
    """Decide whether a row that is not marked as failed, but has two different bounds, failed between them.

    NaN stands for an open bound. Where there are two readings, the failures that the user has `named` settle it.
    """
    between = (event == Event.RUNNING) & (lower < upper)
    if not between.any():
        return sheet, event
    marked_failed = (event < Event.RUNNING) & ~np.isnan(upper)
    only_exact_are_marked = np.all(lower[marked_failed] == upper[marked_failed])
    has_open_ends = np.any(np.isnan(upper) | ((event == Event.RUNNING) & (lower == upper)))
    rows = (
        f"{sheet.place(np.flatnonzero(between).tolist())}: {sheet.column('event')} does not say failed, but "
        f"{sheet.column('last_good')} is less than {sheet.column('time')}."
    )
    if only_exact_are_marked and has_open_ends:
        reading = "Each was read as a failure between the two, since only the exact failures are marked."
        return sheet.noting(f"{rows} {reading}"), np.where(between, Event.FAILED, event)
    if named or not only_exact_are_marked:
        if only_exact_are_marked or np.any(lower[between] > 0):
            cure = "If it failed between the two, mark it as failed."
            sheet = sheet.noting(f"{rows} Each was read as still running at the later age. {cure}")
        return sheet, event
    texts = np.array(sheet.cells("event"))
    choices: dict[str, dict[str, object]] = {
        "if each failed between the two": {"failed": np.unique(texts[between | marked_failed]).tolist()}
    }
    if marked_failed.any():
        choices["if each was still running at the later age"] = {"failed": np.unique(texts[marked_failed]).tolist()}
    raise OptionNeeded(rows, choices)


def survey_warnings(sheet: Sheet, event: Ints) -> list[str]:
    """Warn where the headers suggest that the time is that of an inspection, and not that of the failure."""
    if "last_good" in sheet or "event" not in sheet or np.any(event == Event.FAILED_BY):
        return []
    columns = [sheet.column("time"), sheet.column("event")]
    telling = [column for column in columns if any(map(_INSPECTION.fullmatch, column.header.words))]
    has_passes = any(text.casefold() in ("pass", "passed") for text in sheet.coded("event")[0])
    if (
        not telling
        and not has_passes
        and not sheet.column("event").header.is_called("defective", "cracked", "corroded", "failed by")
    ):
        return []
    return [
        f"{sheet.name}: each failure was taken to happen at the age in {columns[0]}, but "
        f"{listed(telling or columns[1:])} may come from a survey. If those units had failed at some unknown time "
        "before, this fit is wrong: add --found-failed."
    ]


def refuse_right_truncation(sheet: Sheet, can_be_fitted: bool) -> None:
    """Refuse a column that may give the age by which a unit had to fail in order to be in the records."""
    time = sheet.column("time")
    unused = [column for column in sheet.unused if column not in sheet.ignored]
    about_truncation = [column for column in unused if any(map(_TRUNCATION.fullmatch, column.header.words))]
    for column in about_truncation:
        sides = {text.casefold() for text in column.sample}
        if "right" in sides and "truncated_at" not in sheet and ("entry" in sheet or "left" in sides):
            raise InputError(
                f"{sheet.name}: {column} says that some rows are truncated on the right, so their ages are no entry "
                "ages. Move those ages to a column of their own, and name it with --truncated-at."
            )
    for column in unused:
        if not column.is_numeric or "truncated_at" in sheet:
            continue
        is_named_so = column.header.is_called("tr", "right truncation", "rtrunc", "truncated at")
        if is_named_so or (column in about_truncation and np.any(column.values > time.values)):
            header = column.header.text
            fault = f"{sheet.name}: the column {column} may be right truncation, which would change the fit."
            choices: dict[str, dict[str, object]] = {}
            if can_be_fitted:
                choices["if only the units that failed by that age are in the records"] = {"truncated_at": header}
            choices["if it is something else"] = {"ignore": [header]}
            raise OptionNeeded(fault, choices)
