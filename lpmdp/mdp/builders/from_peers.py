"""Reading arrays indexed by state and action, in the layouts of the textbook, of MDPtoolbox and of QuantEcon."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.base.words import quoted, suggestion
from lpmdp.mdp.builders.from_arrays import read_numbers, read_pairs
from lpmdp.mdp.builders.uncertain_arrays import given_uncertainty, listed_entries
from lpmdp.mdp.objective import CRITERIA
from lpmdp.mdp.pairs import Definition

STATE_FIRST = "state-first"
ACTION_FIRST = "action-first"
_AXES = (STATE_FIRST, ACTION_FIRST)
_AMBIGUOUS_AXES = (
    "transitions has as many actions as states, and was read as [state, action, next state]. Say which it is: "
    f'axes="{STATE_FIRST}", or axes="{ACTION_FIRST}" for MDPtoolbox\'s [action, state, next state].'
)


def read_arrays(cost: Any, transitions: Any, axes: str | None, options: Json) -> Definition:
    """Validate the arguments of `MDP.from_arrays`. `options` holds its other keyword arguments."""
    if axes not in (None, *_AXES):
        raise InputError(f"unknown axes {quoted(axes)}. {suggestion(str(axes), _AXES)}")
    if axes == ACTION_FIRST:
        return _read_action_first(cost, transitions, options)
    hint = f'For MDPtoolbox\'s [action, state, next state], give axes="{ACTION_FIRST}".'
    cost = read_numbers("cost", cost)
    tables = {}
    for name, given in _transition_tables(transitions, options).items():
        if isinstance(given, list | tuple) and any(map(sparse.issparse, given)):
            raise InputError(f"{name} is a list of sparse matrices. {hint}")
        table = tables[name] = read_numbers(name, given)
        if cost.ndim not in (2, 3) or table.shape != (*cost.shape[:2], len(cost)):
            message = (
                f"cost has shape {cost.shape} and {name} {table.shape}. "
                "They must be (states, actions) and (states, actions, states)."
            )
            if table.ndim == 3 and table.shape[1] == table.shape[2]:
                message += f" {hint}"
            raise InputError(message)
    shape = cost.shape[:2]
    by_next_state = (*shape, len(cost))

    def by_pair(name: str, table: Any) -> Floats:
        if np.shape(table) == by_next_state:
            return np.reshape(table, (-1, len(cost)))
        return _flatten(name, table, shape, by_next_state)

    rows = {name: by_pair(name, table) for name, table in tables.items()}
    definition = _read_rows(shape, by_pair("cost", cost), rows, by_pair, options)
    could_be_swapped = axes is None and len(cost) == cost.shape[1]
    if could_be_swapped and not all(np.array_equal(table, table.swapaxes(0, 1), True) for table in tables.values()):
        warnings.warn(_AMBIGUOUS_AXES, stacklevel=3)
        return replace(definition, warnings=(_AMBIGUOUS_AXES,))
    return definition


def _transition_tables(transitions: Any, options: Json) -> dict[str, Any]:
    """Return those of the transitions, `low`, `high` and `counts` that were given, by name."""
    uncertainty = given_uncertainty(transitions, options)
    return uncertainty if transitions is None else {"transitions": transitions, **uncertainty}


def _read_action_first(cost: Any, transitions: Any, options: Json) -> Definition:
    """Read MDPtoolbox's layout.

    The cost may be by state and action, by state alone, or by action, state and next state.
    """
    tables = {}
    for name, given in _transition_tables(transitions, options).items():
        read = _read_sparse if name == "transitions" else listed_entries
        tables[name] = [read(name, matrix) for matrix in given]
        moves = next(iter(tables.values()))
        if not moves or [matrix.shape for matrix in tables[name]] != [(moves[0].shape[-1],) * 2] * len(moves):
            raise InputError(
                f'with axes="{ACTION_FIRST}", {name} must hold a square matrix for each action, all of one size.'
            )
    states = moves[0].shape[0]
    actions = len(moves)
    shape = (states, actions)
    # This order sorts the stacked rows of the actions' matrices by state.
    order = np.arange(states * actions).reshape(actions, -1).T.ravel()

    def is_by_next_state(table: Any) -> bool:
        is_sequence = isinstance(table, list | tuple) or (isinstance(table, np.ndarray) and table.ndim > 0)
        if not is_sequence or len(table) != actions:
            return False
        return all(np.shape(matrix) == (states, states) for matrix in table)

    def by_pair(name: str, table: Any) -> Floats | sparse.csr_array:
        if not is_by_next_state(table):
            return _flatten(name, table, shape, (actions, states, states))
        matrices = [_read_sparse(name, matrix) for matrix in table]
        return sparse.vstack(matrices, format="csr")[order]

    if not is_by_next_state(cost):
        cost = read_numbers("cost", cost)
        if cost.shape == (states,):
            cost = np.repeat(cost[:, None], actions, axis=1)
        elif cost.shape != shape:
            if cost.T.shape != shape:
                raise InputError(f"cost has shape {cost.shape}. It must be (states, actions), which is {shape}.")
            cost = cost.T
    rows = {name: by_pair(name, matrices) for name, matrices in tables.items()}
    return _read_rows(shape, by_pair("cost", cost), rows, by_pair, options)


def _read_sparse(name: str, matrix: Any) -> sparse.csr_array:
    return sparse.csr_array(matrix if sparse.issparse(matrix) else read_numbers(name, matrix))


def _flatten(name: str, table: Any, shape: tuple[int, ...], by_next_state: tuple[int, ...]) -> Floats:
    """Turn a table by state and action into a vector by pair.

    `by_next_state` is the other shape that the error offers.
    """
    if np.shape(table) != shape:
        raise InputError(
            f"{name} has shape {np.shape(table)}. It must be {shape}, by state and action, or {by_next_state}, like "
            "transitions."
        )
    return np.ravel(table)


def _read_rows(
    shape: tuple[int, ...], cost: Any, rows: Json, by_pair: Callable[[str, Any], Any], options: Json
) -> Definition:
    """`cost` and each of `rows` have a row for each pair. `by_pair` puts measures and durations in that layout."""
    states, actions = shape
    measures = options.get("measures") or {}
    arguments: Json = options | {"measures": {name: by_pair(name, table) for name, table in measures.items()}}
    if options.get("duration") is not None:
        arguments["duration"] = by_pair("duration", options["duration"])
    if options.get("actions") is not None:
        arguments["actions"] = list(options["actions"]) * states
    arguments |= rows
    return read_pairs(np.repeat(np.arange(states), actions), cost, arguments.pop("transitions", None), arguments)


def read_quantecon(ddp: Any, options: Json) -> Definition:
    """Read a `DiscreteDP`, in either its dense form or its form with a row for each pair."""
    if not all(hasattr(ddp, name) for name in ("R", "Q", "beta", "s_indices")):
        raise InputError(f"a {type(ddp).__name__} is not a DiscreteDP. Give one, or use from_arrays.")
    keys: Json = {"maximize": True, **options}
    if not options.keys() & set(CRITERIA):
        keys["discount_factor"] = float(ddp.beta)
    if ddp.s_indices is None:
        return read_arrays(ddp.R, ddp.Q, STATE_FIRST, keys)
    return read_pairs(ddp.s_indices, ddp.R, ddp.Q, {"actions": ddp.a_indices.tolist(), **keys})
