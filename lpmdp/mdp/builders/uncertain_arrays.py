"""Reading the arrays `low`, `high` and `counts`, which are shaped like the transitions."""

from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.mdp.builders.listing import Listing

UNCERTAINTY_OPTIONS = ("low", "high", "counts")


def given_uncertainty(transitions: object, options: Json) -> dict[str, Any]:
    """Return those of `low`, `high` and `counts` that were given, after checking that they go together."""
    given = {name: options[name] for name in UNCERTAINTY_OPTIONS if options.get(name) is not None}
    if "counts" in given and len(given) > 1:
        raise InputError("counts make their own intervals. Give counts, or else low and high.")
    if ("low" in given) != ("high" in given):
        raise InputError("an interval needs both ends. Give low and high together.")
    if transitions is None and not given:
        raise InputError("the transitions are missing. Give their probabilities, their counts, or low and high.")
    return given


def listed_entries(name: str, given: Any) -> sparse.csr_array:
    """Return a matrix that stores the listed entries, zeros among them.

    A dense array lists every entry but NaN, and a sparse matrix lists what it stores.
    """
    try:
        table = sparse.coo_array(given, dtype=float) if sparse.issparse(given) else np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error}).") from None
    if table.ndim != 2 or 0 in table.shape:
        raise InputError(f"{name} has shape {table.shape}. Give a row for each pair and a column for each state.")
    if isinstance(table, np.ndarray):
        places = np.nonzero(~np.isnan(table))
        return sparse.csr_array((table[places], places), shape=table.shape)
    is_listed = ~np.isnan(table.data)
    return sparse.csr_array((table.data[is_listed], (table.row[is_listed], table.col[is_listed])), shape=table.shape)


def read_listing(transitions: sparse.csr_array | None, given: dict[str, Any]) -> tuple[Listing, sparse.csr_array]:
    """Return the listed transitions, and the matrix of plain probabilities, which is `transitions` if that is given."""
    matrices = {name: listed_entries(name, table) for name, table in given.items()}
    if transitions is not None:
        matrices["transitions"] = transitions
    first_name, first_matrix = next(iter(matrices.items()))
    shape = first_matrix.shape
    for name, matrix in matrices.items():
        if matrix.shape != shape:
            raise InputError(f"{name} has shape {matrix.shape}, and {first_name} has {shape}. Give both one shape.")
    if "counts" in matrices:
        pattern = matrices["counts"].tocoo()
    else:
        # An entry is impossible if it is 0 or unlisted in every matrix.
        pattern = sum((abs(matrix) for matrix in matrices.values()), start=abs(first_matrix)).tocoo()
        pattern.eliminate_zeros()
    row = pattern.row.astype(np.intp)
    next_state = pattern.col.astype(np.intp)
    columns = {name: values_at(matrix, row, next_state) for name, matrix in matrices.items()}
    label = " and ".join(given)

    def place(pair: int, entry: int | None) -> str:
        return f"{label}, row {pair}" if entry is None else f"{label}, row {pair}, column {next_state[entry]}"

    plain = columns.pop("transitions", None)
    listing = Listing(row, shape[0], next_state, place, given=plain, **columns)
    if transitions is None:
        return listing, sparse.csr_array((listing.probability, (row, next_state)), shape=shape)
    return listing, transitions


def require_listed(listing: Listing, transitions: sparse.csr_array, kept: Ints | None) -> None:
    """Refuse a transition that has a plain probability and no count. `transitions` has only the `kept` rows."""
    if listing.counts is None or listing.given is None:
        return
    shape = (listing.row_count, transitions.shape[1])
    listed = sparse.csr_array((np.ones(len(listing.row)), (listing.row, listing.next_state)), shape=shape)
    rows, columns = (transitions - transitions * (listed if kept is None else listed[kept])).nonzero()
    if len(rows):
        raise InputError(
            f"counts, row {rows[0] if kept is None else kept[rows[0]]}, column {columns[0]}: this transition is not "
            "listed, which makes it impossible, and yet it has a probability. Give it a count, which may be 0."
        )


def values_at(table: Floats | sparse.csr_array, row: Ints, column: Ints) -> Floats:
    """Return the entries of a dense or sparse matrix at these places."""
    return np.asarray(table[row, column]).ravel() if len(row) else np.zeros(0)
