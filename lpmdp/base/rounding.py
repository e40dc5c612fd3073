"""Numbers as a person would say them. Messages, keys and data keep `words.figure`, which a program can read back."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import ROUND_CEILING, ROUND_HALF_UP, Decimal

from lpmdp.base.errors import InputError
from lpmdp.base.words import figure

USUAL_DIGITS, _MOST_DIGITS = 4, 17
_digits: ContextVar[int] = ContextVar("digits", default=USUAL_DIGITS)
_as_data: ContextVar[bool] = ContextVar("as_data", default=False)


@contextmanager
def showing(digits: int | None) -> Iterator[None]:
    """Within the block, numbers are rounded to so many significant digits. None leaves that as it is."""
    if digits is not None and not 1 <= digits <= _MOST_DIGITS:
        raise InputError(f"digits is {digits}. Give a number from 1 to {_MOST_DIGITS}.")
    token = _digits.set(digits or _digits.get())
    try:
        yield
    finally:
        _digits.reset(token)


@contextmanager
def as_data() -> Iterator[None]:
    """For phrases that go into JSON or CSV, where a program may read them.

    They keep the model's units, and six digits.
    """
    token = _as_data.set(True)
    try:
        yield
    finally:
        _as_data.reset(token)


def is_data() -> bool:
    return _as_data.get()


def shown_digits() -> int:
    return _digits.get()


def rounded(value: float | None, fewer: int = 0, up: bool = False) -> str:
    """With its thousands grouped. A figure that must be reached, such as the least budget, is rounded `up`."""
    if value is None or math.isnan(value) or is_data():
        return figure(value)
    digits = max(shown_digits() - fewer, 1)
    if not 1e-6 <= abs(value) < 1e15:
        return f"{value + 0.0:.{digits}g}"
    if 0.99 < value < 1 - 1e-10:  # an availability is told by what it lacks
        digits = max(digits, 1 - math.floor(math.log10(1 - value)))
    exact = Decimal(f"{value:.{max(digits, 11)}g}")
    near = exact.quantize(Decimal(1).scaleb(exact.adjusted() + 1 - digits), ROUND_CEILING if up else ROUND_HALF_UP)
    return f"{near.normalize():,f}"
