"""A unit in a header, such as `Duration (days)` or `Cost ($000)`, is converted or refused, and never dropped."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from fractions import Fraction

from lpmdp.base.errors import InputError
from lpmdp.base.units import is_time_unit, length_in, singular
from lpmdp.base.words import quoted
from lpmdp.tables.numbers import CURRENCY

_MULTIPLES = {
    10**9: r"billions?|bn|mrd",
    10**6: r"millions?|mio|mill?|mn|mm?|1[,. ]?000[,. ]?000|10\^6|1e6",
    10**3: r"thousands?|k|tsd|teur|1[,. ]?000'?s?|000'?s?|10\^3|1e3",
    10**2: r"hundreds?|100'?s?",
    10: r"tens|10'?s?",
}
_PER = re.compile(r"(?:/|\bper\b)\s*(\w+)|\b(p\.?a\.?|annual|yearly)$", re.IGNORECASE)
_SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "₩": "KRW", "원": "KRW", "₹": "INR", "円": "JPY"}
_ALSO_WRITTEN = {"$": ("CAD", "AUD", "NZD", "MXN"), "¥": ("JPY", "CNY"), "kr": ("SEK", "NOK", "DKK")}


class Quantity(Enum):
    """What a column holds."""

    LABEL = auto()
    NUMBER = auto()
    SHARE = auto()
    TIME = auto()
    MONEY = auto()


@dataclass(frozen=True)
class Wanted:
    """The units that a table's figures are wanted in, where there are any."""

    time: str | None = None
    currency: str | None = None


def factor(unit: str, quantity: Quantity, wanted: Wanted) -> Fraction:
    """What turns a column's figures into the wanted units. The error says why nothing does."""
    if not unit or quantity is Quantity.LABEL:
        return Fraction(1)
    if quantity is Quantity.TIME:
        return _time_factor(unit, wanted.time)
    if quantity is Quantity.MONEY:
        return _money_factor(unit, wanted)
    if quantity is Quantity.SHARE and re.search(r"%|percent|pct", unit, re.IGNORECASE):
        return Fraction(1, 100)
    return Fraction(split_multiple(unit)[0])


def split_multiple(unit: str) -> tuple[int, str]:
    """`thousands of hours` is 1000 `hours`."""
    for size, spellings in _MULTIPLES.items():
        if match := re.search(rf"(?<![\w.,])(?:[x×*] ?|')?(?:{spellings})(?![\w.,])(?: of)?", unit, re.IGNORECASE):
            rest = f"{unit[: match.start()]} {unit[match.end() :]}".strip(" ,")
            if rest or len(match[0]) > 2:  # a bare "m" is no million
                return size, rest
    return 1, unit


def same_currency(one: str, other: str) -> bool:
    if other in _ALSO_WRITTEN.get(one, ()) or one in _ALSO_WRITTEN.get(other, ()):
        return True
    return _SIGNS.get(one, one) == _SIGNS.get(other, other) or one in other or other in one


def currency_of(text: str) -> str | None:
    """In `k€`, `kUSD` or `thousand usd`."""
    match = CURRENCY.search(_spaced(text))
    return match[0] if match else None


def _spaced(unit: str) -> str:
    return re.sub(r"(?i)(usd|eur|gbp|krw|jpy|chf)(?:os?)?", lambda code: f" {code[1].upper()} ", unit)


def _time_factor(unit: str, time_unit: str | None) -> Fraction:
    if time_unit is None:
        example = singular(unit) if is_time_unit(unit) else "year"
        raise InputError(f"the model has no time_unit to convert that to. Add time_unit = {quoted(example)}, say.")
    (size, own), (wanted_size, wanted) = split_multiple(unit), split_multiple(time_unit)
    try:
        return size * length_in(own or wanted, wanted) / wanted_size
    except InputError:
        cure = "Give the figures in that unit, and say so in the header."
        raise InputError(f"that cannot be converted to {quoted(time_unit)}. {cure}") from None


def _money_factor(unit: str, wanted: Wanted) -> Fraction:
    if is_time_unit(unit):
        raise InputError("that is no money. Name a column of costs.")
    if per := _PER.search(unit):
        period = per[1] or "year"
        if is_time_unit(period) and wanted.time and _time_factor(period, wanted.time) != 1:
            cure = f"Give the amount for one {singular(wanted.time)}, and say so in the header."
            raise InputError(f"the model's time_unit is {quoted(wanted.time)}. {cure}")
        unit = unit[: per.start()]
    own, common = currency_of(unit), currency_of(wanted.currency or "")
    if own and common and not same_currency(own, common):
        raise InputError(f"the model's currency is {quoted(wanted.currency)}. Give all money in one currency.")
    size, wanted_size = (
        split_multiple(CURRENCY.sub(" ¤ ", _spaced(text)))[0] for text in (unit, wanted.currency or "")
    )
    if re.search(r"\b(?:cents?|pence)\b|¢", unit, re.IGNORECASE):
        return Fraction(size, 100 * wanted_size)
    return Fraction(size, wanted_size) if own or size > 1 else Fraction(1)
