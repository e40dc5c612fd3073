"""Reading the two tables of a `table` model, and deciding what each of their columns means."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.units import is_time_unit
from lpmdp.base.words import quoted
from lpmdp.mdp.builders.from_function import intended_name
from lpmdp.mdp.builders.uncertain_columns import UNCERTAINTY_ROLES, find_uncertainty
from lpmdp.mdp.pairs import RESERVED_NAMES
from lpmdp.tables import matrices
from lpmdp.tables.column import Column
from lpmdp.tables.conversion import Quantity, Wanted
from lpmdp.tables.headers import Header
from lpmdp.tables.reading import build_sheet, read_table
from lpmdp.tables.roles import PROBABILITY, Role, holds_numbers
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source, paths_of, split_sheet

_STATE = Role("state", aliases=("from", "from state", "current state", "state from"))
_ACTION = Role("action", aliases=("decision",))
_NEXT_STATE = Role("next_state", aliases=("to", "to state", "next", "new state", "state to"))
_COST = Role("cost", Quantity.MONEY, required=False)
_REWARD = Role("reward", Quantity.MONEY, required=False)
_COST_AND_REWARD_SYNONYMS = (
    replace(_COST, aliases=("costs", "expense", "expected cost", "immediate cost"), suits=holds_numbers),
    replace(
        _REWARD,
        aliases=("rewards", "profit", "revenue", "payoff", "income", "expected reward", "immediate reward"),
        suits=holds_numbers,
    ),
)
_DURATION = Role(
    "duration",
    Quantity.TIME,
    required=False,
    aliases=("durations", "sojourn", "sojourn time", "holding time"),
    suits=holds_numbers,
)
_SPEND = Role("spend", Quantity.MONEY, required=False)
_DOWNTIME = Role("downtime", Quantity.TIME, required=False)

_PAIR_ROLES = (_STATE, _ACTION, _COST, _REWARD, _DURATION)
_TRANSITION_ROLES = (*_PAIR_ROLES, _NEXT_STATE, PROBABILITY)
NOT_MEASURES = tuple(role.name for role in _PAIR_ROLES)
# Columns with these headings are ignored, even if they hold numbers.
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")
# A column with one of these headings is read as a measure, with a warning that it may be meant as the duration.
_MAY_BE_DURATION = ("time", "length", "days", "weeks", "months", "years", "periods")

DEVIATION = "_deviation"
"""A column of the transitions such as `cost_deviation` adds to the column `cost` of the costs, for that outcome."""
DURATION_DEVIATION = f"duration{DEVIATION}"


def read_tables(transitions: object, costs: Source | None, folder: Path, wanted: Wanted) -> tuple[Sheet, Sheet | None]:
    """Read the transitions and the costs, in the `wanted` units. The costs are None if one table holds everything."""
    pairs = None
    if costs is not None and not _same_source(transitions, costs, folder):
        pairs = read_table(costs, _PAIR_ROLES, folder, name="costs")
    moves = _read_transitions(transitions, folder, pairs)
    if pairs is None or pairs.digest() == moves.digest():
        return _with_measures(moves, wanted, every_number=True), None
    pairs = _with_measures(pairs, wanted, every_number=True)
    return _with_measures(_with_deviations(moves, pairs), wanted, every_number=False), pairs


def measure_names(sheet: Sheet) -> list[str]:
    """Return the names of the sheet's measures, in the order of its columns."""
    excluded = list(NOT_MEASURES)
    if _NEXT_STATE.name in sheet.roles:
        excluded += ["next_state", "probability", DURATION_DEVIATION, *(role.name for role in UNCERTAINTY_ROLES)]
    return [
        name for column in sheet.columns for name in sheet.cast if sheet.cast[name] is column and name not in excluded
    ]


def is_read_as_measure(heading: str) -> bool:
    """Whether a column of numbers under this heading, in a table of costs with a `cost`, is read as a measure."""
    header = Header(heading)
    return header.name not in _NOTES and not any(role.is_heading(header) for role in _PAIR_ROLES)


def _same_source(one: object, other: Source, folder: Path) -> bool:
    """Whether two sources are one table. A workbook named twice with no sheet may hold both tables, so it is not."""
    if not isinstance(one, str | Path) or not isinstance(other, str | Path):
        return one is other
    (file, page) = split_sheet(str(one))
    (other_file, other_page) = split_sheet(str(other))
    is_book = page is None and file.lower().endswith((".xlsx", ".xlsm", ".xls", ".ods"))
    return not is_book and page == other_page and (folder / file).resolve() == (folder / other_file).resolve()


