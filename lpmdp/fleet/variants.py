"""The models of a class whose assets take values of their own from the inventory.

Assets with equal values are one *variant*. A kind that is `PerAsset` builds many variants at once, as one member of the
fleet. For any other kind, and for a key that changes the states, each distinct set of values is a member of its own.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.units import singular
from lpmdp.base.words import counted, figure, listed, quoted, suggestion
from lpmdp.fleet.classes import Member, VariedClass, build_member, risk_of
from lpmdp.fleet.keys import FleetKeys
from lpmdp.mdp.labels import Columns, Labels
from lpmdp.mdp.model import MDP, build_mdp
from lpmdp.mdp.outcome import Outcomes
from lpmdp.mdp.pairs import Pairs, first_pairs, stochastic
from lpmdp.problems.common.per_asset import AssetArrays, PerAsset
from lpmdp.problems.inputs.settings import value_at
from lpmdp.problems.problem import Problem
from lpmdp.tables.column import find_column
from lpmdp.tables.conversion import Quantity
from lpmdp.tables.headers import Header
from lpmdp.tables.roles import Role
from lpmdp.tables.sheet import Sheet

_COVARIATES = "covariates."
# These keys say what a model is and how it is judged, which all the assets of a class must share.
_SHARED_KEYS = ("kind", "name", "time_unit", "currency", "objective", "rules", "constraints")


@dataclass(frozen=True, eq=False)
class Variants:
    """The members that some rows of an inventory need, with each row's `member` and its `variant` of that member."""

    members: list[Member]
    member: Ints
    variant: Ints
    notes: list[str]


def column_roles(classes: Sequence[VariedClass], standard: Sequence[Role]) -> list[Role]:
    """Return a role for each column that these classes read, unless it has one of the `standard` roles too."""
    headers = [header for each in classes for header in (*_risk_headers(each).values(), *each.keys.per_asset.values())]
    # The roles are optional, since `columns` cannot name them. An absent column is reported when its values are read.
    return [
        Role(_role_name(header), Quantity.NUMBER, required=False, header=header)
        for header in dict.fromkeys(headers)
        if not any(role.is_heading(Header(header)) for role in standard)
    ]


def _role_name(header: str) -> str:
    return f"each asset's {header}"


def _risk_headers(varied: VariedClass) -> dict[str, str]:
    """Return the inventory's header for each fitted covariate, and for the exposure."""
    columns = varied.problem.risk_columns() if isinstance(varied.problem, PerAsset) else []
    return {column: varied.keys.per_asset.get(_COVARIATES + column, column) for column in columns}


def read_variants(fleet: FleetKeys, varied: VariedClass, sheet: Sheet) -> Variants:
    """Build the models of the rows of one class."""
    notes: list[str] = []
    numbers = _read_numbers(varied, sheet, notes)
    risk_values = _read_risk_values(varied, sheet)
    frailty = _read_frailties(varied, sheet, notes)
    batched_keys = varied.problem.per_asset_keys() if isinstance(varied.problem, PerAsset) else ()
    batched = {key: values for key, values in numbers.items() if key in batched_keys}
    separate = {key: values for key, values in numbers.items() if key not in batched}

    members = []
    member_of_row, first_rows = _number_distinct(separate.values(), len(sheet))
    variant_of_row = np.zeros(len(sheet), dtype=int)
    for number, first in enumerate(first_rows.tolist()):
        clock.stop_if_out_of_time(f"building the class {quoted(varied.name)}")
        settings = {key: _as_setting(values[first]) for key, values in numbers.items()}
        if not isinstance(varied.problem, PerAsset):
            members.append(_at_row(sheet, first, settings, partial(_build_alone, fleet, varied, settings)))
            continue
        rows = np.flatnonzero(member_of_row == number)
        columns = [*batched.values(), *risk_values.values(), *([] if frailty is None else [frailty])]
        variant_of_row[rows], distinct = _number_distinct([column[rows] for column in columns], len(rows))
        problem = _at_row(sheet, first, settings, partial(varied.problem.changed, settings))
        batch = _Batch(problem, sheet, rows[distinct], batched, risk_values, frailty)
        members.append(batch.member(fleet, varied))
    return Variants(members, member_of_row, variant_of_row, notes)


