"""Dates as people type them, with the order of day and month settled by the whole column or not at all."""

import re
from datetime import datetime

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(r"[T ]\s*(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)?\s*([ap]m)?(?:Z|[+-]00:?00)?$", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})\s*[-/.년]\s*(\d{1,2})(?:\s*[-/.월]\s*(\d{1,2})[.일]?|월)?")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})")
_MONTH_YEAR = re.compile(r"(\d{1,2})[-/](\d{4})")
_NAMED = re.compile(r"(?:(\d{1,2})[-. ]+)?([a-z]{3})[a-z]*[-. ]+(?:(\d{1,2}),? +)?(\d{4})", re.IGNORECASE)


def read_date(text: str, day_first: bool) -> datetime | None:
    """The moment, or None if the text is no date in this order. A date with no day is the first of its month."""
    hour = minute = second = 0
    if clock := _CLOCK.search(text):
        hour, minute, second = int(clock[1]), int(clock[2]), int(clock[3] or 0)
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4].lower() == "pm")
        text = text[: clock.start()]
    if (parts := _year_month_day(text.strip(), day_first)) is None:
        return None
    try:
        return datetime(*parts, hour, minute, second)
    except ValueError:
        return None


def _year_month_day(text: str, day_first: bool) -> tuple[int, int, int] | None:
    if re.fullmatch(r"\d+\.\d+", text):  # 2007.5 is a number
        return None
    if match := _YEAR_FIRST.fullmatch(text):
        return int(match[1]), int(match[2]), int(match[3] or 1)
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (match[1], match[2]) if day_first else (match[2], match[1])
        return int(match[3]), int(month), int(day)
    if match := _MONTH_YEAR.fullmatch(text):
        return int(match[2]), int(match[1]), 1
    if (match := _NAMED.fullmatch(text)) and match[2].lower() in _MONTHS:
        return int(match[4]), _MONTHS.index(match[2].lower()) + 1, int(match[1] or match[3] or 1)
    return None
