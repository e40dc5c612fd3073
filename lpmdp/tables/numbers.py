"""Numbers as people type them: `7/8`, `12.5%`, `1,234.5`, `1.234,5`, `$ 40`."""

import re
from collections.abc import Iterable
from fractions import Fraction

_NOISE = re.compile(r"[$€£¥₩]")
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][+-]?\d{1,3})?"
_FORMS = {
    ".": re.compile(rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:,\d{{3}})+|\d+)(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d+)(?:,\d*)?|,\d+){_EXPONENT}"),
}
_RATIO = re.compile(r"([+-]?\d+)\s*/\s*(0*[1-9]\d*)")
_INFINITE = re.compile(r"([+-]?)(?:inf|infinity|∞)", re.IGNORECASE)

Number = Fraction | float


def read_number(text: str, decimal_mark: str) -> Number | None:
    """The exact number, a float if it is infinite, or None if the text is no number with this decimal mark."""
    text = _SPACED_THOUSANDS.sub("", _NOISE.sub("", text)).replace("−", "-").strip()
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative
        text = f"-{text[1:-1].strip()}"
    if ratio := _RATIO.fullmatch(text):
        return Fraction(int(ratio[1]), int(ratio[2]))
    if infinite := _INFINITE.fullmatch(text):
        return float(f"{infinite[1]}inf")
    digits = text.removesuffix("%").rstrip()
    if not _FORMS[decimal_mark].fullmatch(digits):
        return None
    number = Fraction(digits.replace("," if decimal_mark == "." else ".", "").replace(",", "."))
    if abs(number) > 1e300:
        return None
    return number / 100 if text.endswith("%") else number


def decimal_marks_shown(texts: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some text needs in order to be a number, with the first such text."""
    shown: dict[str, str] = {}
    for text in texts:
        if "." in text or "," in text:
            marks = [mark for mark in _FORMS if read_number(text, mark) is not None]
            if len(marks) == 1:
                shown.setdefault(marks[0], text)
    return shown


def has_two_readings(text: str) -> bool:
    point, comma = read_number(text, "."), read_number(text, ",")
    return point is not None and comma is not None and point != comma


def as_typed(value: float) -> Fraction:
    """The short decimal or simple fraction that gave this float, or else the float's own exact value."""
    if float(short := f"{value:.15g}") == value:
        return Fraction(short)
    simple = Fraction(value).limit_denominator(10**6)
    return simple if float(simple) == value else Fraction(value)