def _at_row(sheet: Sheet, row: int, settings: Mapping[str, float], build: Callable[[], Any]) -> Any:
    """Return `build()`, and report any fault of the input with the row and the values that it gave."""
    try:
        return build()
    except InputError as error:
        values = listed(f"{key} = {figure(value)}" for key, value in settings.items())
        raise sheet.fault(row, f"with {values}: {error}") from None


def _build_alone(fleet: FleetKeys, varied: VariedClass, settings: Mapping[str, float]) -> Member:
    return build_member(fleet, varied.keys, varied.problem.changed(settings))


def _as_setting(value: float) -> float:
    """Give a whole number as an integer, which a key that counts something needs."""
    return int(value) if value % 1 == 0 else float(value)


def _number_distinct(columns: Iterable[np.ndarray], count: int) -> tuple[Ints, Ints]:
    """Number the distinct rows in order of first appearance. Return each row's number, and each number's first row."""
    numbers: dict[Hashable, int] = {}
    rows = zip([0] * count, *(column.tolist() for column in columns), strict=True)
    number_of_row = np.array([numbers.setdefault(row, len(numbers)) for row in rows])
    return number_of_row, np.unique(number_of_row, return_index=True)[1]


def _read_numbers(varied: VariedClass, sheet: Sheet, notes: list[str]) -> dict[str, Floats]:
    """Read the column of each key in `per_asset`, except the covariates. Add any warnings to `notes`."""
    problem = varied.problem
    covariates = [_COVARIATES + column for column in _risk_headers(varied)]
    model_units = {singular(unit) for unit in (problem.currency, problem.time_unit) if unit}
    numbers = {}
    for key, header in varied.keys.per_asset.items():
        if key in covariates:
            continue
        if key.partition(".")[0] in _SHARED_KEYS or isinstance(value_at(problem, key), str | bool):
            raise InputError(f"per_asset: {quoted(key)} is not a number that can differ by asset. Delete it.")
        name = _column_name(sheet, header)
        numbers[key] = sheet.numbers(name)
        column = sheet.column(name)
        if column.header.unit and singular(column.header.unit) not in model_units:
            notes.append(
                f"{sheet.name}: {column} is in {column.header.unit}, and was used for {key} with no conversion. Make "
                "sure that the class's model has the same unit."
            )
    return numbers


def _column_name(sheet: Sheet, header: str) -> str:
    """Return the name by which the sheet knows a column. Refuse a header that it does not have."""
    if _role_name(header) in sheet:
        return _role_name(header)
    if find_column(header, sheet.columns) is None:
        known = suggestion(header, [column.header.text for column in sheet.columns])
        raise InputError(f"{sheet.name}: there is no column {quoted(header)} for each asset's own value. {known}")
    return header


def _read_risk_values(varied: VariedClass, sheet: Sheet) -> dict[str, np.ndarray]:
    """Read the covariates and the exposure. The model's own `covariates` serve for a column that is absent."""
    given = getattr(varied.problem, "covariates", None) or {}
    values = {}
    for column, header in _risk_headers(varied).items():
        if column in given and _role_name(header) not in sheet and find_column(header, sheet.columns) is None:
            values[column] = np.full(len(sheet), given[column], dtype=object)
            continue
        name = _column_name(sheet, header)
        sheet.require(~sheet.blank(name), name, "The fitted lifetime depends on it, so fill it in.")
        is_numeric = sheet.column(name).is_numeric and not _has_levels(varied, column)
        values[column] = np.array(sheet.numbers(name).tolist() if is_numeric else sheet.cells(name), dtype=object)
    return values


def _has_levels(varied: VariedClass, column: str) -> bool:
    risk = risk_of(varied.problem)
    return risk is not None and any(name.startswith(f"{column}=") for name in risk.coefficients)


