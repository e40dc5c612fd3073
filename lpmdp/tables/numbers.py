"""Numbers as people type them: `7/8`, `12.5%`, `1,234.5`, `1.234,5`, `$ 40`, `(250)`, `$-`."""

import re
from collections.abc import Iterable
from fractions import Fraction

CURRENCY = re.compile(
    r"(?:US|AU|CA|NZ|HK|[ACRS])?\$|[€£¥￥₩₹₽₺원円]"
    r"|(?<![A-Za-z])(?:USD|EUR|GBP|JPY|KRW|CNY|INR|CAD|AUD|NZD|CHF|SEK|NOK|DKK|PLN|BRL|MXN|ZAR|kr\.?|zł|Kč)(?![A-Za-z])"
)
MISSING = frozenset(
    ("", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "(null)", "\\n", "none")
) | frozenset(("#n/a", "#nv", "#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!"))
"""What stands for a missing number or date, in lower case."""

_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][+-]?\d{1,3})?"
_FORMS = {
    ".": re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:,\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}|\d+)(?:\.\d*)?|\.\d+){_EXPONENT}"
    ),
    ",": re.compile(rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d+)(?:,\d*)?|,\d+){_EXPONENT}"),
}
_RATIO = re.compile(r"([+-]?\d+)\s*/\s*(0*[1-9]\d*)")
_INFINITE = re.compile(r"([+-]?)(?:inf|infinity|∞)", re.IGNORECASE)
_LONGEST = 400

Number = Fraction | float


def read_number(text: str, decimal_mark: str) -> Number | None:
    """The exact number, a float if it is infinite, or None if the text is no number with this decimal mark."""
    if len(text := _bare(text)) > _LONGEST:
        return None
    if ratio := _RATIO.fullmatch(text):
        return Fraction(int(ratio[1]), int(ratio[2])) if len(text) < 300 else None
    if infinite := _INFINITE.fullmatch(text):
        return float(f"{infinite[1]}inf")
    digits = _digits(text.removesuffix("%").rstrip(), decimal_mark)
    if digits is None or abs(float(digits)) > 1e300:
        return None
    return Fraction(digits) / 100 if text.endswith("%") else Fraction(digits)


def read_float(text: str, decimal_mark: str) -> float:
    """The same as a float, or NaN. Most cells need no fraction, which is slow to make."""
    digits = _digits(text, decimal_mark) or _digits(_bare(text), decimal_mark)
    if digits and abs(value := float(digits)) <= 1e300:
        return value
    number = read_number(text, decimal_mark)
    return float("nan") if number is None else float(number)


def is_number(text: str) -> bool:
    return any(read_number(text, mark) is not None for mark in _FORMS)


def _digits(text: str, decimal_mark: str) -> str | None:
    if not _FORMS[decimal_mark].fullmatch(text):
        return None
    return text.replace(",", "") if decimal_mark == "." else text.replace(".", "").replace(",", ".")


def _bare(text: str) -> str:
    """Without a currency or spaces between thousands, and with an accountant's signs as plain ones."""
    text, currencies = CURRENCY.subn("", text)
    text = _SPACED_THOUSANDS.sub("", text).replace("−", "-").strip()
    if currencies and text in ("-", "–", "—"):
        return "0"
    if text.endswith((",-", ".-", ",–", ".–")):  # no cents
        return f"{text[:-1]}00"
    if text.startswith("(") and text.endswith(")"):
        return f"-{text[1:-1].strip()}"
    if text.startswith("-") or text.endswith("-"):
        return f"-{text.removesuffix('-').strip() if text[0] != '-' else text[1:].strip()}"
    return text


def decimal_marks_shown(texts: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some text needs in order to be a number, with the first such text."""
    shown: dict[str, str] = {}
    for text in texts:
        if "." in text or "," in text:
            digits = _bare(text).removesuffix("%").rstrip()
            marks = [mark for mark, form in _FORMS.items() if form.fullmatch(digits)]
            if len(marks) == 1:
                shown.setdefault(marks[0], text)
    return shown


def has_two_readings(text: str) -> bool:
    if "." not in text and "," not in text:
        return False
    point, comma = read_number(text, "."), read_number(text, ",")
    return point is not None and comma is not None and point != comma


def as_known(label: str, known: Iterable[str]) -> str:
    """The label; or if it is not known, the one known label that is the same number: `2` for `2.0`, `0` for `0.00`."""
    if label in known or (whole := _whole(label)) is None:
        return label
    same = [name for name in known if _whole(name) == whole and (name == whole or label == whole)]
    return same[0] if len(same) == 1 else label


def without_zero_decimals(label: str) -> str:
    return _whole(label) or label


def _whole(label: str) -> str | None:
    match = re.fullmatch(r"(-?(?:0|[1-9]\d*))(?:\.0+|,0{1,2})?", label)
    return match[1] if match else None


def as_typed(value: float) -> Fraction:
    """The short decimal or simple fraction that gave this float, or else the float's own exact value."""
    if float(short := f"{value:.15g}") == value:
        return Fraction(short)
    simple = Fraction(value).limit_denominator(10**6)
    return simple if float(simple) == value else Fraction(value)
