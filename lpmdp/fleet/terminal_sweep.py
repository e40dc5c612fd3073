"""The compiled loops of `lpmdp.fleet.terminal`. Importing this module loads numba."""

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.dp.compiled import compile_loop

CsrArrays = tuple[Floats, Ints, Ints]
"""The `data`, `indices` and `indptr` of a sparse matrix."""


@compile_loop
def mark_renewal_states(first_pair: Ints, rows: CsrArrays) -> Bools:
    """Mark each state that a move enters from the same state or from a later one."""
    _, next_state, first_entry = rows
    is_renewal = np.zeros(len(first_pair) - 1, dtype=np.bool_)
    for state in range(len(is_renewal)):
        for entry in range(first_entry[first_pair[state]], first_entry[first_pair[state + 1]]):
            if next_state[entry] <= state:
                is_renewal[next_state[entry]] = True
    return is_renewal


@compile_loop
def sweep_backward(
    first_pair: Ints,
    rows: CsrArrays,
    cost: Floats,
    stop_probability: Floats,
    values: Floats,
    stop_chance: Floats,
    policy: Ints,
) -> int:
    """Update the `values` and the `policy` in place, from the last state to the first. Return the number of switches.

    `stop_chance` receives each state's probability that the process stops before it next moves back.
    """
    probability, next_state, first_entry = rows
    switches = 0
    for state in range(len(values) - 1, -1, -1):
        least = np.inf
        best = first_pair[state]
        for pair in range(first_pair[state], first_pair[state + 1]):
            future = 0.0
            stops_later = 0.0
            for entry in range(first_entry[pair], first_entry[pair + 1]):
                future += probability[entry] * values[next_state[entry]]
                if next_state[entry] > state:
                    stops_later += probability[entry] * stop_chance[next_state[entry]]
            discount = 1 - stop_probability[pair]
            q_value = cost[pair] + discount * future
            if q_value < least:
                least = q_value
                best = pair
                stop_chance[state] = stop_probability[pair] + discount * stops_later
        values[state] = least
        switches += best != policy[state]
        policy[state] = best
    return switches
