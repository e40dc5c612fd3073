"""Assigning the columns of a table to their roles.

A column is assigned where its header can have only one meaning. Where it can have two, the user must choose.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base.errors import InputError, OptionNeeded
from lpmdp.base.units import is_time_unit
from lpmdp.base.words import listed, quoted, suggestion
from lpmdp.tables.column import Column
from lpmdp.tables.conversion import Quantity
from lpmdp.tables.headers import Header, column_name

# These words contain "count", but have nothing to do with a number of units.
_NOT_COUNTS = re.compile(r"account|discount|countr|county|counties|encounter")


def _accept_any(column: Column) -> bool:
    return True


def holds_numbers(column: Column) -> bool:
    return column.is_numeric


def holds_counts(column: Column) -> bool:
    return column.is_numeric and not np.any(column.values % 1 > 0)


@dataclass(frozen=True)
class Role:
    """A column that a table may have. Its `name` is its usual header, and the option that names another."""

    name: str
    quantity: Quantity = Quantity.LABEL
    required: bool = True
    aliases: Sequence[str] = ()
    """These other headers always mean this role."""
    doubtful: Sequence[str] = ()
    """These headers may or may not mean this role, so the user must say which."""
    hints: Sequence[str] = ()
    """These words draw a warning if they occur in the header of an unused column."""
    suits: Callable[[Column], bool] = _accept_any
    """This tests whether a column's cells could have this role, where its header is not the role's name."""
    header: str | None = None
    """The header that the user named."""
    meaning: str = ""
    """Messages use this description of the role, where its name is not clear enough."""

    def __str__(self) -> str:
        return self.meaning or self.name.replace("_", " ")

    def __getstate__(self) -> dict[str, object]:
        """Let a result be pickled. `suits` has done its job by then, so a local function is dropped."""
        is_local = "<" in getattr(self.suits, "__qualname__", "")
        return {**vars(self), "suits": _accept_any if is_local else self.suits}

    def named(self, header: str | None) -> "Role":
        """Return this role, required under the `header` that the user named. None leaves the role unchanged."""
        return self if header is None else replace(self, header=header, required=True)

    @property
    def optional(self) -> "Role":
        return replace(self, required=False)

    def is_heading(self, header: Header) -> bool:
        """Return whether a column with this header could take the role."""
        if self.header is not None:
            return header.name == column_name(self.header) or header.is_called(self.header, Header(self.header).stem)
        if self.quantity is Quantity.MONEY and is_time_unit(header.unit):  # "spend_hours" is not money.
            return False
        return header.is_called(self.name, *self.aliases)


COUNT = Role(
    "count",
    Quantity.NUMBER,
    required=False,
    aliases=(
        "counts",
        "qty",
        "quantity",
        "freq",
        "frequency",
        "n",
        "cnt",
        "units",
        "unit count",
        "n units",
        "num units",
        "number of units",
        "no of units",
        "number of assets",
        "no of assets",
        "asset count",
        "number in state",
        "number in group",
        "수량",
    ),
    doubtful=("number", "num", "weight", "weights", "wt", "w", "multiplicity", "assets", "items", "pcs"),
    meaning="number of units that each row stands for",
    hints=("count", "qty", "quantity", "freq", "frequency"),
    suits=holds_counts,
)
PROBABILITY = Role("probability", Quantity.SHARE, aliases=("p", "prob", "chance", "share"), suits=holds_numbers)
ASSET = Role(
    "asset",
    aliases=(
        "tag",
        "asset id",
        "asset tag",
        "asset number",
        "asset no",
        "assetnum",
        "equipment",
        "equipment id",
        "equipment number",
        "unit",
        "unit id",
    ),
)
CLASS = Role(
    "class", required=False, aliases=("asset class", "equipment class", "asset type", "equipment type", "category")
)
INSTALLED = Role(
    "installed",
    aliases=(
        "install date",
        "installation date",
        "date installed",
        "installed on",
        "commissioned",
        "commissioning date",
        "in service date",
        "start date",
        "start up date",
        "year installed",
        "install year",
    ),
)


@dataclass(frozen=True)
class Assignment:
    """The column in each role, and the warnings about how the columns were chosen."""

    columns: dict[str, Column]
    notes: list[str]


def assign_roles(roles: Sequence[Role], columns: Sequence[Column], table: str) -> Assignment:
    """Give each role its column. `table` is the table's name in messages.

    Roles whose header the user named choose first. Then come those whose own name is a header, and then the rest.
    """
    assigned: dict[str, Column] = {}

    def unassigned() -> list[Column]:
        return [column for column in columns if column not in assigned.values()]

    def precedence(role: Role) -> tuple[bool, bool, bool]:
        name_is_header = any(column.header.is_called(role.name) for column in columns)
        return role.header is None, not name_is_header, not role.required

    for role in sorted(roles, key=precedence):
        candidates = _find_candidates(role, unassigned())
        if len(candidates) > 1:
            raise _two_columns_error(role, candidates, table)
        if candidates:
            assigned[role.name] = candidates[0]
    absent = [role for role in roles if role.required and role.name not in assigned]
    if absent:
        raise _missing_column_error(absent, columns, table)
    notes: list[str] = []
    for role in roles:
        if role.header is None:
            _refuse_ambiguous_header(role, assigned.get(role.name), unassigned(), table)
            notes += _warnings(role, assigned.get(role.name), unassigned(), table)
    return Assignment({role.name: assigned[role.name] for role in roles if role.name in assigned}, notes)


def _find_candidates(role: Role, columns: Sequence[Column]) -> list[Column]:
    """Return the columns that match the role best. Columns with identical cells count as one."""
    wanted = role.header or role.name
    matching = [column for column in columns if role.is_heading(column.header)]
    exact = [column for column in columns if column.header.name == column_name(wanted)]
    by_name = exact or [column for column in matching if column.header.is_called(wanted)]
    by_alias = [column for column in matching if column not in by_name and (role.header or role.suits(column))]
    if role.header and exact:
        candidates = exact
    elif by_name and role.name != COUNT.name:
        candidates = by_name
    else:
        # A column "qty" is as likely to be the count as a column "count", so neither is preferred.
        candidates = by_name + by_alias
    distinct: list[Column] = []
    for column in candidates:
        if not any(np.array_equal(column.text, earlier.text) for earlier in distinct):
            distinct.append(column)
    return distinct


def _two_columns_error(role: Role, candidates: Sequence[Column], table: str) -> InputError:
    if len({column.header.name for column in candidates}) < len(candidates):
        return InputError(f"{table}: two columns are named {candidates[0]}. Rename or delete one.")
    choices = {f"if it is {column}": {role.name: column.header.text} for column in candidates}
    fault = f"{table}: {listed(candidates)} could each be the {role}."
    return OptionNeeded(fault, choices, "Rename or delete all but one.")


def _missing_column_error(absent: Sequence[Role], columns: Sequence[Column], table: str) -> InputError:
    headers = [column.header.text for column in columns]
    wanted = [role.header or role.name for role in absent]
    sentences = [f"{table}: there is no column {listed(map(quoted, wanted), last='or')}."]
    if headers:
        sentences.append(f"It has {listed(map(quoted, headers), most=30)}.")
        hint = suggestion(wanted[0], headers)
        if hint.startswith("Did you mean"):
            sentences.append(hint)
    else:
        sentences.append("It is empty.")
    choices = {"name your own": {role.name: "COLUMN" for role in absent}}
    cure = f"It needs a header row with {listed(quoted(role.name) for role in absent)}."
    return OptionNeeded(" ".join(sentences), choices, cure)


def _refuse_ambiguous_header(role: Role, assigned: Column | None, unused: Sequence[Column], table: str) -> None:
    """Raise an error if some column may or may not have this role, since a guess could change the answer."""
    if assigned is None:
        for column in unused:
            if column.header.is_called(*role.doubtful) and role.suits(column):
                raise _ambiguous_column_error(role, column, table)
    elif assigned.header.is_called(*role.doubtful) or (assigned.header.is_called("n") and _is_row_number(assigned)):
        raise _ambiguous_column_error(role, assigned, table)


def _warnings(role: Role, assigned: Column | None, unused: Sequence[Column], table: str) -> Iterator[str]:
    """Warn if an unused column looks as if it has the role. A report's inputs say which column took each role."""
    for column in unused:
        words = [_NOT_COUNTS.sub(" ", word) for word in column.header.words]
        has_hint = assigned is None and any(hint in word for hint in role.hints for word in words)
        has_header = not role.required and role.is_heading(column.header)
        is_ambiguous = assigned is None and column.header.is_called(*role.doubtful)
        if (has_hint or has_header or is_ambiguous) and role.suits is holds_counts and _holds_fractions(column):
            yield (
                f"{table}: the column {column} was not read, since some of its numbers are not whole. If in some "
                f"rows it holds the {role}, the answer is wrong: move those numbers to a column "
                f"{quoted(role.name)}, with 1 in the other rows."
            )
        elif (has_hint and role.suits(column)) or has_header:
            yield f"{table}: the column {column} was not read. If it holds the {role}, name it as that."


def _holds_fractions(column: Column) -> bool:
    return column.is_numeric and not holds_counts(column)


def _is_row_number(column: Column) -> bool:
    return len(column.text) > 2 and bool(np.all(np.diff(column.values) == 1))


def _ambiguous_column_error(role: Role, column: Column, table: str) -> InputError:
    header = column.header.text
    choices: dict[str, dict[str, object]] = {"if it is": {role.name: header}, "if it is not": {"ignore": [header]}}
    fault = f"{table}: the column {column} may be the {role}, which would change the answer."
    return OptionNeeded(fault, choices, f"Rename it {quoted(role.name)} if it is, and otherwise delete it.")
