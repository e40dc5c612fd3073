"""Figures by age as a `replacement` model is given them: in a table, or in lists that may have been mistyped."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Bools, Floats
from lpmdp.base.errors import InputError
from lpmdp.tables.conversion import Quantity
from lpmdp.tables.roles import Role, holds_numbers
from lpmdp.tables.service_ages import AGE, counts_from_one, is_headed_as_years, service_ages
from lpmdp.tables.sheet import Sheet

AGE_TABLE = (
    AGE,
    Role("upkeep", Quantity.MONEY, aliases=("maintenance", "maintenance cost", "operating cost", "running cost")),
    Role("resale", Quantity.MONEY, aliases=("resale value", "salvage", "salvage value", "trade in", "market value")),
    Role("survival", Quantity.SHARE, required=False, aliases=("survival probability",), suits=holds_numbers),
)


@dataclass(frozen=True)
class AgeTable:
    """`upkeep` and `survival` run from age 0, and `resale` from age 1."""

    upkeep: Floats
    resale: Floats
    survival: Floats | None


def read_age_table(sheet: Sheet, max_age: int | None) -> AgeTable:
    """A row for age n has the resale value at that age. A row for the n-th year has the one at that year's end."""
    age, by_year = service_ages(sheet), counts_from_one(sheet)
    if not by_year and is_headed_as_years(sheet):
        raise InputError(
            f"{sheet.shown(int(age.argmin()), 'age')} If that row is the purchase, delete it. If each row has the "
            'upkeep of the period that starts at that age, head the column "age".'
        )
    order, sold_at = np.argsort(age, kind="stable"), age + by_year
    last = max_age or int(sold_at.max())
    if sold_at.max() < max(last, 1) or not np.array_equal(age[order], np.arange(len(age))):
        rows = f"year from 1 to {max(last, 1)}" if by_year else f"age from 0 to {max(last, 1)}"
        cure = (
            ' If row 1 is the first year of service, head the column "year".' if age.min() == 1 and not by_year else ""
        )
        raise InputError(f"{sheet.name}: give one row for each {rows}, with none twice.{cure}")

    def column(name: str, needed: Bools) -> Floats:
        sheet.require(~needed | ~sheet.missing(name), name, "Write a number.")
        values = np.full(len(sheet), np.nan)
        values[needed] = sheet.only(needed).numbers(name)
        if name == "survival":
            sheet.require(~needed | ((values >= 0) & (values <= 1)), name, "It must be from 0 to 1.")
        return values[order][needed[order]]

    survival = column("survival", age < last) if "survival" in sheet else None
    return AgeTable(column("upkeep", age < last), column("resale", (sold_at > 0) & (sold_at <= last)), survival)


def typed_like_thousands(values: Sequence[float]) -> str | None:
    """Two entries that may be one number with a comma in it, since [1,100, 1,400] is a list of four."""
    if any(value % 1 or not 0 <= value < 1000 for value in values):
        return None
    rises = np.sign(np.diff(values))
    zigzags = len(values) > 3 and np.sum(rises[1:] * rises[:-1] < 0) > len(values) // 2
    for at, (head, tail) in enumerate(itertools.pairwise(values)):
        drops = at > 0 and head < 100 <= values[at - 1]
        if head > 0 and tail >= 100 and (drops or (at == 0 and zigzags and min(values[1::2]) >= 100)):
            return f"{head:g},{tail:g}"
    return None
