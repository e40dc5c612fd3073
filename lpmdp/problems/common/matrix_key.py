"""A key that holds a square matrix of probabilities or of counts: a list of rows, or a table."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.words import figure, quoted, suggestion
from lpmdp.mdp.pairs import ROW_SUM_TOLERANCE
from lpmdp.problems.inputs.origin import Origin
from lpmdp.tables.conversion import Quantity
from lpmdp.tables.matrices import Known, from_each_action
from lpmdp.tables.reading import build_sheet
from lpmdp.tables.roles import PROBABILITY, Role
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import paths_of

_ROLES = (Role("state"), Role("action"), Role("next_state"), PROBABILITY)
_COUNT_ROLES = (*_ROLES[:-1], Role("count", Quantity.NUMBER))
# These stand for an empty cell. Any other mark, such as a spreadsheet's error, may hide a count, and is refused.
_NO_COUNT = ("nan", "na", "n/a")


def read_stochastic_matrix(given: object, names: Sequence[str], key: str, origin: Origin) -> Floats:
    """Read the value of `key` as a matrix with a row and a column for each of `names`.

    Each row must add up to 1 within a tolerance, and is then rescaled to add up to exactly 1.
    """
    if _is_table(given):
        matrix = np.nan_to_num(_from_table(given, names, key, origin, of_counts=False))
    else:
        matrix = _from_rows(given, len(names), key)
    for number, (name, row) in enumerate(zip(names, matrix, strict=True), 1):
        if not row.min() >= 0:
            raise InputError(f"{key}, row {number}: {figure(row.min())} is not a probability from 0 to 1.")
        if not abs(row.sum() - 1) <= ROW_SUM_TOLERANCE:
            raise InputError(
                f"{key}, row {number}: the probabilities of {quoted(name)} add up to {figure(row.sum())}, not 1."
            )
    return matrix / matrix.sum(axis=1, keepdims=True)


def read_count_matrix(given: object, names: Sequence[str], key: str, origin: Origin) -> Floats:
    """Read the value of `key` as a matrix with a row and a column for each of `names`, with NaN in each empty cell."""
    if _is_table(given):
        return _from_table(given, names, key, origin, of_counts=True)
    size = len(names)
    with contextlib.suppress(TypeError, ValueError):
        cells = np.array(given, dtype=object)
        if cells.shape == (size, size):
            return np.where(cells == "", np.nan, cells).astype(float)
    raise InputError(f"{key} must be a table, or a list of {size} rows of {size} counts each. Write nan for no count.")


def _is_table(given: object) -> bool:
    return isinstance(given, str | Path) or hasattr(given, "itertuples")


def _from_rows(rows: object, size: int, key: str) -> Floats:
    with contextlib.suppress(TypeError, ValueError):
        matrix = np.array(rows, dtype=float)
        if matrix.shape == (size, size):
            return matrix
    raise InputError(f"{key} must be a table, or a list of {size} rows of {size} probabilities each.")


def _from_table(source: object, names: Sequence[str], key: str, origin: Origin, of_counts: bool) -> Floats:
    """Read a table's matrix, with NaN for each transition that it does not list."""

    def read() -> Sheet:
        try:
            grid = from_each_action({key: source}, origin.folder, Known(names), of_counts)
        except InputError as error:
            raise InputError(str(error).removeprefix("transitions.")) from None
        return build_sheet(grid, _COUNT_ROLES if of_counts else _ROLES, paths_of(source, origin.folder))

    sheet = origin.once(key, [source, names], read)
    origin.sheets[key] = sheet
    if of_counts:
        sheet = sheet.only(np.array([cell.casefold() not in _NO_COUNT for cell in sheet.cells("count")]))
    amounts = sheet.counts() if of_counts else sheet.numbers("probability")
    matrix = np.full((len(names), len(names)), np.nan)
    transitions = zip(sheet.labels("state", names), sheet.labels("next_state", names), strict=True)
    for row, (transition, amount) in enumerate(zip(transitions, amounts, strict=True)):
        unknown = next((name for name in transition if name not in names), None)
        if unknown:
            raise sheet.fault(row, f"unknown grade {quoted(unknown)}. {suggestion(unknown, names)}")
        cell = names.index(transition[0]), names.index(transition[1])
        matrix[cell] = np.nan_to_num(matrix[cell]) + amount
    return matrix
