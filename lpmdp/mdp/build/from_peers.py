"""An MDP from arrays by state and action, in the layouts of the textbook, of MDPtoolbox and of QuantEcon."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.base.words import quoted, suggestion
from lpmdp.mdp.build.from_arrays import numbers_in
from lpmdp.mdp.model import MDP
from lpmdp.mdp.objective import CRITERIA

STATE_FIRST, ACTION_FIRST = _AXES = "state-first", "action-first"
_EITHER = (
    "transitions has as many actions as states, and was read as [state, action, next state]. Say which it is: "
    f'axes="{STATE_FIRST}", or axes="{ACTION_FIRST}" for MDPtoolbox\'s [action, state, next state].'
)


def mdp_from_arrays(cost: Any, transitions: Any, axes: str | None, options: Json) -> MDP:
    if axes not in (None, *_AXES):
        raise InputError(f"unknown axes {quoted(axes)}. {suggestion(str(axes), _AXES)}")
    if axes == ACTION_FIRST:
        return _action_first(cost, transitions, options)
    other = f'For MDPtoolbox\'s [action, state, next state], give axes="{ACTION_FIRST}".'
    if isinstance(transitions, list | tuple) and any(map(sparse.issparse, transitions)):
        raise InputError(f"transitions is a list of sparse matrices. {other}")
    cost, transitions = numbers_in("cost", cost), numbers_in("transitions", transitions)
    if cost.ndim != 2 or transitions.shape != (*cost.shape, len(cost)):
        fits_other = transitions.ndim == 3 and transitions.shape[1] == transitions.shape[2]
        raise InputError(
            f"cost has shape {cost.shape} and transitions {transitions.shape}. "
            f"They must be (states, actions) and (states, actions, states). {other * fits_other}".rstrip()
        )
    mdp = _from_rows(cost, transitions.reshape(cost.size, len(cost)), options)
    if axes is None and len(cost) == cost.shape[1] and not np.array_equal(transitions, transitions.swapaxes(0, 1)):
        warnings.warn(_EITHER, stacklevel=3)
        return replace(mdp, doubts=(_EITHER,))
    return mdp


def _action_first(cost: Any, transitions: Any, options: Json) -> MDP:
    """The cost is by state and action, by state alone, or by action, state and next state."""
    moves = [
        sparse.csr_array(each if sparse.issparse(each) else numbers_in("transitions", each)) for each in transitions
    ]
    if not moves or {each.shape for each in moves} != {(moves[0].shape[-1],) * 2}:
        raise InputError(
            f'with axes="{ACTION_FIRST}", transitions must hold a square matrix for each action, all of one size.'
        )
    shape = states, actions = moves[0].shape[0], len(moves)
    if np.ndim(cost[0]) == 2 and len(cost) == actions and {np.shape(each) for each in cost} == {moves[0].shape}:
        cost = np.column_stack([own.multiply(each).sum(axis=1) for own, each in zip(moves, cost, strict=True)])
    elif (cost := numbers_in("cost", cost)).shape == (states,):
        cost = np.repeat(cost[:, None], actions, axis=1)
    elif cost.shape != shape:
        if cost.T.shape != shape:
            raise InputError(f"cost has shape {cost.shape}. It must be (states, actions), which is {shape}.")
        cost = cost.T
    return _from_rows(
        cost, sparse.vstack(moves, format="csr")[np.arange(cost.size).reshape(actions, -1).T.ravel()], options
    )


def _from_rows(cost: Floats, rows: sparse.csr_array | Floats, options: Json) -> MDP:
    def flat(name: str, table: Any) -> Floats:
        if np.shape(table) != cost.shape:
            raise InputError(f"{name} has shape {np.shape(table)}. It must be that of cost, {cost.shape}.")
        return np.ravel(table)

    arguments: Json = options | {
        "measures": {name: flat(name, table) for name, table in (options.get("measures") or {}).items()}
    }
    if options.get("duration") is not None:
        arguments["duration"] = flat("duration", options["duration"])
    if options.get("actions") is not None:
        arguments["actions"] = list(options["actions"]) * len(cost)
    return MDP.from_pairs(np.repeat(np.arange(len(cost)), cost.shape[1]), cost.ravel(), rows, **arguments)


def mdp_from_quantecon(ddp: Any, options: Json) -> MDP:
    if not all(hasattr(ddp, name) for name in ("R", "Q", "beta", "s_indices")):
        raise InputError(f"a {type(ddp).__name__} is not a DiscreteDP. Give one, or use from_arrays.")
    keys = {"maximize": True, **options} | (
        {} if options.keys() & set(CRITERIA) else {"discount_factor": float(ddp.beta)}
    )
    if ddp.s_indices is None:
        return mdp_from_arrays(ddp.R, ddp.Q, STATE_FIRST, keys)
    return MDP.from_pairs(ddp.s_indices, ddp.R, ddp.Q, **{"actions": ddp.a_indices.tolist(), **keys})
