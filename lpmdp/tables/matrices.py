"""Reading a square transition matrix for each action, and converting the matrices to a row for each transition.

The matrices may be in one table with a column of actions, one under another, on separate sheets, or in separate files.
An empty cell is read as 0. That is safe, because every row must still add up to 1. In a matrix of counts, a written 0
differs from an empty cell, and is kept.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lpmdp.base.errors import InputError
from lpmdp.base.words import listed, quoted
from lpmdp.tables.grid import Grid, transpose
from lpmdp.tables.headers import letters
from lpmdp.tables.numbers import is_number, match_label
from lpmdp.tables.sheet import Sheet
from lpmdp.tables.sources import Source, read_grids

_HEADER = ("state", "action", "next_state", "probability")
_COUNT_HEADER = (*_HEADER[:-1], "count")
# Printed matrices use these marks for a probability of 0.
_ZERO = ("", "0", "-", "–", "—", ".", "·")
# A top left cell with these letters only labels the axes. Any other text there names the action.
_CORNERS = ("", "state", "states", "from", "to", "fromto", "p", "index", "fromstate", "statenextstate", "unnamed0")
# This many cells of each row are enough to choose a delimiter.
_CELLS_SCORED = 50

Line = tuple[int, Sequence[str]]
"""A row's number in its file, and its cells."""
MatrixRow = tuple[int, str, dict[str, str]]
"""A row's number in its file, its state, and its cell for each next state."""


@dataclass(frozen=True)
class Known:
    """The states and actions that the table of costs names, if there is such a table."""

    states: Sequence[str] = ()
    actions: Collection[str] = ()


def from_wide(sheet: Sheet) -> Grid | None:
    """Convert a table of `state`, `action` and a column for each next state. Return None if it has no such column.

    The cells of any other columns are copied to every transition of their row.
    """
    states = dict.fromkeys(sheet.labels("state"))
    next_states = {column: _next_state(column.header.text, states) for column in sheet.unused}
    others = [column for column, state in next_states.items() if state not in states]
    if len(others) == len(next_states):
        return None
    transitions: list[Line] = []
    for row, state, action in zip(sheet.kept, sheet.labels("state"), sheet.labels("action"), strict=True):
        other_cells = [str(column.text[row]) for column in others]
        for column, next_state in next_states.items():
            probability = str(column.text[row])
            if next_state in states and probability not in _ZERO:
                cells = [state, action, next_state, probability, *other_cells]
                transitions.append((int(sheet.layout.rows[row]), cells))
    headers = [
        f"{column.header.stem} ({column.header.unit})" if column.unit_is_from_cells else column.header.text
        for column in others
    ]
    return _build_long_grid(sheet.name, transitions, sheet.layout.delimiter, sheet.notes, headers)


def from_blocks(source: Source, folder: Path, known: Known) -> Grid | None:
    """Convert matrices whose actions are named by their top left cell, the line above them, or their sheet."""
    transitions: list[Line] = []
    grids = []
    for grid in read_grids(source, folder, "transitions", _numeric_cells):
        for names, rows in _find_matrices(grid, known):
            if not names:
                cure = 'Write its action in its top left cell, or name a file for each: { keep = "keep.csv", … }.'
                raise InputError(f"{grid.name}, row {rows[0][0]}: this matrix has no action. {cure}")
            transitions += _list_transitions(next((name for name in names if name in known.actions), names[0]), rows)
            grids.append(grid)
    return _join_grids(grids, transitions) if transitions else None


def from_each_action(sources: Mapping[str, object], folder: Path, known: Known, of_counts: bool = False) -> Grid:
    """Convert a separate matrix for each action, given as a table, an array or a list of rows.

    With `of_counts`, the last column is headed `count`, and a cell that holds 0 has a row too.
    """
    transitions: list[Line] = []
    grids = []
    for action, source in sources.items():
        matrices = [
            (grid, rows)
            for grid in _read_action_grids(source, folder, action)
            for _, rows in _find_matrices(grid, known)
        ]
        if len(matrices) != 1:
            name = source if isinstance(source, str | Path) else "it"
            raise InputError(
                f"transitions.{action}: {name} holds {len(matrices)} matrices, not one. Give it a row for each state, "
                "with the states along the top and down the side."
            )
        grid, rows = matrices[0]
        transitions += _list_transitions(str(action), rows, of_counts)
        grids.append(grid)
    if not transitions:
        raise InputError('transitions: name a matrix for each action, as in { keep = "keep.csv" }.')
    return _join_grids(grids, transitions, _COUNT_HEADER if of_counts else _HEADER)


def _read_action_grids(source: object, folder: Path, action: str) -> list[Grid]:
    name = f"transitions.{action}"
    rows = source.tolist() if isinstance(source, np.ndarray) else source
    if isinstance(rows, list | tuple) and all(isinstance(row, list | tuple) for row in rows):
        return [Grid.of_values(name, transpose(rows))]
    if hasattr(source, "reset_index") and set(map(str, source.index)) == set(map(str, source.columns)):  # type: ignore[attr-defined]
        source = source.rename_axis("from").reset_index()  # type: ignore[attr-defined]
    return read_grids(source, folder, name, _numeric_cells)


