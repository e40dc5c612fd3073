"""Units of time and money: reading "3 days" or "400 / day", and naming the unit of a figure."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction

from lpmdp.base.errors import InputError
from lpmdp.base.words import figure, is_data, quoted, rounded, suggestion

DAYS_IN = {
    "second": Fraction(1, 86400),
    "minute": Fraction(1, 1440),
    "hour": Fraction(1, 24),
    "day": Fraction(1),
    "week": Fraction(7),
    "month": Fraction(365, 12),
    "quarter": Fraction(365, 4),
    "year": Fraction(365),
}
_ABBREVIATIONS = {
    "s": "second",
    "sec": "second",
    "min": "minute",
    "h": "hour",
    "hr": "hour",
    "d": "day",
    "wk": "week",
    "mo": "month",
    "mth": "month",
    "qtr": "quarter",
    "y": "year",
    "yr": "year",
    "annum": "year",
}
# The whole part of a number may have a space of any width between its thousands.
_DIGITS = r"(?:[1-9]\d{0,2}(?:[ \u00a0\u202f\u2009]\d{3})+|\d+)"
# A number is a fraction such as 1/12, or a decimal with an optional exponent.
_NUMBER = rf"[+-]?(?:\d+\s*/\s*0*[1-9]\d*|(?:{_DIGITS}(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{{1,3}})?)"
# The next two patterns capture a number and an optional unit, as in "3 days" and "400 per day".
_DURATION = re.compile(rf"\s*({_NUMBER})\s*(?:([^\W\d]+)\.?)?\s*")
_RATE = re.compile(rf"\s*({_NUMBER})\s*(?:(?:/|per\s|an?\s)\s*([^\W\d]+)\.?)?\s*", re.IGNORECASE)
# In English these symbols always come before the amount. The euro's is written on either side.
_LEADING_SYMBOLS = ("$", "£", "¥")
_MULTIPLES = {"hundred": 1e2, "thousand": 1e3, "million": 1e6, "billion": 1e9}
# This pattern captures an optional power of ten, an optional word such as "thousand", and the unit that they scale.
_SCALED = re.compile(rf"(?:[×x]\s*)?(?:(10+|10{{0,2}}(?:,000)+)\s+)?(?:({'|'.join(_MULTIPLES)})s?\s+(?:of\s+)?)?(\S.*)")
# A summary restates a duration of less than two units in the next smaller unit.
_SMALLER = {"year": "month", "quarter": "month", "month": "day", "week": "day", "day": "hour", "hour": "minute"}


def split_scale(unit: str) -> tuple[float, str]:
    """Split a unit into a multiplier and a base unit. Both `thousand USD` and `kUSD` give 1000 and `USD`."""
    if prefixed := re.fullmatch(r"([kM])((?:[€$£¥]|[A-Z]{3}\b).*)", unit):
        return {"k": 1e3, "M": 1e6}[prefixed[1]], prefixed[2]
    match = _SCALED.fullmatch(unit)
    if match is None:
        return 1.0, unit
    digits, word, base_unit = match.groups()
    if not (digits or word):
        return 1.0, unit
    return float((digits or "1").replace(",", "")) * _MULTIPLES.get(word, 1.0), base_unit


def singular(unit: str) -> str:
    """Return the standard name of a unit. Both `Days` and `d` give `day`."""
    name = " ".join(unit.casefold().split()).removesuffix(".")
    return _ABBREVIATIONS.get(name) or _ABBREVIATIONS.get(name.removesuffix("s"), name.removesuffix("s"))


def is_time_unit(unit: str) -> bool:
    return singular(unit) in DAYS_IN


def days_in(unit: str) -> Fraction:
    if not is_time_unit(unit):
        raise InputError(f"{quoted(unit)} is not a unit of time that can be converted. {suggestion(unit, DAYS_IN)}")
    return DAYS_IN[singular(unit)]


def length_in(unit: str, time_unit: str) -> Fraction:
    """Return the length of one `unit` in `time_unit`. Any word, such as `cycle`, converts to itself."""
    return Fraction(1) if singular(unit) == singular(time_unit) else days_in(unit) / days_in(time_unit)


def read_duration(text: str, time_unit: str | None) -> float:
    """Read text such as `3 days` as a length of time in `time_unit`."""
    number, length = _read_number_and_unit(text, _DURATION, time_unit, example="3 days")
    return float(number * length)


def read_rate(text: str, time_unit: str | None) -> float:
    """Read text such as `400 / day` as an amount per `time_unit`."""
    number, length = _read_number_and_unit(text, _RATE, time_unit, example="400 / day")
    return float(number / length)


def _read_number_and_unit(
    text: str, form: re.Pattern[str], time_unit: str | None, example: str
) -> tuple[Fraction, Fraction]:
    """Return the number in the text, and the length of the text's unit in the model's `time_unit`."""
    if not (match := form.fullmatch(text.replace("\u200b", ""))):
        raise InputError(f"{quoted(text)} cannot be read. Write a number, or text such as {quoted(example)}.")
    number = Fraction(re.sub(r"\s", "", match[1]))
    unit = match[2]
    if unit is None:
        return number, Fraction(1)
    if time_unit is None:
        raise InputError(f'{quoted(text)} has a unit, but the model has no time_unit. Add time_unit = "year", say.')
    return number, length_in(unit, time_unit)


@dataclass(frozen=True)
class Units:
    """A model's units of time and money, with methods that format amounts in them."""

    time: str = "period"
    currency: str = ""
    own: Mapping[str, str] = field(default_factory=dict)
    """The units of the user's own measures."""

    @property
    def per(self) -> str:
        """The phrase that follows a rate, such as `a year` or `an hour`."""
        return f"{'an' if self.time.startswith(('hour', 'a', 'e', 'i', 'o')) else 'a'} {self.time}"

    @property
    def times(self) -> str:
        """The plural of the unit of time."""
        return f"{self.time}s"

    @property
    def cost_rate(self) -> str:
        """The unit of a cost rate, such as `USD a year`."""
        return f"{self.currency} {self.per}" if self.currency else f"per {self.time}"

    def money(self, amount: float, up: bool = False) -> str:
        """Format an amount of money. If the currency is `hundred USD`, then 4.55 is `455 USD`."""
        scale, currency = split_scale(self.currency)
        amount = amount * scale
        multiple = next((word for word in ("billion", "million") if 1 <= abs(amount) / _MULTIPLES[word] < 1e3), "")
        number = rounded(amount / _MULTIPLES.get(multiple, 1.0), up=up)
        if currency in _LEADING_SYMBOLS:
            sign = "-" if number.startswith("-") else ""
            return " ".join(filter(None, [f"{sign}{currency}{number.removeprefix('-')}", multiple]))
        return " ".join(filter(None, [number, multiple, currency]))

    def rate(self, amount: float, up: bool = False) -> str:
        """Format an amount of money per unit of time."""
        return f"{self.money(amount, up)} {self.per if self.currency else self.cost_rate}"

    def precise_rate(self, amount: float) -> str:
        """Format a cost rate in the model's own unit, with enough digits to be typed back in."""
        return f"{figure(amount, 9)} {self.cost_rate}"

    def duration(self, length: float) -> str:
        """Format a length of time, in a smaller unit if it is short. For example, 0.75 of a year is `9 months`."""
        unit = self.time
        while not is_data() and 0 < length < 2 and rounded(length) != "1" and singular(unit) in _SMALLER:
            smaller = _SMALLER[singular(unit)]
            length = length * float(length_in(unit, smaller))
            unit = smaller
        number = rounded(length)
        return f"1 {unit}" if number == "1" else f"{number} {unit}s"

    def amount(self, measure: str, rate: float) -> str:
        """Format the rate of a measure, with its unit."""
        if self.currency and self.of(measure) == self.cost_rate:
            return self.rate(rate)
        if self.of(measure) == "share of time":
            return f"{Decimal(rounded(rate).replace(',', '')).scaleb(2):f}% of the time"
        return f"{rounded(rate)} {self.of(measure)}"

    def of(self, measure: str) -> str:
        """Return the unit of a measure's rate."""
        if measure in self.own:
            return f"{self.own[measure]} {self.per}"
        if measure in ("availability", "downtime"):
            return "share of time"
        return self.cost_rate if measure in ("cost_rate", "spend", "upkeep") else f"per {self.time}"