def _read_transitions(source: object, folder: Path, pairs: Sheet | None) -> Sheet:
    """Read the transitions as one row each, or else as a matrix for each action, a wide table or stacked blocks."""
    known = matrices.Known(pairs.coded("state")[0], pairs.coded("action")[0]) if pairs else matrices.Known()
    if isinstance(source, Mapping):
        paths = [path for action_source in source.values() for path in paths_of(action_source, folder)]
        return build_sheet(matrices.from_each_action(source, folder, known), _TRANSITION_ROLES, paths)
    try:
        return read_table(source, _TRANSITION_ROLES, folder, name="transitions")
    except InputError as error:
        listed = _read_without_probability(source, folder) if isinstance(error, OptionNeeded) else None
        if listed is not None and set(listed.coded("next_state")[0]) <= set(listed.coded("state")[0]):
            return listed
        # The table may be a wide one, whose states are called "low" and "high".
        try:
            grid = matrices.from_wide(read_table(source, (_STATE, _ACTION), folder, name="transitions"))
        except OptionNeeded:
            grid = None
        if grid is None and listed is not None:
            return listed
        if grid is None and isinstance(error, OptionNeeded):
            grid = matrices.from_blocks(source, folder, known)
        if grid is None:
            raise error from None
    return build_sheet(grid, _TRANSITION_ROLES, paths_of(source, folder))


def _read_without_probability(source: object, folder: Path) -> Sheet | None:
    """Read transitions that have counts or intervals in place of probabilities. Return None if they have neither."""
    for required in UNCERTAINTY_ROLES:
        uncertainty = [role if role is required else role.optional for role in UNCERTAINTY_ROLES]
        roles = (*_PAIR_ROLES, _NEXT_STATE, PROBABILITY.optional, *uncertainty)
        try:
            return read_table(source, roles, folder, name="transitions")
        except OptionNeeded:
            continue
    return None


def _with_deviations(moves: Sheet, pairs: Sheet) -> Sheet:
    """Treat each deviation column as an amount by transition, which is added to the pair's.

    A duration's deviation keeps its own name, because two durations are not added.
    """
    for column in moves.unused:
        name = column.header.name.removesuffix(DEVIATION)
        if name == column.header.name or name not in pairs or name in ("state", "action"):
            continue
        if name in moves:
            raise InputError(f"{moves.name}: it has both {moves.column(name)} and {column}. Keep one.")
        if pairs.factors.get(name, 1) != 1:
            raise InputError(
                f"{moves.name}: {column} names no unit, and {pairs.column(name)} in {pairs.name} is converted from its "
                "own. Give both in the model's unit."
            )
        moves = moves.using(Role(DURATION_DEVIATION if name == "duration" else name), column)
    return moves


def _with_measures(sheet: Sheet, wanted: Wanted, every_number: bool) -> Sheet:
    """Decide which of the sheet's remaining columns are measures, and convert the sheet to the `wanted` units.

    If `every_number` is true, every numeric column is a measure. Otherwise only `spend` and `downtime` are, as in a
    table of transitions that comes with a table of costs.
    """
    if "cost" not in sheet and "reward" not in sheet:
        sheet = sheet.with_roles(*_COST_AND_REWARD_SYNONYMS)
    for role in (_SPEND, _DOWNTIME):
        column = next(
            (candidate for candidate in sheet.unused if role.is_heading(candidate.header) and candidate.is_numeric),
            None,
        )
        if column and not _keeps_its_unit(role, column, wanted):
            sheet = sheet.with_roles(role)
    uncertainty = find_uncertainty(sheet) if "probability" in sheet else {}
    for column in sheet.unused:
        if not column.is_numeric or column.header.name in _NOTES:
            continue
        # A column that may state the uncertainty is a measure as well, wherever it can be one.
        if column in uncertainty.values() and (not every_number or np.any(column.text[sheet.kept] == "")):
            continue
        if not every_number:
            sheet = sheet.noting(f"{sheet.name}: the column {column} was not read. A measure goes with the costs.")
        elif column.header.name in RESERVED_NAMES:
            cure = 'Rename it. For availability, give a column "downtime".'
            raise InputError(f"{sheet.name}: the column {column} names a figure that is derived. {cure}")
        elif column.header.name in sheet.cast:
            raise InputError(f"{sheet.name}: two columns are read as {column}. Rename or delete one.")
        else:
            # The measure's name keeps its unit, so its figures stay as they are.
            sheet = sheet.using(Role(column.header.name), column)
            if "duration" not in sheet and column.header.is_called(*_MAY_BE_DURATION):
                cure = 'If it is how long the action takes, head it "duration".'
                sheet = sheet.noting(f"{sheet.name}: the column {column} was read as a measure. {cure}")
            elif meant := intended_name(column.header.stem, _missing_roles(sheet, column)):
                cure = f"If it is the {meant}, head it {quoted(meant)}."
                sheet = sheet.noting(f"{sheet.name}: the column {column} was read as a measure. {cure}")
    for role, column in uncertainty.items():
        sheet = sheet.using(role, column)
    return sheet.in_units(wanted)


def _missing_roles(sheet: Sheet, column: Column) -> list[str]:
    """List the standard columns that the sheet lacks, and that this column may have been meant as."""
    names = [name for name in ("duration", "spend", "downtime") if name not in sheet]
    if "cost" not in sheet and "reward" not in sheet:
        names += ["cost", "reward"]
    # A column such as `Downtime (hours)` is spelt correctly, and is a measure of its own because of its unit.
    return [name for name in names if not column.header.is_called(name)]


def _keeps_its_unit(role: Role, column: Column, wanted: Wanted) -> bool:
    """`Downtime (hours)` is a measure of its own in a model that has no unit to convert it to."""
    return role is _DOWNTIME and bool(column.header.unit) and not (wanted.time and is_time_unit(column.header.unit))