def _read_frailties(varied: VariedClass, sheet: Sheet, notes: list[str]) -> Floats | None:
    """Look up each asset's fitted frailty by its name. One with no records has the prior mean, which is 1."""
    risk = risk_of(varied.problem)
    if risk is None or not risk.frailties:
        return None
    if "asset" not in sheet:
        raise InputError(
            f"{sheet.name}: a fitted frailty belongs to a named unit, and no column names the assets. Add one, or name "
            'yours: columns = { asset = "COLUMN" }.'
        )
    names = sheet.labels("asset", risk.frailties)
    unknown = [name for name in names if name not in risk.frailties]
    if unknown:
        notes.append(
            f"{sheet.name}: the records have no unit for {counted(len(unknown), 'asset')} of the class "
            f"{quoted(varied.name)}, such as {quoted(unknown[0])}. Each got the average frailty, which is 1."
        )
    return np.array([risk.frailties.get(name, 1.0) for name in names])


@dataclass(frozen=True, eq=False)
class _Batch:
    """Variants that have the same states and pairs. The columns have an entry for each row of the `sheet`."""

    problem: Problem
    sheet: Sheet
    rows: Ints
    """The first row of each variant."""
    numbers: Mapping[str, Floats]
    risk_values: Mapping[str, np.ndarray]
    frailty: Floats | None

    def member(self, fleet: FleetKeys, varied: VariedClass) -> Member:
        arrays = self._arrays(np.zeros(1, dtype=int))
        first = self._unruled(replace(_side_by_side(arrays), by_outcome=arrays.outcome_source(0)))
        member = build_member(fleet, varied.keys, self.problem, first)
        allowed = np.ones(first.pair_count, dtype=bool)
        for rule in self.problem.rules:
            allowed &= ~rule.rule().bars(first)
        return replace(member, stack=partial(self._stack, allowed), is_repaired=arrays.is_repaired[allowed])

    def _stack(self, allowed: np.ndarray, variants: Ints) -> MDP:
        return self._unruled(_side_by_side(self._arrays(variants))).restricted(np.tile(allowed, len(variants)))

    def _unruled(self, pairs: Pairs) -> MDP:
        return self.problem.measured(build_mdp(pairs, self.problem.objective))

    def _arrays(self, variants: Ints) -> AssetArrays:
        assert isinstance(self.problem, PerAsset)
        rows = self.rows[variants]
        return self.problem.build_assets(
            len(rows),
            {key: values[rows] for key, values in self.numbers.items()},
            risk_values={column: values[rows].tolist() for column, values in self.risk_values.items()} or None,
            frailty=None if self.frailty is None else self.frailty[rows],
            place=lambda position: self.sheet.place(int(rows[position])),
        )


def _side_by_side(arrays: AssetArrays) -> Pairs:
    count, pair_count, width = arrays.probability.shape
    state_count = len(arrays.states.texts)
    first_state = state_count * np.arange(count)
    next_state = arrays.next_state + first_state[:, None, None]
    entries = (np.array(arrays.probability).ravel(), next_state.ravel(), width * np.arange(count * pair_count + 1))
    matrix = sparse.csr_array(entries, shape=(count * pair_count, count * state_count))
    matrix.sum_duplicates()
    return Pairs(
        first_pair=first_pairs((arrays.pair_state + first_state[:, None]).ravel(), count * state_count),
        cost=arrays.cost.ravel(),
        kernel=stochastic(matrix, matrix.sum(axis=1)),
        measures={name: amounts.ravel() for name, amounts in arrays.measures.items()},
        states=Labels(partial(_repeated, arrays.states, count)),
        actions=arrays.actions,
        action=np.tile(arrays.action, count),
        by_outcome=partial(_stacked_outcomes, arrays),
    )


def _repeated(labels: Labels, count: int) -> Columns:
    return {name: list(column) * count for name, column in labels.columns.items()}


def _stacked_outcomes(arrays: AssetArrays, pairs: Ints, random: np.random.Generator | None) -> Outcomes:
    """Give the unit outcomes of some pairs, with the states numbered as in the stack."""
    assert random is None
    variant, own_pairs = np.divmod(pairs, len(arrays.action))
    table = arrays.unit_outcomes(variant, own_pairs)
    return replace(table, next_state=table.next_state + variant[table.origin] * len(arrays.states.texts))
