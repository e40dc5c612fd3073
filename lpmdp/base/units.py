"""Units of time and money: reading "3 days" or "400 / day", and naming the unit of a figure."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction

from lpmdp.base.errors import InputError
from lpmdp.base.rounding import is_data, rounded
from lpmdp.base.words import figure, quoted, suggestion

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
_SHORT = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day", "wk": "week"}
_SHORT |= {"mo": "month", "mth": "month", "qtr": "quarter", "y": "year", "yr": "year", "annum": "year"}
_DIGITS = r"(?:[1-9]\d{0,2}(?:[ \u00a0\u202f\u2009]\d{3})+|\d+)"
_NUMBER = rf"[+-]?(?:\d+\s*/\s*0*[1-9]\d*|(?:{_DIGITS}(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{{1,3}})?)"
_DURATION = re.compile(rf"\s*({_NUMBER})\s*(?:([^\W\d]+)\.?)?\s*")
_RATE = re.compile(rf"\s*({_NUMBER})\s*(?:(?:/|per\s|an?\s)\s*([^\W\d]+)\.?)?\s*", re.IGNORECASE)
_MULTIPLES = {"hundred": 1e2, "thousand": 1e3, "million": 1e6, "billion": 1e9}
_SCALED = re.compile(rf"(?:[×x]\s*)?(?:(10+|10{{0,2}}(?:,000)+)\s+)?(?:({'|'.join(_MULTIPLES)})s?\s+(?:of\s+)?)?(\S.*)")
_SMALLER = {"year": "month", "quarter": "month", "month": "day", "week": "day", "day": "hour", "hour": "minute"}


def unscaled(unit: str) -> tuple[float, str]:
    """`thousand USD` and `kUSD` are 1000 of `USD`, and `× 10,000 won` is 10000 of `won`."""
    if prefixed := re.fullmatch(r"([kM])((?:[€$£¥]|[A-Z]{3}\b).*)", unit):
        return {"k": 1e3, "M": 1e6}[prefixed[1]], prefixed[2]
    if not (match := _SCALED.fullmatch(unit)) or not (match[1] or match[2]):
        return 1.0, unit
    return float((match[1] or "1").replace(",", "")) * _MULTIPLES.get(match[2], 1.0), match[3]


def singular(unit: str) -> str:
    """`Days` and `d` are both `day`."""
    name = " ".join(unit.casefold().split()).removesuffix(".")
    return _SHORT.get(name) or _SHORT.get(name.removesuffix("s"), name.removesuffix("s"))


def is_time_unit(unit: str) -> bool:
    return singular(unit) in DAYS_IN


def days_in(unit: str) -> Fraction:
    if not is_time_unit(unit):
        raise InputError(f"{quoted(unit)} is not a unit of time that can be converted. {suggestion(unit, DAYS_IN)}")
    return DAYS_IN[singular(unit)]


def length_in(unit: str, time_unit: str) -> Fraction:
    """How many of the second unit make one of the first. Any word, such as `cycle`, is one of itself."""
    return Fraction(1) if singular(unit) == singular(time_unit) else days_in(unit) / days_in(time_unit)


def read_duration(text: str, time_unit: str | None) -> float:
    number, length = _read(text, _DURATION, time_unit, example="3 days")
    return float(number * length)


def read_rate(text: str, time_unit: str | None) -> float:
    number, length = _read(text, _RATE, time_unit, example="400 / day")
    return float(number / length)


def _read(text: str, form: re.Pattern[str], time_unit: str | None, example: str) -> tuple[Fraction, Fraction]:
    """The number, and the length of its own unit in the model's unit."""
    if not (match := form.fullmatch(text.replace("\u200b", ""))):
        raise InputError(f"{quoted(text)} cannot be read. Write a number, or text such as {quoted(example)}.")
    number, unit = Fraction(re.sub(r"\s", "", match[1])), match[2]
    if unit is None:
        return number, Fraction(1)
    if time_unit is None:
        raise InputError(f'{quoted(text)} has a unit, but the model has no time_unit. Add time_unit = "year", say.')
    return number, length_in(unit, time_unit)


@dataclass(frozen=True)
class Units:
    """The words for a model's time and money."""

    time: str = "period"
    currency: str = ""
    own: Mapping[str, str] = field(default_factory=dict)
    """The units of the user's own measures."""

    @property
    def per(self) -> str:
        """`a year`, `an hour`."""
        return f"{'an' if self.time.startswith(('hour', 'a', 'e', 'i', 'o')) else 'a'} {self.time}"

    @property
    def times(self) -> str:
        return f"{self.time}s"

    @property
    def cost_rate(self) -> str:
        return f"{self.currency} {self.per}" if self.currency else f"per {self.time}"

    def money(self, amount: float, up: bool = False) -> str:
        """`455 USD`, for 4.55 of a currency of `hundred USD`."""
        scale, name = unscaled(self.currency)
        size = next((word for word in ("billion", "million") if 1e3 > abs(amount * scale) / _MULTIPLES[word] >= 1), "")
        number = rounded(amount * scale / _MULTIPLES.get(size, 1.0), up=up)
        return " ".join(filter(None, [number, size, name]))

    def rate(self, amount: float, up: bool = False) -> str:
        return f"{self.money(amount, up)} {self.per if self.currency else self.cost_rate}"

    def precise_rate(self, amount: float) -> str:
        """In the model's own unit, for a figure that may be typed back in."""
        return f"{figure(amount, 9)} {self.cost_rate}"

    def duration(self, length: float) -> str:
        """`9 months`, for 0.75 of a year."""
        unit = self.time
        while not is_data() and 0 < length < 2 and rounded(length) != "1" and (smaller := _SMALLER.get(singular(unit))):
            length, unit = length * float(length_in(unit, smaller)), smaller
        return f"{rounded(length)} {unit}{'s' * (rounded(length) != '1')}"

    def amount(self, measure: str, rate: float) -> str:
        """A measure's rate, with its unit."""
        if self.currency and self.of(measure) == self.cost_rate:
            return self.rate(rate)
        if self.of(measure) == "share of time":
            return f"{Decimal(rounded(rate).replace(',', '')).scaleb(2):f}% of the time"
        return f"{rounded(rate)} {self.of(measure)}"

    def of(self, measure: str) -> str:
        """The unit of a measure's rate."""
        if measure in self.own:
            return f"{self.own[measure]} {self.per}"
        if measure in ("availability", "downtime"):
            return "share of time"
        return self.cost_rate if measure in ("cost_rate", "spend", "upkeep") else f"per {self.time}"