def _numeric_cells(lines: Sequence[Sequence[str]]) -> tuple[int]:
    """Score a delimiter by the numbers that it yields, with a penalty for cells that still hold another delimiter."""
    cells = [cell for line in lines for cell in line[:_CELLS_SCORED]]
    unsplit = sum(bool(re.search(r"[;\t|]", cell)) for cell in cells)
    return (sum(map(is_number, cells)) - 3 * unsplit,)


def _next_state(header: str, states: Collection[str]) -> str:
    """Return the state that a header names, allowing for a leading "to" and for a difference of case."""
    if header in states:
        return header
    name = match_label(re.sub(r"(?i)^to[ _]", "", header), states)
    alike = [state for state in states if state.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else name


def _find_matrices(grid: Grid, known: Known) -> Iterator[tuple[list[str], list[MatrixRow]]]:
    """For each matrix in the grid, yield the possible names of its action, and its rows."""
    grid = replace(grid, columns=[column for column in grid.columns if np.any(column != "")])
    lines: list[Line] = [(int(row), cells) for row, cells in zip(grid.rows, grid.lines(), strict=False) if any(cells)]
    width = len(grid.columns)
    title = ""
    has_labelled_matrix = False
    position = 0
    while position < len(lines):
        number, cells = lines[position]
        corner, *headers = cells
        rows = _labelled_rows(corner, headers, lines[position + 1 : position + width])
        if rows:
            names = (corner if letters(corner) not in _CORNERS else "", title, grid.page)
            yield [re.sub(r"(?i)^action\s*[:= ]\s*", "", name) for name in names if name], rows
            title = ""
            has_labelled_matrix = True
        elif not any(headers):
            title = corner
        elif has_labelled_matrix:
            raise InputError(f"{grid.name}, row {number}: this row is in no matrix. Start it with one of the states.")
        position += 1 + len(rows)
    if not has_labelled_matrix:
        rows = _unlabelled_rows(grid, lines, known)
        if rows:
            yield [grid.page] if grid.page else [], rows


def _labelled_rows(corner: str, headers: Sequence[str], lines_below: Sequence[Line]) -> list[MatrixRow]:
    """Read the rows under a line of headers, for as long as each row starts with one of the states in the headers."""
    if not any(headers) or is_number(corner):
        return []
    row_labels = dict.fromkeys(cells[0] for _, cells in lines_below)
    states = [_next_state(header, row_labels) for header in headers]
    rows = []
    for number, (state, *cells) in lines_below:
        if state not in states or not any(map(is_number, cells)):
            break
        rows.append((number, state, dict(zip(states, cells, strict=True))))
    return rows


def _unlabelled_rows(grid: Grid, lines: Sequence[Line], known: Known) -> list[MatrixRow]:
    """Read a square of numbers that has no states down its side, or return no rows if the grid is not one.

    The states come from a header row, or else from the table of costs, or else they are numbered from 0.
    """
    size = len(grid.columns)
    body = [line for line in lines[-size:] if all(cell in _ZERO or is_number(cell) for cell in line[1])]
    if not body or len(body) != size or len(lines) > size + 1:
        return []
    has_header = len(lines) > size
    states = list(lines[0][1] if has_header else known.states or map(str, range(size)))
    if len(states) != size:
        cure = "Write the states along its top and down its side."
        raise InputError(f"{grid.name}: this matrix has {size} rows, and the costs have {len(states)} states. {cure}")
    return [
        (number, state, dict(zip(states, cells, strict=True)))
        for state, (number, cells) in zip(states, body, strict=True)
    ]


def _list_transitions(action: str, rows: Sequence[MatrixRow], keep_zeros: bool = False) -> list[Line]:
    return [
        (number, [state, action, next_state, probability])
        for number, state, cells in rows
        for next_state, probability in cells.items()
        if probability not in _ZERO or (keep_zeros and probability == "0")
    ]


def _join_grids(grids: Sequence[Grid], transitions: Sequence[Line], header: Sequence[str] = _HEADER) -> Grid:
    name = listed(dict.fromkeys(grid.name for grid in grids), last="or")
    notes = [note for grid in grids for note in grid.notes]
    return _build_long_grid(name, transitions, grids[0].delimiter, notes, header=header)


def _build_long_grid(
    name: str,
    transitions: Sequence[Line],
    delimiter: str,
    notes: Sequence[str],
    extra_headers: Sequence[str] = (),
    header: Sequence[str] = _HEADER,
) -> Grid:
    """Build a grid with a row for each transition, which keeps the row number that it had in its file."""
    if clash := next((extra for extra in extra_headers if letters(extra) in ("nextstate", "probability")), None):
        raise InputError(f"{name}: it has the column {quoted(clash)}, and a column for each state. Keep one form.")
    grid = Grid.of_values(name, transpose([[*header, *extra_headers], *(cells for _, cells in transitions)]))
    return replace(grid, rows=np.array([0, *(number for number, _ in transitions)]), delimiter=delimiter, notes=notes)
