"""Interpret the column of events: each value means a failure, a unit still running, a PM, and so on."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from lpmdp.base.arrays import Ints
from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.keys import Names
from lpmdp.base.words import listed, quoted, suggestion
from lpmdp.fitting.fitter import match_spellings
from lpmdp.tables.column import Column
from lpmdp.tables.headers import letters
from lpmdp.tables.numbers import MISSING, without_zero_decimals
from lpmdp.tables.roles import Role
from lpmdp.tables.sheet import Sheet


class Event(IntEnum):
    """The meaning of a row. Events of one unit at the same time are taken in this order."""

    FAILED = 0
    FAILED_BY = 1
    """The unit had already failed when it was seen, which is left censoring."""
    SERVICED = 2
    RUNNING = 3
    UNKNOWN = 4
    STARTED = 5
    """A window of observation opens."""


Words = Mapping[str, Event]

_YES_OR_NO = dict.fromkeys(("1", "true", "yes", "y"), True) | dict.fromkeys(("0", "false", "no", "n"), False)
_FAILED = ("failed", "failure", "fail", "f", "repair", "broken", "breakdown", "exact")
_RUNNING = ("running", "censored", "suspended", "suspension", "right", "rightcensored", "survived", "working", "end")
REPAIR_WORDS: Words = dict.fromkeys((*_FAILED, "repaired"), Event.FAILED) | dict.fromkeys(
    (*_RUNNING, "s", "c", "inservice"), Event.RUNNING
)
LIFE_WORDS: Words = (
    dict.fromkeys(_FAILED, Event.FAILED)
    | dict.fromkeys((*_RUNNING, "s", "c", "r", "inservice", "stillrunning"), Event.RUNNING)
    | dict.fromkeys(("left", "l", "leftcensored"), Event.FAILED_BY)
)
WINDOW_WORDS: Words = dict.fromkeys(("interval", "i", "intervalcensored"), Event.FAILED)

_SAYS_RUNNING = ("censored", "suspend", "suspension", "surviv", "running", "working", "alive", "service")
# Under these headers, some packages write 1 for a failure and others write 1 for a survivor.
_USED_BOTH_WAYS = ("cens", "censor", "censoring", "c")
# In a column of failure modes or remarks, a cell whose letters match this says that the unit did not fail.
_NO_FAILURE = re.compile(
    r"(right)?censor.*|cens|suspend.*|suspension|susp|surviv.*|unfailed|nonfail.*|(no|not|didnot|never|without)fail.*|"
    r"(still)?(running|working|operating|operational|alive|inservice|inuse|ok|good|intact)|still(run|work|in).*|"
    r"runout|endof(test|study|trial|observation).*|test(end|stop|terminat).*|withdrawn.*|removedunfailed|"
    r"(preventive|preventative|planned|scheduled)(ly)?(replace|remov).*"
)
_STARTS_AS_FAILURE = re.compile(r"fail(ed|ure)?\b", re.IGNORECASE)
_MODE_WORDS = {"mode", "cause", "mechanism"}

EVENT = Role(
    "event",
    required=False,
    aliases=(
        *("events", "event type", "status", "failed", "failure", "fail", "is failed", "outcome", "delta"),
        *("censored", "is censored", "right censored", "suspended", "suspension", "survived", "cens", "censor"),
        "censoring",
    ),
)


@dataclass(frozen=True)
class Events:
    """The interpretation of a column. `meaning` maps each distinct text to its event."""

    meaning: Mapping[str, Event]
    warnings: list[str]

    def of(self, sheet: Sheet) -> Ints:
        """Return the event of each row."""
        texts, codes = sheet.coded("event")
        return np.array([self.meaning[text] for text in texts])[codes]

    def listing(self, names: Mapping[Event, str]) -> dict[str, list[str]]:
        """Return the texts that were read as each event, under the name that a report gives that event."""
        listing = {}
        for event, name in names.items():
            texts = [text for text, meaning in self.meaning.items() if meaning is event]
            if texts:
                listing[name] = texts
        return listing


def read_events(
    sheet: Sheet, words: Words, failed: Names | None, serviced: Names | None, advice: str, started: Names | None = None
) -> Events:
    """Interpret the column of events, by the usual `words` and by the values that the user has named.

    `failed`, `serviced` and `started` are those values. `advice` is added to the error about a value that is
    unknown.
    """
    column = sheet.column("event")
    texts = sheet.coded("event")[0]
    one_means_running = _one_means_running(column)
    meaning = {text: _usual_meaning(text, words, one_means_running) for text in texts}
    warnings: list[str] = []
    if failed is not None:
        meaning, warnings = _apply_named_failures(sheet, meaning, failed)
    elif column.header.is_called(*_USED_BOTH_WAYS) and any(_normalise(text) in _YES_OR_NO for text in texts):
        warnings.append(
            f"{column} is used both ways. Here 1 was read as failed: if it means still running, add --failed 0."
        )
    named_as = dict.fromkeys(_find_named_texts(sheet, failed or (), []), Event.FAILED)
    for event, values in ((Event.SERVICED, serviced), (Event.STARTED, started)):
        for text in _find_named_texts(sheet, values or (), warnings):
            earlier = named_as.setdefault(text, event)
            if earlier is not event:
                both = f"both as {earlier.name.lower()} and as {event.name.lower()}"
                raise InputError(f"{quoted(text)} is named {both}. Name it once.")
            meaning[text] = event
    if unknown := [text for text, event in meaning.items() if event is None]:
        fault = (
            f"{sheet.shown(sheet.cells('event').index(unknown[0]), 'event')} The column holds "
            f"{listed(map(quoted, texts), most=12)}, and not just 1 for failed and 0 for not, or the usual words. "
            f"{advice}"
        )
        raise OptionNeeded(fault, {"name the values that mean a failure": {"failed": "VALUES"}})
    return Events({text: event for text, event in meaning.items() if event is not None}, warnings)


def refuse_unread_events(sheet: Sheet, words: Words) -> None:
    """Refuse to take every unit as failed if an unused column may tell which units failed."""
    for column in sheet.unused:
        # "Left" and "Right" under such a header are the sides of a truncation, and not of censoring.
        if column in sheet.ignored or any(word.startswith("trun") for word in column.header.words):
            continue
        choices = _readings_as_events(sheet, column, words) or _readings_as_modes(sheet, column)
        if choices:
            choices["if every unit failed"] = {"ignore": [column.header.text]}
            raise OptionNeeded(f"{sheet.name}: the column {column} may tell which units failed.", choices)


def contradiction_warnings(sheet: Sheet, event: Ints) -> list[str]:
    """Warn of rows that were read as failures, though an unused column has a word such as "suspended" there."""
    warnings = []
    for column in sheet.unused:
        if column not in sheet.ignored and (words := _words_for_no_failure(sheet, column)):
            marked = np.isin(np.array(sheet.cells(column.header.text)), words)
            if len(rows := np.flatnonzero(marked & (event < Event.RUNNING))):
                warnings.append(
                    f"{sheet.place(rows.tolist())}: read as failed, by {sheet.column('event')}, though {column} says "
                    f"{listed(map(quoted, words), last='or')}. If the unit did not fail, correct its event."
                )
    return warnings


def _readings_as_events(sheet: Sheet, column: Column, words: Words) -> dict[str, dict[str, object]]:
    """Return the options that would read a column which holds nothing but the usual words and codes for events."""
    if any(_usual_meaning(text, words, False) is None for text in set(column.sample)):
        return {}
    texts = set(column.text[sheet.kept[~column.missing[sheet.kept]]].tolist())
    events = {_usual_meaning(text, words, False) for text in texts}
    if None in events or not events - {Event.FAILED}:
        return {}
    header = column.header.text
    codes = sorted(text for text in texts if _normalise(text) in _YES_OR_NO)
    if not codes:
        return {"if it does": {"event": header}}
    return {f"if {text} means failed": {"event": header, "failed": text} for text in codes}


def _readings_as_modes(sheet: Sheet, column: Column) -> dict[str, dict[str, object]]:
    """Return the options that would read a column of failure modes, where a word or a blank marks each survivor."""
    survivors = _words_for_no_failure(sheet, column)
    is_about_modes = not _MODE_WORDS.isdisjoint(column.header.words)
    if not survivors and not (is_about_modes and not column.is_numeric):
        return {}
    texts = sheet.coded(column.header.text)[0]
    unfilled = [text for text in texts if text.casefold() in MISSING]
    modes = [text for text in texts if text not in survivors and text not in unfilled]
    if not survivors and not (unfilled and modes):
        return {}
    # Beside a word for survivors, a blank is a failure whose mode was not noted.
    failures = modes + unfilled if survivors else modes
    if not failures:
        return {}
    marks = listed((quoted(text) if text else "a blank" for text in survivors or unfilled), last="or")
    return {f"if {marks} marks a unit that did not fail": {"event": column.header.text, "failed": failures}}


def _words_for_no_failure(sheet: Sheet, column: Column) -> list[str]:
    cells = column.text[sheet.kept]
    return [text for text in dict.fromkeys(cells[cells >= "A"].tolist()) if _NO_FAILURE.fullmatch(letters(text))]


def _normalise(text: str) -> str:
    number = without_zero_decimals(text)
    return number if re.search(r"\d", number) else letters(text)


def _usual_meaning(text: str, words: Words, one_means_running: bool) -> Event | None:
    """Return the conventional meaning of a text, or None if it has none."""
    if text.casefold() in MISSING - {"none"}:
        return Event.UNKNOWN
    if (yes := _YES_OR_NO.get(_normalise(text))) is not None:
        return Event.FAILED if yes != one_means_running else Event.RUNNING
    return words.get(_normalise(text))


def _one_means_running(column: Column) -> bool:
    """Decide whether 1 marks a survivor, by a key such as `Status (1 = suspended)` or else by the header."""
    for digit, word in re.findall(r"([01])\s*[=:]\s*([^\W\d][^,;/01]*)", column.header.unit):
        if (event := LIFE_WORDS.get(letters(word))) is not None:
            return (event is Event.RUNNING) == (digit == "1")
    words = column.header.words
    return any(word.startswith(_SAYS_RUNNING) for word in words) and not {"not", "failed", "failure"} & set(words)


def _find_named_texts(sheet: Sheet, values: Names, warnings: list[str]) -> list[str]:
    """Return the column's texts that the values name, and add a warning for each value that is absent."""
    texts = sheet.column("event").coded[0]
    matches = match_spellings(values, texts)
    absent = [value for value in values if not matches[value]]
    if absent and len(absent) == len(values):
        message = f"no row has {quoted(absent[0])} in {sheet.column('event')}. {suggestion(absent[0], texts)}"
        raise InputError(f"{sheet.name}: {message}")
    warnings += [f"No row has {quoted(value)} in {sheet.column('event')}." for value in absent]
    words = {value.casefold() for value in values if len(value) > 1}
    return [text for spellings in matches.values() for text in spellings] + [
        text for text in texts if text.casefold() in words
    ]


def _apply_named_failures(
    sheet: Sheet, usual: Mapping[str, Event | None], failed: Names
) -> tuple[dict[str, Event | None], list[str]]:
    """Return the meanings where the user has named the failures, so that other values are survivors."""
    warnings: list[str] = []
    named = _find_named_texts(sheet, failed, warnings)
    numeric = sheet.column("event").is_numeric
    meaning: dict[str, Event | None] = {}
    for text, event in usual.items():
        # Among codes of the user's own, L may be a leak.
        is_left = event is Event.FAILED_BY and (len(text) > 1 or None not in usual.values())
        if text in named:
            meaning[text] = Event.FAILED_BY if is_left else Event.FAILED
        else:
            meaning[text] = Event.UNKNOWN if event is Event.UNKNOWN and numeric else Event.RUNNING
            if is_left:
                warnings.append(f"{quoted(text)} was read as still running. If it means failed by then, name it too.")
            elif event is None and _STARTS_AS_FAILURE.match(text):
                warnings.append(f"{quoted(text)} was read as still running. If it is a failure, name it too.")
    return meaning, warnings
