"""Keys that hold a duration or a rate: a number in the model's time unit, or text with a unit of its own."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from fractions import Fraction
from typing import Annotated

from pydantic import BeforeValidator

from lpmdp.base.errors import InputError
from lpmdp.base.keys import NonNegative, Positive
from lpmdp.base.units import read_duration, read_rate
from lpmdp.base.words import quoted

_time_unit: ContextVar[str | None] = ContextVar("time_unit", default=None)


@contextmanager
def in_time_unit(unit: object) -> Iterator[None]:
    token = _time_unit.set(unit if isinstance(unit, str) else None)
    try:
        yield
    finally:
        _time_unit.reset(token)


def _duration(value: object) -> object:
    return read_duration(value, _time_unit.get()) if isinstance(value, str) else value


def _rate(value: object) -> object:
    return read_rate(value, _time_unit.get()) if isinstance(value, str) else value


def read_growth(key: str, value: object) -> object:
    """An objective's rate per time unit, from text such as "6% / year". Interest and inflation compound."""
    if key not in ("interest", "inflation", "discount_rate") or not isinstance(value, str):
        return value
    match = re.fullmatch(r"\s*(-?(?:\d+\.?\d*|\.\d+))\s*(%?)(.*)", value)
    if match is None or (share := float(Fraction(match[1]) / (100 if match[2] else 1))) <= -1:
        raise InputError(f'{key} is {quoted(value)}. Write a number, or text such as "6% / year".')
    spans = read_rate(f"1{match[3]}", _time_unit.get())
    return share * spans if key == "discount_rate" or spans == 1 else math.expm1(spans * math.log1p(share))


Duration = Annotated[NonNegative, BeforeValidator(_duration)]
Interval = Annotated[Positive, BeforeValidator(_duration)]
Rate = Annotated[NonNegative, BeforeValidator(_rate)]
PositiveRate = Annotated[Positive, BeforeValidator(_rate)]
