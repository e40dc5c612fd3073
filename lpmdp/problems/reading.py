"""What is known while a problem's keys are read: its folder, its time unit, the tables that it names."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from lpmdp.base.errors import InputError
from lpmdp.base.keys import NonNegative, Positive
from lpmdp.base.units import read_duration, read_rate
from lpmdp.base.words import quoted
from lpmdp.problems.settings import with_settings
from lpmdp.tables.conversion import Wanted
from lpmdp.tables.reading import read_table
from lpmdp.tables.roles import Role
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source


@dataclass
class Origin:
    """Where a problem came from. `keys` are as they were given, and `settings` are what `--set` changed."""

    keys: Mapping[str, Any] = field(default_factory=dict)
    path: Path | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    sheets: dict[str, Sheet] = field(default_factory=dict)
    fitted: dict[str, Any] = field(default_factory=dict)
    """For each key that names records, the fit that gave its value."""

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path else Path()

    def changed(self, settings: Mapping[str, Any]) -> "Origin":
        """With these keys changed, and nothing read yet."""
        return Origin(with_settings(self.keys, settings), self.path, {**self.settings, **settings})

    def table(self, key: str, source: Source, roles: Sequence[Role], wanted: Wanted) -> Sheet:
        if key not in self.sheets:
            self.sheets[key] = read_table(source, roles, self.folder, name=key).in_units(wanted)
        return self.sheets[key]


def naming_records(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys, by dotted name, that name records in place of numbers."""
    parts = keys.get("components")
    numbered = enumerate(parts if isinstance(parts, list | tuple) else (), 1)
    wear = {f"components.{number}.wear": part.get("wear") for number, part in numbered if isinstance(part, Mapping)}
    return {key: value for key, value in {**keys, **wear}.items() if isinstance(value, Mapping) and "records" in value}


_time_unit: ContextVar[str | None] = ContextVar("time_unit", default=None)


@contextmanager
def in_time_unit(unit: Any) -> Iterator[None]:
    token = _time_unit.set(unit if isinstance(unit, str) else None)
    try:
        yield
    finally:
        _time_unit.reset(token)


def _duration(value: Any) -> Any:
    return read_duration(value, _time_unit.get()) if isinstance(value, str) else value


def _rate(value: Any) -> Any:
    return read_rate(value, _time_unit.get()) if isinstance(value, str) else value


def read_growth(key: str, value: Any) -> Any:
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
