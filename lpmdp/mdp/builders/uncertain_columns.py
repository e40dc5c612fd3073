"""The columns `low`, `high` and `count` of a table of transitions.

Without a `probability`, these columns define the transitions, and any fault in them is an error. Beside a `probability`
they may mean something else, such as a measure of the user's own. They then keep that meaning too, and a fault in them
is an error only for a use that needs the uncertainty.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.words import figure
from lpmdp.mdp.builders.listing import Listing
from lpmdp.tables.column import Column
from lpmdp.tables.conversion import Quantity
from lpmdp.tables.roles import Role, holds_numbers
from lpmdp.tables.sheet import Sheet

# A measure's name never has a space, so these roles cannot be taken for measures called "low", "high" or "count".
LOW = Role("low probability", Quantity.SHARE, aliases=("low", "lower", "probability low"))
HIGH = Role("high probability", Quantity.SHARE, aliases=("high", "upper", "probability high"))
COUNT = Role("times observed", Quantity.NUMBER, aliases=("count", "counts", "observations"))
UNCERTAINTY_ROLES = (LOW, HIGH, COUNT)
# A probability beside a count is taken for that count's share if it is this near, as it is when rounded to two places.
_ROUNDED_SHARE = 0.00501


def find_uncertainty(sheet: Sheet) -> dict[Role, Column]:
    """Return the unused columns of a sheet with a `probability` that could state its uncertainty."""
    found = {}
    for role in UNCERTAINTY_ROLES:
        units = ("",) if role is COUNT else ("", "%", "percent")
        columns = [
            column
            for column in sheet.unused
            if role.is_heading(column.header) and column.header.unit in units and holds_some_number(column)
        ]
        if columns:
            # The usual heading is preferred to any other.
            found[role] = min(columns, key=lambda column: not column.header.is_called(role.aliases[0]))
    return found


def holds_some_number(column: Column) -> bool:
    return holds_numbers(column) or not np.isnan(column.values).all()


def has_uncertainty(sheet: Sheet) -> bool:
    return any(role.name in sheet for role in UNCERTAINTY_ROLES)


def read_listing(
    sheet: Sheet, pair: Ints, pair_count: int, next_state: Ints, describe: Callable[[int], str], given: Floats | None
) -> Listing:
    """Read the sheet's intervals or counts. `given` holds its probabilities, and `describe` names a pair."""
    listing = Listing(pair, pair_count, next_state, partial(_place, sheet, pair, describe), given=given)
    bounds = [role.name for role in (LOW, HIGH) if role.name in sheet]
    if not bounds:
        return replace(listing, counts=sheet.numbers(COUNT.name))
    if COUNT.name in sheet:
        raise InputError(
            f"{sheet.name}: it has both {sheet.column(bounds[0])} and {sheet.column(COUNT.name)}. Counts make their "
            "own intervals, so keep either the counts, or low and high."
        )
    if len(bounds) == 1:
        absent = "high" if LOW.name in sheet else "low"
        raise InputError(f'{sheet.name}: it has {sheet.column(bounds[0])}, and no column "{absent}". Add that column.')
    if given is None:
        return replace(listing, low=sheet.numbers(LOW.name), high=sheet.numbers(HIGH.name))
    is_certain = sheet.blank(LOW.name) & sheet.blank(HIGH.name)
    ends = []
    for name in bounds:
        sheet.require(is_certain | ~sheet.blank(name), name, "Give both ends, or neither if the probability is known.")
        ends.append(np.where(is_certain, given, sheet.numbers(name, blank=0)))
    return replace(listing, low=ends[0], high=ends[1])


def _place(sheet: Sheet, pair: Ints, describe: Callable[[int], str], row: int, entry: int | None) -> str:
    return f"{sheet.place(np.flatnonzero(pair == row) if entry is None else entry)} ({describe(row)})"


def require_matching_shares(listing: Listing, kept: Ints) -> None:
    """Refuse counts whose shares are not the probabilities beside them, since they may count something else."""
    if listing.counts is None or listing.given is None:
        return
    listing.check(kept)
    totals = np.bincount(listing.row, listing.counts)[listing.row]
    shares = listing.counts / np.maximum(totals, 1)
    differs = (np.abs(shares - listing.given) > _ROUNDED_SHARE) & (totals > 0) & np.isin(listing.row, kept)
    if differs.any():
        entry = int(differs.argmax())
        raise InputError(
            f"{listing.place(int(listing.row[entry]), entry)}: the probability is {figure(listing.given[entry])}, and "
            f"the count's share is {figure(shares[entry])}. The probability wins, so the counts do not say how sure "
            "it is. If they count observed transitions, delete the column of probabilities."
        )
